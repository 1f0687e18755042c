"""The [darcy] table: a steady flow, −∇·(K ∇head) = source, and the u that its sources add."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

import numpy as np
import sympy as sp

from ...arrays import Flags, Ints
from ...errors import InputError, suggestion, warn
from ...formulas.functions import AXES, FLOW, INJECTED, RING, WITHDRAWN, call
from ...formulas.parser import normal_name
from ...formulas.scope import Formula, Scope
from ...inputs.section import Section
from ...mesh.topology import Mesh
from ...symbolic.enclosure import UNBOUNDED, Enclosure, Span
from ..ensemble.members import Members
from ..fields.field import Field
from .boundary import BOUNDARY_KEYS
from .materials import Material, Tables, Water, region_cells
from .point_sources import POINT_KEYS, PointSource
from .species import check_periodic

_KEYS = ("conductivity", "source", "carries", "initial")


def darcy_tables(root: Section) -> Tables:
    """Return the flow's tables under the keys of [equation]. A region of [region] needs no second `where`."""
    darcy = root.section("darcy", (*_KEYS, "region", "boundary", "point_sources"))
    boundary, shared = darcy.section("boundary").sections(BOUNDARY_KEYS), root.section("region")
    check_periodic(root.section("boundary").sections(BOUNDARY_KEYS), boundary)
    regions = {}
    for name, section in darcy.section("region").sections((*_KEYS, "where")).items():
        named = shared.section(name)
        regions[name] = [_as_equation(section.over(named, but=[key for key in named.table if key != "where"]))]
    wells = darcy.section("point_sources").sections((*POINT_KEYS, "carries"))
    return Tables([_as_equation(darcy)], regions, boundary, wells, "darcy.")


def _as_equation(section: Section) -> Section:
    return section.renamed({"conductivity": "diffusion"})


class Carrier:
    """The solved flow, as the velocity and the sources that it gives each species."""

    def __init__(
        self, tables: Tables, materials: Sequence[Material], zones: Ints, wells: Sequence[PointSource], mesh: Mesh,
        is_axisymmetric: bool, unknowns: Collection[sp.Symbol],
    ) -> None:  # fmt: skip
        self._tables, self._materials, self._zones, self._wells, self._mesh = tables, materials, zones, wells, mesh
        self._ring, self._unknowns = RING if is_axisymmetric else sp.S.One, unknowns

    def water(self, species: sp.Symbol, scope: Scope) -> Water:
        """Return the flow's velocity, and the water that each of its zones adds and takes.

        Wells are spread over their cells, where the projection of a point would make water leave too.
        """
        carries = [self._carries(section, species, scope) for section in self._carrying(scope)]
        of_wells, sources = int(bool(self._wells)) / self._ring, []
        for material, carried in zip(self._materials, carries, strict=True):
            (w,) = material.whole("source").components
            added, taken = (call("max", sign * w, 0) for sign in (1, -1))
            sources.append((added + of_wells * INJECTED, taken + of_wells * WITHDRAWN, added * carried.components[0]))
        return Water(tuple(part / self._ring for part in FLOW[: self._mesh.dim]), self._zones, sources)

    def injections(self, species: sp.Symbol, scope: Scope) -> list[PointSource]:
        """Return the sources of the u that comes with the water of the wells."""
        found = []
        for well, section in zip(self._wells, self._tables.point_sources.values(), strict=True):
            if not (carried := self._carries(section, species, scope)).is_zero:
                rate = Formula(carried.key, (call("max", well.rate.components[0], 0) * carried.components[0],))
                found.append(replace(well, rate=rate, is_spread=True))
        return found

    def check_carried(self, scope: Scope, members: Members, fields: Mapping[sp.Symbol, Field]) -> None:
        """Warn of each `carries` that has no effect, because no member's water is added where it holds."""
        rates: dict[Section, list[tuple[Formula, Flags]]] = {}
        for zone, section in enumerate(self._carrying(scope)):
            rates.setdefault(section, []).append((self._materials[zone].whole("source"), self._zones == zone))
        for well, section in zip(self._wells, self._tables.point_sources.values(), strict=True):
            rates[section] = [(well.rate_there, self._zones >= 0)]
        for section, own in rates.items():
            if "carries" in section and not any(self._may_add(*pair, scope, members, fields) for pair in own):
                warn(
                    f"{section.path('carries')} has no effect: it is the u of the water that {own[0][0].key} adds, "
                    "and that adds none. Water that is taken carries the local u, and [boundary] says what enters "
                    "there. For a source that leaves u behind, as evaporation does, add its negative rate to the "
                    "reaction. Remove `carries`"
                )

    def _may_add(
        self, rate: Formula, cells: Flags, scope: Scope, members: Members, fields: Mapping[sp.Symbol, Field]
    ) -> bool:
        """Return False only if bounds show that a rate is never positive on these cells."""
        corners = self._mesh.corners[cells].reshape(-1, self._mesh.dim)
        ranges = dict.fromkeys(rate.symbols, Span(np.float64(-UNBOUNDED), np.float64(UNBOUNDED)))
        ranges |= dict(zip(AXES, map(Span, corners.min(axis=0), corners.max(axis=0)), strict=False))
        used = rate.symbols & fields.keys()
        for positions in np.array_split(np.arange(len(members)), -(-len(members) // 64) if used else 1):
            some = members.take(positions)
            for name in used:
                rows = fields[name].rows(some.index)[
                    ..., self._mesh.cells[cells].ravel() if fields[name].on_points else cells
                ]
                ranges[name] = Span(rows.min(axis=-1), rows.max(axis=-1))
            known = scope.constants | some.by_symbol()
            bounds = Enclosure([known], ranges={name: span for name, span in ranges.items() if name not in known})
            if not np.all(bounds(rate.components[0]).high <= 0):
                return True
        return False

    def _carrying(self, scope: Scope) -> list[Section]:
        """Return the table whose `carries` holds in each zone."""
        sections = [self._tables.equation[0]] * len(self._materials)
        for name, (section,) in self._tables.regions.items():
            if "carries" in section:
                for zone in set(self._zones[region_cells(name, section, scope, self._mesh)].tolist()):
                    sections[zone] = section
        return sections

    def _carries(self, section: Section, species: sp.Symbol, scope: Scope) -> Formula:
        value, key = section.get("carries", 0), section.path("carries")
        if isinstance(value, Mapping):
            names = [unknown.name for unknown in self._unknowns if scope.declares(unknown.name)]
            for name in (name for name in value if normal_name(name) not in names):
                raise InputError(f"{key}: there is no species '{name}'. {suggestion(name, names)}")
            value, key = {normal_name(n): v for n, v in value.items()}.get(species.name, 0), f"{key}.{species.name}"
        carried = scope.formula([value], key)
        carried.refuse(self._unknowns, "it must be known beforehand")
        return carried
