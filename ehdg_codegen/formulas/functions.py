"""The only functions that a formula may hold, each with its value and its derivatives.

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
class FunctionRules:
    """The rules that evaluate and differentiate one function, and that say where it is not smooth."""

    value: Callable[..., Any]
    slopes: Callable[..., tuple[Any, ...]]
    switch: Callable[..., Any] | None = None  # changes sign where the function jumps or has a kink


class _Function(sp.Function):
    """The SymPy class of every function in DEFINITIONS, which simplifies only where its arguments are numbers."""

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
    """Return a double as a SymPy number; small whole numbers stay exact."""
    return sp.Integer(int(value)) if abs(value) < 2**53 and value == int(value) else sp.Float(float(value))


def to_float(value: sp.Expr) -> float:
    """Return the double nearest to a SymPy number, or NaN if the number is not real."""
    try:
        return value.p / value.q if value.is_Rational else float(value)
    except (TypeError, OverflowError):
        return float("nan")


def call(name: str, *arguments: Any) -> sp.Expr:
    """Return the expression in which the function of this name is applied to the arguments."""
    return _CLASSES[name](*arguments)


def _keeping_nan(result: Any, a: Any, b: Any) -> Any:
    """Return `result`, but NaN wherever `a` or `b` is NaN, so that a comparison cannot hide one."""
    return np.where(np.isnan(a) | np.isnan(b), np.nan, result)


def _scipy_special(name: str) -> Callable[[Any], Any]:
    """Return a function that calls the one of this name in scipy.special, which it imports only then."""

    def value(x: Any) -> Any:
        import scipy.special  # slow to import, and seldom needed

        return getattr(scipy.special, name)(x)

    return value


def _erf_slope(x: sp.Expr) -> sp.Expr:
    """Return the derivative of erf at x."""
    return 2 / sp.sqrt(sp.pi) * call("exp", -(x**2))


DEFINITIONS: dict[str, FunctionRules] = {
    "exp": FunctionRules(np.exp, lambda x: (call("exp", x),)),
    "log": FunctionRules(np.log, lambda x: (1 / x,)),
    "sin": FunctionRules(np.sin, lambda x: (call("cos", x),)),
    "cos": FunctionRules(np.cos, lambda x: (-call("sin", x),)),
    "tan": FunctionRules(np.tan, lambda x: (1 + call("tan", x) ** 2,)),
    "asin": FunctionRules(np.arcsin, lambda x: (1 / sp.sqrt(1 - x**2),)),
    "acos": FunctionRules(np.arccos, lambda x: (-1 / sp.sqrt(1 - x**2),)),
    "atan": FunctionRules(np.arctan, lambda x: (1 / (1 + x**2),)),
    "atan2": FunctionRules(np.arctan2, lambda y, x: (x / (x**2 + y**2), -y / (x**2 + y**2)), lambda y, x: y),
    "sinh": FunctionRules(np.sinh, lambda x: (call("cosh", x),)),
    "cosh": FunctionRules(np.cosh, lambda x: (call("sinh", x),)),
    "tanh": FunctionRules(np.tanh, lambda x: (1 - call("tanh", x) ** 2,)),
    "asinh": FunctionRules(np.arcsinh, lambda x: (1 / sp.sqrt(x**2 + 1),)),
    "acosh": FunctionRules(np.arccosh, lambda x: (1 / sp.sqrt(x**2 - 1),)),
    "atanh": FunctionRules(np.arctanh, lambda x: (1 / (1 - x**2),)),
    "erf": FunctionRules(_scipy_special("erf"), lambda x: (_erf_slope(x),)),
    "erfc": FunctionRules(_scipy_special("erfc"), lambda x: (-_erf_slope(x),)),
    "abs": FunctionRules(np.abs, lambda x: (call("sign", x),), lambda x: x),
    "sign": FunctionRules(np.sign, lambda x: (0,), lambda x: x),
    "floor": FunctionRules(np.floor, lambda x: (0,), lambda x: call("sin", sp.pi * x)),
    "mod": FunctionRules(
        lambda x, y: x - y * np.floor(np.divide(x, y)),
        lambda x, y: (1, -call("floor", x / y)),
        lambda x, y: call("sin", sp.pi * x / y),
    ),
    "min": FunctionRules(np.minimum, lambda a, b: (call("less", a, b), 1 - call("less", a, b)), lambda a, b: a - b),
    "max": FunctionRules(np.maximum, lambda a, b: (call("less", b, a), 1 - call("less", b, a)), lambda a, b: a - b),
    "less": FunctionRules(lambda a, b: _keeping_nan(a < b, a, b), lambda a, b: (0, 0), lambda a, b: a - b),
    "equal": FunctionRules(lambda a, b: _keeping_nan(a == b, a, b), lambda a, b: (0, 0)),
    "where": FunctionRules(lambda test, yes, no: _keeping_nan(np.where(test != 0, yes, no), test, test), lambda *_: ()),
}
_CLASSES = {name: type(name, (_Function,), {}) for name in DEFINITIONS}


def switches(expression: sp.Expr) -> set[sp.Expr]:
    """Return expressions that change sign wherever the given one may jump or have a kink."""
    calls = [(DEFINITIONS[type(part).__name__].switch, part.args) for part in expression.atoms(_Function)]
    return {switch(*arguments) for switch, arguments in calls if switch}


def evaluate(expression: sp.Expr, values: Mapping[sp.Symbol, Any]) -> Any:
    """Return an expression's value on NumPy arrays, for selections, weights and checks outside the kernels."""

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
    """Return an expression's tree as text that does not depend on the order or the style of SymPy's printers."""
    if expression.is_Atom:
        return expression.name if expression.is_Symbol else repr(to_float(expression))
    parts = [structure(argument) for argument in expression.args]
    return (
        f"{type(expression).__name__}({','.join(sorted(parts) if expression.is_Add or expression.is_Mul else parts)})"
    )
