"""The [quantities] table: further outputs, over a place or over time."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Ints
from ..errors import InputError, suggestion
from ..formulas.functions import U
from ..formulas.scope import Formula, Scope
from ..inputs.section import Section
from ..mesh.topology import Mesh
from .boundary import Condition
from .equation import region_cells
from .system import Equation
from .time import Time

BUILT_IN_OUTPUTS = ("integral", "l2_norm", "u_min", "u_max")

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


@dataclass(frozen=True)
class Outputs:
    """Those of one equation, by their whole names."""

    plain: tuple[str, ...]  # the built-in ones and the probes
    flows: tuple[str, ...]
    over_places: tuple[OverPlace, ...] = ()
    over_time: tuple[OverTime, ...] = ()

    @classmethod
    def of(cls, equation: Equation, probes: Sequence[str]) -> "Outputs":
        """Without any quantity."""
        plain = tuple(equation.prefix + name for name in (*BUILT_IN_OUTPUTS, *probes))
        return cls(plain, tuple(f"{equation.prefix}flow.{condition.name}" for condition in equation.conditions))

    @property
    def of_a_step(self) -> list[str]:
        return [*self.plain, *(quantity.name for quantity in self.over_places)]


def read_outputs(
    root: Section, scope: Scope, equations: Sequence[Equation], time: Time, probes: Sequence[str]
) -> tuple[Outputs, ...]:
    """Each species has a quantity that is written in `u`, or of an output without its species. Others stand once."""
    sections = root.section("quantities").sections((*_OVER_PLACES, "region", "boundary", "of", *_OVER_TIME))
    found = [Outputs.of(equation, probes) for equation in equations]
    taken = [*BUILT_IN_OUTPUTS, *probes, *(name for each in found for name in (*each.plain, *each.flows))]
    root.section("quantities").refuse(taken, "has the name of another output. Rename it")
    conditions = [condition for equation in equations[::-1] for condition in equation.conditions]
    for name, section in sections.items():
        if section.one_of(*_OVER_PLACES, "of") != "of":
            place = _over_place(name, section, root, scope, equations[0].mesh, conditions)
            is_each = U in place.formula.symbols
            if len(equations) == 1:  # which may be solved without binding its name
                own_u = tuple(part.xreplace({equations[0].unknown: U}) for part in place.formula.components)
                place = replace(place, formula=Formula(place.formula.key, own_u))
            for n, equation in enumerate(equations if is_each else equations[:1]):
                own = replace(place, name=equation.prefix * is_each + name)
                found[n] = replace(found[n], over_places=(*found[n].over_places, own))
    for name, section in ((name, section) for name, section in sections.items() if "of" in section):
        quantity, stepped = _over_time(name, section, scope, time), [[*each.of_a_step, *each.flows] for each in found]
        owners = [(n, "") for n, names in enumerate(stepped) if quantity.of in names]
        owners = owners or [(n, e.prefix) for n, e in enumerate(equations) if e.prefix + quantity.of in stepped[n]]
        if not owners:
            hint = suggestion(quantity.of, [output for names in stepped for output in names])
            raise InputError(f"{section.path('of')}: no output '{quantity.of}' has a value at each step. {hint}")
        for n, prefix in owners:
            timed = replace(quantity, name=prefix + name, of=prefix + quantity.of)
            found[n] = replace(found[n], over_time=(*found[n].over_time, timed))
    return tuple(found)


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


def _over_time(name: str, section: Section, scope: Scope, time: Time) -> OverTime:
    section.refuse(["region", "boundary"], "cannot be used with `of`")
    of, key = section.text("of"), section.one_of(*_OVER_TIME)
    if time.steady:
        raise InputError(f"{section.path(key)} needs a run in time, but the problem is steady")
    if key == "over_time":
        return OverTime(name, section.choice(key, _OVER_PLACES), of)
    number = (scope.time if key == "at" else scope.number)(section[key], section.path(key))
    if key == "at" and not 0 <= number <= time.end:
        raise InputError(f"{section.path(key)} = {number:g} lies outside the run, from 0 to {time.end:g}")
    return OverTime(name, key, of, number)
