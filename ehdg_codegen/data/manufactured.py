"""Manufactured data: what the equation and its conditions need for a given u to be the solution."""

from collections.abc import Callable

import sympy as sp

from ..errors import InputError
from ..formulas.functions import AXES, NORMAL, STEP, TIME, UNKNOWN, call, number
from ..formulas.scope import Formula
from ..problem.equations.materials import Material, by_key
from ..problem.subproblem import Subproblem
from ..problem.timeline.time import Time
from ..symbolic.antiderivative import integral
from ..symbolic.equation import Unknown, flux, residual


def exact_solution(material: Material) -> sp.Expr:
    assert material.exact
    return material.exact.components[0]


def _at_exact(material: Material, formula: Formula) -> tuple[sp.Expr, ...]:
    """Return a formula's components with the exact solutions in the place of the unknowns."""
    return tuple(part.xreplace(material.exacts) for part in formula.components)


def _exact_unknown(material: Material, differenced: Time | None = None) -> Unknown:
    """Return the exact solution with its derivatives. With `differenced`, u_t is the scheme's quotient."""
    u, dim = exact_solution(material), len(material.velocity.components)
    rate = time_difference(u, differenced) if differenced else u.diff(TIME)
    return Unknown(u, rate, tuple(map(u.diff, AXES[:dim])))


def exact_flux(material: Material) -> list[sp.Expr]:
    """Return the components of the exact solution's flux, −κ∇u."""
    return [_join_powers(part) for part in flux(_at_exact(material, material.diffusion), _exact_unknown(material))]


def exact_normal_flux(material: Material) -> sp.Expr:
    """Return the exact solution's flux along the normal, q·n."""
    return sum(component * normal for component, normal in zip(exact_flux(material), NORMAL, strict=False))


def time_difference(u: sp.Expr, time: Time) -> sp.Expr:
    """Return the scheme's own difference quotient of u. A source made with it leaves no error in time."""
    return _quotient(u, time, lambda before: u - before)


def _quotient(u: sp.Expr, time: Time, change_since: Callable[[sp.Expr], sp.Expr]) -> sp.Expr:
    """Return the scheme's difference quotient of a quantity, given its change since an earlier value of u."""
    quotients = [
        sum(number(w) * change_since(u.xreplace({TIME: TIME - n * STEP})) for n, w in enumerate(stage.past, 1)) / STEP
        for (stage,) in time.scheme.formulas
    ]
    quotient = quotients.pop()
    for step in range(len(quotients), 0, -1):
        quotient = call("where", call("less", 2 * TIME, (2 * step + 1) * STEP), quotients[step - 1], quotient)
    return quotient


def exact_source(
    material: Material, differenced: Time | None = None, is_axisymmetric: bool = False, own: sp.Symbol = UNKNOWN
) -> sp.Expr:
    """Return the source that makes the exact solution solve the equation, with the terms that have no u."""
    given = by_key({key: _at_exact(material, formula) for key, formula in material.given.items()})
    spreading = exact_flux(material)[0] / AXES[0] if is_axisymmetric else 0
    u, stored, (capacity,) = _exact_unknown(material, differenced), 0, material.in_u["capacity"].components
    if differenced and capacity != 0:  # the scheme takes differences of the stored amount
        now, before = sp.Dummy(), sp.Dummy()
        # With x in it, a quadrature is never split off as a weight, which only NumPy would evaluate.
        size = call("max", material.whole("capacity").components[0].xreplace({own: now}), -(AXES[0] ** 2))
        change = integral(capacity, own, before, now, size).value.xreplace({**material.exacts, now: u.value})
        stored = _quotient(u.value, differenced, lambda earlier: change.xreplace({before: earlier}))
        given = {**given, "capacity": material.capacity.components[0]}
    return _join_powers(material.source.components[0] + spreading + stored + residual(given, u))


def check_differentiable(problem: Subproblem) -> None:
    """Refuse to manufacture a source that needs the derivative of a field, a series or a solved flow."""
    for material in problem.materials:
        assert material.exact
        for formula, barred in (
            (material.exact, {*problem.fields, *problem.series}),
            (material.diffusion, {*problem.fields}),
        ):
            if formula.symbols & problem.flow_symbols:
                raise InputError(
                    f"{formula.key} depends on the flow of [darcy], which has no derivative, so `exact` cannot "
                    "manufacture a source. Give the velocity as a formula"
                )
            for name in sorted(map(str, formula.symbols & barred)):
                raise InputError(
                    f"{formula.key} uses '{name}', which is data with no derivative, so `exact` cannot "
                    "manufacture a source. Use a formula, or [region] tables"
                )


def _join_powers(expression: sp.Expr) -> sp.Expr:
    """Return an expression with powers such as xⁿ/x joined, since those are undefined at 0."""
    has_variable_power = any(not part.exp.is_number for part in expression.atoms(sp.Pow))
    return sp.powsimp(expression, combine="exp") if has_variable_power else expression
