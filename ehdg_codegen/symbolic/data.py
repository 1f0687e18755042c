"""Every datum that the solver integrates or samples, as one formula for each zone."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import sympy as sp

from ..arrays import Ints
from ..problem.boundary import Condition
from ..problem.definition import Definition
from ..problem.equation import Material
from ..problem.functions import AXES, NUMBER, TIME, call, switches
from ..problem.point_sources import PointSource
from ..problem.scope import Formula
from .continuity import check_continuous
from .levels import OFFSET, Levels
from .manufactured import NORMAL, check_differentiable, exact_flux, exact_normal_flux, exact_solution, exact_source
from .splitting import Dependence


@dataclass(frozen=True, eq=False)
class Datum:
    """A formula for each zone of the cells, or for each zone of the sides."""

    name: str
    formulas: tuple[Formula, ...]
    on_sides: bool = False
    one_sided: bool = False  # where it jumps on a facet, each cell must read its own value

    @cached_property
    def symbols(self) -> frozenset[sp.Symbol]:
        return frozenset().union(*(formula.symbols for formula in self.formulas))

    @property
    def is_zero(self) -> bool:
        return all(formula.is_zero for formula in self.formulas)

    def uses(self, symbols: frozenset[sp.Symbol]) -> bool:
        return not self.symbols.isdisjoint(symbols)

    def mapped(self, name: str, function: Callable[..., list[sp.Expr]]) -> "Datum":
        """Another datum, computed from this one's components."""
        formulas = tuple(Formula(f.key, tuple(map(sp.sympify, function(*f.components)))) for f in self.formulas)
        return replace(self, name=name, formulas=formulas)


@dataclass(frozen=True, eq=False)
class SideZone:
    """Sides with one condition and one material. An interface between materials has no condition."""

    sides: Ints
    condition: Condition | None
    material: Material

    @property
    def kind(self) -> str:
        return self.condition.kind if self.condition else "interface"


class ProblemData:
    """The coefficients, the loads, and the quantities that the solver checks or sizes τ from."""

    def __init__(self, problem: Definition, exact_in_time: bool = False) -> None:
        if problem.has_exact:
            check_differentiable(problem)
            check_continuous(problem)
        per_member = [name for name, field in problem.fields.items() if field.per_member]
        self.dependence = Dependence(
            place=frozenset({*AXES, *NORMAL, *problem.fields}),
            time=frozenset({TIME, *problem.series}),
            member=frozenset({NUMBER, OFFSET, *map(sp.Symbol, problem.members.names), *per_member}),
        )
        self.within_cell = frozenset({*AXES, *(name for name, field in problem.fields.items() if field.on_points)})

        def given(name: str) -> Datum:
            return Datum(name, tuple(getattr(material, name) for material in problem.materials))

        def derived(name: str, function: Callable[[Material], list[sp.Expr]]) -> Datum:
            keys = [f"the {name} derived from {m.exact.key}" if m.exact else "" for m in problem.materials]
            return Datum(
                name, tuple(Formula(k, tuple(function(m))) for k, m in zip(keys, problem.materials, strict=True))
            )

        self.c, self.diffusion = given("c"), given("diffusion")
        jumps = any(switches(sp.Tuple(*material.velocity.components)) for material in problem.materials)
        self.velocity = replace(given("velocity"), one_sided=jumps)
        self.reaction, self.capacity = given("reaction"), given("capacity")
        self.source, self.initial = given("source"), given("initial")
        self.exact = None
        if problem.has_exact:
            differenced = problem.time if exact_in_time and not problem.time.steady else None
            self.source = derived("source", lambda m: [exact_source(m, differenced)])
            self.initial = derived("initial", lambda m: [exact_solution(m)])
            self.exact = derived("solution", lambda m: [exact_solution(m), *exact_flux(m)])

        self.side_zones = _side_zones(problem)
        self.side_data = Datum("side_data", tuple(map(_side_data, self.side_zones)), on_sides=True)
        self.transfer = Datum("transfer", tuple(map(_transfer, self.side_zones)), on_sides=True)
        outward = tuple(Formula(z.material.velocity.key, (_outward_speed(z.material),)) for z in self.side_zones)
        self.outward_speed = Datum("outward_speed", outward, on_sides=True, one_sided=jumps)
        self.exchange = self.transfer  # all that multiplies û in a condition
        if any(zone.kind == "total_flux" for zone in self.side_zones):
            self.exchange = Datum("transfer", tuple(map(_exchange, self.side_zones)), on_sides=True, one_sided=jumps)
            self.side_data = replace(self.side_data, one_sided=jumps)

        self.point_rates = tuple(map(_point_rate, problem.point_sources))

        self.levels = Levels(problem)
        if self.levels.has_offset:
            self._take_off_offset()

        dim = problem.dim
        self.speed = self.velocity.mapped("speed", lambda *beta: [sp.sqrt(sum(b**2 for b in beta))])
        self.mean_diffusion = self.diffusion.mapped("mean_diffusion", lambda *k: [_diagonal_mean(k, dim)])
        # Each is followed by its negative, so that the largest values give both bounds.
        self.diffusion_bounds = self.diffusion.mapped("diffusion_bounds", lambda *k: _diffusion_bounds(k, dim))
        self.capacity_bounds = self.capacity.mapped("capacity_bounds", lambda s: [s, -s])
        self.reaction_bounds = self.reaction.mapped("reaction_bounds", lambda sigma: [sigma, -sigma])
        self.transfer_bounds = self.transfer.mapped("transfer_bounds", lambda h: [h, -h])

    def _take_off_offset(self) -> None:
        def less(datum: Datum, factors: list[sp.Expr]) -> Datum:
            pairs = zip(datum.formulas, factors, strict=True)
            return replace(datum, formulas=tuple(Formula(f.key, (f.components[0] - a * OFFSET,)) for f, a in pairs))

        self.initial = self.initial.mapped("initial", lambda u: [u - OFFSET])
        self.source = less(self.source, [formula.components[0] for formula in self.reaction.formulas])
        self.side_data = less(self.side_data, [_factor_of_u(zone) for zone in self.side_zones])

    @property
    def coefficients(self) -> tuple[Datum, ...]:
        """The data that the matrix depends on."""
        return self.c, self.velocity, self.reaction, self.capacity, self.transfer

    @property
    def sampled(self) -> list[Datum]:
        """The data that is evaluated whole, not term by term."""
        bounds = [self.diffusion_bounds, self.capacity_bounds, self.reaction_bounds, self.transfer_bounds]
        scales = [self.speed, self.outward_speed, self.mean_diffusion]
        return [*self.coefficients, self.diffusion, self.initial, *scales, *bounds, *filter(None, [self.exact])]


def _side_zones(problem: Definition) -> list[SideZone]:
    zone_of_side = np.repeat(problem.zones, problem.dim + 1)
    owners: list[tuple[Ints, Condition | None]] = [(condition.sides, condition) for condition in problem.conditions]
    if problem.has_exact:
        across = problem.mesh.across.ravel()
        owners.append((np.flatnonzero((across >= 0) & (zone_of_side[across] != zone_of_side)), None))
    return [
        SideZone(sides[zone_of_side[sides] == zone], condition, problem.materials[zone])
        for sides, condition in owners
        for zone in np.unique(zone_of_side[sides])
    ]


def _side_data(zone: SideZone) -> Formula:
    """The value, or what a flux or a transfer adds to the right side. The two sides of an interface sum to its jump."""
    condition, material = zone.condition, zone.material
    if condition is None:
        return Formula("the flux derived from exact", (-exact_normal_flux(material),))
    factor = condition.transfer.components[0] if condition.transfer else 1 if zone.kind == "value" else -1
    if condition.data:
        return Formula(condition.data.key, (factor * condition.data.components[0],))
    value = _factor_of_u(zone) * exact_solution(material)
    flux = 0 if condition.kind == "value" else exact_normal_flux(material)
    return Formula(f"the data of boundary.{condition.name} derived from exact", (sp.sympify(value - flux),))


def _transfer(zone: SideZone) -> Formula:
    return (zone.condition and zone.condition.transfer) or Formula("transfer", (sp.S.Zero,))


def _exchange(zone: SideZone) -> Formula:
    """A total flux leaves -β·n û to the diffusion, which is a transfer."""
    if zone.kind == "total_flux":
        return Formula(zone.material.velocity.key, (-_outward_speed(zone.material),))
    return _transfer(zone)


def _factor_of_u(zone: SideZone) -> sp.Expr:
    return sp.S.One if zone.kind == "value" else _exchange(zone).components[0]


def _outward_speed(material: Material) -> sp.Expr:
    return sum(part * normal for part, normal in zip(material.velocity.components, NORMAL, strict=False))


def _point_rate(source: PointSource) -> Formula:
    at_source = dict(zip(AXES, source.at.components, strict=False))
    return Formula(source.rate.key, (source.rate.components[0].xreplace(at_source),))


def _diagonal_mean(entries: tuple[sp.Expr, ...], dim: int) -> sp.Expr:
    return entries[0] if len(entries) == 1 else sum(entries[:: dim + 1]) / dim


def _diffusion_bounds(entries: tuple[sp.Expr, ...], dim: int) -> list[sp.Expr]:
    """An upper bound of κ, and minus a lower bound that is positive just where κ is positive definite."""
    if len(entries) == 1:
        return [entries[0], -entries[0]]
    a = sp.Matrix(dim, dim, entries)
    trace, minor = a.trace(), a[0, 0] * a[1, 1] - a[0, 1] ** 2
    determinant = minor
    if dim == 3:
        determinant = (
            a[2, 2] * minor - a[0, 0] * a[1, 2] ** 2 - a[1, 1] * a[0, 2] ** 2 + 2 * a[0, 1] * a[1, 2] * a[0, 2]
        )
    leading = call("min", a[0, 0], minor)
    lowest = determinant / (trace / (dim - 1)) ** (dim - 1)
    return [trace, -call("where", call("less", 0, leading), lowest, leading)]
