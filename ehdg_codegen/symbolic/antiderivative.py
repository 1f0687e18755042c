"""The integral of a formula over u, which turns a capacity s(u) into a stored amount.

A latent heat is a peak far narrower than a step's change of u, and an isotherm may be singular. So a formula is cut at
its switches, and powers and peaks have closed forms. A quadrature takes what is left, and says how far to trust it.
SymPy's own `integrate` knows none of our functions, and may not end.
"""

from collections.abc import Callable
from typing import NamedTuple

import sympy as sp

from ..formulas.functions import call

_DEEPEST = 12  # cuts
# On [-1, 1], Kronrod's 7 points with their weights, and those of Gauss's 3 among them.
_RULE = (
    (0.0, 0.45091653865847414, 8 / 9),
    *((sign * 0.43424374934680256, 0.40139741477596222, 0) for sign in (1, -1)),
    *((sign * 0.77459666924148338, 0.26848808986833344, 5 / 9) for sign in (1, -1)),
    *((sign * 0.96049126870802028, 0.10465622602646727, 0) for sign in (1, -1)),
)


class Integral(NamedTuple):
    """A value, and its distance from that of a coarser rule."""

    value: sp.Expr
    doubt: sp.Expr = sp.S.Zero


def integral(integrand: sp.Expr, u: sp.Symbol, low: sp.Expr, high: sp.Expr) -> Integral:
    """Either end may be the greater."""
    return _integral(_with_tests(integrand, u), u, low, high, 0)


def _with_tests(expression: sp.Expr, u: sp.Symbol) -> sp.Expr:
    """With every kink and jump in u written by `less`."""
    if expression.is_Atom or u not in expression.free_symbols:
        return expression
    name, (a, *rest) = type(expression).__name__, (_with_tests(part, u) for part in expression.args)
    if name in ("min", "max"):
        return call("where", call("less", a, *rest), *(a, *rest)[:: 1 if name == "min" else -1])
    if name in ("abs", "sign"):
        size = a if name == "abs" else 1
        return call("where", call("less", a, 0), -size, size)
    is_instant = name == "equal" and _degree(a - rest[0], u)
    return sp.S.Zero if is_instant else expression.func(a, *rest)


def _integral(f: sp.Expr, u: sp.Symbol, low: sp.Expr, high: sp.Expr, cuts: int) -> Integral:
    if u not in f.free_symbols:
        return Integral(f * (high - low))
    factor, core = f.as_independent(u, as_Add=False)
    if factor != 1:
        return Integral(*(factor * part for part in _integral(core, u, low, high, cuts)))
    if f.is_Add:
        return _sum([_integral(term, u, low, high, cuts) for term in f.args])
    if type(f).__name__ == "where" and u not in f.args[0].free_symbols:
        return _where(f.args[0], *(_integral(branch, u, low, high, cuts) for branch in f.args[1:]))
    for test in sp.preorder_traversal(f) if cuts < _DEEPEST else ():
        if type(test).__name__ == "less" and _degree(gap := test.args[0] - test.args[1], u) == 1:
            return _cut(f, u, test, gap, low, high, cuts + 1)
    by_rule = _by_rule(f, u, low, high)
    if found := _closed_form(f, u):
        holds, antiderivative = found
        return _where(holds, Integral(antiderivative(high) - antiderivative(low)), by_rule)
    if _degree(f, u) in range(6):  # which both rules integrate exactly
        return Integral(by_rule.value)
    terms = sp.expand_mul(f, deep=False)
    return _integral(terms, u, low, high, cuts) if terms.is_Add else by_rule


def _sum(parts: list[Integral]) -> Integral:
    return Integral(*(sp.Add(*column) for column in zip(*parts, strict=True)))


def _where(test: sp.Expr, yes: Integral, no: Integral) -> Integral:
    return Integral(*(call("where", test, a, b) for a, b in zip(yes, no, strict=True)))


def _degree(expression: sp.Expr, u: sp.Symbol) -> int | None:
    """Of a polynomial of a low degree."""
    for degree in range(7) if expression.is_polynomial(u) else ():
        if (expression := expression.diff(u)) == 0:
            return degree
    return None


def _cut(f: sp.Expr, u: sp.Symbol, test: sp.Expr, gap: sp.Expr, low: sp.Expr, high: sp.Expr, cuts: int) -> Integral:
    """A branch may be undefined at the root, so an empty piece is not evaluated."""
    slope, parts = gap.diff(u), []
    root = -gap.xreplace({u: 0}) / slope
    for clamp, holds in (("min", call("less", 0, slope)), ("max", call("less", slope, 0))):
        ends = call(clamp, low, root), call(clamp, high, root)
        branch = _integral(f.xreplace({test: holds}), u, *ends, cuts)
        parts.append(_where(call("equal", *ends), Integral(sp.S.Zero), branch))
    return _where(call("equal", slope, 0), _by_rule(f, u, low, high), _sum(parts))


def _by_rule(f: sp.Expr, u: sp.Symbol, low: sp.Expr, high: sp.Expr) -> Integral:
    half, middle = (high - low) / 2, (high + low) / 2
    values = [(f.xreplace({u: middle + node * half}), fine, coarse) for node, fine, coarse in _RULE]
    return Integral(
        half * sp.Add(*(fine * value for value, fine, _ in values)),
        half * sp.Add(*((fine - coarse) * value for value, fine, coarse in values)),
    )


def _closed_form(f: sp.Expr, u: sp.Symbol) -> tuple[sp.Expr, Callable[[sp.Expr], sp.Expr]] | None:
    """A test of where it holds, and the antiderivative."""
    base, power = f.args if f.is_Pow else (f, sp.S.One)
    name = type(base).__name__
    inner = base.args[0] if name in ("exp", "tanh", "cosh") else base
    if u in power.free_symbols or _degree(inner, u) not in (1, 2):
        return None
    slope = inner.diff(u)
    if _degree(inner, u) == 2:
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
    outer = _of_linear(name if inner is not base else "", power)
    return outer and (1 - call("equal", slope * power, 0), lambda w: outer(inner.xreplace({u: w})) / slope)


def _of_linear(name: str, power: sp.Expr) -> Callable[[sp.Expr], sp.Expr] | None:
    """The antiderivative of a power of a function, or of a power alone."""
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
