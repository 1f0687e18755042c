"""Formulas through the printer, the compiler and the vector functions, against Python, NumPy and SciPy."""

import math
import subprocess
from fractions import Fraction

import mpmath
import numpy as np
import pytest
import scipy.special
import sympy as sp
from numpy.testing import assert_allclose, assert_array_equal

from ehdg_codegen.compiler.cache import write_sources
from ehdg_codegen.compiler.formula_source import Inputs, Wanted, formula_sources
from ehdg_codegen.compiler.libraries import compile_formulas
from ehdg_codegen.compiler.printer import literal
from ehdg_codegen.compiler.records import Record, aligned_zeros, pointer, to_lanes
from ehdg_codegen.compiler.toolchain import find_toolchain
from ehdg_codegen.formulas.functions import DEFINITIONS
from ehdg_codegen.formulas.parser import parse
from ehdg_codegen.symbolic.antiderivative import integral

A, B = sp.symbols("a b")
RANDOM = np.random.default_rng(0)
SPECIAL = [0.0, -0.0, 1, -1, 0.5, np.inf, -np.inf, np.nan, 5e-324, 2.3e-308, 1.7e308, -1.7e308, 709.7, 709.8, -708, 1e6]
WIDE = np.concatenate(
    [
        SPECIAL,
        RANDOM.choice([-1, 1], 4000) * 10 ** RANDOM.uniform(-300, 300, 4000),
        *(RANDOM.uniform(-size, size, 4000) for size in (1, 10, 750, 2e6)),
    ]
)
UNARY = {
    **{name: getattr(np, name) for name in ("exp", "log", "sin", "cos", "tan", "sinh", "cosh", "tanh")},
    **{name: getattr(np, name) for name in ("sqrt", "abs", "sign", "floor")},
    **{f"a{name}": getattr(np, f"arc{name}") for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
    "erf": scipy.special.erf,
    "erfc": scipy.special.erfc,
}
BINARY = {"atan2(a, b)": np.arctan2, "min(a, b)": np.minimum, "max(a, b)": np.maximum, "a^b": np.power}
TRAPS = {
    "sign(a)/(2 + sign(b))": lambda a, b: np.sign(a) / (2 + np.sign(b)),
    "(a < b)/(1 + (a < 2*b) + (b > 0))": lambda a, b: (a < b) / (1.0 + (a < 2 * b) + (b > 0)),
    "10^20*a + 2^64": lambda a, b: 1e20 * a + 2.0**64,
    "1/3*a - 7/2": lambda a, b: a / 3 - 3.5,
    "mod(a, b)": np.mod,
    "pi*a + (1 - pi)*b": lambda a, b: np.pi * a + (1 - np.pi) * b,
    "-a^2 - (-b)^3": lambda a, b: -(a**2) + b**3,
    "a/(b*(a + 5))/(b - 7)^2": lambda a, b: a / (b * (a + 5)) / (b - 7) ** 2,
    "1 - (a - b)*(a + b)": lambda a, b: 1 - (a - b) * (a + b),
    "abs(a)^(-3/2) + abs(b)^(1/3) + 2^-a": lambda a, b: abs(a) ** -1.5 + abs(b) ** (1 / 3) + 2**-a,
    "sqrt(a^2) + (a^2)^(3/2)": lambda a, b: abs(a) + abs(a) ** 3,
    "where(a > 0, log(a), b)": lambda a, b: np.where(a > 0, np.log(abs(a)), b),
    "(a >= b) + 2*(a != b and not a < 0) + 4*(a < 0 or b < 0)": lambda a, b: (
        (a >= b) + 2 * ((a != b) & (a >= 0)) + 4 * ((a < 0) | (b < 0))
    ),
    "3": lambda a, b: 3,
}
OTHERS = ["a < b", "a == b", "where(a, 1, b)"]
NAMES = ["int", "double", "vec", "p", "at", "values", "part0", "exp", "NAN", "DIM", "λ", "lamda", "κ_1", "K", "k", "_1"]


def expression(text):
    return parse(text, lambda name: sp.pi if name == "pi" else sp.Symbol(name))


def compiled(expressions, symbols):
    """A function of one array for each symbol, for each expression. The entries go along the lanes."""
    toolchain = find_toolchain()
    formulas = compile_formulas(
        tuple(Wanted("f", (e,)) for e in expressions), Inputs(1, (), tuple(symbols), ()), toolchain
    )

    def run(formula, *arrays):
        count, lanes = len(arrays[0]), toolchain.lanes
        vectors = to_lanes(np.pad(np.array(arrays, dtype=float), [(0, 0), (0, -count % lanes)]), lanes)
        results = aligned_zeros(len(vectors), lanes)
        for vector, result in zip(vectors, results, strict=True):
            at = Record("Places", count=1, member=vector)
            formula(at.c, pointer(result))
        return results.ravel()[:count]

    return [lambda *arrays, formula=formula: run(formula, *arrays) for formula in formulas]


TEXTS = [*(f"{name}(a)" for name in UNARY), *BINARY, *TRAPS, *OTHERS]


@pytest.fixture(scope="module")
def in_c():
    return dict(zip(TEXTS, compiled([expression(text) for text in TEXTS], (A, B)), strict=True))


def test_every_function_is_tried():
    tried = {type(call).__name__ for text in TEXTS for call in expression(text).atoms(sp.Function)}
    assert tried == set(DEFINITIONS)


@pytest.mark.parametrize("name", UNARY)
def test_functions_of_one_argument(in_c, name):
    with np.errstate(all="ignore"):
        expected = UNARY[name](WIDE)
    # exp is 0 below -708, to keep clear of subnormal numbers. SciPy's erfc loses digits in its tail.
    assert_allclose(in_c[f"{name}(a)"](WIDE, WIDE), expected, rtol=1e-13 if name == "erfc" else 1e-15, atol=4e-308)


def test_sine_and_cosine_keep_their_digits_near_their_zeros(in_c):
    x = np.concatenate([np.arange(1, 200), RANDOM.integers(1, 600_000, 400)]) * (np.pi / 2)
    for name in ("sin", "cos"):
        assert_allclose(in_c[f"{name}(a)"](x, x), [float(getattr(mpmath, name)(value)) for value in x], rtol=1e-14)


@pytest.mark.parametrize("text", BINARY)
def test_functions_of_two_arguments(in_c, text):
    a, b = (grid.ravel() for grid in np.meshgrid(*2 * [np.concatenate([SPECIAL, WIDE[::500]])]))
    with np.errstate(all="ignore"):
        assert_allclose(in_c[text](a, b), BINARY[text](a, b), rtol=1e-15, atol=1e-320)


@pytest.mark.parametrize("text", TRAPS)
def test_what_sympys_own_printer_gets_wrong(in_c, text):
    a, b = RANDOM.uniform(-3, 3, (2, 200))
    assert_allclose(in_c[text](a, b), TRAPS[text](a, b), rtol=1e-12, atol=1e-14)


def test_a_period_starts_at_zero(in_c):
    assert_array_equal(in_c["mod(a, b)"]([1, 2, 0.5, -1], [0.1, 0.2, 0.1, 0.1]), 0)


def test_a_test_of_something_undefined_is_undefined(in_c):
    for text in OTHERS:
        assert np.isnan(in_c[text]([np.nan], [1.0])).all()


def test_any_name_can_be_a_parameter():
    symbols = sp.symbols(NAMES)
    [weighted] = compiled([sum(2**i * symbol for i, symbol in enumerate(symbols))], symbols)
    assert_array_equal(weighted(*np.eye(len(symbols))), 2.0 ** np.arange(len(symbols)))


def test_formulas_are_clean_c(compiler, strict_flags, tmp_path):
    texts = [*TEXTS, "x*t*a + exp(x*t)"]
    formulas = [Wanted("f", (expression(text),), encloses) for text in texts for encloses in (False, True)]
    for text in ("sin(x)", "where(x^2 < a, 1/cosh(b*x), 0)"):
        formulas.append(Wanted("f", integral(expression(text), sp.Symbol("x"), A, B, sp.S.One)))
    inputs = Inputs(2, (sp.Symbol("t"),), (A,), ((B, True),))
    write_sources(formula_sources(formulas, inputs), tmp_path)
    done = subprocess.run([compiler, *strict_flags, "-c", "ehdg_formulas.c"], cwd=tmp_path, capture_output=True)
    assert (done.returncode, done.stderr) == (0, b"")


def test_literals_round_trip_through_c(compiler, strict_flags, tmp_path):
    bits = RANDOM.integers(0, 2**64, 300, dtype=np.uint64).view(float)
    values = [*bits[np.isfinite(bits)], 0.1, 1e23, 5e-324, 2.2250738585072014e-308, 1.7976931348623157e308, 2.0**53 + 2]
    assert [float(literal(value)) for value in values] == values
    (tmp_path / "echo.c").write_text(
        f"#include <stdio.h>\nconst double values[] = {{{', '.join(map(literal, values))}}};\n"
        "int main(void) { return fwrite(values, sizeof values, 1, stdout) != 1; }\n"
    )
    subprocess.run([compiler, *strict_flags, "echo.c"], cwd=tmp_path, check=True)
    assert_array_equal(np.frombuffer(subprocess.check_output([tmp_path / "a.out"])), values)


def test_exact_numbers_are_rounded_once():
    assert literal(sp.Integer(10) ** 20) == "1e+20"
    assert float(literal(sp.Rational(10**400 + 1, 3 * 10**400))) == 1 / 3
    for numerator, denominator, square in RANDOM.integers(2, 1000, (200, 3)).tolist():
        value = float(literal(sp.Rational(numerator, denominator) * sp.sqrt(square)))
        low, high = ((Fraction(value) + Fraction(math.nextafter(value, way))) / 2 for way in (0, math.inf))
        assert low**2 <= Fraction(numerator, denominator) ** 2 * square <= high**2
