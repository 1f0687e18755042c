"""Every datum that the solver integrates or samples, as one formula for each zone."""

import copy
from collections.abc import Callable
from dataclasses import replace
from itertools import repeat

import numpy as np
import sympy as sp

from ..arrays import Ints
from ..formulas.functions import AXES, NORMAL, RING, TIME, U, switches
from ..formulas.scope import Formula
from ..problem.equations.boundary import Condition
from ..problem.equations.materials import Material
from ..problem.requests.quantities import OverPlace
from ..problem.subproblem import Subproblem
from ..symbolic.enclosure import rough_parts
from ..symbolic.equation import COEFFICIENTS
from ..symbolic.splitting import Dependence
from .bound_data import bound_data
from .continuity import check_continuous
from .datum import Datum, SideZone
from .laws import PAST, WEIGHTS, derive_laws, frozen
from .levels import OFFSET, Levels, less_offset
from .manufactured import check_differentiable, exact_flux, exact_normal_flux, exact_solution, exact_source
from .timing import Timing


class EquationData:
    """The coefficients, the loads, and the quantities that the solver checks or sizes τ from."""

    ring: Datum | None

    def __init__(self, problem: Subproblem, exact_in_time: bool = False) -> None:
        if problem.has_exact:
            check_differentiable(problem)
            check_continuous(problem)
        self.timing = timing = Timing(problem)
        self.unknowns = frozenset({*problem.unknowns, *map(frozen, problem.unknowns), *PAST})
        self.solved = self.unknowns | problem.flow_symbols
        self.dependence = Dependence(
            place=frozenset({*AXES, *NORMAL, RING, *problem.fields, *self.solved}),
            time=frozenset({TIME, *problem.series, *timing.symbols, *WEIGHTS}),
            member=problem.member_symbols | {OFFSET, *self.unknowns},
        )
        self.within_cell = frozenset(
            {*AXES, RING, *self.solved, *(name for name, field in problem.fields.items() if field.on_points)}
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

        self.diffusion = given("diffusion", False)
        # Where κ may vanish at a point, 1/κ would choke the whole cell. The form then has q = -κ∇u for c q = -∇u.
        self.holds_diffusion = self.diffusion.uses(self.unknowns) or any(
            m.dispersivity and m.diffusion.symbols & self.within_cell for m in problem.materials
        )
        self.c = replace(self.diffusion, name="c") if self.holds_diffusion else given("c")
        self.start_diffusion = self.diffusion
        if self.diffusion.uses(self.unknowns):
            self.c, self.start_diffusion = (self.diffusion.mapped(name, lambda *_: [0]) for name in ("c", "none"))
        jumps = any(switches(sp.Tuple(*material.velocity.components)) for material in problem.materials)
        jumps |= problem.is_axisymmetric and bool(problem.flow_symbols)  # which is 0/0 on the axis
        self.velocity = replace(given("velocity", False), one_sided=jumps)
        self.reaction, self.capacity = given("reaction"), given("capacity")
        self.source = Datum(
            "source", tuple(timing.load(m.source, m.reaction) for m in problem.materials), is_refined=refines
        )
        self.initial = given("initial")
        self.exact = None
        if problem.has_exact:
            own = problem.unknown
            differenced = problem.time if exact_in_time and not problem.time.steady else None
            self.source = derived("source", lambda m: [exact_source(m, differenced, problem.is_axisymmetric, own)])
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

        self.laws = derive_laws(problem, timing, self.diffusion, self.side_zones)
        self.unrefined = self._unrefined(problem)
        self.levels = Levels(problem)
        if self.levels.has_offset:
            self._take_off_offset()

        dim = problem.dim
        self.speed = self.velocity.mapped("speed", lambda *beta: [sp.sqrt(sum(b**2 for b in beta))])
        self.mean_diffusion = self.diffusion.mapped("mean_diffusion", lambda *k: [_diagonal_mean(k, dim)])
        # For telling whether a thin feature matters.
        self.cell_speed, self.cell_diffusion = (
            replace(d, is_refined=refines and d.symbols.isdisjoint(self.solved))
            for d in (self.speed, self.mean_diffusion)
        )
        self.bounds = bound_data(problem, timing, self.transfer)
        self.given_speed, self.ring = self.speed, None
        if problem.is_axisymmetric:
            self._weigh_by_radius()
        ring = RING if problem.is_axisymmetric else sp.S.One
        self.quantities = [self._quantity(n, quantity, ring) for n, quantity in enumerate(problem.over_places)]
        self.water: list[Datum] = []  # what a solved flow adds, and what it takes
        if any(material.water for material in problem.materials):
            both = Datum("water", tuple(m.water or Formula("", (sp.S.Zero,) * 2) for m in problem.materials))
            self.water = [
                replace(both.mapped(name, lambda *w, n=n: [ring * w[n]]), is_refined=refines)
                for n, name in enumerate(("added", "taken"))
            ]

    def on_mesh_of(self, problem: Subproblem) -> "EquationData":
        """Return the same data for the same equation on a refined mesh, whose cells and sides kept their zones."""
        other = copy.copy(self)
        other.side_zones = _side_zones(problem)
        for own, new in zip(self.side_zones, other.side_zones, strict=True):
            assert own.kind == new.kind and own.material.given is new.material.given
        return other

    def _unrefined(self, problem: Subproblem) -> list[Datum]:
        """Return the rough factors of the terms whose quadrature is never refined, such as those that depend on u."""
        terms = [([m.in_u[name] for m in problem.materials], False) for name in ("capacity", "reaction", "source")]
        terms += [([m.molecular for m in problem.materials], False)] * self.holds_diffusion
        terms += [(list(law.value.formulas), True) for name, law in self.laws.items() if name == "on_side"]
        varying, found = self.within_cell - {RING} - self.solved, []

        def factors(expression: sp.Expr) -> list[sp.Expr]:
            parts = rough_parts(expression, varying)
            inner = [f for part in parts if part.free_symbols & self.unknowns for a in part.args for f in factors(a)]
            return [part for part in parts if not part.free_symbols & self.unknowns] + inner

        for formulas, on_sides in terms:
            sizes = (sp.Add(*(f**2 for part in formula.components for f in factors(part))) for formula in formulas)
            each = tuple(Formula(formula.key, (size,)) for formula, size in zip(formulas, sizes, strict=True))
            found.append(Datum("unrefined", each, on_sides, is_refined=True))
        return [datum for datum in found if self.rough_zones(datum)]

    def _quantity(self, number: int, quantity: OverPlace, ring: sp.Expr) -> Datum:
        """Return the datum of a quantity over a region or a boundary.

        For an integral that is linear in u and fixed in time, that is only the factor of u, which is integrated once.
        """
        (formula,), is_sum = quantity.formula.components, quantity.kind in ("integral", "mean")
        factor = formula.diff(U)
        is_linear = is_sum and not quantity.on_sides and factor.free_symbols.isdisjoint({U, *self.dependence.time})
        is_linear = is_linear and factor.free_symbols.isdisjoint(self.unknowns)
        is_linear = is_linear and U in formula.free_symbols and sp.expand_mul(formula - U * factor) == 0
        zones = len(self.side_zones if quantity.on_sides else self.c.formulas)
        each = Formula(quantity.formula.key, ((factor if is_linear else formula) * (ring if is_sum else 1),))
        name = f"{'factor' if is_linear else 'quantity'}{number}"
        return Datum(name, (each,) * zones, quantity.on_sides, is_refined=is_linear, one_sided=not is_sum)

    @property
    def factors_of_u(self) -> list[Datum]:
        return [*(datum for datum in self.quantities if datum.is_refined), *self.water]

    def _weigh_by_radius(self) -> None:
        """Weigh the data by 2πx, which turns an axisymmetric equation into a plane one.

        Its q is then the flow through a whole ring. The bounds stay as given.
        """
        for name in ("diffusion", "velocity", "reaction", "capacity", "source", "transfer", "exchange", "outward_speed",
                     "speed", "mean_diffusion", "cell_speed", "cell_diffusion", "start_diffusion"):  # fmt: skip
            setattr(self, name, getattr(self, name).weighed())
        self.c = self.c.weighed(repeat(RING if self.holds_diffusion else 1 / RING))
        self.side_data = self.side_data.weighed(1 if zone.kind == "value" else RING for zone in self.side_zones)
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
        """Return the zones in which a refined datum may have features that the plain quadrature misses."""
        if not datum.is_refined or (datum.on_sides and self._dim == 1):
            return []
        varying = self.within_cell - {RING} - self.solved
        parts = ([rough_parts(part, varying) for part in formula.components] for formula in datum.formulas)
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
            self.start_diffusion,
            self.initial,
            *(datum for law in self.laws.values() for datum in (law.value, *law.slopes.values())),
            *scales,
            *self.bounds.values(),
            *self.quantities,
            *self.unrefined,
            *filter(None, [self.exact]),
        ]


def _side_zones(problem: Subproblem) -> list[SideZone]:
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
    """Return a side zone's given value of u, or what its flux or transfer adds to the right side.

    The two sides of an interface sum to the jump of the exact flux.
    """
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
    flux -= condition.in_u.components[0].xreplace(material.exacts) if condition.in_u else 0
    return Formula(f"the data of boundary.{condition.name} derived from exact", (sp.sympify(value - flux),))


def _transfer(zone: SideZone) -> Formula:
    return (zone.condition and zone.condition.transfer) or Formula("transfer", (sp.S.Zero,))


def _exchange(zone: SideZone) -> Formula:
    """Return the factor of û in a side zone's condition: the transfer coefficient, or -β·n for a total flux."""
    if zone.kind == "total_flux":
        return Formula(zone.material.velocity.key, (-_outward_speed(zone.material),))
    return _transfer(zone)


def _outward_speed(material: Material) -> sp.Expr:
    return sum(part * normal for part, normal in zip(material.velocity.components, NORMAL, strict=False))


def _diagonal_mean(entries: tuple[sp.Expr, ...], dim: int) -> sp.Expr:
    return entries[0] if len(entries) == 1 else sum(entries[:: dim + 1]) / dim
