"""The [species] table: for each unknown, the problem's tables with its own keys laid over them."""

from collections.abc import Mapping, Sequence

from ..errors import InputError
from ..inputs.section import Section
from .boundary import BOUNDARY_KEYS, KINDS
from .equation import EQUATION_KEYS, Tables
from .point_sources import POINT_KEYS

SPECIES_KEYS = (*EQUATION_KEYS, "region", "boundary", "point_sources")

_REGION_KEYS = (*EQUATION_KEYS, "where")


def shared_tables(root: Section) -> Tables:
    """Those of a problem without species."""
    return Tables(
        [root.section("equation", EQUATION_KEYS)],
        {name: [section] for name, section in root.section("region").sections(_REGION_KEYS).items()},
        root.section("boundary").sections(BOUNDARY_KEYS),
        root.section("point_sources").sections(POINT_KEYS),
    )


def species_tables(root: Section, species: Sequence[Section]) -> list[Tables]:
    """A region's keys hold over a species' own. All species have the same regions, and so the same zones."""
    shared = shared_tables(root)
    places: dict[str, Section] = {name: layers[0] for name, layers in shared.regions.items()}
    regions = [own.section("region").sections(_REGION_KEYS) for own in species]
    for name, section in (entry for own in regions for entry in own.items()):
        place = places.setdefault(name, Section(section.name, {}).over(section, but=EQUATION_KEYS))
        if section.get("where", None) not in (None, place.get("where", None)):
            raise InputError(f"{section.path('where')} differs from that of {place.name}. Give the region another name")
    return [
        Tables(
            [*shared.equation, own],
            {name: [place, *filter(None, [its.get(name)])] for name, place in places.items()},
            _conditions(shared.boundary, own.section("boundary").sections(BOUNDARY_KEYS)),
            _overridden(shared.point_sources, own.section("point_sources").sections(POINT_KEYS)),
            f"{own.name}.",
        )
        for own, its in zip(species, regions, strict=True)
    ]


def _overridden(shared: Mapping[str, Section], own: Mapping[str, Section]) -> dict[str, Section]:
    return {**shared, **own} | {name: own[name].over(shared[name]) for name in own if name in shared}


def _conditions(shared: Mapping[str, Section], own: Mapping[str, Section]) -> dict[str, Section]:
    """A condition of another kind replaces the shared one, but keeps its place."""
    check_periodic(shared, own)
    merged = _overridden(shared, own)
    for name in own.keys() & shared.keys():
        if any(kind in own[name] for kind in KINDS):
            merged[name] = own[name].over(shared[name], but=[*KINDS, *["ambient"] * ("transfer" not in own[name])])
    return merged


def check_periodic(shared: Mapping[str, Section], own: Mapping[str, Section]) -> None:
    """The sides that [boundary] joins are joined for every unknown."""
    pairs = [{name, str(section["periodic"])} for name, section in shared.items() if "periodic" in section]
    for name, section in own.items():
        if "periodic" in section and {name, str(section["periodic"])} not in pairs:
            raise InputError(f"{section.path('periodic')}: sides are joined for all unknowns alike, in [boundary]")
        if "periodic" not in section and any(name in pair for pair in pairs):
            raise InputError(f"{section.name}: the side is periodic, so it takes no condition. Remove it")
