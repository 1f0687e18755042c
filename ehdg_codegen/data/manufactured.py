"""Manufactured data: what the equation and its conditions need for a given u to be the solution."""

import sympy as sp

from ..errors import InputError
from ..formulas.functions import AXES, NORMAL, STEP, TIME, call
from ..problem.definition import Definition
from ..problem.equation import Material
from ..problem.settings import Time


def exact_solution(material: Material) -> sp.Expr:
    assert material.exact
    return material.exact.components[0]


def exact_flux(material: Material) -> list[sp.Expr]:
    """q = −κ∇u"""
    dim, kappa = len(material.velocity.components), material.diffusion.components
    gradient = [exact_solution(material).diff(axis) for axis in AXES[:dim]]
    if len(kappa) == 1:
        return [_tidy(-kappa[0] * slope) for slope in gradient]
    return [_tidy(-sum(kappa[i * dim + j] * gradient[j] for j in range(dim))) for i in range(dim)]


def exact_normal_flux(material: Material) -> sp.Expr:
    """q·n"""
    return sum(component * normal for component, normal in zip(exact_flux(material), NORMAL, strict=False))


def time_difference(u: sp.Expr, time: Time) -> sp.Expr:
    """The scheme's own difference quotient. A source made with it for u_t leaves no error in time."""
    before, earlier = (u.xreplace({TIME: TIME - back * STEP}) for back in (1, 2))
    euler = (u - before) / STEP
    if time.scheme == "euler":
        return euler
    return call("where", call("less", 2 * TIME, 3 * STEP), euler, (3 * u - 4 * before + earlier) / (2 * STEP))


def exact_source(material: Material, differenced: Time | None = None) -> sp.Expr:
    """f = s u_t + ∇·q + β·∇u + σu"""
    u = exact_solution(material)
    transport = zip(exact_flux(material), material.velocity.components, AXES, strict=False)
    return _tidy(
        material.capacity.components[0] * (time_difference(u, differenced) if differenced else u.diff(TIME))
        + sum(q.diff(axis) + beta * u.diff(axis) for q, beta, axis in transport)
        + material.reaction.components[0] * u
    )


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
