"""The basis and the quadrature at every degree."""

import itertools
import math

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from ehdg_codegen.inputs.limits import MAX_DEGREE
from ehdg_codegen.symbolic.basis import basis_size, lattice, tabulate
from ehdg_codegen.symbolic.integrals import reference_integrals
from ehdg_codegen.symbolic.quadrature import data_rule, facet_points

EVERY = [(degree, dim) for dim, top in MAX_DEGREE.items() for degree in range(top + 1)]
TOP = [(top, dim) for dim, top in MAX_DEGREE.items()]


def monomial_mean(powers):
    """Dirichlet's formula, for powers of the barycentric coordinates."""
    dim = len(powers) - 1
    return math.prod(map(math.factorial, [dim, *powers])) / math.factorial(sum(powers) + dim)


@pytest.mark.parametrize(("degree", "dim"), EVERY)
def test_the_rule_is_exact_to_its_stated_degree(degree, dim):
    rule, top = data_rule(degree, dim), 2 * degree + 5
    assert rule.weights.min() > 0 and rule.points.min() > 0
    # The barycentric monomials of one degree span all lower ones.
    powers = np.array([(top - sum(p), *p) for p in itertools.product(range(top + 1), repeat=dim) if sum(p) <= top])
    computed = (rule.points ** powers[:, None]).prod(axis=2) @ rule.weights
    assert_allclose(computed, [monomial_mean(p.tolist()) for p in powers], rtol=1e-14)


@pytest.mark.parametrize(("degree", "dim"), EVERY)
def test_the_basis_is_orthonormal_and_nested(degree, dim):
    rule = data_rule(degree, dim)
    fine = tabulate(degree + 1, rule.points)
    assert_allclose(fine.T * rule.weights @ fine, np.eye(math.comb(degree + 1 + dim, dim)), atol=2e-14)
    assert_array_equal(fine[:, : basis_size(degree, dim)], tabulate(degree, rule.points))
    assert_array_equal(fine[:, 0], 1)


@pytest.mark.parametrize(("degree", "dim"), TOP)
def test_the_top_degree_is_well_conditioned_up_to_the_corners(degree, dim):
    points = lattice(degree + 1, dim)  # with the corner where the collapsed coordinates are singular
    values = tabulate(degree + 1, points)
    assert np.linalg.cond(values) < 100
    rule, slope = data_rule(degree, dim), np.arange(1, dim + 2) / (dim + 1)
    coefficients = (rule.points @ slope) ** (degree + 1) * rule.weights @ tabulate(degree + 1, rule.points)
    assert_allclose(values @ coefficients, (points @ slope) ** (degree + 1), atol=1e-12)


@pytest.mark.parametrize(("degree", "dim"), TOP)
def test_the_top_integrals_agree_with_quadrature(degree, dim):
    exact, rule, on_facet = reference_integrals(degree, dim), data_rule(degree, dim), data_rule(degree, dim - 1)
    slopes = [tabulate(degree + 1, rule.points + 1e-30j * step).imag * 1e30 for step in np.eye(dim + 1)[1:]]

    def check(matrix, left, weights, right):
        computed = left.T * weights @ right
        assert_allclose(np.array(matrix, dtype=float), computed, atol=1e-14 * np.abs(computed).max())

    for a, slope in enumerate(slopes):
        check(exact.derivative[a], tabulate(degree, rule.points), rule.weights, slope)
        check(exact.stiffness[a][0], slope, rule.weights, slopes[0])
    for trace, points in zip(exact.trace, facet_points(degree, dim), strict=True):
        check(trace, tabulate(degree, on_facet.points), on_facet.weights, tabulate(degree + 1, points))
