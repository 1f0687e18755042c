"""Integrals over u, against an adaptive quadrature that is told where the features are."""

import numpy as np
import pytest
import sympy as sp
from numpy.testing import assert_allclose
from scipy.integrate import quad

from ehdg_codegen.formulas.functions import evaluate
from ehdg_codegen.formulas.parser import parse
from ehdg_codegen.symbolic.antiderivative import integral

u, a, low, high = sp.symbols("u a low high")


@pytest.mark.parametrize(
    "text",
    [
        "1 + a*u^2*(1 - u)",
        "exp(-((u - 1)/0.01)^2)*a + exp(a*u)",
        "1/(1 + (a*(u - 1)/0.01)^2)",
        "1 - tanh(100*(u - 1))^2 + 1/cosh(100*(u - 1))^2 + tanh(a*50*(1 - u))",
        "where(abs(u - 1) < 0.01, 50, 1 + u)",
        "where(u < 0.99, 1, where(u < 1.01, 50*u, where(a*u > 1, 2, 3)))",
        "(u > 0.99 and u < 1.01)*a + min(u, a) + sign(u - 1)",
        "max(u, 0.01)^(a - 2) + 1/(3 + a*u)^2 + 1/(u - 4)",
    ],
)
@pytest.mark.parametrize("value", [1, 0, -0.5])
def test_peaks_kinks_and_powers_are_exact_over_any_interval(text, value):
    integrand = parse(text, sp.Symbol, {"u", "a"})
    ends = np.random.default_rng(0).uniform(-1, 3, (2, 6))
    found, doubt = (
        evaluate(part, {a: value, low: ends[0], high: ends[1]}) for part in integral(integrand, u, low, high)
    )
    features = [0.01, 0.9, 0.99, 1, 1.01, 1.1, value]
    expected = [
        quad(lambda w: evaluate(integrand, {u: w, a: value}), *pair, points=features, limit=200)[0] for pair in ends.T
    ]
    assert_allclose(found, expected, rtol=1e-8, atol=1e-9)
    assert_allclose(doubt, 0, atol=1e-12)


def test_the_doubt_bounds_the_error_of_the_quadrature():
    found, doubt = (
        evaluate(part, {low: 0.0, high: 6.0}) for part in integral(parse("sin(u)", sp.Symbol, {"u"}), u, low, high)
    )
    assert 0 < abs(found - (1 - np.cos(6))) < abs(doubt) < 0.02
