"""The closed set of functions that a formula may hold, each with its value and its derivatives.

They are SymPy functions of our own. SymPy's simplify as they are built: into complex numbers, into functions with no
counterpart in C, and sometimes without end.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
import sympy as sp

X, Y, Z, TIME, NUMBER = sp.symbols("x y z t j")
AXES = (X, Y, Z)
NORMAL = sp.symbols("normal.x normal.y normal.z")  # no name that a user can declare has a dot
U = sp.Symbol("u.value")  # the solution, as a quantity reads it
UNKNOWN = sp.Symbol("u.unknown")  # the same in its own equation. A species has its name instead
# What a solved flow hands on: the head, the velocity times the ring, and what wells add and take, over the volume.
HEAD, INJECTED, WITHDRAWN = sp.symbols("darcy.head darcy.injected darcy.withdrawn")
FLOW = sp.symbols("darcy.x darcy.y darcy.z")
OF_FLOW = frozenset({HEAD, INJECTED, WITHDRAWN, *FLOW})
RING = sp.Symbol("mesh.ring")  # 2πx, by which an axisymmetric problem is multiplied; it never counts as rough
STEP = sp.Symbol("time.step")  # a constant of every problem, for derived formulas


@dataclass(frozen=True)
class Definition:
    """How to evaluate and differentiate a function, and where it is not smooth."""

    value: Callable[..., Any]
    slopes: Callable[..., tuple[Any, ...]]
    switch: Callable[..., Any] | None = None  # changes sign where the function jumps or has a kink


class _Function(sp.Function):
    @classmethod
    def eval(cls, *arguments: sp.Expr) -> sp.Expr | None:
        if cls.__name__ == "where" and (arguments[0].is_number or arguments[1] == arguments[2]):
            return arguments[2] if arguments[0] == 0 else arguments[1]
        if all(argument.is_number for argument in arguments):
            with np.errstate(all="ignore"):
                return number(DEFINITIONS[cls.__name__].value(*map(to_float, arguments)))
        return None

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return sp.sympify(DEFINITIONS[type(self).__name__].slopes(*self.args)[argindex - 1])

    def _eval_derivative(self, symbol: sp.Symbol) -> sp.Expr:
        if type(self).__name__ == "where":  # not by the chain rule: the branch that is not taken may be undefined
            return call("where", self.args[0], self.args[1].diff(symbol), self.args[2].diff(symbol))
        return super()._eval_derivative(symbol)


def number(value: float) -> sp.Expr:
    """A double as a SymPy number; small whole numbers stay exact."""
    return sp.Integer(int(value)) if abs(value) < 2**53 and value == int(value) else sp.Float(float(value))


def to_float(value: sp.Expr) -> float:
    """The nearest double, or NaN if the number is not real."""
    try:
        return value.p / value.q if value.is_Rational else float(value)
    except (TypeError, OverflowError):
        return float("nan")


def call(name: str, *arguments: Any) -> sp.Expr:
    """One of the functions, applied to expressions."""
    return _CLASSES[name](*arguments)


def _test(holds: Any, a: Any, b: Any) -> Any:
    return np.where(np.isnan(a) | np.isnan(b), np.nan, holds)


def _special(name: str) -> Callable[[Any], Any]:
    def value(x: Any) -> Any:
        import scipy.special  # slow to import, and seldom needed

        return getattr(scipy.special, name)(x)

    return value


def _bell(x: sp.Expr) -> sp.Expr:
    return 2 / sp.sqrt(sp.pi) * call("exp", -(x**2))


DEFINITIONS: dict[str, Definition] = {
    "exp": Definition(np.exp, lambda x: (call("exp", x),)),
    "log": Definition(np.log, lambda x: (1 / x,)),
    "sin": Definition(np.sin, lambda x: (call("cos", x),)),
    "cos": Definition(np.cos, lambda x: (-call("sin", x),)),
    "tan": Definition(np.tan, lambda x: (1 + call("tan", x) ** 2,)),
    "asin": Definition(np.arcsin, lambda x: (1 / sp.sqrt(1 - x**2),)),
    "acos": Definition(np.arccos, lambda x: (-1 / sp.sqrt(1 - x**2),)),
    "atan": Definition(np.arctan, lambda x: (1 / (1 + x**2),)),
    "atan2": Definition(np.arctan2, lambda y, x: (x / (x**2 + y**2), -y / (x**2 + y**2)), lambda y, x: y),
    "sinh": Definition(np.sinh, lambda x: (call("cosh", x),)),
    "cosh": Definition(np.cosh, lambda x: (call("sinh", x),)),
    "tanh": Definition(np.tanh, lambda x: (1 - call("tanh", x) ** 2,)),
    "asinh": Definition(np.arcsinh, lambda x: (1 / sp.sqrt(x**2 + 1),)),
    "acosh": Definition(np.arccosh, lambda x: (1 / sp.sqrt(x**2 - 1),)),
    "atanh": Definition(np.arctanh, lambda x: (1 / (1 - x**2),)),
    "erf": Definition(_special("erf"), lambda x: (_bell(x),)),
    "erfc": Definition(_special("erfc"), lambda x: (-_bell(x),)),
    "abs": Definition(np.abs, lambda x: (call("sign", x),), lambda x: x),
    "sign": Definition(np.sign, lambda x: (0,), lambda x: x),
    "floor": Definition(np.floor, lambda x: (0,), lambda x: call("sin", sp.pi * x)),
    "mod": Definition(
        lambda x, y: x - y * np.floor(np.divide(x, y)),
        lambda x, y: (1, -call("floor", x / y)),
        lambda x, y: call("sin", sp.pi * x / y),
    ),
    "min": Definition(np.minimum, lambda a, b: (call("less", a, b), 1 - call("less", a, b)), lambda a, b: a - b),
    "max": Definition(np.maximum, lambda a, b: (call("less", b, a), 1 - call("less", b, a)), lambda a, b: a - b),
    "less": Definition(lambda a, b: _test(a < b, a, b), lambda a, b: (0, 0), lambda a, b: a - b),
    "equal": Definition(lambda a, b: _test(a == b, a, b), lambda a, b: (0, 0)),
    "where": Definition(lambda test, yes, no: _test(np.where(test != 0, yes, no), test, test), lambda *_: ()),
}
_CLASSES = {name: type(name, (_Function,), {}) for name in DEFINITIONS}


def switches(expression: sp.Expr) -> set[sp.Expr]:
    """Expressions that change sign wherever this one may jump or have a kink."""
    calls = [(DEFINITIONS[type(part).__name__].switch, part.args) for part in expression.atoms(_Function)]
    return {switch(*arguments) for switch, arguments in calls if switch}


def evaluate(expression: sp.Expr, values: Mapping[sp.Symbol, Any]) -> Any:
    """An expression on NumPy arrays, for what is decided outside the kernels: selections, weights and checks."""

    def value_of(part: sp.Expr) -> Any:
        if part.is_Symbol:
            return values[part]
        if part.is_Atom:
            return np.float64(to_float(part))
        arguments = [value_of(argument) for argument in part.args]
        if part.is_Add or part.is_Mul:
            return reduce(np.add if part.is_Add else np.multiply, arguments)
        return (np.float_power if part.is_Pow else DEFINITIONS[type(part).__name__].value)(*arguments)

    with np.errstate(all="ignore"):
        return value_of(expression)


def structure(expression: sp.Expr) -> str:
    """The expression's tree as text: quick, and free of the order and the style of SymPy's printers."""
    if expression.is_Atom:
        return expression.name if expression.is_Symbol else repr(to_float(expression))
    parts = [structure(argument) for argument in expression.args]
    return (
        f"{type(expression).__name__}({','.join(sorted(parts) if expression.is_Add or expression.is_Mul else parts)})"
    )
