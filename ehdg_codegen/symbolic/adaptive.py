"""Integrals with no closed form, as expressions that the compiler prints as adaptive quadratures."""

import hashlib
from functools import cache
from typing import ClassVar

import sympy as sp

from ..formulas.functions import structure

VARIABLE = sp.Symbol("variable")


def parameter(number: int) -> sp.Symbol:
    """Return the symbol by which an integrand reads one of its parameters."""
    return sp.Symbol(f"given{number}")


class Quadrature(sp.Function):
    """An integral as a pair of a value and an error bound, which `Value` and `ErrorBound` read.

    The arguments are the two ends, the size of an integrand beside which errors are judged, and the parameters. Each
    integrand has a subclass, which hides its variable from substitutions and from the search for common parts.
    """

    integrand: ClassVar[sp.Expr]


class ErrorBound(sp.Function):
    """The bound on a Quadrature's error, which is 0 unless it ran out of pieces."""


class Value(sp.Function):
    """The value of a Quadrature."""

    def _eval_derivative(self, symbol: sp.Symbol) -> sp.Expr:
        (whole,) = self.args
        low, high, size, *given = whole.args
        integrand = whole.integrand.xreplace({parameter(n): value for n, value in enumerate(given)})
        at_low, at_high = (integrand.xreplace({VARIABLE: end}) * end.diff(symbol) for end in (low, high))
        slope = integrand.diff(symbol)
        return at_high - at_low + (0 if slope == 0 else Value(quadrature(slope, VARIABLE, low, high, size)))


def quadrature(integrand: sp.Expr, variable: sp.Symbol, low: sp.Expr, high: sp.Expr, size: sp.Expr) -> Quadrature:
    """Return the integral of an expression over one of its symbols."""
    given = sorted(integrand.free_symbols - {variable}, key=str)
    names = {variable: VARIABLE} | {symbol: parameter(n) for n, symbol in enumerate(given)}
    return _subclass(integrand.xreplace(names))(low, high, size, *given)


@cache
def _subclass(integrand: sp.Expr) -> type[Quadrature]:
    """Return the subclass of Quadrature for an integrand, named by a checksum of that."""
    digest = hashlib.sha256(structure(integrand).encode()).hexdigest()[:16]
    return type(f"integral_{digest}", (Quadrature,), {"integrand": integrand})
