"""The reference integrals, against a basis from SymPy's own Jacobi polynomials, integrated one variable at a time."""

import itertools
import math

import pytest
import sympy as sp

from ehdg_codegen.symbolic.basis import multi_indices
from ehdg_codegen.symbolic.integrals import reference_integrals

XI = sp.symbols("xi:3")
CASES = [(0, 1), (6, 1), (0, 2), (2, 2), (1, 3)]


def mean(expression, dim):
    """Over the reference simplex."""
    for axis in range(dim):
        primitive = sp.Poly(expression, XI[axis]).integrate().as_expr()
        expression = sp.expand(primitive.subs(XI[axis], 1 - sum(XI[axis + 1 : dim])))
    return expression * math.factorial(dim)


def basis(degree, dim):
    """Each polynomial with its root mean square."""
    polynomials = []
    for alpha in multi_indices(degree, dim):
        product = sp.S.One
        for i, n in enumerate(alpha):
            rest = 1 - sum(XI[i + 1 : dim])
            product *= sp.cancel(rest**n * sp.jacobi(n, 2 * sum(alpha[:i]) + i, 0, 2 * XI[i] / rest - 1))
        polynomials.append((product, sp.sqrt(mean(product**2, dim))))
    return polynomials


def means(left, right, dim):
    return sp.ImmutableMatrix([[mean(a * b, dim) / (a_size * b_size) for b, b_size in right] for a, a_size in left])


@pytest.mark.parametrize(("degree", "dim"), CASES)
def test_against_direct_integration(degree, dim):
    derived, fine = reference_integrals(degree, dim), basis(degree + 1, dim)
    slopes = [[(psi.diff(axis), size) for psi, size in fine] for axis in XI[:dim]]
    for a in range(dim):
        assert derived.derivative[a] == means(basis(degree, dim), slopes[a], dim)
    for a, b in itertools.product(range(dim), repeat=2):
        assert derived.stiffness[a][b] == means(slopes[a], slopes[b], dim)

    vertices = [sp.zeros(dim, 1), *(sp.eye(dim).col(axis) for axis in range(dim))]
    for facet in range(dim + 1):
        first, *others = vertices[:facet] + vertices[facet + 1 :]
        point = sum(((other - first) * share for other, share in zip(others, XI, strict=False)), first)
        restricted = [(psi.xreplace(dict(zip(XI, point, strict=False))), size) for psi, size in fine]
        assert derived.trace[facet] == means(basis(degree, dim - 1), restricted, dim - 1)
