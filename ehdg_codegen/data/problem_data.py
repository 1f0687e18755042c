"""Every datum that the solver integrates or samples, as one formula for each zone."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import repeat

import numpy as np
import sympy as sp

from ..arrays import Ints
from ..formulas.functions import AXES, NORMAL, NUMBER, RING, TIME, U, call, switches
from ..formulas.scope import Formula
from ..problem.boundary import Condition
from ..problem.definition import Definition
from ..problem.equation import Material
from ..problem.quantities import OverPlace
from ..symbolic.enclosure import rough_parts
from ..symbolic.equation import COEFFICIENTS, SCALAR, TERMS, Sign
from ..symbolic.splitting import Dependence
from .continuity import check_continuous
from .levels import OFFSET, Levels, less_offset
from .manufactured import check_differentiable, exact_flux, exact_normal_flux, exact_solution, exact_source
from .timing import Timing


@dataclass(frozen=True, eq=False)
class Datum:
    """A formula for each zone of the cells, or for each zone of the sides."""

    name: str
    formulas: tuple[Formula, ...]
    on_sides: bool = False
    is_refined: bool = False  # integrated piece by piece where it is rough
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
        return replace(self, name=name, formulas=formulas, is_refined=False)


@dataclass(frozen=True, eq=False)
class SideZone:
    """Sides with one condition and one material. An interface between materials has no condition."""

    sides: Ints
    condition: Condition | None
    material: Material

    @property
    def kind(self) -> str:
        return self.condition.kind if self.condition else "interface"

    @property
    def beside(self) -> Formula | None:
        """The coefficient that the condition's data balances."""
        return self.material.velocity if self.kind == "total_flux" else None


class ProblemData:
    """The coefficients, the loads, and the quantities that the solver checks or sizes τ from."""

    ring: Datum | None

    def __init__(self, problem: Definition, exact_in_time: bool = False) -> None:
        if problem.has_exact:
            check_differentiable(problem)
            check_continuous(problem)
        self.timing = timing = Timing(problem)
        per_member = [name for name, field in problem.fields.items() if field.per_member]
        self.dependence = Dependence(
            place=frozenset({*AXES, *NORMAL, RING, *problem.fields}),
            time=frozenset({TIME, *problem.series, *timing.symbols}),
            member=frozenset({NUMBER, OFFSET, *map(sp.Symbol, problem.members.names), *per_member}),
        )
        self.within_cell = frozenset(
            {*AXES, RING, *(name for name, field in problem.fields.items() if field.on_points)}
        )

        refines = not problem.has_first_rules
        refines_loads = refines and not problem.has_exact
        self._dim = problem.dim

        def given(name: str, is_refined: bool = refines) -> Datum:
            formulas = tuple(timing.sampled(getattr(material, name)) for material in problem.materials)
            return Datum(name, formulas, is_refined=is_refined)

        def derived(name: str, function: Callable[[Material], list[sp.Expr]]) -> Datum:
            keys = [f"the {name} derived from {m.exact.key}" if m.exact else "" for m in problem.materials]
            return Datum(
                name, tuple(Formula(k, tuple(function(m))) for k, m in zip(keys, problem.materials, strict=True))
            )

        self.c, self.diffusion = given("c"), given("diffusion", False)
        jumps = any(switches(sp.Tuple(*material.velocity.components)) for material in problem.materials)
        self.velocity = replace(given("velocity", False), one_sided=jumps)
        self.reaction, self.capacity = given("reaction"), given("capacity")
        self.source = Datum(
            "source", tuple(timing.load(m.source, m.reaction) for m in problem.materials), is_refined=refines
        )
        self.initial = given("initial")
        self.exact = None
        if problem.has_exact:
            differenced = problem.time if exact_in_time and not problem.time.steady else None
            self.source = derived("source", lambda m: [exact_source(m, differenced, problem.is_axisymmetric)])
            self.initial = derived("initial", lambda m: [exact_solution(m)])
            self.exact = derived("solution", lambda m: [exact_solution(m), *exact_flux(m)])

        self.side_zones = _side_zones(problem)
        given_on_sides = tuple(_side_data(zone, timing) for zone in self.side_zones)
        self.side_data = Datum("side_data", given_on_sides, on_sides=True, is_refined=refines_loads)
        transfers = tuple(timing.sampled(_transfer(zone)) for zone in self.side_zones)
        self.transfer = Datum("transfer", transfers, on_sides=True, is_refined=refines_loads)
        outward = tuple(Formula(z.material.velocity.key, (_outward_speed(z.material),)) for z in self.side_zones)
        self.outward_speed = Datum("outward_speed", outward, on_sides=True, one_sided=jumps)
        self.exchange = self.transfer  # all that multiplies û in a condition
        if any(zone.kind == "total_flux" for zone in self.side_zones):
            exchanges = tuple(timing.sampled(_exchange(zone)) for zone in self.side_zones)
            self.exchange = Datum("transfer", exchanges, on_sides=True, one_sided=jumps)
            self.side_data = replace(self.side_data, one_sided=jumps)

        self.point_rates = tuple(timing.load(source.rate_there) for source in problem.point_sources)

        self.levels = Levels(problem)
        if self.levels.has_offset:
            self._take_off_offset()

        dim = problem.dim
        self.speed = self.velocity.mapped("speed", lambda *beta: [sp.sqrt(sum(b**2 for b in beta))])
        self.mean_diffusion = self.diffusion.mapped("mean_diffusion", lambda *k: [_diagonal_mean(k, dim)])
        # For telling whether a thin feature matters.
        self.cell_speed, self.cell_diffusion = (
            replace(d, is_refined=refines) for d in (self.speed, self.mean_diffusion)
        )
        # Each is followed by its negative, so that the largest values give both bounds.
        self.bounds = {"diffusion": self.diffusion.mapped("diffusion_bounds", lambda *k: _diffusion_bounds(k, dim))}
        signed = {
            term.key: Datum(term.key, tuple(timing.sampled(m.given[term.key]) for m in problem.materials))
            for term in TERMS
            if term.rank == SCALAR and term.sign != Sign.ANY
        }
        for name, datum in (signed | {d.name: d for d in (self.capacity, self.reaction, self.transfer)}).items():
            self.bounds[name] = datum.mapped(f"{name}_bounds", lambda value: [value, -value])
        self.given_speed, self.ring = self.speed, None
        if problem.is_axisymmetric:
            self._weigh_by_radius()
        ring = RING if problem.is_axisymmetric else sp.S.One
        self.quantities = [self._quantity(n, quantity, ring) for n, quantity in enumerate(problem.over_places)]

    def _quantity(self, number: int, quantity: OverPlace, ring: sp.Expr) -> Datum:
        """Of an integral that is linear in u and fixed in time, only the factor of u, which is integrated once."""
        (formula,), is_sum = quantity.formula.components, quantity.kind in ("integral", "mean")
        factor = formula.diff(U)
        is_linear = is_sum and not quantity.on_sides and factor.free_symbols.isdisjoint({U, *self.dependence.time})
        is_linear = is_linear and U in formula.free_symbols and sp.expand_mul(formula - U * factor) == 0
        zones = len(self.side_zones if quantity.on_sides else self.c.formulas)
        each = Formula(quantity.formula.key, ((factor if is_linear else formula) * (ring if is_sum else 1),))
        name = f"{'factor' if is_linear else 'quantity'}{number}"
        return Datum(name, (each,) * zones, quantity.on_sides, is_refined=is_linear, one_sided=not is_sum)

    @property
    def factors_of_u(self) -> list[Datum]:
        return [datum for datum in self.quantities if datum.is_refined]

    def _weigh_by_radius(self) -> None:
        """The equation times 2πx is a plane one, whose q is the flow through a whole ring. The bounds stay as given."""

        def weighed(datum: Datum, factors: Iterable[sp.Expr] = repeat(RING)) -> Datum:
            pairs = zip(datum.formulas, factors, strict=False)
            return replace(datum, formulas=tuple(Formula(f.key, tuple(w * p for p in f.components)) for f, w in pairs))

        for name in ("diffusion", "velocity", "reaction", "capacity", "source", "transfer", "exchange", "outward_speed",
                     "speed", "mean_diffusion", "cell_speed", "cell_diffusion"):  # fmt: skip
            setattr(self, name, weighed(getattr(self, name)))
        self.c = weighed(self.c, repeat(1 / RING))
        self.side_data = weighed(self.side_data, (1 if zone.kind == "value" else RING for zone in self.side_zones))
        self.ring = Datum("ring", (Formula("mesh.axisymmetric", (RING,)),) * len(self.c.formulas))

    def _take_off_offset(self) -> None:
        def less(datum: Datum, factors: list[sp.Expr]) -> Datum:
            pairs = zip(datum.formulas, factors, strict=True)
            return replace(
                datum,
                formulas=tuple(Formula(f.key, (less_offset(f.components[0], a, self.within_cell),)) for f, a in pairs),
            )

        self.initial = less(self.initial, [sp.S.One] * len(self.initial.formulas))
        self.source = less(self.source, [formula.components[0] for formula in self.reaction.formulas])
        self.side_data = less(
            self.side_data,
            [
                sp.S.One if z.kind == "value" else h.components[0]
                for z, h in zip(self.side_zones, self.exchange.formulas, strict=True)
            ],
        )

    def rough_zones(self, datum: Datum) -> list[int]:
        """Where a datum that is refined may have features that the quadrature misses."""
        if not datum.is_refined or (datum.on_sides and self._dim == 1):
            return []
        parts = (
            [rough_parts(part, self.within_cell - {RING}) for part in formula.components] for formula in datum.formulas
        )
        return [zone for zone, found in enumerate(parts) if any(found)]

    @property
    def coefficients(self) -> tuple[Datum, ...]:
        """The data that the matrix depends on."""
        return *(getattr(self, name) for name in COEFFICIENTS), self.transfer

    @property
    def sampled(self) -> list[Datum]:
        """The data that is evaluated whole, not term by term."""
        scales = [
            self.speed,
            self.given_speed,
            self.cell_speed,
            self.cell_diffusion,
            self.outward_speed,
            self.mean_diffusion,
        ]
        return [
            *self.coefficients,
            self.diffusion,
            self.initial,
            *scales,
            *self.bounds.values(),
            *self.quantities,
            *filter(None, [self.exact]),
        ]


def _side_zones(problem: Definition) -> list[SideZone]:
    zone_of_side = np.repeat(problem.zones, problem.dim + 1)
    owners: list[tuple[Ints, Condition | None]] = [(condition.sides, condition) for condition in problem.conditions]
    if problem.has_exact:
        across = problem.mesh.across.ravel()
        owners.append((np.flatnonzero((across >= 0) & (zone_of_side[across] != zone_of_side)), None))
    closed = Condition("", "flux", np.zeros(0, int), Formula("", (sp.S.Zero,)))  # for a mesh that is all periodic
    return [
        SideZone(sides[zone_of_side[sides] == zone], condition, problem.materials[zone])
        for sides, condition in owners
        for zone in np.unique(zone_of_side[sides])
    ] or [SideZone(closed.sides, closed, problem.materials[0])]


def _side_data(zone: SideZone, timing: Timing) -> Formula:
    """The value, or what a flux or a transfer adds to the right side. The two sides of an interface sum to its jump."""
    condition, material = zone.condition, zone.material
    if condition is None:
        return Formula("the flux derived from exact", (-exact_normal_flux(material),))
    if condition.data and zone.kind == "value":
        return timing.sampled(condition.data)
    if condition.data:
        factor = timing.sampled(condition.transfer).components[0] if condition.transfer else -1
        return Formula(condition.data.key, (factor * timing.load(condition.data, zone.beside).components[0],))
    value = (1 if zone.kind == "value" else _exchange(zone).components[0]) * exact_solution(material)
    flux = 0 if condition.kind == "value" else exact_normal_flux(material)
    return Formula(f"the data of boundary.{condition.name} derived from exact", (sp.sympify(value - flux),))


def _transfer(zone: SideZone) -> Formula:
    return (zone.condition and zone.condition.transfer) or Formula("transfer", (sp.S.Zero,))


def _exchange(zone: SideZone) -> Formula:
    """A total flux leaves -β·n û to the diffusion, which is a transfer."""
    if zone.kind == "total_flux":
        return Formula(zone.material.velocity.key, (-_outward_speed(zone.material),))
    return _transfer(zone)


def _outward_speed(material: Material) -> sp.Expr:
    return sum(part * normal for part, normal in zip(material.velocity.components, NORMAL, strict=False))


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
