"""The [species] table: for each unknown, the problem's tables with its own keys laid over them."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import sympy as sp

from ...errors import InputError, warn
from ...formulas.scope import Formula
from ...inputs.section import Section
from .boundary import BOUNDARY_KEYS, KINDS, Condition
from .materials import EQUATION_KEYS, Material, Tables
from .point_sources import POINT_KEYS

SPECIES_KEYS = (*EQUATION_KEYS, "region", "boundary", "point_sources")

_REGION_KEYS = (*EQUATION_KEYS, "where")


def shared_tables(root: Section) -> Tables:
    """Return the tables of a problem without species."""
    return Tables(
        [root.section("equation", EQUATION_KEYS)],
        {name: [section] for name, section in root.section("region").sections(_REGION_KEYS).items()},
        root.section("boundary").sections(BOUNDARY_KEYS),
        root.section("point_sources").sections(POINT_KEYS),
    )


def species_tables(root: Section, species: Sequence[Section]) -> list[Tables]:
    """Return the tables of each species, in which a region's keys hold over the species' own.

    All species have the same regions, and so the same zones.
    """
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
    """Return a species' conditions. One of another kind replaces the shared one, but keeps its place."""
    check_periodic(shared, own)
    merged = _overridden(shared, own)
    for name in own.keys() & shared.keys():
        if any(kind in own[name] for kind in KINDS):
            merged[name] = own[name].over(shared[name], but=[*KINDS, *["ambient"] * ("transfer" not in own[name])])
    return merged


def check_periodic(shared: Mapping[str, Section], own: Mapping[str, Section]) -> None:
    """Refuse an unknown's own condition on a periodic side, since [boundary] joins sides for every unknown."""
    pairs = [{name, str(section["periodic"])} for name, section in shared.items() if "periodic" in section]
    for name, section in own.items():
        if "periodic" in section and {name, str(section["periodic"])} not in pairs:
            raise InputError(f"{section.path('periodic')}: sides are joined for all unknowns alike, in [boundary]")
        if "periodic" not in section and any(name in pair for pair in pairs):
            raise InputError(f"{section.name}: the side is periodic, so it takes no condition. Remove it")


def check_at_rest(tables: Tables, materials: Sequence[Material]) -> None:
    """Warn if a species sets its own spreading to 0, and so seems meant to rest, but inherits what moves it."""

    def is_own(formula: Formula) -> bool:
        return formula.key.startswith(tables.prefix)

    own, movers = tables.equation[-1], []
    says_none = str(own.get("diffusion", None)).strip() in ("0", "0.0")  # which a region may overrule
    says_none &= not any(is_own(m.given["velocity"]) and not m.velocity.is_zero for m in materials)
    says_none &= not any(m.dispersivity and is_own(m.dispersivity) and not m.dispersivity.is_zero for m in materials)
    for material in materials:
        velocity, diffusion, lengths = material.given["velocity"], material.molecular, material.dispersivity
        spreading = [formula for formula in (diffusion, lengths) if formula]
        moving = [formula for formula in (velocity, *spreading) if not formula.is_zero]
        if velocity.is_zero and lengths in moving:
            moving.remove(lengths)
        is_stopped = diffusion.is_zero and any(is_own(formula) and formula.is_zero for formula in spreading)
        if (is_stopped or says_none) and not any(map(is_own, moving)):
            movers += [formula.key for formula in moving]
    if movers:
        by_region = any(key.startswith("region.") for key in movers)
        place = f"[{own.name}.region.NAME] for each such region" if by_region else f"[{own.name}]"
        warn(
            f"{own.name} has no diffusion of its own, but moves by the {' and '.join(dict.fromkeys(movers))} that it "
            f"inherits. Set its velocity in {place}: to 0, with diffusion = 0, if it is to stay in place"
        )


def closed_if_at_rest(
    tables: Tables, materials: Sequence[Material], conditions: Sequence[Condition]
) -> tuple[Condition, ...]:
    """Return the conditions, without the fluxes that a species inherits if nothing moves it across a boundary."""
    rests = all(m.molecular.is_zero and m.velocity.is_zero and not m.exact for m in materials)

    def closed(condition: Condition) -> Condition:
        flux = condition.data
        if rests and flux and condition.kind in ("flux", "total_flux") and not flux.key.startswith(tables.prefix):
            return replace(condition, kind="flux", data=Formula(flux.key, (sp.S.Zero,)), in_u=None)
        return condition

    return tuple(map(closed, conditions))
