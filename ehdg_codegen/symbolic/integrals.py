"""The exact reference integrals from which every local matrix is built.

Write ψ for the cell's orthonormal basis and μ for a facet's. With means over the reference cell and its facets,

    derivative[a][i, j] = mean(ψᵢ ∂ₐψⱼ)         the coefficients of ∂ₐψⱼ
    trace[f][m, j]      = mean_f(μₘ ψⱼ)         the coefficients of ψⱼ on facet f
    stiffness[a][b][i, j] = mean(∂ₐψᵢ ∂_bψⱼ)

On a straight cell, (u, ∇·r), <û, r·n>, <τ u, v> and the rest are products of these with the gradients of the
barycentric coordinates. The index j runs to degree k + 1, which the start and the postprocessing need.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cache
from typing import Any

import sympy as sp
from sympy.polys.matrices import DomainMatrix

from .basis import basis_size, multi_indices, orthogonal_polynomials, squared_scales


@dataclass(frozen=True)
class ReferenceIntegrals:
    """The exact reference integrals of one degree and dimension, as SymPy matrices."""

    degree: int
    dim: int
    derivative: tuple[sp.ImmutableMatrix, ...]
    trace: tuple[sp.ImmutableMatrix, ...]
    stiffness: tuple[tuple[sp.ImmutableMatrix, ...], ...]


@cache
def reference_integrals(degree: int, dim: int) -> ReferenceIntegrals:
    """Derive the integrals in rational arithmetic; only the scaling of the basis brings in square roots."""
    ring, *axes = sp.ring([f"xi{axis}" for axis in range(dim)], sp.QQ)
    fine = orthogonal_polynomials(degree + 1, axes, ring.one)
    coarse = fine[: basis_size(degree, dim)]
    on_facet = orthogonal_polynomials(degree, axes[:-1], ring.one)
    slopes = [[polynomial.diff(axis) for polynomial in fine] for axis in axes]
    barycentric = [ring.one - sum(axes[:-1]), *axes[:-1]]
    restricted = [
        orthogonal_polynomials(degree + 1, [*barycentric[:facet], ring.zero, *barycentric[facet:]][1:], ring.one)
        for facet in range(dim + 1)
    ]
    scales, facet_scales = squared_scales(degree + 1, dim), squared_scales(degree, dim - 1)

    def cell_means(left: list[Any], right: list[Any]) -> sp.ImmutableMatrix:
        return _normalised(_mean_products(left, right, degree, dim), scales, scales)

    return ReferenceIntegrals(
        degree,
        dim,
        derivative=tuple(cell_means(coarse, slope) for slope in slopes),
        trace=tuple(
            _normalised(_mean_products(on_facet, side, degree + 1, dim - 1), facet_scales, scales)
            for side in restricted
        ),
        stiffness=tuple(tuple(cell_means(left, right) for right in slopes) for left in slopes),
    )


def _mean_products(left: list[Any], right: list[Any], degree: int, dim: int) -> DomainMatrix:
    """Return the mean of each left polynomial times each right one, over the simplex of the first `dim` variables."""
    monomials = multi_indices(degree, dim)

    def coefficients(polynomials: list[Any]) -> DomainMatrix:
        terms = [{powers[:dim]: value for powers, value in polynomial.items()} for polynomial in polynomials]
        return _matrix([[term.get(monomial, sp.QQ.zero) for monomial in monomials] for term in terms])

    return coefficients(left) * _monomial_means(degree, dim) * coefficients(right).transpose()


@cache
def _monomial_means(degree: int, dim: int) -> DomainMatrix:
    """Return the mean of each product of two monomials. By Dirichlet's formula, that of ξ^α is d! α! / (|α| + d)!."""

    def mean(powers: list[int]) -> Any:
        return sp.QQ(math.prod(map(math.factorial, [dim, *powers])), math.factorial(sum(powers) + dim))

    monomials = multi_indices(degree, dim)
    return _matrix([[mean([a + b for a, b in zip(x, y, strict=True)]) for y in monomials] for x in monomials])


def _matrix(rows: list[list[Any]]) -> DomainMatrix:
    return DomainMatrix(rows, (len(rows), len(rows[0])), sp.QQ).to_sparse()


def _normalised(means: DomainMatrix, rows: Sequence[Fraction], columns: Sequence[Fraction]) -> sp.ImmutableMatrix:
    """Return means of unscaled polynomials as those of the orthonormal ones, given their squared scales."""
    entries = {(i, j): sp.QQ.to_sympy(mean) * _root(rows[i] * columns[j]) for (i, j), mean in means.to_dok().items()}
    return sp.ImmutableMatrix(*means.shape, lambda i, j: entries.get((i, j), 0))


@cache
def _root(square: Fraction) -> sp.Expr:
    return sp.sqrt(sp.Rational(square.numerator, square.denominator))
