"""The [quantities] table: further outputs, over a place or over time."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ..arrays import Ints
from ..errors import InputError, suggestion
from ..formulas.functions import U
from ..formulas.scope import Formula, Scope
from ..inputs.section import Section
from ..mesh.topology import Mesh
from .boundary import Condition
from .equation import region_cells
from .time import Time

_OVER_PLACES, _OVER_TIME = ("integral", "mean", "min", "max"), ("over_time", "reaches", "at")


@dataclass(frozen=True, eq=False)
class OverPlace:
    """The integral, mean, min or max of a formula in u."""

    name: str
    kind: str
    formula: Formula
    items: Ints  # cells or sides
    on_sides: bool


@dataclass(frozen=True)
class OverTime:
    """The integral, mean, min or max of an output; the time when it "reaches" a level; or its value "at" a time."""

    name: str
    kind: str
    of: str
    number: float = 0  # the level or the time


def read_quantities(
    root: Section, scope: Scope, mesh: Mesh, conditions: Sequence[Condition], time: Time, taken: Collection[str]
) -> tuple[tuple[OverPlace, ...], tuple[OverTime, ...]]:
    """`taken` are the names of the other outputs."""
    sections = root.section("quantities").sections((*_OVER_PLACES, "region", "boundary", "of", *_OVER_TIME))
    flows = [f"flow.{condition.name}" for condition in conditions]
    root.section("quantities").refuse([*taken, *flows], "has the name of another output. Rename it")
    places = tuple(
        _over_place(name, section, root, scope, mesh, conditions)
        for name, section in sections.items()
        if section.one_of(*_OVER_PLACES, "of") != "of"
    )
    outputs = [*taken, *(quantity.name for quantity in places), *flows]
    return places, tuple(_over_time(name, s, scope, time, outputs) for name, s in sections.items() if "of" in s)


def _over_place(
    name: str, section: Section, root: Section, scope: Scope, mesh: Mesh, conditions: Sequence[Condition]
) -> OverPlace:
    section.refuse(_OVER_TIME, "needs `of`. Make a second quantity of this one")
    kind, on_sides = section.one_of(*_OVER_PLACES), "boundary" in section
    items: Ints = np.arange(len(mesh.cells))
    if on_sides:
        section.refuse(["region"], "cannot be used with `boundary`")
        items = _named(section, "boundary", dict(mesh.facet_groups) | {c.name: c.sides for c in conditions})
        if not len(items) or not np.isin(items, np.concatenate([items[:0], *(c.sides for c in conditions)])).all():
            raise InputError(
                f"{section.path('boundary')} must lie where conditions hold, not inside or on periodic sides"
            )
    elif "region" in section:
        tables = root.section("region")
        regions = {region: region_cells(region, tables.section(region), scope, mesh) for region in tables.table}
        items = _named(section, "region", dict(mesh.cell_groups) | regions)
    local = {"u": U} | (scope.normal if on_sides else {})
    return OverPlace(name, kind, scope.formula([section[kind]], section.path(kind), local), items, on_sides)


def _named(section: Section, key: str, known: Mapping[str, Ints]) -> Ints:
    if (name := str(section[key])) not in known:
        raise InputError(f"{section.path(key)}: there is no {key} '{name}'. {suggestion(name, known)}")
    return known[name]


def _over_time(name: str, section: Section, scope: Scope, time: Time, outputs: list[str]) -> OverTime:
    section.refuse(["region", "boundary"], "cannot be used with `of`")
    of, key = section.text("of"), section.one_of(*_OVER_TIME)
    if time.steady:
        raise InputError(f"{section.path(key)} needs a run in time, but the problem is steady")
    if of not in outputs:
        raise InputError(f"{section.path('of')}: no output '{of}' has a value at each step. {suggestion(of, outputs)}")
    if key == "over_time":
        return OverTime(name, section.choice(key, _OVER_PLACES), of)
    number = scope.number(section[key], section.path(key))
    if key == "at" and not 0 <= number <= time.end:
        raise InputError(f"{section.path(key)} = {number:g} lies outside the run, from 0 to {time.end:g}")
    return OverTime(name, key, of, number)
