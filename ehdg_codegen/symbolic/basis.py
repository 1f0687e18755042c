"""The orthonormal (Dubiner) basis on the reference simplex.

The simplex has the vertices 0, e₁, …, e_d. With sᵢ = 1 − Σ_{l>i} ξ_l, the polynomial of multi-index α is

    Π_i  sᵢ^αᵢ · P_αᵢ^(aᵢ, 0)(2ξᵢ/sᵢ − 1),      aᵢ = 2(α₁ + … + αᵢ₋₁) + i − 1.

Integrating over ξ₁, then ξ₂, and so on leaves the Jacobi weight of each factor in turn, so the polynomials are
orthogonal. They are scaled to a mean square of 1: every mass matrix is the cell's volume times the identity, and the
first coefficient of a field is its mean. They are listed by degree, so a lower degree's basis is a prefix.
"""

import itertools
import math
from collections.abc import Sequence
from fractions import Fraction
from typing import Any

import numpy as np
import sympy as sp

from ..arrays import Floats


def basis_size(degree: int, dim: int) -> int:
    """Return the number of polynomials of at most this degree."""
    return math.comb(degree + dim, dim)


def multi_indices(degree: int, dim: int) -> list[tuple[int, ...]]:
    """Return every multi-index α with |α| ≤ degree, by rising |α|."""
    indices = (alpha for alpha in itertools.product(range(degree + 1), repeat=dim) if sum(alpha) <= degree)
    return sorted(indices, key=lambda alpha: (sum(alpha), alpha[::-1]))


def orthogonal_polynomials(degree: int, coordinates: Sequence[Any], one: Any) -> list[Any]:
    """Return the unscaled basis, in the arithmetic of `coordinates` and `one`: exact polynomials, or arrays."""
    polynomials = []
    for alpha in multi_indices(degree, len(coordinates)):
        product = one
        for axis, coordinate in enumerate(coordinates):
            scale = one - sum(coordinates[axis + 1 :])
            product = product * _jacobi(alpha[axis], 2 * sum(alpha[:axis]) + axis, 2 * coordinate - scale, scale, one)
        polynomials.append(product)
    return polynomials


def squared_scales(degree: int, dim: int) -> list[Fraction]:
    """Return one over the mean square of each unscaled polynomial."""
    return [
        Fraction(math.prod(2 * sum(alpha[:i]) + i for i in range(1, dim + 1)), math.factorial(dim))
        for alpha in multi_indices(degree, dim)
    ]


def exact_basis(degree: int, coordinates: Sequence[sp.Symbol]) -> list[sp.Expr]:
    """Return the orthonormal basis as exact polynomials in the coordinates of the reference simplex."""
    polynomials = orthogonal_polynomials(degree, coordinates, sp.S.One)
    scales = squared_scales(degree, len(coordinates))
    return [sp.sqrt(sp.Rational(scale)) * sp.expand(each) for scale, each in zip(scales, polynomials, strict=True)]


def tabulate(degree: int, barycentric: Floats) -> Floats:
    """Return the orthonormal basis at barycentric points, as (points, polynomials)."""
    values = orthogonal_polynomials(degree, list(barycentric.T[1:]), np.ones(len(barycentric)))
    return np.stack(values, axis=1) * [math.sqrt(s) for s in squared_scales(degree, barycentric.shape[1] - 1)]


def lattice(degree: int, dim: int) -> Floats:
    """Return the equally spaced barycentric points that determine a polynomial of this degree, or at least of 1."""
    divisions = max(degree, 1)
    return np.array([(divisions - sum(alpha), *alpha) for alpha in multi_indices(divisions, dim)]) / divisions


def _jacobi(n: int, a: int, x: Any, scale: Any, one: Any) -> Any:
    """Return scaleⁿ · Pₙ^(a, 0)(x / scale), by the three-term recurrence, which never divides by the scale."""
    before, current = one, (x * (a + 2) + scale * a) / 2
    for m in range(2, n + 1):
        b = 2 * m + a
        rising = (x * (b * (b - 2)) + scale * a**2) * current * (b - 1)
        falling = scale * scale * before * (2 * (m + a - 1) * (m - 1) * b)
        before, current = current, (rising - falling) / (2 * m * (m + a) * (b - 2))
    return current if n else one
