"""Printing numbers and expressions as C that works on vecs."""

import sympy as sp

from ..formulas.functions import DEFINITIONS, to_float
from ..symbolic.adaptive import ErrorBound, Quadrature, Value

# The functions that vecmath.h has no vector form of.
BY_LANE = ("log", "tan", "asin", "acos", "sinh", "cosh", "tanh", "asinh", "acosh", "atanh", "erf", "erfc")

_SUM, _PRODUCT, _ATOM = range(3)


def nearest_double(value: sp.Expr) -> float:
    """Return the double that is nearest to an exact number."""
    return to_float(value if value.is_Rational else value.evalf(40))


def literal(value: float | sp.Expr) -> str:
    """Return the shortest C literal that reads back as the nearest double."""
    if isinstance(value, sp.Basic):
        value = nearest_double(value)
    return repr(float(value)).replace("inf", "INFINITY").replace("nan", "NAN")


def c_expression(expression: sp.Expr) -> str:
    """Return an expression as C of the type vec, in which each symbol stands by its name."""
    text = _print(expression, _SUM)
    return text if expression.free_symbols else f"splat({text})"


def _print(expression: sp.Expr, context: int) -> str:
    """Return an expression as C, in parentheses if it binds more loosely than its context."""
    if not expression.free_symbols:
        text = literal(expression)
        binding = _SUM if text.startswith("-") else _ATOM
    elif expression.is_Symbol:
        text, binding = expression.name, _ATOM
    elif expression.is_Add:
        terms = [_print(term, _SUM) for term in expression.as_ordered_terms()]
        text, binding = terms[0] + "".join(f" - {t[1:]}" if t[0] == "-" else f" + {t}" for t in terms[1:]), _SUM
    elif expression.is_Mul or _is_divisor(expression):
        text = _product(expression)
        binding = _SUM if text.startswith("-") else _PRODUCT
    else:
        text, binding = _power(*expression.args) if expression.is_Pow else _call(expression), _ATOM
    return f"({text})" if binding < context else text


def _is_divisor(factor: sp.Expr) -> bool:
    """Return whether a factor is a power with a negative number as its exponent."""
    return bool(factor.is_Pow and factor.exp.is_Number and factor.exp < 0)


def _product(expression: sp.Expr) -> str:
    """Return a product as C: its number and its factors, divided by those with negative exponents."""
    factors = expression.as_ordered_factors()
    number = sp.Mul(*(factor for factor in factors if not factor.free_symbols))
    factors = [factor for factor in factors if factor.free_symbols]
    above = [_print(factor, _ATOM) for factor in factors if not _is_divisor(factor)]
    below = [_print(factor.base**-factor.exp, _ATOM) for factor in factors if _is_divisor(factor)]
    sign, size = ("-", -number) if to_float(number) < 0 else ("", number)
    if size != 1 or not above:
        above.insert(0, literal(size))
    return sign + " / ".join([" * ".join(above), *below])


def _power(base: sp.Expr, exponent: sp.Expr) -> str:
    """Return a power as C, by multiplications and a square root where the exponent allows that."""
    if exponent.is_Integer and exponent <= 2**20:
        return f"vec_power({c_expression(base)}, {exponent})"
    if exponent.is_Rational and exponent.q == 2 and exponent.p < 64:
        root = f"vec_sqrt({c_expression(base)})"
        return root if exponent.p == 1 else f"vec_power({root}, {exponent.p})"
    return f"lanes_pow({c_expression(base)}, {c_expression(exponent)})"


def _call(expression: sp.Expr) -> str:
    """Return the C that calls a function or a quadrature, or that reads a quadrature's result."""
    name = type(expression).__name__
    if isinstance(expression, Value | ErrorBound):
        return f"{_print(expression.args[0], _ATOM)}.{'value' if isinstance(expression, Value) else 'error_bound'}"
    if isinstance(expression, Quadrature):
        low, high, size, *given = map(c_expression, expression.args)
        parameters = f"(const vec[]){{{', '.join(given)}}}" if given else "0"
        return f"integrate({name}_at, {name}_bounds, {low}, {high}, {size}, {parameters})"
    assert name in DEFINITIONS, f"{name} has no form in C"
    prefix = "lanes" if name in (*BY_LANE, "atan2") else "vec"
    return f"{prefix}_{name}({', '.join(map(c_expression, expression.args))})"
