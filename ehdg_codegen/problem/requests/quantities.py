"""Reading the [quantities] table, in which users define outputs over a place or over time."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...arrays import Ints
from ...errors import InputError, suggestion
from ...formulas.functions import U
from ...formulas.scope import Formula, Scope
from ...inputs.section import Section
from ...mesh.topology import Mesh
from ..equations.boundary import Condition
from ..equations.equation import Equation
from ..equations.materials import region_cells
from ..timeline.time import Time

BUILT_IN_OUTPUTS = ("integral", "l2_norm", "u_min", "u_max")

# The kinds of quantity over time that follow an extreme, each with the sign that makes it a maximum.
EXTREMES = {"max": 1, "min": -1, "time_of_max": 1, "time_of_min": -1}
TIMES_OF_EXTREMES = ("time_of_max", "time_of_min")

_REDUCTIONS, _KEYS_OVER_TIME = ("integral", "mean", "min", "max"), ("over_time", "reaches", "at")


@dataclass(frozen=True, eq=False)
class OverPlace:
    """An OverPlace is an output that is the integral, mean, min or max of a formula in u over cells or sides."""

    name: str
    kind: str
    formula: Formula
    items: Ints  # cells or sides
    on_sides: bool


@dataclass(frozen=True)
class OverTime:
    """An OverTime is an output that sums up the history of another output in one number.

    It is the integral, mean, min or max, the time of the min or max, the time when the other "reaches" a level, or its
    value "at" a time.
    """

    name: str
    kind: str
    of: str
    number: float = 0  # the level or the time

    @property
    def is_a_time(self) -> bool:
        return self.kind in ("reaches", *TIMES_OF_EXTREMES)


@dataclass(frozen=True)
class Outputs:
    """Outputs lists the outputs of one equation, by names that include the prefix of its species."""

    plain: tuple[str, ...]  # the built-in ones and the probes
    flows: tuple[str, ...]
    over_places: tuple[OverPlace, ...] = ()
    over_time: tuple[OverTime, ...] = ()

    @classmethod
    def of(cls, equation: Equation, probes: Sequence[str]) -> "Outputs":
        """Return an equation's built-in outputs, probes and flows, without any quantities."""
        plain = tuple(equation.prefix + name for name in (*BUILT_IN_OUTPUTS, *probes))
        return cls(plain, tuple(f"{equation.prefix}flow.{condition.name}" for condition in equation.conditions))

    @property
    def of_a_step(self) -> list[str]:
        """Return the names of the outputs that have a value at every step, apart from the flows."""
        return [*self.plain, *(quantity.name for quantity in self.over_places)]


def read_outputs(
    root: Section, scope: Scope, equations: Sequence[Equation], time: Time, probes: Sequence[str]
) -> tuple[Outputs, ...]:
    """Read the [quantities] table, and return all the outputs of each equation.

    A quantity that is written in `u`, or of an output without a species' prefix, is made once for each species.
    Any other is made once.
    """
    sections = root.section("quantities").sections((*_REDUCTIONS, "region", "boundary", "of", *_KEYS_OVER_TIME))
    found = [Outputs.of(equation, probes) for equation in equations]
    taken = [*BUILT_IN_OUTPUTS, *probes, *(name for each in found for name in (*each.plain, *each.flows))]
    root.section("quantities").refuse(taken, "has the name of another output. Rename it")
    conditions = [condition for equation in equations[::-1] for condition in equation.conditions]
    for name, section in sections.items():
        if section.one_of(*_REDUCTIONS, "of") != "of":
            place = _read_over_place(name, section, root, scope, equations[0].mesh, conditions)
            is_per_species = U in place.formula.symbols
            if len(equations) == 1:  # which may be solved without binding its name
                own_u = tuple(part.xreplace({equations[0].unknown: U}) for part in place.formula.components)
                place = replace(place, formula=Formula(place.formula.key, own_u))
            for n, equation in enumerate(equations if is_per_species else equations[:1]):
                own = replace(place, name=equation.prefix * is_per_species + name)
                found[n] = replace(found[n], over_places=(*found[n].over_places, own))
    for name, section in ((name, section) for name, section in sections.items() if "of" in section):
        quantity, names_by_equation = (
            _read_over_time(name, section, scope, time),
            [[*each.of_a_step, *each.flows] for each in found],
        )
        owners = [(n, "") for n, names in enumerate(names_by_equation) if quantity.of in names]
        owners = owners or [
            (n, e.prefix) for n, e in enumerate(equations) if e.prefix + quantity.of in names_by_equation[n]
        ]
        if not owners:
            hint = suggestion(quantity.of, [output for names in names_by_equation for output in names])
            raise InputError(f"{section.path('of')}: no output '{quantity.of}' has a value at each step. {hint}")
        for n, prefix in owners:
            timed = replace(quantity, name=prefix + name, of=prefix + quantity.of)
            found[n] = replace(found[n], over_time=(*found[n].over_time, timed))
    return tuple(found)


def _read_over_place(
    name: str, section: Section, root: Section, scope: Scope, mesh: Mesh, conditions: Sequence[Condition]
) -> OverPlace:
    """Read a quantity that is taken over the domain, a region or a boundary."""
    section.refuse(_KEYS_OVER_TIME, "needs `of`. Make a second quantity of this one")
    kind, on_sides = section.one_of(*_REDUCTIONS), "boundary" in section
    items: Ints = np.arange(len(mesh.cells))
    if on_sides:
        section.refuse(["region"], "cannot be used with `boundary`")
        items = _named_place(section, "boundary", dict(mesh.facet_groups) | {c.name: c.sides for c in conditions})
        if not len(items) or not np.isin(items, np.concatenate([items[:0], *(c.sides for c in conditions)])).all():
            raise InputError(
                f"{section.path('boundary')} must lie where conditions hold, not inside or on periodic sides"
            )
    elif "region" in section:
        tables = root.section("region")
        regions = {region: region_cells(region, tables.section(region), scope, mesh) for region in tables.table}
        items = _named_place(section, "region", dict(mesh.cell_groups) | regions)
    local = {"u": U} | (scope.normal if on_sides else {})
    return OverPlace(name, kind, scope.formula([section[kind]], section.path(kind), local), items, on_sides)


def _named_place(section: Section, key: str, known: Mapping[str, Ints]) -> Ints:
    """Return the cells or sides of the region or boundary that a key names."""
    if (name := str(section[key])) not in known:
        raise InputError(f"{section.path(key)}: there is no {key} '{name}'. {suggestion(name, known)}")
    return known[name]


def _read_over_time(name: str, section: Section, scope: Scope, time: Time) -> OverTime:
    """Read a quantity that is taken from the history of another output."""
    section.refuse(["region", "boundary"], "cannot be used with `of`")
    of, key = section.text("of"), section.one_of(*_KEYS_OVER_TIME)
    if time.steady:
        raise InputError(f"{section.path(key)} needs a run in time, but the problem is steady")
    if key == "over_time":
        return OverTime(name, section.choice(key, (*_REDUCTIONS, *TIMES_OF_EXTREMES)), of)
    number = (scope.time if key == "at" else scope.number)(section[key], section.path(key))
    if key == "at" and not 0 <= number <= time.end:
        raise InputError(f"{section.path(key)} = {number:g} lies outside the run, from 0 to {time.end:g}")
    return OverTime(name, key, of, number)
