"""The definition of a problem: every table of the input, checked."""

import copy
import os
import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy as sp

from ..arrays import Floats
from ..errors import InputError, quietly, warn
from ..formulas.functions import STEP, TIME
from ..formulas.parser import normal_name
from ..formulas.scope import Formula, Scope
from ..inputs.folder import Folder
from ..inputs.limits import MAX_FIELDS
from ..inputs.section import Section, is_list, naming
from ..mesh.locate import Location, locate
from ..mesh.periodic import parted
from .boundary import Condition, read_conditions, with_periodic_sides
from .dates import read_calendar
from .domain import MESH_KEYS, read_domain
from .equation import read_materials, starts_steady
from .fields import FIELD_KEYS, read_field
from .fields.random import RandomField
from .members import read_members, read_seed
from .point_sources import read_point_sources
from .quantities import read_quantities
from .series import SERIES_KEYS, read_series
from .settings import check_snapshots, read_method, read_output
from .time import FirstTime, Time, read_time

FORMAT = 1
TABLES = ("mesh", "equation", "region", "boundary", "point_sources", "series", "constants", "members", "sampling",
          "fields", "time", "method", "probes", "output", "format", "formulas", "quantities")  # fmt: skip
_WITH_FORMULAS = ("equation", "region", "boundary", "point_sources", "formulas", "quantities")
BUILT_IN_OUTPUTS = ("integral", "l2_norm", "u_min", "u_max")


@dataclass(frozen=True)
class Points:
    """Named points and the cells that hold them."""

    names: tuple[str, ...]
    places: Floats
    location: Location


class Definition:
    """The checked content of a problem's tables, which the layers below read and never change."""

    has_first_rules = False

    def __init__(self, tables: Mapping[str, Any], folder: Folder, origin: str, overrides: Iterable[str] = ()) -> None:
        self.folder, self.origin = folder, origin
        self.overrides = frozenset(overrides)  # the settings and tables that were changed after it was written
        with naming(origin):
            self.tables = _copy(tables, "")
            self._read(Section("", self.tables, TABLES))

    def _read(self, root: Section) -> None:
        if root.count("format", 1, 1000, default=FORMAT) > FORMAT:
            raise InputError(f"format {root['format']} is newer than this version reads. Upgrade ehdg-codegen")
        scope = Scope(root.section("constants"), root.section("formulas"))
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
        calendar = read_calendar(root.section("time"))
        self.series = {
            scope.declare(name, section.name): read_series(
                section, normal_name(name), scope, self.folder, self.time.end, calendar
            )
            for name, section in root.section("series").sections(SERIES_KEYS).items()
        }
        counts = {field.key: field.count for field in self.fields.values() if field.per_member}
        words = set(_words([root.get(name, {}) for name in _WITH_FORMULAS]))
        self.members, self.sampling = read_members(root, scope, self.folder, words, counts)

        self.starts_steady = starts_steady(root, scope)
        self.materials, self.zones = read_materials(root, scope, self.mesh, self.time.steady)
        self.has_exact = self.materials[0].exact is not None
        self.conditions: tuple[Condition, ...] = read_conditions(
            root, scope, self.mesh, self.has_exact, self.is_axisymmetric
        )
        held = np.concatenate([np.zeros(0, int), *(condition.sides for condition in self.conditions)])
        if (self.mesh.across.ravel()[held] >= 0).any():
            self.mesh = parted(self.mesh, held)
        self.point_sources = read_point_sources(root, scope, self.mesh, self.members)
        if self.point_sources and self.has_exact:
            raise InputError("point_sources cannot be used with `exact`: the solution is singular at a point source")
        probes = root.section("probes")
        probes.refuse(BUILT_IN_OUTPUTS, "has the name of a built-in output. Rename the probe")
        self.probes = self._points(probes, scope)
        self.over_places, self.over_time = read_quantities(
            root, scope, self.mesh, self.conditions, self.time, [*BUILT_IN_OUTPUTS, *self.probes.names]
        )
        scope.check_named()
        self.constants = scope.constants | {STEP: self.time.step}
        self.used_symbols = frozenset().union(*(formula.symbols for formula in self.formulas()))
        self._check_use_of_names()

    @property
    def random_fields(self) -> dict[str, RandomField]:
        return {name.name: field for name, field in self.fields.items() if isinstance(field, RandomField)}

    @property
    def outputs_of_a_step(self) -> list[str]:
        return [*BUILT_IN_OUTPUTS, *self.probes.names, *(quantity.name for quantity in self.over_places)]

    @property
    def outputs(self) -> list[str]:
        return [*self.outputs_of_a_step, *(quantity.name for quantity in self.over_time)]

    @property
    def flows(self) -> list[str]:
        """As outputs."""
        return [f"flow.{condition.name}" for condition in self.conditions]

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
        holders = (*self.materials, *self.conditions, *self.point_sources, *self.over_places)
        return (part for holder in holders for part in vars(holder).values() if isinstance(part, Formula))

    def _check_use_of_names(self) -> None:
        for formula in self.formulas():
            if self.time.steady and formula.symbols & {TIME, *self.series}:
                raise InputError(f"{formula.key} depends on time, but the problem is steady")
        for source in self.point_sources:
            if source.rate.symbols & self.fields.keys():
                raise InputError(f"{source.rate.key} cannot use a field: a rate belongs to a point, not to a cell")
        members = self.tables.get("members", {})
        unused = [name for name in self.members.names if name in members and sp.Symbol(name) not in self.used_symbols]
        if unused:
            warn(f"no formula uses {', '.join(f'members.{name}' for name in unused)}")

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
        calendar = {key: value for key, value in self.tables["time"].items() if key in ("start", "unit")}
        return self.changed(time=calendar | dict(table), **overrides)

    def with_time(self, time: Time) -> "Definition":
        """The same problem in other steps, which nothing else that was read depends on."""
        other = copy.copy(self)
        other.time, other.constants = time, self.constants | {STEP: time.step}
        return other


_OVERRIDES = {"degree": "method", "coupling": "method", "tau": "method", "tolerance": "method", "cells": "mesh",
              "steps": "time", "scheme": "time", "end": "time", "accuracy": "method", "refine": "mesh"}  # fmt: skip


def overridden(tables: Mapping[str, Any], overrides: Mapping[str, Any]) -> dict[str, Any]:
    """The tables with single settings replaced, or whole tables. None changes nothing."""
    root = Section("", overrides, (*_OVERRIDES, *TABLES))
    changed = dict(tables) | {key: value for key, value in overrides.items() if key in TABLES and value is not None}
    for key, name in _OVERRIDES.items():
        if root.get(key, None) is None:
            continue
        table, value = Section(name, changed.get(name, {})).table, root[key]
        if key == "cells" and "box" not in table:
            key, value = "refine", root.count("cells", 1, 2**30).bit_length() - 1
            if 2**value != root["cells"]:
                raise InputError(
                    "cells must be 1, 2, 4, ... for a mesh that is no box: each edge is cut into that many"
                )
        if key == "steps" and "times" in table and is_list(table["times"]) and len(table["times"]):
            table = {"end": table["times"][-1]} | {other: entry for other, entry in table.items() if other != "times"}
        changed[name] = table | {key: value}
    method, time = (Section(name, changed.get(name, {})) for name in ("method", "time"))
    if "method" in overrides and not ({"steps", "times", "steady"} & time.table.keys()):  # nothing else gives the steps
        earlier = Section("method", tables.get("method", {})).table
        changed["method"] = {key: earlier[key] for key in earlier.keys() & {"accuracy"}} | method.table
    return changed


def _copy(value: Any, key: str) -> Any:
    """A copy that later changes to the caller's containers do not reach."""
    if isinstance(value, Mapping):
        return {str(name): _copy(entry, f"{key}.{name}".lstrip(".")) for name, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_copy(entry, key) for entry in value]
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if np.ma.is_masked(value):
        raise InputError(f"{key} has masked entries. Fill them, as with its method `filled`")
    is_array = hasattr(value, "__array__") and not isinstance(value, sp.MatrixBase | np.generic)
    return np.array(value) if is_array else value


def _words(value: Any) -> Iterator[str]:
    if isinstance(value, Mapping | list):
        for entry in value.values() if isinstance(value, Mapping) else value:
            yield from _words(entry)
    else:
        yield from re.findall(r"[^\W\d]\w*", normal_name(str(value)))
