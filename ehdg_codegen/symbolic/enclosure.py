"""Bounds of a formula on a piece of space or time, and whether a quadrature rule can see it there.

Samples can miss a narrow feature; bounds cannot. The rules are written once, and run either on NumPy arrays or on
symbols, which gives a program that the compiler prints as C.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from ..formulas.functions import DEFINITIONS, call, evaluate, to_float

JUMP = 1e9  # the roughness of a piece that holds a jump or a kink
UNBOUNDED = 1e100  # stands for infinity, whose product with 0 is undefined

_LARGEST_EXPONENT = 230.0
_NEGLIGIBLE_EXPONENT = -16.0
_MILD_POWER = 6


class Span(NamedTuple):
    """The bounds of a value on a piece. Up to a roughness of about 1, three Gauss points on each axis resolve it."""

    low: Any
    high: Any
    roughness: Any = 0


class Arrays:
    """The arithmetic of bounds on NumPy arrays."""

    def value(self, expression: sp.Expr, known: Mapping[sp.Symbol, Any]) -> Any:
        return evaluate(expression, known)

    def apply(self, name: str, *arguments: Any) -> Any:
        return (np.float_power if name == "pow" else DEFINITIONS[name].value)(*arguments)

    def keep(self, value: Any) -> Any:
        """Return a value that will be used again. A Program gives it a name."""
        return value


class Program(Arrays):
    """The arithmetic of bounds on symbols, which stays short by naming each value that is kept."""

    def __init__(self) -> None:
        self.names: dict[sp.Expr, sp.Symbol] = {}

    def value(self, expression: sp.Expr, known: Mapping[sp.Symbol, Any]) -> Any:
        return self.keep(expression.xreplace(known))

    def apply(self, name: str, *arguments: Any) -> Any:
        arguments = tuple(map(sp.sympify, arguments))
        if name in ("min", "max") and arguments[0] == arguments[1]:
            return arguments[0]
        return self.keep(sp.Pow(*arguments) if name == "pow" else call(name, *arguments))

    def keep(self, value: Any) -> Any:
        value = sp.sympify(value)
        return value if value.is_Atom else self.names.setdefault(value, sp.Symbol(f"bound{len(self.names)}"))


class Enclosure:
    """A function from any expression to its Span on one piece.

    Each of `corners` gives the values of the symbols at a corner of the piece; those in `linear` are linear between
    the corners. `ranges` holds symbols of which only bounds are known. A switch that lies within the share `slack` of
    the piece's edge is taken to lie on the edge.
    """

    def __init__(
        self,
        corners: Sequence[Mapping[sp.Symbol, Any]],
        linear: Collection[sp.Symbol] = (),
        ranges: Mapping[sp.Symbol, Span] | None = None,
        slack: float = 0,
        arithmetic: Arrays | None = None,
    ) -> None:
        self._corners, self._linear, self._slack = corners, frozenset(linear), slack
        self._varying = self._linear | frozenset(ranges or ())
        self._spans: dict[sp.Expr, Span] = dict(ranges or {})
        self._arithmetic = arithmetic or Arrays()
        self._apply = self._arithmetic.apply

    def __call__(self, expression: sp.Expr) -> Span:
        if expression not in self._spans:
            with np.errstate(all="ignore"):
                self._spans[expression] = Span(*map(self._arithmetic.keep, self._find(expression)))
        return self._spans[expression]

    def _find(self, expression: sp.Expr) -> Span:
        """Return the span of an expression from the spans of its parts."""
        if self._varying.isdisjoint(expression.free_symbols):
            value = self._arithmetic.value(expression, self._corners[0])
            return Span(value, value)
        if _is_linear(expression, self._linear, self._varying):
            return self._snapped_to_zero(self._hull([self._arithmetic.value(expression, at) for at in self._corners]))
        if expression.is_Add:
            linear = [part for part in expression.args if _is_linear(part, self._linear, self._varying)]
            parts = [self(part) for part in (sp.Add(*linear), *(a for a in expression.args if a not in linear))]
            return Span(sum(p.low for p in parts), sum(p.high for p in parts), self._roughest(*parts))
        if expression.is_Mul:
            factor, rest = expression.as_independent(*self._varying, as_Add=False)
            return reduce(self._product, map(self, (*sp.Mul.make_args(rest), *[factor] * (factor != 1))))
        name = "pow" if expression.is_Pow else type(expression).__name__
        if name in _MONOTONE:
            return self._monotone(name, self(expression.args[0]))
        return getattr(self, f"_{name}")(*expression.args)

    def _min_of(self, *values: Any) -> Any:
        return reduce(lambda a, b: self._apply("min", a, b), values)

    def _max_of(self, *values: Any) -> Any:
        return reduce(lambda a, b: self._apply("max", a, b), values)

    def _if_less(self, a: Any, b: Any, yes: Any, no: Any) -> Any:
        return self._apply("where", self._apply("less", a, b), yes, no)

    def _hull(self, values: list[Any], roughness: Any = 0) -> Span:
        """Return the narrowest span that holds all these values."""
        return Span(self._min_of(*values), self._max_of(*values), roughness)

    def _snapped_to_zero(self, x: Span) -> Span:
        """Return the span with 0 in the place of a bound that misses 0 only by rounding."""
        if not self._slack:
            return x
        margin = self._arithmetic.keep(self._slack * (x.high - x.low))
        low, high = (self._if_less(self._apply("abs", bound), margin, 0, bound) for bound in x[:2])
        return Span(low, high, x.roughness)

    def _roughest(self, *parts: Span) -> Any:
        rough = [part.roughness for part in parts if isinstance(part.roughness, np.ndarray) or part.roughness != 0]
        return self._max_of(*rough) if rough else 0

    def _rough_span(self, low: Any, high: Any, own: Any, *parts: Span) -> Span:
        """Return a span as rough as the roughest of itself and its parts, or smooth if it is constant."""
        return Span(low, high, self._if_less(low, high, self._roughest(Span(0, 0, own), *parts), 0))

    def _below_jump(self, roughness: Any) -> Any:
        """Return a roughness, capped so that what is steep is never taken for a jump."""
        return self._min_of(roughness, JUMP / 2)

    def _crosses_zero(self, x: Span) -> Any:
        """Return whether a span crosses 0. Without slack, starting at 0 counts, so bisection loses no switch."""
        below = self._apply("less", x.low, 0) if self._slack else 1 - self._apply("less", 0, x.low)
        return below * self._apply("less", 0, x.high)

    def _magnitude(self, x: Span) -> Span:
        """Return the span of the absolute value."""
        return Span(self._max_of(x.low, -x.high, 0), self._max_of(-x.low, x.high), x.roughness)

    def _product(self, a: Span, b: Span) -> Span:
        ends = [[x.low] if x.low is x.high else [x.low, x.high] for x in (a, b)]
        low, high, _ = self._hull([self._arithmetic.keep(p * q) for p in ends[0] for q in ends[1]])
        return self._rough_span(low, high, 0, a, b)

    def _monotone(self, name: str, x: Span) -> Span:
        """Return the span of a function that only rises or only falls, with its argument kept in its domain."""
        lowest, highest, steepness = _MONOTONE[name]
        ends = [self._min_of(self._max_of(end, lowest), highest) for end in x[:2]]
        low, high = [self._apply(name, end) for end in ends][:: -1 if name in ("acos", "erfc") else 1]
        return self._rough_span(low, high, steepness(self, x) if steepness else 0, x)

    def _exponential_steepness(self, x: Span) -> Any:
        """Return the roughness of exp(x), for which a tail matters less than the peak, and the far tail not at all."""
        steepness = (x.high - x.low) / (1 + self._min_of(self._apply("abs", x.high), 30) / 3)
        return self._if_less(x.high, _NEGLIGIBLE_EXPONENT, 0, self._below_jump(steepness))

    def _sigmoid_steepness(self, x: Span) -> Any:
        return self._below_jump((x.high - x.low) / (1 + self._magnitude(x).low))

    def _cosh(self, x: sp.Expr) -> Span:
        size = self._magnitude(self(x))
        low, high = (self._apply("cosh", self._min_of(end, _LARGEST_EXPONENT)) for end in size[:2])
        return self._rough_span(low, high, self._sigmoid_steepness(self(x)), size)

    def _pow(self, base: sp.Expr, exponent: sp.Expr) -> Span:
        if type(base).__name__ == "exp":
            return self._monotone("exp", self(exponent * base.args[0]))
        if not exponent.is_number:
            return self._monotone("exp", self(exponent * call("log", call("abs", base))))
        power, x = to_float(exponent), self(base)
        if not exponent.is_Integer:
            x = Span(self._max_of(x.low, 0), self._max_of(x.high, 0), x.roughness)
        size = self._magnitude(x)
        shown = abs(exponent) if isinstance(self._arithmetic, Program) else abs(power)
        is_odd = exponent.is_Integer and exponent % 2
        low, high = (self._apply("pow", end, shown) for end in (x if is_odd else size)[:2])
        if power > _MILD_POWER:
            spread = power / 2 * (size.high - size.low) / self._max_of(size.high, 1 / UNBOUNDED)
            is_small = self._apply("less", size.high, np.exp(_NEGLIGIBLE_EXPONENT / power))
            return self._rough_span(low, high, self._apply("where", is_small, 0, spread), x)
        if power > 0:
            return Span(low, high, x.roughness)
        # No refinement resolves a pole. What grows exponentially has a steepness of its own.
        grows = any(type(part).__name__ in ("exp", "cosh", "sinh") for part in sp.preorder_traversal(base))
        spread = (
            0 if grows else self._if_less(0, size.low, self._below_jump(-1.3 * power * (size.high / size.low - 1)), 0)
        )
        straddles = self._apply("less", low, 0) * (1 - self._apply("less", high, 0))
        least = self._apply("where", straddles, -UNBOUNDED, self._min_of(1 / high, UNBOUNDED))
        greatest = self._if_less(0, size.low, 1 / low, UNBOUNDED)
        return self._rough_span(least, greatest, spread, x)

    def _wave(self, name: str, slope: str, x: Span) -> Span:
        """Return the span of a sine or a cosine, by Taylor's theorem about the middle."""
        middle, half = (self._arithmetic.keep((x.high + sign * x.low) / 2) for sign in (1, -1))
        value, reach = self._apply(name, middle), half * self._apply("abs", self._apply(slope, middle)) + half**2 / 2
        return self._rough_span(
            self._max_of(value - reach, -1), self._min_of(value + reach, 1), self._below_jump(0.8 * half), x
        )

    def _sin(self, x: sp.Expr) -> Span:
        return self._wave("sin", "cos", self(x))

    def _cos(self, x: sp.Expr) -> Span:
        return self._wave("cos", "sin", self(x))

    def _tan(self, x: sp.Expr) -> Span:
        return self(call("sin", x) / call("cos", x))

    def _atan2(self, y: sp.Expr, x: sp.Expr) -> Span:
        up, right = self(y), self(x)
        is_cut = self._apply("less", right.low, 0) * self._crosses_zero(Span(-up.high, -up.low))
        low, high, _ = self._hull([self._apply("atan2", a, b) for a in up[:2] for b in right[:2]])
        low, high = self._apply("where", is_cut, -np.pi, low), self._apply("where", is_cut, np.pi, high)
        return self._rough_span(low, high, JUMP * is_cut, up, right)

    def _abs(self, x: sp.Expr) -> Span:
        size = self._magnitude(self(x))
        return self._rough_span(size.low, size.high, JUMP * self._crosses_zero(self(x)), size)

    def _sign(self, x: sp.Expr) -> Span:
        return self(call("less", 0, x) - call("less", x, 0))

    def _floor(self, x: sp.Expr) -> Span:
        low, high, _ = self(x)
        margin = self._slack * (high - low)
        return self._rough_span(self._apply("floor", low + margin), self._apply("floor", high - margin), JUMP)

    def _mod(self, x: sp.Expr, y: sp.Expr) -> Span:
        whole, period = self(call("floor", x / y)), self(y)
        low, high, roughness = self(x - y * call("floor", x / y))
        low = self._if_less(whole.low, whole.high, self._min_of(period.low, 0), low)
        return Span(low, self._if_less(whole.low, whole.high, self._max_of(period.high, 0), high), roughness)

    def _extreme(self, name: str, a: sp.Expr, b: sp.Expr) -> Span:
        """Return the span of the "min" or the "max" of two expressions, which has a kink where they cross."""
        first, second = self(a), self(b)
        low, high = self._apply(name, first.low, second.low), self._apply(name, first.high, second.high)
        return self._rough_span(low, high, JUMP * self._crosses_zero(self(a - b)), first, second)

    def _min(self, a: sp.Expr, b: sp.Expr) -> Span:
        return self._extreme("min", a, b)

    def _max(self, a: sp.Expr, b: sp.Expr) -> Span:
        return self._extreme("max", a, b)

    def _less(self, a: sp.Expr, b: sp.Expr) -> Span:
        gap = self._snapped_to_zero(self(b - a))
        may_hold = self._apply("less", 0, gap.high)
        return self._rough_span(may_hold - self._crosses_zero(gap), may_hold, JUMP)

    def _equal(self, a: sp.Expr, b: sp.Expr) -> Span:
        """Return the span of a test for equality, which a continuous function passes only on a set of no size."""
        size = self._magnitude(self(a - b))
        holds = self._apply("equal", size.high, 0)
        may_hold = self._apply("equal", size.low, 0) * self._apply("less", JUMP / 2, size.roughness)
        return self._rough_span(holds, self._max_of(holds, may_hold), JUMP)

    def _where(self, test: sp.Expr, yes: sp.Expr, no: sp.Expr) -> Span:
        size, first, second = self._magnitude(self(test)), self(yes), self(no)
        either = self._min_of(first.low, second.low), self._max_of(first.high, second.high), JUMP
        low, high, roughness = (
            self._if_less(0, size.low, if_true, self._if_less(0, size.high, if_open, if_false))
            for if_true, if_open, if_false in zip(first, either, second, strict=True)
        )
        return self._rough_span(low, high, roughness)


_Steepness = Callable[[Enclosure, Span], Any] | None
_SIGMOID = (-UNBOUNDED, UNBOUNDED, Enclosure._sigmoid_steepness)
_MONOTONE: dict[str, tuple[float, float, _Steepness]] = {  # with the ends of the domain
    "exp": (-UNBOUNDED, _LARGEST_EXPONENT, Enclosure._exponential_steepness),
    "sinh": (-_LARGEST_EXPONENT, _LARGEST_EXPONENT, Enclosure._sigmoid_steepness),
    "log": (1e-300, UNBOUNDED, None),
    "asin": (-1, 1, None),
    "acos": (-1, 1, None),
    "acosh": (1, UNBOUNDED, None),
    "atanh": (-1 + 2**-53, 1 - 2**-53, None),
} | dict.fromkeys(("atan", "tanh", "asinh", "erf", "erfc"), _SIGMOID)


def _is_linear(expression: sp.Expr, linear: frozenset[sp.Symbol], varying: frozenset[sp.Symbol]) -> bool:
    """Return whether an expression is linear in the `linear` symbols, and has no other that varies."""
    if expression in linear or varying.isdisjoint(expression.free_symbols):
        return True
    parts = [part for part in expression.args if not varying.isdisjoint(part.free_symbols)]
    is_sum = expression.is_Add or (expression.is_Mul and len(parts) == 1)
    return is_sum and all(_is_linear(part, linear, varying) for part in parts)


def greatest_measures(spans: Sequence[Span], program: Program) -> list[sp.Expr]:
    """Return the greatest roughness, spread and magnitude of a datum's components."""
    columns = (
        [s.roughness for s in spans],
        [s.high - s.low for s in spans],
        [x for s in spans for x in (s.high, -s.low)],
    )
    return [sp.sympify(reduce(lambda a, b: program.apply("max", a, b), column)) for column in columns]


def rough_parts(expression: sp.Expr, varying: frozenset[sp.Symbol]) -> list[sp.Expr]:
    """Return the largest parts that vary and are no polynomial of a low degree, and so may escape a quadrature."""
    if expression.is_Atom or varying.isdisjoint(expression.free_symbols):
        return []
    is_mild = expression.is_Pow and expression.exp.is_number and 0 < expression.exp <= _MILD_POWER
    if expression.is_Add or expression.is_Mul or is_mild:
        return [part for argument in expression.args for part in rough_parts(argument, varying)]
    return [expression]
