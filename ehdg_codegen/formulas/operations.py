"""The operators and functions that users write, with limits on the size of exact numbers."""

import math
from collections.abc import Callable
from functools import partial, reduce

import numpy as np
import sympy as sp

from ..errors import InputError, suggestion
from ..inputs.limits import MAX_NUMBER_BITS
from .functions import DEFINITIONS, call, number, to_float


def _is_nonzero(value: sp.Expr) -> sp.Expr:
    """Return an expression that is 1 where the value is not zero, and 0 where it is."""
    return 1 - call("equal", value, 0)


def _longest_number_bits(expression: sp.Expr) -> int:
    """Return the length in bits of the longest numerator or denominator in an expression."""
    return max((max(abs(atom.p), atom.q).bit_length() for atom in expression.atoms(sp.Rational)), default=1)


def power(base: sp.Expr, exponent: sp.Expr) -> sp.Expr:
    """Return base^exponent, exactly if that is cheap and otherwise as a double."""
    cheap = not exponent.is_number or abs(to_float(exponent)) * _longest_number_bits(base) <= MAX_NUMBER_BITS
    if base.is_number and exponent.is_number and not (cheap and exponent.is_Integer):
        with np.errstate(all="ignore"):
            return number(np.float_power(to_float(base), to_float(exponent)))
    if not cheap and (base.is_Mul or abs(to_float(exponent)) > 2**20):
        raise InputError(f"the exponent {to_float(exponent):.6g} is too large")
    return base**exponent


def bounded(expression: sp.Expr) -> sp.Expr:
    """Return the expression with its numeric factor rounded to a double, if that fraction has grown too long."""
    factor, rest = expression.as_coeff_Mul()
    if factor.is_Number and not math.isfinite(to_float(factor)):
        return sp.nan
    return number(to_float(factor)) * rest if _longest_number_bits(factor) > MAX_NUMBER_BITS else expression


def check_finite(expression: sp.Expr) -> sp.Expr:
    """Refuse an expression that holds an undefined, complex or overflowing number."""
    for atom in [expression] if expression.is_number else expression.atoms():
        if atom.is_number and not math.isfinite(to_float(atom)):
            raise InputError(
                "it is not a finite real number: look for a division by 0, a root or a logarithm of a "
                "negative number, or a number above 1e308"
            )
    return expression


OPERATORS: dict[str, Callable[[sp.Expr, sp.Expr], sp.Expr]] = {
    "+": lambda a, b: a + b,
    "-": lambda a, b: a - b,
    "*": lambda a, b: a * b,
    "/": lambda a, b: a / b,
    "<": lambda a, b: call("less", a, b),
    ">": lambda a, b: call("less", b, a),
    "<=": lambda a, b: 1 - call("less", b, a),
    ">=": lambda a, b: 1 - call("less", a, b),
    "==": lambda a, b: call("equal", a, b),
    "!=": lambda a, b: 1 - call("equal", a, b),
    "and": lambda a, b: call("where", a, _is_nonzero(b), 0),
    "or": lambda a, b: call("where", a, 1, _is_nonzero(b)),
}

_RECIPROCALS = {"cot": "tan", "sec": "cos", "csc": "sin", "coth": "tanh", "sech": "cosh", "csch": "sinh"}
_ARGUMENT_COUNTS = {"atan2": 2, "mod": 2, "where": 3}
FUNCTION_NAMES = (*(name for name in DEFINITIONS if name not in ("less", "equal")), "sqrt", *_RECIPROCALS)


def apply(name: str, arguments: list[sp.Expr]) -> sp.Expr:
    """Return the expression for a call of a function by the name that users write, checking its arguments."""
    if name not in FUNCTION_NAMES:
        hint = "Write log for the natural logarithm." if name == "ln" else suggestion(name, FUNCTION_NAMES)
        raise InputError(f"'{name}' is not a function. {hint}")
    if name in ("min", "max"):
        if len(arguments) < 2:
            raise InputError(f"{name} takes two arguments or more")
        while len(arguments) > 1:  # in pairs, which keeps a long list shallow
            arguments = [reduce(partial(call, name), arguments[i : i + 2]) for i in range(0, len(arguments), 2)]
        return arguments[0]
    count = _ARGUMENT_COUNTS.get(name, 1)
    if len(arguments) != count:
        raise InputError(f"{name} takes {count} argument{'s' * (count > 1)}, not {len(arguments)}")
    if name == "sqrt":
        return power(arguments[0], sp.S.Half)
    return 1 / call(_RECIPROCALS[name], *arguments) if name in _RECIPROCALS else call(name, *arguments)
