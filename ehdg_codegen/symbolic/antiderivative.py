"""The integral of a formula over u, which turns a capacity s(u) into a stored amount.

A latent heat is a peak far narrower than a step's change of u, and an isotherm may be singular. So a formula is cut at
its switches, and powers and peaks have closed forms. An adaptive quadrature takes what is left.
SymPy's own `integrate` knows none of our functions, and may not end.
"""

from collections.abc import Callable
from typing import NamedTuple

import sympy as sp

from ..formulas.functions import call
from .adaptive import ErrorBound, Quadrature, Value, quadrature

_DEEPEST = 12  # cuts
_GAUSS = ((0.0, 8 / 9), (-(0.6**0.5), 5 / 9), (0.6**0.5, 5 / 9))  # on [-1, 1], exact up to degree 5


class Integral(NamedTuple):
    """The value of an integral, and a bound on its error."""

    value: sp.Expr
    error_bound: sp.Expr = sp.S.Zero


def integral(integrand: sp.Expr, u: sp.Symbol, low: sp.Expr, high: sp.Expr, size: sp.Expr) -> Integral:
    """Return the integral between two ends in either order. What is tiny beside an integrand of `size` may be lost."""
    return _integral(_with_explicit_tests(integrand, u), u, low, high, size, 0)


def _with_explicit_tests(expression: sp.Expr, u: sp.Symbol) -> sp.Expr:
    """Return the expression with every kink and jump in u written as a `less` test."""
    if expression.is_Atom or u not in expression.free_symbols:
        return expression
    name, (a, *rest) = type(expression).__name__, (_with_explicit_tests(part, u) for part in expression.args)
    if name in ("min", "max"):
        return call("where", call("less", a, *rest), *(a, *rest)[:: 1 if name == "min" else -1])
    if name in ("abs", "sign"):
        size = a if name == "abs" else 1
        return call("where", call("less", a, 0), -size, size)
    is_instant = name == "equal" and _polynomial_degree(a - rest[0], u)
    return sp.S.Zero if is_instant else expression.func(a, *rest)


def _integral(f: sp.Expr, u: sp.Symbol, low: sp.Expr, high: sp.Expr, size: sp.Expr, cuts: int) -> Integral:
    """Return an integral by the first rule that fits: by terms, by cuts, in closed form, or by quadrature."""
    if u not in f.free_symbols:
        return Integral(f * (high - low))
    factor, core = f.as_independent(u, as_Add=False)
    if factor != 1:
        return Integral(*(factor * part for part in _integral(core, u, low, high, size / call("abs", factor), cuts)))
    if f.is_Add:
        return _sum([_integral(term, u, low, high, size, cuts) for term in f.args])
    if type(f).__name__ == "where" and u not in f.args[0].free_symbols:
        return _where(f.args[0], *(_integral(branch, u, low, high, size, cuts) for branch in f.args[1:]))
    for test in sp.preorder_traversal(f) if cuts < _DEEPEST else ():
        if type(test).__name__ == "less" and _polynomial_degree(test.args[0] - test.args[1], u) == 1:
            return _cut(f, u, test, low, high, size, cuts + 1)
    if found := _closed_form(f, u):
        holds, antiderivative = found
        otherwise = _numerical(f, u, low, call("where", holds, low, high), size)
        return _where(holds, Integral(antiderivative(high) - antiderivative(low)), otherwise)
    if _polynomial_degree(f, u) in range(6):
        half, middle = (high - low) / 2, (high + low) / 2
        return Integral(half * sp.Add(*(weight * f.xreplace({u: middle + node * half}) for node, weight in _GAUSS)))
    if (terms := sp.expand_mul(f, deep=False)).is_Add:
        by_terms = _integral(terms, u, low, high, size, cuts)
        if _is_closed(by_terms):  # or else the terms may cancel, and leave the errors of their quadratures
            return by_terms
    return _numerical(f, u, low, high, size)


def _is_closed(found: Integral) -> bool:
    """Return whether every quadrature in it is only a fallback, which a `where` in its upper end switches off."""
    return all(type(whole.args[1]).__name__ == "where" for whole in found.value.atoms(Quadrature))


def _sum(parts: list[Integral]) -> Integral:
    return Integral(*(sp.Add(*column) for column in zip(*parts, strict=True)))


def _where(test: sp.Expr, yes: Integral, no: Integral) -> Integral:
    """Return the integral that is `yes` where a test holds, and `no` elsewhere."""
    return Integral(*(call("where", test, a, b) for a, b in zip(yes, no, strict=True)))


def _polynomial_degree(expression: sp.Expr, u: sp.Symbol) -> int | None:
    """Return an expression's degree in u if it is a polynomial of a low degree, or else None."""
    for degree in range(7) if expression.is_polynomial(u) else ():
        if (expression := expression.diff(u)) == 0:
            return degree
    return None


def _cut(f: sp.Expr, u: sp.Symbol, test: sp.Expr, low: sp.Expr, high: sp.Expr, size: sp.Expr, cuts: int) -> Integral:
    """Integrate on each side of a test's root. A branch may be undefined there, so an empty piece is not evaluated."""
    gap = test.args[0] - test.args[1]
    slope, parts = gap.diff(u), []
    root, is_flat = -gap.xreplace({u: 0}) / slope, call("equal", slope, 0)
    for clamp, holds in (("min", call("less", 0, slope)), ("max", call("less", slope, 0))):
        ends = call(clamp, low, root), call(clamp, high, root)
        branch = _integral(f.xreplace({test: holds}), u, *ends, size, cuts)
        parts.append(_where(call("equal", *ends), Integral(sp.S.Zero), branch))
    return _where(is_flat, _numerical(f, u, low, call("where", is_flat, high, low), size), _sum(parts))


def _numerical(f: sp.Expr, u: sp.Symbol, low: sp.Expr, high: sp.Expr, size: sp.Expr) -> Integral:
    """Leave the integral to the quadrature. Both branches of a `where` are evaluated, but equal ends cost nothing."""
    whole = quadrature(f, u, low, high, size)
    return Integral(Value(whole), ErrorBound(whole))


def _closed_form(f: sp.Expr, u: sp.Symbol) -> tuple[sp.Expr, Callable[[sp.Expr], sp.Expr]] | None:
    """Return a test of where a closed form holds, and that antiderivative; or None if none is known."""
    base, power = f.args if f.is_Pow else (f, sp.S.One)
    name = type(base).__name__
    inner = base.args[0] if name in ("exp", "tanh", "cosh") else base
    if u in power.free_symbols or _polynomial_degree(inner, u) not in (1, 2):
        return None
    slope = inner.diff(u)
    if _polynomial_degree(inner, u) == 2:
        bend = slope.diff(u) / 2
        centre = -slope.xreplace({u: 0}) / (2 * bend)
        top = inner.xreplace({u: centre})
        if name == "exp":
            rate, height = sp.sqrt(-power * bend), call("exp", power * top) * sp.sqrt(sp.pi) / 2
            return call("less", power * bend, 0), lambda w: height / rate * call("erf", rate * (w - centre))
        rate, is_peak = sp.sqrt(bend / top), inner is base and power == -1
        return (
            (call("less", 0, bend * top), lambda w: call("atan", rate * (w - centre)) / (rate * top))
            if is_peak
            else None
        )
    outer = _power_antiderivative(name if inner is not base else "", power)
    return outer and (1 - call("equal", slope * power, 0), lambda w: outer(inner.xreplace({u: w})) / slope)


def _power_antiderivative(name: str, power: sp.Expr) -> Callable[[sp.Expr], sp.Expr] | None:
    """Return the antiderivative in z of a power of z or of the named function of z, or None if none is known."""
    if name == "exp":
        return lambda z: call("exp", power * z) / power
    if not name and power == -1:
        return lambda z: call("log", call("abs", z))
    if not name:
        return lambda z: call("where", call("equal", power, -1), call("log", z), z ** (power + 1) / (power + 1))
    return {
        ("tanh", 1): lambda z: call("abs", z) + call("log", 1 + call("exp", -2 * call("abs", z))),
        ("tanh", 2): lambda z: z - call("tanh", z),
        ("cosh", -2): lambda z: call("tanh", z),
    }.get((name, power))
