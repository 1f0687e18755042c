"""The reference integrals, against a basis from SymPy's own Jacobi polynomials, integrated one variable at a time."""

import itertools
import math

import pytest
import sympy as sp

import ehdg_codegen as ehdg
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


@pytest.mark.parametrize(("degree", "dim"), [(0, 1), (3, 1), (2, 2), (1, 3)])
def test_the_public_matrices_are_the_means_of_the_public_basis(degree, dim):
    found = ehdg.reference_integrals(degree=degree, dim=dim)
    renamed = dict(zip(sp.symbols("x y z"), XI, strict=True))
    psi, mu = (found.pop(name).xreplace(renamed) for name in ("basis", "facet_basis"))
    assert (psi - sp.Matrix([each / size for each, size in basis(degree, dim)])).expand().is_zero_matrix

    def outer(left, right, dim):
        return (left * right.T).applyfunc(lambda product: sp.expand(mean(product, dim)))

    slopes = {axis: psi.diff(xi) for axis, xi in zip("xyz", XI[:dim], strict=False)}
    expected = {"mass": outer(psi, psi, dim)} | {f"derivative_{a}": outer(psi, slopes[a], dim) for a in slopes}
    expected |= {f"stiffness_{a}{b}": outer(slopes[a], slopes[b], dim) for a in slopes for b in slopes}
    for facet in range(dim + 1):
        shares = [1 - sum(XI[: dim - 1]), *XI[: dim - 1]]
        shares.insert(facet, 0)
        on_facet = psi.xreplace(dict(zip(XI, shares[1:], strict=False)))
        expected[f"trace_{facet}"] = outer(mu, on_facet, dim - 1)
        expected[f"facet_mass_{facet}"] = outer(on_facet, on_facet, dim - 1)
    assert found == expected


def test_a_caller_cannot_spoil_the_integrals():
    found = ehdg.reference_integrals(1, 1)
    assert all(isinstance(matrix, sp.ImmutableMatrix) for matrix in found.values())
    found.clear()
    assert ehdg.reference_integrals(1, 1)["derivative_x"] == sp.Matrix([[0, 2 * sp.sqrt(3)], [0, 0]])


@pytest.mark.parametrize(("degree", "dim"), [(-1, 2), (7, 2), (1, 4), (1.0, 2), (True, 2)])
def test_bad_degrees_of_integrals_are_refused(degree, dim):
    with pytest.raises(ehdg.InputError, match=r"degree|dimension"):
        ehdg.reference_integrals(degree, dim)
