"""The terms that depend on the unknowns, and the derivatives of them that Newton's method needs."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import sympy as sp

from ..formulas.functions import call
from ..formulas.scope import Formula
from ..problem.equations.materials import Material
from ..problem.subproblem import Subproblem
from ..symbolic.antiderivative import integral
from ..symbolic.schemes import SCHEMES
from .datum import Datum, SideZone
from .timing import JUMPING, Timing

_MOST_STATES = max(scheme.states for scheme in SCHEMES.values())
# An equation's own unknown in the latest states, and what the scheme weighs each with.
PAST = sp.symbols(f"u.past:{_MOST_STATES}")
WEIGHTS = sp.symbols(f"time.weight:{_MOST_STATES}")


def frozen(unknown: sp.Symbol) -> sp.Symbol:
    """Return the symbol that stands for an unknown inside a function that jumps.

    Its value can be held fixed where the iterate gives no solution.
    """
    return sp.Symbol(f"frozen.{unknown.name}")


def _with_frozen(formula: Formula, problem: Subproblem) -> Formula:
    """Return a formula whose jumps read the frozen copies of the unknowns."""
    names = {unknown: frozen(unknown) for unknown in problem.unknowns}
    jumps = [part for part in sp.Tuple(*formula.components).atoms(sp.Function) if type(part).__name__ in JUMPING]
    changed = {part: part.xreplace(names) for part in jumps}
    return Formula(formula.key, tuple(part.xreplace(changed) for part in formula.components))


@dataclass(frozen=True, eq=False)
class Law:
    """A term that depends on the unknowns, with its derivative by each of those that it reads."""

    value: Datum
    slopes: dict[sp.Symbol, Datum]


def derive_laws(
    problem: Subproblem, timing: Timing, diffusion: Datum, side_zones: Sequence[SideZone]
) -> dict[str, Law]:
    """Return the laws of all the terms that depend on the unknowns, by their names in newton.h."""
    none, laws = Formula("", (sp.S.Zero,)), {}
    if any(not part.is_zero for material in problem.materials for part in material.in_u.values()):
        laws["in_cell"] = _cell_law(problem, timing)
    if diffusion.uses(frozenset(problem.unknowns)):
        laws["diffusion"] = _law(problem, diffusion)
    fluxes = (timing.sampled((zone.condition and zone.condition.in_u) or none) for zone in side_zones)
    laws["on_side"] = _law(problem, Datum("on_side", tuple(fluxes), on_sides=True))
    if problem.is_axisymmetric:
        laws = {
            name: Law(law.value.weighed(), {unknown: slope.weighed() for unknown, slope in law.slopes.items()})
            for name, law in laws.items()
        }
    rates = (timing.sampled(source.there(source.in_u or none)) for source in problem.point_sources)
    laws["at_point"] = _law(problem, Datum("at_point", tuple(rates)))  # each source stands for a zone
    return {name: law for name, law in laws.items() if not law.value.is_zero}


def _law(problem: Subproblem, datum: Datum) -> Law:
    """Return a datum as a Law, with its derivatives."""
    datum = replace(datum, formulas=tuple(_with_frozen(formula, problem) for formula in datum.formulas))
    slopes = {
        unknown: datum.mapped(f"{datum.name}_slope", lambda *parts, by=unknown: [part.diff(by) for part in parts])
        for unknown in problem.unknowns
        if unknown in datum.symbols
    }
    return Law(datum, slopes)


def _cell_law(problem: Subproblem, timing: Timing) -> Law:
    """Return the law of a cell's storage, reaction and source, with an error bound of the storage."""
    own, states = problem.unknown, 0 if problem.time.steady else problem.time.scheme.states

    def terms(material: Material) -> tuple[Formula, dict[sp.Symbol, Formula]]:
        key = " or ".join(part.key for part in material.in_u.values() if not part.is_zero)
        (capacity,) = timing.sampled(material.in_u["capacity"]).components  # whose integral has no jump
        (reaction,), (source,) = (
            _with_frozen(timing.sampled(material.in_u[name]), problem).components for name in ("reaction", "source")
        )
        (whole,) = timing.sampled(material.whole("capacity")).components

        def at(state: sp.Symbol) -> sp.Expr:
            return whole.xreplace({own: state})

        weighed = [
            [weight * part for part in integral(capacity, own, past, own, call("min", at(own), at(past)))]
            for weight, past in zip(WEIGHTS[:states], PAST, strict=False)
        ]
        stored, error_bound = (sp.Add(*(parts[n] for parts in weighed)) for n in (0, 1))
        slopes = {
            unknown: (sum(WEIGHTS[:states]) * capacity if unknown == own else stored.diff(unknown))
            + (reaction * own - source).diff(unknown)
            for unknown in problem.unknowns
        }
        value = Formula(key, (stored, reaction * own, source, error_bound))
        return value, {unknown: Formula(key, (slope,)) for unknown, slope in slopes.items()}

    values, slopes = zip(*map(terms, problem.materials), strict=True)
    value = Datum("in_cell", values)
    by_unknown = (unknown for unknown in problem.unknowns if unknown in value.symbols)
    return Law(
        value, {u: replace(value, name="in_cell_slope", formulas=tuple(s[u] for s in slopes)) for u in by_unknown}
    )
