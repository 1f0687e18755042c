"""The equation, stated once as the terms of  s u_t − ∇·(κ∇u) + β·∇u + σ u − f = 0.

The keys of [equation], their defaults and sign rules, the manufactured source and the coefficients of the HDG form all
come from this list. The form has one coefficient for each of u_t, ∇u and u, so a new term that is linear in these needs
no more than its entry here.
"""

from collections.abc import Callable, Mapping, Sequence
from enum import Enum
from typing import Any, NamedTuple

import sympy as sp

from ..formulas.functions import AXES, call

SCALAR, VECTOR, TENSOR = range(3)

LEAST_DIFFUSION = sp.Float(1e-60)  # nothing in any units, but it keeps û defined where nothing else moves u
_LEAST_SQUARED_SPEED = sp.Float(1e-200)  # which keeps ββᵀ/|β| finite
_LEAST_RATIO = sp.Float(1e-6)  # of the dispersivities, which keeps the tensor definite in spite of rounding


class Sign(Enum):
    """The rule that a coefficient's sign must obey. Its value says what is wrong with one that does not."""

    ANY = ""
    POSITIVE = "is not positive"
    NOT_NEGATIVE = "is negative"


class Unknown(NamedTuple):
    """The unknown u and its derivatives, as symbols or as formulas."""

    value: sp.Expr
    rate: sp.Expr
    gradient: tuple[sp.Expr, ...]


Given = Mapping[str, Any]  # by key: an expression for a scalar, or else the components


class EquationTerm(NamedTuple):
    """A key of [equation], and what it adds to the left side. One with no default must be given."""

    key: str
    rank: int
    default: int | None
    sign: Sign
    strong_form: Callable[[Given, Unknown], Any]


def _dot(left: Sequence[sp.Expr], right: Sequence[sp.Expr]) -> sp.Expr:
    return sp.Add(*(a * b for a, b in zip(left, right, strict=True)))


def _divergence(vector: Sequence[sp.Expr]) -> sp.Expr:
    return sp.Add(*(part.diff(axis) for part, axis in zip(vector, AXES, strict=False)))


def flux(kappa: Sequence[sp.Expr], u: Unknown) -> list[sp.Expr]:
    """Return q = −κ∇u, for one κ or a flattened tensor."""
    dim = len(u.gradient)
    if len(kappa) == 1:
        return [-kappa[0] * slope for slope in u.gradient]
    return [-_dot(kappa[i * dim : (i + 1) * dim], u.gradient) for i in range(dim)]


def dispersed(kappa: Sequence[sp.Expr], velocity: Sequence[sp.Expr], along: sp.Expr, across: sp.Expr) -> list[sp.Expr]:
    """Return the diffusion with dispersion, κ + α_T |β| I + (α_L − α_T) ββᵀ/|β|, as a flattened tensor.

    The law is Scheidegger's (J. Geophys. Res. 66, 1961).
    """
    dim, speed = len(velocity), sp.sqrt(_dot(velocity, velocity) + _LEAST_SQUARED_SPEED)
    if dim == 1:
        return [kappa[0] + along * speed]
    along, across = call("max", along, _LEAST_RATIO * across), call("max", across, _LEAST_RATIO * along)
    given = kappa if len(kappa) > 1 else list(kappa[0] * sp.eye(dim))
    return [
        given[i * dim + j] + across * speed * int(i == j) + (along - across) * velocity[i] * velocity[j] / speed
        for i in range(dim)
        for j in range(dim)
    ]


TERMS = (
    EquationTerm("diffusion", TENSOR, None, Sign.POSITIVE, lambda k, u: _divergence(flux(k["diffusion"], u))),
    EquationTerm("velocity", VECTOR, 0, Sign.ANY, lambda k, u: _dot(k["velocity"], u.gradient)),
    EquationTerm("reaction", SCALAR, 0, Sign.ANY, lambda k, u: k["reaction"] * u.value),
    EquationTerm("capacity", SCALAR, 1, Sign.POSITIVE, lambda k, u: k["capacity"] * u.rate),
    EquationTerm("source", SCALAR, 0, Sign.ANY, lambda k, u: -k["source"]),
)

# The form's coefficient of q, which is 1/κ, and those of ∇u, u and u_t.
COEFFICIENTS = ("c", "velocity", "reaction", "capacity")


def residual(given: Given, u: Unknown) -> sp.Expr:
    """Return the left side of the equation, which is 0 for a solution."""
    return sp.Add(*(term.strong_form(given, u) for term in TERMS))


def form_coefficients(given: Given, dim: int) -> dict[str, tuple[sp.Expr, ...]]:
    """Return the velocity, reaction, capacity and source that all terms other than the diffusion add up to."""
    u = Unknown(sp.Dummy(), sp.Dummy(), tuple(sp.Dummy() for _ in range(dim)))
    lower = sp.Add(*(term.strong_form(given, u) for term in TERMS if term.rank != TENSOR))
    return {
        "velocity": tuple(map(lower.diff, u.gradient)),
        "reaction": (lower.diff(u.value),),
        "capacity": (lower.diff(u.rate),),
        "source": (-lower.xreplace(dict.fromkeys((u.value, u.rate, *u.gradient), sp.S.Zero)),),
    }
