"""Manufactured data: what the equation and its conditions need for a given u to be the solution."""

import sympy as sp

from ..errors import InputError
from ..formulas.functions import AXES, NORMAL, STEP, TIME, call, number
from ..problem.definition import Definition
from ..problem.equation import Material, by_key
from ..problem.time import Time
from ..symbolic.equation import Unknown, flux, residual


def exact_solution(material: Material) -> sp.Expr:
    assert material.exact
    return material.exact.components[0]


def _unknown(material: Material, differenced: Time | None = None) -> Unknown:
    u, dim = exact_solution(material), len(material.velocity.components)
    rate = time_difference(u, differenced) if differenced else u.diff(TIME)
    return Unknown(u, rate, tuple(map(u.diff, AXES[:dim])))


def exact_flux(material: Material) -> list[sp.Expr]:
    return [_tidy(part) for part in flux(material.diffusion.components, _unknown(material))]


def exact_normal_flux(material: Material) -> sp.Expr:
    """q·n"""
    return sum(component * normal for component, normal in zip(exact_flux(material), NORMAL, strict=False))


def time_difference(u: sp.Expr, time: Time) -> sp.Expr:
    """The scheme's own difference quotient. A source made with it for u_t leaves no error in time."""
    quotients = [
        (number(lead) * u - sum(number(w) * u.xreplace({TIME: TIME - n * STEP}) for n, w in enumerate(past, 1))) / STEP
        for ((lead, past, *_),) in time.scheme.formulas
    ]
    quotient = quotients.pop()
    for step in range(len(quotients), 0, -1):
        quotient = call("where", call("less", 2 * TIME, (2 * step + 1) * STEP), quotients[step - 1], quotient)
    return quotient


def exact_source(material: Material, differenced: Time | None = None, is_axisymmetric: bool = False) -> sp.Expr:
    """The form's load: what the terms give without u, and what the exact solution leaves of the equation."""
    given = by_key({key: formula.components for key, formula in material.given.items()})
    spreading = exact_flux(material)[0] / AXES[0] if is_axisymmetric else 0
    return _tidy(material.source.components[0] + spreading + residual(given, _unknown(material, differenced)))


def check_differentiable(problem: Definition) -> None:
    """Refuse data whose derivatives the source needs, but which has no formula."""
    for material in problem.materials:
        assert material.exact
        for formula, barred in (
            (material.exact, {*problem.fields, *problem.series}),
            (material.diffusion, {*problem.fields}),
        ):
            for name in sorted(map(str, formula.symbols & barred)):
                raise InputError(
                    f"{formula.key} uses '{name}', which is data with no derivative, so `exact` cannot "
                    "manufacture a source. Use a formula, or [region] tables"
                )


def _tidy(expression: sp.Expr) -> sp.Expr:
    """Join xⁿ/x, which is undefined at 0."""
    has_variable_power = any(not part.exp.is_number for part in expression.atoms(sp.Pow))
    return sp.powsimp(expression, combine="exp") if has_variable_power else expression
