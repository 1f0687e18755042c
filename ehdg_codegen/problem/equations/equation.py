"""A problem's equations: one for u or for each species, and perhaps one for the flow that carries them."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import sympy as sp

from ...arrays import Ints
from ...errors import InputError, warn
from ...formulas.functions import FLOW, HEAD, UNKNOWN
from ...formulas.scope import Formula, Scope
from ...inputs.section import Section
from ...mesh.periodic import parted_at
from ...mesh.topology import Mesh
from ..ensemble.members import Members
from ..fields.field import Field
from .boundary import Condition, read_conditions, with_flux_in_u
from .darcy import Carrier, darcy_tables
from .materials import Material, Tables, Water, read_materials, starts_steady
from .point_sources import PointSource, read_point_sources
from .species import SPECIES_KEYS, check_at_rest, closed_if_at_rest, shared_tables, species_tables


@dataclass(frozen=True, eq=False)
class Equation:
    """The materials, the conditions and the point sources of one unknown."""

    unknown: sp.Symbol
    prefix: str  # of its outputs
    mesh: Mesh  # parted where a value holds inside
    materials: tuple[Material, ...]
    zones: Ints
    conditions: tuple[Condition, ...]
    point_sources: tuple[PointSource, ...]
    starts_steady: bool
    has_initial: bool

    @property
    def name(self) -> str:
        """The name of the unknown."""
        return self.prefix[:-1] or "u"

    @property
    def has_exact(self) -> bool:
        return self.materials[0].exact is not None

    @cached_property
    def has_laws(self) -> bool:
        """Whether any term depends on the unknown, or is a rate that depends on the head."""
        return self.unknown in self.symbols or any(source.in_u for source in self.point_sources)

    @property
    def may_have_fronts(self) -> bool:
        """Whether the capacity or the diffusion depends on the unknown."""
        return any(self.unknown in m.in_u["capacity"].symbols | m.diffusion.symbols for m in self.materials)

    def formulas(self) -> Iterator[Formula]:
        for holder in (*self.materials, *self.conditions, *self.point_sources):
            for part in vars(holder).values():
                found = part.values() if isinstance(part, Mapping) else [part]
                yield from (formula for formula in found if isinstance(formula, Formula))

    @cached_property
    def symbols(self) -> frozenset[sp.Symbol]:
        return frozenset().union(*(formula.symbols for formula in self.formulas()))


def declare_species(root: Section, scope: Scope) -> dict[sp.Symbol, Section]:
    """Declare the name of each species, and return its table."""
    sections = root.section("species").sections(SPECIES_KEYS)
    if "darcy" in root:
        root.section("species").refuse(["head", "darcy"], "has the name of outputs of [darcy]. Rename it")
    return {scope.declare(name, section.name): section for name, section in sections.items()}


@dataclass(frozen=True)
class SystemReader:
    """The reader of a problem's equations on a mesh."""

    scope: Scope
    mesh: Mesh
    members: Members
    fields: Mapping[sp.Symbol, Field]
    is_axisymmetric: bool
    is_steady: bool

    def read(self, root: Section, species: Mapping[sp.Symbol, Section]) -> tuple[tuple[Equation, ...], Equation | None]:
        """Return the equation of u or of each species, and that of the flow if there is one."""
        scope, unknowns = self.scope, tuple(species) or (UNKNOWN,)
        darcy, carrier = self._flow(root, unknowns) if "darcy" in root else (None, None)
        every = species_tables(root, list(species.values())) if species else [shared_tables(root)]
        equations = []
        for unknown, tables in zip(unknowns, every, strict=True):
            scope.solved |= {"u": unknown}
            water = carrier.water(unknown, scope) if carrier else None
            equation = self._equation(unknown, f"{unknown}." if species else "", tables, unknowns, water)
            if carrier and FLOW[0] in equation.symbols:
                if equation.has_exact and darcy and darcy.point_sources:
                    raise InputError("darcy.point_sources cannot be used with `exact`: the flow is singular at a well")
                equation = replace(
                    equation, point_sources=(*equation.point_sources, *carrier.injections(unknown, scope))
                )
            equations.append(equation)
        del scope.solved["u"]
        used = frozenset().union(*(equation.symbols for equation in equations))
        if self.is_steady and not species and UNKNOWN not in used:
            _refuse_first_guess(every[0])
        if darcy and used.isdisjoint({FLOW[0], HEAD}):
            warn('the flow of [darcy] carries nothing. For it to, set equation.velocity = "darcy"')
        elif carrier:
            carrier.check_carried(scope, self.members, self.fields)
        _check_alike(equations)
        return tuple(_with_exacts(equation, equations) for equation in equations), darcy

    def _flow(self, root: Section, unknowns: Collection[sp.Symbol]) -> tuple[Equation, Carrier]:
        self.scope.solved = {"head": HEAD}
        tables = darcy_tables(root)
        flow = self._equation(HEAD, "head.", tables, [HEAD], None)
        if HEAD not in flow.symbols:
            _refuse_first_guess(tables)
        for formula in flow.formulas():
            formula.refuse(unknowns, "the flow is solved first")
        for well in (well for well in flow.point_sources if well.in_u):
            assert well.in_u
            well.in_u.refuse([HEAD], "a well has a given rate. Use a source in a region, or a transfer")
        parts = flow.materials, flow.zones, flow.point_sources, self.mesh, self.is_axisymmetric, unknowns
        return flow, Carrier(tables, *parts)

    def _equation(
        self, unknown: sp.Symbol, prefix: str, tables: Tables, unknowns: Collection[sp.Symbol], water: Water | None
    ) -> Equation:
        scope, mesh, is_species = self.scope, self.mesh, unknown not in (UNKNOWN, HEAD)
        if (from_steady := starts_steady(tables, scope)) and (self.is_steady or unknown == HEAD):
            _refuse_first_guess(tables)
        materials, zones = read_materials(tables, scope, mesh, unknowns, water, is_species)
        has_exact = materials[0].exact is not None
        conditions = read_conditions(tables, scope, mesh, has_exact, self.is_axisymmetric)
        conditions = tuple(with_flux_in_u(condition, unknown, unknowns, has_exact) for condition in conditions)
        if is_species:
            check_at_rest(tables, materials)
            conditions = closed_if_at_rest(tables, materials, conditions)
        mesh = parted_at(mesh, np.concatenate([np.zeros(0, int), *(condition.sides for condition in conditions)]))
        sources = read_point_sources(tables.point_sources.values(), scope, mesh, self.members, unknowns)
        if sources and has_exact:
            raise InputError("point_sources cannot be used with `exact`: the solution is singular at a point source")
        has_initial = has_exact or any("initial" in section for section in tables.sections)
        return Equation(unknown, prefix, mesh, materials, zones, conditions, sources, from_steady, has_initial)


def _with_exacts(equation: Equation, equations: list[Equation]) -> Equation:
    def exacts(zone: int) -> dict[sp.Symbol, sp.Expr]:
        return {other.unknown: exact.components[0] for other in equations if (exact := other.materials[zone].exact)}

    return replace(equation, materials=tuple(replace(m, exacts=exacts(z)) for z, m in enumerate(equation.materials)))


def _refuse_first_guess(tables: Tables) -> None:
    for section in tables.sections:
        section.refuse(
            ["initial"], "has no effect on a steady problem, but as a nonlinear one's first guess. Remove it"
        )


def _check_alike(equations: list[Equation]) -> None:
    first, *others = equations
    for other in others:
        names = f"species.{first.unknown} and species.{other.unknown}"
        if other.has_exact != first.has_exact:
            raise InputError(f"{names} must both have `exact`, or neither")
        if other.starts_steady != first.starts_steady:
            raise InputError(f'{names} must both have initial = "steady", or neither')
        if not np.array_equal(other.mesh.across, first.mesh.across):
            raise InputError(f"{names} must have their values inside the mesh on the same facets")
