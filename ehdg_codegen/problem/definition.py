"""The definition of a problem: every table of the input, checked."""

import copy
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import sympy as sp

from ..arrays import Floats, Ints
from ..errors import InputError, quietly, warn
from ..formulas.functions import HEAD, NUMBER, OF_FLOW, STEP, TIME
from ..formulas.parser import normal_name
from ..formulas.scope import Formula, Scope
from ..inputs.dates import CALENDAR_KEYS, read_calendar
from ..inputs.folder import Folder
from ..inputs.limits import MAX_FIELDS
from ..inputs.section import Section, is_list, naming
from ..mesh.locate import Location, locate
from ..symbolic.schemes import SCHEMES
from .boundary import Condition, with_periodic_sides
from .domain import MESH_KEYS, read_domain
from .equation import Material
from .fields import FIELD_KEYS, read_field
from .fields.random import RandomField
from .members import read_members, read_seed
from .point_sources import PointSource
from .quantities import BUILT_IN_OUTPUTS, Outputs, OverPlace, OverTime, read_outputs
from .series import SERIES_KEYS, read_series
from .settings import check_snapshots, read_method, read_output
from .system import Equation, SystemReader, declare_species
from .tables import TABLES, copied, overridden, words_in
from .time import FirstTime, Time, read_time

FORMAT = 1
_WITH_FORMULAS = ("equation", "region", "boundary", "point_sources", "formulas", "quantities", "darcy", "species")


@dataclass(frozen=True)
class Points:
    """Named points and the cells that hold them."""

    names: tuple[str, ...]
    places: Floats
    location: Location


class Definition:
    """The checked content of a problem's tables, which the layers below read and never change.

    The solver takes one equation at a time: each of `parts` is the same problem with only one.
    """

    has_first_rules = False

    def __init__(self, tables: Mapping[str, Any], folder: Folder, origin: str, overrides: Iterable[str] = ()) -> None:
        self.folder, self.origin = folder, origin
        self.overrides = frozenset(overrides)  # the settings and tables that were changed after it was written
        with naming(origin):
            self.tables = copied(tables, "")
            self._read(Section("", self.tables, TABLES))

    def _read(self, root: Section) -> None:
        if root.count("format", 1, 1000, default=FORMAT) > FORMAT:
            raise InputError(f"format {root['format']} is newer than this version reads. Upgrade ehdg-codegen")
        self.calendar = read_calendar(root.section("time"))
        scope = Scope(root.section("constants"), root.section("formulas"), self.calendar)
        self.method = read_method(root, scope)
        self.time = read_time(root, scope, self.method.accuracy is not None)
        self.output = read_output(root, scope, self.time)
        self.is_periodic = any(
            isinstance(t, Mapping) and "periodic" in t for t in root.section("boundary").table.values()
        )
        domain = read_domain(root.section("mesh", MESH_KEYS), scope, self.folder, self.method.degree, self.is_periodic)
        self.mesh, self.box_counts, self.splits = domain.levels[-1], domain.counts, len(domain.levels) - 1
        self.mesh, self.is_axisymmetric = with_periodic_sides(root, self.mesh), domain.is_axisymmetric
        self.dim = scope.dim = self.mesh.dim
        self.volume = float(self.mesh.volumes @ self.ring(self.mesh.midpoints))
        check_snapshots(self.output, self.time, len(self.mesh.cells))

        seed = read_seed(root)
        self.fields = {
            scope.declare(name, section.name): read_field(
                section, normal_name(name), scope, domain.levels, self.folder, seed
            )
            for name, section in root.section("fields").sections(FIELD_KEYS).items()
        }
        if len(self.fields) > MAX_FIELDS:
            raise InputError(f"fields: there are {len(self.fields)}; the limit is {MAX_FIELDS}")
        self.series = {
            scope.declare(name, section.name): read_series(
                section, normal_name(name), scope, self.folder, self.time.end
            )
            for name, section in root.section("series").sections(SERIES_KEYS).items()
        }
        species = declare_species(root, scope)
        counts = {field.key: field.count for field in self.fields.values() if field.per_member}
        words = set(words_in([root.get(name, {}) for name in _WITH_FORMULAS]))
        self.members, self.sampling = read_members(root, scope, self.folder, words, counts)

        reader = SystemReader(scope, self.mesh, self.members, self.fields, self.is_axisymmetric, self.time.steady)
        self.equations, self.darcy = reader.read(root, species)
        self.mesh, self.has_exact = self.equations[0].mesh, self.equations[0].has_exact
        self.starts_steady = self.equations[0].starts_steady
        self.system = self.equations  # in a part too
        self.of_flow = OF_FLOW if self.darcy else frozenset()
        self._flow_symbols = self.darcy.symbols if self.darcy else frozenset()
        probes = root.section("probes")
        probes.refuse(BUILT_IN_OUTPUTS, "has the name of a built-in output. Rename the probe")
        self.probes = self._points(probes, scope)
        self._outputs = read_outputs(root, scope, self.equations, self.time, self.probes.names)
        scope.check_named()
        self.times_from_calendar = tuple(scope.times_from_calendar)
        self.constants = scope.constants | {STEP: self.time.step}
        self.used_symbols = frozenset().union(*(formula.symbols for formula in self.formulas()))
        self._check_use_of_names()

    @property
    def parts(self) -> list["Definition"]:
        """For u, or for each species."""
        if len(self.equations) == 1 and not self.darcy:
            return [self]
        return [self._part(equation, outputs) for equation, outputs in zip(self.equations, self._outputs, strict=True)]

    @property
    def flow_part(self) -> "Definition | None":
        """For the head."""
        if not self.darcy:
            return None
        part = self._part(self.darcy, Outputs.of(self.darcy, self.probes.names))
        part.system, part.of_flow, part.has_exact, part.starts_steady = part.equations, frozenset(), False, False
        part.time, part.output = Time(0.0, 1, SCHEMES["euler"], steady=True), replace(self.output, exceeds=())
        part.method = replace(self.method, tau="auto", precision="double")
        if part.needs_newton:  # the velocity conserves mass only as far as the iteration goes
            part.method = replace(part.method, tolerance=min(self.method.tolerance, 1e-12))
        return part

    def _part(self, equation: Equation, outputs: Outputs) -> "Definition":
        part = copy.copy(self)
        part.equations, part._outputs, part.darcy, part.mesh = (equation,), (outputs,), None, equation.mesh
        return part

    @property
    def equation(self) -> Equation:
        """Of a part."""
        (equation,) = self.equations
        return equation

    @property
    def materials(self) -> tuple[Material, ...]:
        return self.equation.materials

    @property
    def zones(self) -> Ints:
        return self.equation.zones

    @property
    def conditions(self) -> tuple[Condition, ...]:
        return self.equation.conditions

    @property
    def point_sources(self) -> tuple[PointSource, ...]:
        return self.equation.point_sources

    @property
    def unknowns(self) -> tuple[sp.Symbol, ...]:
        """All that are solved for together."""
        return tuple(equation.unknown for equation in self.system)

    @property
    def needs_newton(self) -> bool:
        return len(self.system) > 1 or self.equation.has_laws

    @property
    def by_member(self) -> frozenset[sp.Symbol]:
        """The names that differ from member to member, with the flow if it does."""
        fields = (name for name, field in self.fields.items() if field.per_member)
        names = frozenset({NUMBER, *map(sp.Symbol, self.members.names), *fields})
        return names if names.isdisjoint(self._flow_symbols) else names | self.of_flow

    @property
    def random_fields(self) -> dict[str, RandomField]:
        return {name.name: field for name, field in self.fields.items() if isinstance(field, RandomField)}

    @property
    def over_places(self) -> list[OverPlace]:
        return [quantity for outputs in self._outputs for quantity in outputs.over_places]

    @property
    def over_time(self) -> list[OverTime]:
        return [quantity for outputs in self._outputs for quantity in outputs.over_time]

    @property
    def outputs_of_a_step(self) -> list[str]:
        return [name for outputs in self._outputs for name in outputs.of_a_step]

    @property
    def flows_of_water(self) -> list[str]:
        return [f"darcy.{condition.name}" for condition in self.darcy.conditions] if self.darcy else []

    @property
    def outputs_of_the_flow(self) -> dict[str, str]:
        """The heads and the water's flows, each with its name in `flow_part`."""
        if not self.darcy:
            return {}
        flows = {name: name.replace("darcy.", "head.flow.", 1) for name in self.flows_of_water}
        return {f"head.{name}": f"head.{name}" for name in self.probes.names} | flows

    @property
    def outputs(self) -> list[str]:
        return [*self.outputs_of_a_step, *(quantity.name for quantity in self.over_time), *self.outputs_of_the_flow]

    @property
    def built_in_outputs(self) -> list[str]:
        return [name for outputs in self._outputs for name in outputs.plain[: len(BUILT_IN_OUTPUTS)]]

    @property
    def flows(self) -> list[str]:
        """As outputs."""
        return [name for outputs in self._outputs for name in outputs.flows]

    @property
    def boundaries(self) -> list[str]:
        """The same flows, by the names of their boundaries."""
        return [equation.prefix + condition.name for equation in self.equations for condition in equation.conditions]

    def ring(self, points: Floats) -> Floats:
        """What a unit of the mesh's volume at each point stands for."""
        return 2 * np.pi * points[..., 0] if self.is_axisymmetric else np.ones(points.shape[:-1])

    def __copy__(self) -> "Definition":
        other = object.__new__(Definition)
        vars(other).update(vars(self))
        return other

    def __getstate__(self) -> dict[str, Any]:
        """SymPy's trees and the solver's caches are made again from the tables and the files as they were read."""
        kept = "tables", "folder", "origin", "overrides", "has_first_rules", "time", "method"
        return {name: getattr(self, name) for name in kept}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        with quietly():
            self._read(Section("", self.tables, TABLES))
        vars(self).update(state)

    def _points(self, section: Section, scope: Scope) -> Points:
        names = tuple(section.table)
        places = [
            scope.numbers(at if is_list(at) else [at], section.path(n), self.dim) for n, at in section.table.items()
        ]
        points = np.reshape(places, (-1, self.dim))
        return Points(names, points, locate(self.mesh, points, lambda point: section.path(names[point])))

    def formulas(self) -> Iterator[Formula]:
        for equation in filter(None, (*self.equations, self.darcy)):
            yield from equation.formulas()
        yield from (quantity.formula for quantity in self.over_places)

    def _check_use_of_names(self) -> None:
        for formula in self.darcy.formulas() if self.darcy else ():
            formula.refuse({TIME, *self.series}, "the flow is steady")
        for formula in self.formulas():
            if self.time.steady and formula.symbols & {TIME, *self.series}:
                raise InputError(f"{formula.key} depends on time, but the problem is steady")
        for source in (s for equation in filter(None, (*self.equations, self.darcy)) for s in equation.point_sources):
            if any(rate.symbols & self.fields.keys() for rate in (source.rate, source.in_u) if rate):
                raise InputError(f"{source.rate.key} cannot use a field: a rate belongs to a point, not to a cell")
            if source.is_spread:
                source.rate.refuse([HEAD], "a well's water is known beforehand")
        for name, count in Counter([*self.outputs, *self.flows]).items():
            if count > 1 and (self.darcy or self.equations[0].prefix):
                raise InputError(f"two outputs have the name '{name}'. Rename a probe or a quantity")
        members = self.tables.get("members", {})
        declared = {sp.Symbol(name): f"members.{name}" for name in self.members.names if name in members}
        declared |= {name: field.key for name, field in self.fields.items()}
        if unused := [key for name, key in declared.items() if name not in self.used_symbols]:
            warn(f"no formula uses {', '.join(unused)}")

    def under_first_rules(self) -> "Definition":
        """The problem as the first release solved it, to finish a run that it began.

        τ has no large part, loads are sampled at the ends of steps, data is read at fixed points of a cell, and
        errors are relative to the norm of u.
        """
        earlier = copy.copy(self)
        earlier.has_first_rules, earlier.time = (
            True,
            FirstTime(self.time.end, self.time.steps, self.time.scheme, self.time.steady),
        )
        return earlier

    def changed(self, **overrides: Any) -> "Definition":
        """The same problem with other settings."""
        with naming(self.origin):
            names = {name for name, value in overrides.items() if value is not None}
            tables, folder = overridden(self.tables, overrides), self.folder.without(names)
            return Definition(tables, folder, self.origin, self.overrides | names)

    def with_steps(self, table: Mapping[str, Any], **overrides: Any) -> "Definition":
        """With another [time] table, in the same calendar."""
        calendar = {key: value for key, value in self.tables["time"].items() if key in CALENDAR_KEYS}
        return self.changed(time=calendar | dict(table), **overrides)

    def with_time(self, time: Time) -> "Definition":
        """The same problem in other steps, which nothing else that was read depends on."""
        other = copy.copy(self)
        other.time, other.constants = time, self.constants | {STEP: time.step}
        return other
