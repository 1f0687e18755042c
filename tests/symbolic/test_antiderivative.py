"""Integrals over u as the generated C finds them, against a quadrature that is told where the features are."""

import numpy as np
import pytest
import sympy as sp
from numpy.testing import assert_allclose
from scipy.integrate import quad
from scipy.special import gamma

from ehdg_codegen.compiler.formula_source import Inputs, Wanted
from ehdg_codegen.compiler.libraries import compile_formulas
from ehdg_codegen.compiler.records import Record, aligned_zeros, pointer, to_lanes
from ehdg_codegen.compiler.toolchain import find_toolchain
from ehdg_codegen.formulas.functions import evaluate
from ehdg_codegen.formulas.parser import parse
from ehdg_codegen.symbolic.antiderivative import integral

u, a, low, high = sp.symbols("u a low high")
COUNT, ONE = 48, sp.S.One


def formula(text):
    return parse(text, sp.Symbol, {"u", "a"})


def in_c(expressions, *columns):
    """Return the expressions' values for each a, low and high."""
    toolchain = find_toolchain()
    (function,) = compile_formulas((Wanted("f", tuple(expressions)),), Inputs(1, (), (a, low, high), ()), toolchain)
    given = to_lanes(np.array(np.broadcast_arrays(*columns), float), toolchain.lanes)
    found = aligned_zeros(len(given), len(expressions), toolchain.lanes)
    for member, values in zip(given, found, strict=True):
        function(Record("Places", count=1, member=member).c, pointer(values))
    return np.hstack(found)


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
        "sin(9*u) + exp(a*u^2)",
        "where(a*u < 1, exp(-((u - 1)/0.01)^4), u)",
    ],
)
def test_peaks_kinks_and_powers_are_exact_over_any_interval(text):
    integrand, values = formula(text), np.resize([1, 0, -0.5], COUNT)
    ends = np.random.default_rng(0).uniform(-1, 3, (2, COUNT))
    found, error_bound = in_c(integral(integrand, u, low, high, ONE), values, *ends)

    def expected(value, *pair):
        features = [0.01, 0.9, 0.99, 1, 1.01, 1.1, value]
        return quad(lambda w: evaluate(integrand, {u: w, a: value}), *pair, points=features, limit=200)[0]

    assert_allclose(found[:15], list(map(expected, values[:15], *ends[:, :15])), rtol=1e-8, atol=1e-9)
    assert not error_bound.any()


@pytest.mark.parametrize(
    ("shape", "area"),
    [
        ("where(Z < 0, -2*Z*exp(-Z^2), 0)", 1),
        ("exp(-Z^4)", 2 * gamma(1.25)),
        ("exp(-abs(Z)^1.5)", 2 * gamma(5 / 3)),
        ("1/cosh(Z)", np.pi),
        ("1/(1 + Z^6)", 2 * np.pi / 3),
        ("1/(2 + exp(Z) + exp(-Z))", 1),
        ("(1 - tanh(Z)^2)^2", 4 / 3),
        ("where(Z^2 < 1, 1, 0)", 2),
        ("sqrt(max(1 - Z^2, 0))", np.pi / 2),
        ("where(abs(Z) < 1, cos(Z), 0)", 2 * np.sin(1)),
        ("erfc(Z)*erfc(-Z)", 2 * np.sqrt(2 / np.pi)),
        ("exp(Z - exp(Z))", 1),
    ],
)
@pytest.mark.parametrize("size", [1e-3, 1])
def test_no_peak_is_skipped_however_narrow(shape, area, size):
    random = np.random.default_rng(1)
    widths, below, above = 10 ** random.uniform([[-7], [0], [0]], [[-2], [2], [2]], (3, COUNT))
    peak = formula(f"({shape.replace('Z', '((u - 0.3)/a)')})/a")
    ends = np.where(np.arange(COUNT) % 2, [-below, 1 + above], [1 + above, -below])
    found, error_bound = in_c(integral(peak, u, low, high, sp.Float(size)), widths, *ends)
    assert_allclose(found, np.sign(ends[1]) * area, rtol=1e-7)
    assert not error_bound.any()


def test_a_quadrature_has_derivatives_by_its_ends_and_its_parameters():
    value = integral(formula("sin(a*u)"), u, a * low, high, ONE).value
    at = np.full(COUNT, 1.5), np.linspace(-1, 1, COUNT), np.linspace(4, 0, COUNT)
    exact = (sp.cos(a * a * low) - sp.cos(a * high)) / a
    expected = sp.lambdify((a, low, high), [exact.diff(by) for by in (a, low, high)])(*at)
    assert_allclose(in_c([value.diff(by) for by in (a, low, high)], *at), expected, atol=1e-10)


def test_the_error_bound_bounds_the_error_when_the_pieces_run_out():
    found, error_bound = in_c(integral(formula("sin(a*u)"), u, low, high, ONE), np.full(COUNT, 1e6), 0, 6)
    assert (np.abs(found - (1 - np.cos(6e6)) / 1e6) < error_bound).all()
