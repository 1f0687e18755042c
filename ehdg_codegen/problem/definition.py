"""The definition of a whole problem: every table of the input, checked."""

import os
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike

from ..arrays import Floats, Ints
from ..errors import InputError, quietly, suggestion, warn
from ..formulas.functions import HEAD, STEP, TIME
from ..formulas.scope import Formula
from ..inputs.dates import CALENDAR_KEYS, Calendar
from ..inputs.folder import Folder
from ..inputs.section import Section, is_list, naming
from ..symbolic.schemes import SCHEMES
from .carrying import carried_over
from .document.tables import are_equal, copied, overridden
from .ensemble.sampling import Sampling
from .equations.equation import Equation
from .fields.random import RandomField
from .geometry.geometry import Geometry
from .geometry.history import History
from .geometry.marks import marks_from_text
from .reader import read_content
from .requests.options import Method
from .requests.quantities import Outputs, OverPlace, OverTime
from .setting import Setting
from .subproblem import Subproblem
from .timeline.time import FirstTime, Time

_NOT_OF_GEOMETRY = ("mesh", "time", "method", "output", "members", "sampling", "probes", "series")


@dataclass(frozen=True, eq=False, repr=False)
class Definition(Setting):
    """A whole problem, with all its equations. The solver takes them one at a time, as `subproblems`."""

    tables: dict[str, Any]
    folder: Folder
    origin: str  # the file's name, for messages
    overrides: frozenset[str]  # the settings and tables that were changed after the problem was written
    calendar: Calendar
    times_from_calendar: tuple[float, ...]  # what the dates and the durations in keys came to
    box_counts: tuple[int, ...] | None
    splits: int  # how often the given mesh was refined
    sampling: Sampling | None
    equations: tuple[Equation, ...]  # of u, or of each species
    reported: tuple[Outputs, ...]  # by equation
    darcy: Equation | None
    geometry: Geometry

    @classmethod
    def read(
        cls,
        tables: Mapping[str, Any],
        folder: Folder,
        origin: str,
        overrides: Iterable[str] = (),
        past: History | None = None,
    ) -> "Definition":
        """Return the problem that the tables describe, or raise an InputError that names the key at fault."""
        with naming(origin):
            own = copied(tables, "")
            problem = cls(
                tables=own,
                folder=folder,
                origin=origin,
                overrides=frozenset(overrides),
                **read_content(own, folder, past or History()),
            )
            _check_use_of_names(problem)
            _check_promised(problem)
            return problem if past and past.adapted else problem._with_marked_cells_split()

    def _with_marked_cells_split(self) -> "Definition":
        problem, rounds = self, Section("mesh", self.tables["mesh"]).get("marked", [])
        for text in rounds if is_list(rounds) else [rounds]:
            problem = problem.refined(marks_from_text(text, len(problem.mesh.cells)))
        return problem

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle only the tables and the files as they were read, since SymPy's trees are quickly made again."""
        given = self.tables, self.folder, self.origin, self.overrides, self.geometry.history
        return _read_again, (given, self.time, self.method, self.has_first_rules)

    @property
    def subproblems(self) -> list[Subproblem]:
        """The problem of u alone, or of each species."""
        return [self._subproblem(*pair) for pair in zip(self.equations, self.reported, strict=True)]

    @property
    def flow_subproblem(self) -> Subproblem | None:
        """The steady problem of the head, if the flow is solved for."""
        if not self.darcy:
            return None
        method = replace(self.method, tau="auto", precision="double")
        if self.darcy.has_laws:  # the velocity conserves mass only as far as the iteration goes
            method = replace(method, tolerance=min(method.tolerance, 1e-12))
        return replace(
            self._subproblem(self.darcy, Outputs.of(self.darcy, self.probes.names)),
            time=Time(0.0, 1, SCHEMES["euler"], steady=True),
            method=method,
            output=replace(self.output, exceeds=()),
            unknowns=(self.darcy.unknown,),
            flow_symbols=frozenset(),
            member_symbols=self.member_symbols - self.flow_symbols,
            needs_newton=self.darcy.has_laws,
            has_exact=False,
            starts_steady=False,
        )

    def _subproblem(self, equation: Equation, reported: Outputs) -> Subproblem:
        setting = {field.name: getattr(self, field.name) for field in fields(Setting)}
        setting["mesh"] = equation.mesh
        return Subproblem(**setting, equation=equation, reported=reported)

    @property
    def random_fields(self) -> dict[str, RandomField]:
        return {name.name: field for name, field in self.fields.items() if isinstance(field, RandomField)}

    @property
    def over_places(self) -> list[OverPlace]:
        """The quantities that are taken over cells or sides."""
        return [quantity for outputs in self.reported for quantity in outputs.over_places]

    @property
    def over_time(self) -> list[OverTime]:
        """The quantities that are taken over the whole run."""
        return [quantity for outputs in self.reported for quantity in outputs.over_time]

    @property
    def outputs_of_a_step(self) -> list[str]:
        """The names of the outputs that have a value after every step."""
        return [name for outputs in self.reported for name in outputs.of_a_step]

    @property
    def flows_of_water(self) -> list[str]:
        """The output names of the solved flow's discharges through its boundaries."""
        return [f"darcy.{condition.name}" for condition in self.darcy.conditions] if self.darcy else []

    @property
    def outputs_of_the_flow(self) -> dict[str, str]:
        """The output names of the heads and the discharges, each mapped to its name in `flow_subproblem`."""
        if not self.darcy:
            return {}
        flows = {name: name.replace("darcy.", "head.flow.", 1) for name in self.flows_of_water}
        return {f"head.{name}": f"head.{name}" for name in self.probes.names} | flows

    @property
    def outputs(self) -> list[str]:
        """The names of all outputs but `flows`, in the order in which they are reported."""
        return [*self.outputs_of_a_step, *(quantity.name for quantity in self.over_time), *self.outputs_of_the_flow]

    @property
    def built_in_outputs(self) -> list[str]:
        """The names of each unknown's integral, norm, least and greatest value."""
        return [name for subproblem in self.subproblems for name in subproblem.built_in_outputs]

    @property
    def flows(self) -> list[str]:
        """The output names of the flows of u through the boundaries, such as "flow.xmin"."""
        return [name for outputs in self.reported for name in outputs.flows]

    @property
    def boundaries(self) -> list[str]:
        """The name of the boundary of each of `flows`, with its species before it."""
        return [equation.prefix + condition.name for equation in self.equations for condition in equation.conditions]

    @property
    def used_symbols(self) -> frozenset[sp.Symbol]:
        """The names that some formula reads."""
        return frozenset().union(*(formula.symbols for formula in self.formulas()))

    def formulas(self) -> Iterator[Formula]:
        """Yield every formula of the equations and the quantities."""
        for equation in filter(None, (*self.equations, self.darcy)):
            yield from equation.formulas()
        yield from (quantity.formula for quantity in self.over_places)

    @property
    def is_adapted(self) -> bool:
        """Whether the mesh is no longer the given one."""
        return self.geometry.is_adapted

    def refined(self, marked: ArrayLike) -> "Definition":
        """Return the problem with every edge of the marked cells halved, and with the very same formulas."""
        cells = np.arange(len(self.mesh.cells))[np.asarray(marked)] if np.size(marked) else None
        if cells is None or not cells.size:
            return self
        return replace(self, **carried_over(vars(self), *self.geometry.refined(cells)))

    def on_true_geometry(self) -> "Definition":
        """Return the problem on a mesh that follows its tests, its jumps and its curved sides."""
        if self.geometry.rule == "true":
            return self
        return self._read_with(self.geometry.history.made_true(self.geometry.domain))

    def on_given_mesh(self) -> "Definition":
        """Return the problem on the mesh as it was given, with its tests made at midpoints, even under `accuracy`."""
        with quietly():
            return self._read_with(History("given"))

    def with_adapted(self, path: str | os.PathLike[str]) -> "Definition":
        """Return the problem on the mesh that `save_adapted` wrote for it. Its tables stay as they are."""
        past = History.of_file(Path(path)).for_mesh(self.geometry.domain, self.geometry.given)
        with quietly():
            return self._read_with(past)

    def _read_with(self, past: History) -> "Definition":
        problem = Definition.read(self.tables, self.folder, self.origin, self.overrides, past)
        return replace(problem.with_time(self.time), method=self.method, has_first_rules=self.has_first_rules)

    def geometry_defects(self) -> tuple[Ints, Floats, Floats]:
        """Return the sides that stand for curved pieces, the volume that each misses, and the error in its area."""
        return self.geometry.defects()

    def under_first_rules(self) -> "Definition":
        """Return the problem as the first release solved it, to finish a run that it began.

        τ has no large part, loads are sampled at the ends of steps, data is read at fixed points of a cell, and
        errors are relative to the norm of u.
        """
        time = FirstTime(self.time.end, self.time.steps, self.time.scheme, self.time.steady)
        return replace(self, has_first_rules=True, time=time)

    def changed(self, **overrides: Any) -> "Definition":
        """Return the problem read again, with some settings or whole tables replaced."""
        with naming(self.origin):
            names = {name for name, value in overrides.items() if value is not None}
            tables, folder = overridden(self.tables, overrides), self.folder.without(names)
            return Definition.read(tables, folder, self.origin, self.overrides | names, self._history_for(tables))

    def _history_for(self, tables: Mapping[str, Any]) -> History:
        """Return what the problem keeps of its mesh under other tables. One that was only cut is cut anew for them."""
        geometry, both = self.geometry, (tables, self.tables)
        is_same = are_equal(*({"refine": 0} | Section("mesh", each["mesh"]).table for each in both))
        if not geometry.is_refined:
            is_same &= are_equal(*({k: v for k, v in each.items() if k not in _NOT_OF_GEOMETRY} for each in both))
        return geometry.history if is_same else History(geometry.rule)

    def with_steps(self, table: Mapping[str, Any], **overrides: Any) -> "Definition":
        """Return the problem read again with another [time] table, in the same calendar."""
        calendar = {key: value for key, value in self.tables["time"].items() if key in CALENDAR_KEYS}
        return self.changed(time=calendar | dict(table), **overrides)

    def with_time(self, time: Time) -> "Definition":
        """Return the problem in other steps to the same end, without reading anything again."""
        return replace(self, time=time, constants=self.constants | {STEP: time.step})

    def with_method(self, **changes: Any) -> "Definition":
        """Return the problem with other settings of its method, without reading anything again."""
        return replace(self, method=replace(self.method, **changes))


def _read_again(given: tuple[Any, ...], time: Time, method: Method, has_first_rules: bool) -> Definition:
    with quietly():
        return replace(Definition.read(*given).with_time(time), method=method, has_first_rules=has_first_rules)


def _check_promised(problem: Definition) -> None:
    """Refuse names in `accuracy_for` of which no accuracy can be promised."""
    extremes = {name for subproblem in problem.subproblems for name in subproblem.built_in_outputs[2:]}
    known = [name for name in [*problem.outputs, *problem.flows] if name not in extremes]
    for name in problem.method.accuracy_for:
        if name in extremes:
            raise InputError(
                f'method.accuracy_for: nothing is promised of {name}. Define a quantity with min or max = "u"'
            )
        if name not in known:
            raise InputError(f"method.accuracy_for: there is no output '{name}'. {suggestion(name, known)}")
    if problem.method.accuracy_for and not problem.method.accuracy:
        warn("method.accuracy_for has no effect without method.accuracy")


def _check_use_of_names(problem: Definition) -> None:
    """Refuse names in formulas that cannot use them, and warn of parameters and fields that nothing uses."""
    timed = {TIME, *problem.series}
    for formula in problem.darcy.formulas() if problem.darcy else ():
        formula.refuse(timed, "the flow is steady")
    for formula in problem.formulas():
        if problem.time.steady and formula.symbols & timed:
            raise InputError(f"{formula.key} depends on time, but the problem is steady")
    for source in (s for equation in filter(None, (*problem.equations, problem.darcy)) for s in equation.point_sources):
        if any(rate.symbols & problem.fields.keys() for rate in (source.rate, source.in_u) if rate):
            raise InputError(f"{source.rate.key} cannot use a field: a rate belongs to a point, not to a cell")
        if source.is_spread:
            source.rate.refuse([HEAD], "a well's water is known beforehand")
    for name, count in Counter([*problem.outputs, *problem.flows]).items():
        if count > 1 and (problem.darcy or problem.equations[0].prefix):
            raise InputError(f"two outputs have the name '{name}'. Rename a probe or a quantity")
    members, used = problem.tables.get("members", {}), problem.used_symbols
    declared = {sp.Symbol(name): f"members.{name}" for name in problem.members.names if name in members}
    declared |= {name: field.key for name, field in problem.fields.items()}
    if unused := [key for name, key in declared.items() if name not in used]:
        warn(f"no formula uses {', '.join(unused)}")
