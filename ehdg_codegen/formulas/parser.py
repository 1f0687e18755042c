"""Making formulas from text or from SymPy expressions, without ever running either as Python."""

import re
import unicodedata
from collections.abc import Callable, Container
from decimal import Decimal
from functools import reduce

import sympy as sp

from ..errors import InputError
from ..inputs.dates import date_in_formula
from ..inputs.limits import MAX_FORMULA_DEPTH, MAX_FORMULA_LENGTH
from .functions import call
from .operations import FUNCTION_NAMES, OPERATORS, apply, bounded, check_finite, power

Lookup = Callable[[str], sp.Expr]

_TOKEN = re.compile(r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?|[^\W\d]\w*|\*\*|[<>=!]=|\S")
_COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")
_HINTS = {"=": "Compare with ==", "%": "Write mod(a, b)", "&": "Write and", "|": "Write or, or abs(x)",
          ",": "The decimal mark is a point", "[": "Group with ( and )", "{": "Group with ( and )"}  # fmt: skip
_SYMPY_NAMES = {"Abs": "abs", "Min": "min", "Max": "max", "Mod": "mod"}


def normal_name(name: str) -> str:
    """Return a name with one spelling for characters that look the same, such as the micro sign and mu."""
    return unicodedata.normalize("NFKC", name)


def parse(text: str, lookup: Lookup, declared: Container[str] = ()) -> sp.Expr:
    """Return the SymPy expression of a formula's text. `lookup` gives the meaning of a name, or refuses it."""
    if len(text) > MAX_FORMULA_LENGTH:
        raise InputError(f"the formula has {len(text):,} characters; the limit is {MAX_FORMULA_LENGTH:,}")
    if raised := re.search("[⁰¹²³⁴-⁹]", text):
        raise InputError(f"write a power with ^, not with '{raised[0]}'")
    text = normal_name(text).replace("−", "-")
    if date := date_in_formula(text.strip()):
        raise InputError(
            f"'{date}' looks like a date. A date must be a real day, and stand alone in a key that takes a time; "
            "elsewhere write the time as a number. For arithmetic, put spaces around the operators"
        )
    parser = _Parser(_TOKEN.findall(text), lookup, declared)
    expression = parser.disjunction()
    parser.expect("")
    _check_depth(expression)
    return check_finite(expression)


def _check_depth(expression: sp.Expr) -> None:
    """Refuse an expression that nests too deeply, as a long chain of `and` does without any brackets."""
    level = {expression}
    for _ in range(3 * MAX_FORMULA_DEPTH):
        level = {argument for part in level for argument in part.args}
    if level:
        raise InputError(f"the formula nests more than {MAX_FORMULA_DEPTH} levels deep")


class _Parser:
    """A parser of tokens by recursive descent, with a method for each level of precedence, loosest first."""

    def __init__(self, tokens: list[str], lookup: Lookup, declared: Container[str]) -> None:
        self.tokens, self.lookup, self.declared = ["", *reversed(tokens)], lookup, declared
        self.depth = 0

    def take(self, *choices: str) -> str | None:
        """Remove and return the next token if it is one of the choices, and otherwise return None."""
        return self.tokens.pop() if self.tokens[-1] in choices else None

    def expect(self, wanted: str) -> None:
        """Remove the next token, and refuse the formula unless it is the wanted one; "" is the end."""
        if self.take(wanted) is not None:
            return
        token = self.tokens[-1]
        if not token:
            raise InputError(f"the formula ends where '{wanted}' is expected")
        if token[0].isalnum() or token == "(":
            raise InputError(f"an operator is missing before '{token}'. Write * to multiply")
        raise self.unexpected(token)

    def unexpected(self, token: str) -> InputError:
        """Return the error for a token that cannot stand where it does."""
        if not token:
            return InputError("the formula ends where a value is expected")
        return InputError(f"'{token}' is not allowed here. {_HINTS.get(token, '')}".strip())

    def nested(self, rule: Callable[[], sp.Expr]) -> sp.Expr:
        """Parse by a rule one level deeper, and refuse a formula that nests too deeply."""
        self.depth += 1
        if self.depth > MAX_FORMULA_DEPTH:
            raise InputError(f"the formula nests more than {MAX_FORMULA_DEPTH} levels deep")
        value = rule()
        self.depth -= 1
        return value

    def chain(self, operand: Callable[[], sp.Expr], *operators: str) -> sp.Expr:
        """Parse operands that are joined by any of these operators, from left to right."""
        value = operand()
        while operator := self.take(*operators):
            value = bounded(OPERATORS[operator](value, operand()))
            if operator.isalpha():
                _check_depth(value)
        return value

    def disjunction(self) -> sp.Expr:
        return self.chain(lambda: self.chain(self.negation, "and"), "or")

    def negation(self) -> sp.Expr:
        return call("equal", self.nested(self.negation), 0) if self.take("not") else self.comparison()

    def comparison(self) -> sp.Expr:
        left, tests = self.sum(), []
        while operator := self.take(*_COMPARISONS):
            right = self.sum()
            tests.append(OPERATORS[operator](left, right))
            left = right
        return sp.Mul(*tests) if tests else left

    def sum(self) -> sp.Expr:
        return self.chain(lambda: self.chain(self.signed, "*", "/"), "+", "-")

    def signed(self) -> sp.Expr:
        """Parse a value with its signs and its exponent."""
        if sign := self.take("+", "-"):
            return self.nested(self.signed) * (-1 if sign == "-" else 1)
        base = self.atom()
        return bounded(power(base, self.nested(self.signed))) if self.take("^", "**") else base

    def atom(self) -> sp.Expr:
        """Parse a number, a name, a call of a function, or a formula in brackets."""
        token = self.tokens.pop()
        if token == "(":
            value = self.nested(self.disjunction)
            self.expect(")")
            return value
        if re.match(r"\.?[0-9]", token):
            return _exact_number(token)
        if not re.match(r"[^\W\d]", token) or token in ("and", "or", "not"):
            raise self.unexpected(token)
        if not self.take("("):
            if token in FUNCTION_NAMES and token not in self.declared:
                raise InputError(f"'{token}' is a function; write {token}(...)")
            return self.lookup(token)
        if token in self.declared and token not in FUNCTION_NAMES:
            raise InputError(f"'{token}' is not a function. To multiply, write {token}*(...)")
        if token not in FUNCTION_NAMES:
            apply(token, [])
        arguments = [self.nested(self.disjunction)]
        while self.take(","):
            arguments.append(self.nested(self.disjunction))
        self.expect(")")
        return apply(token, arguments)


def _exact_number(token: str) -> sp.Expr:
    """Return a decimal number as an exact fraction, and refuse one that no double can hold."""
    digits, _, exponent = token.lower().partition("e")
    if len(digits) > 400 or len(exponent) > 5 or not -324 < Decimal(token).adjusted() <= 308:
        raise InputError(f"the number {token[:24]} is too long, or outside the range 1e-323 to 1e308")
    return sp.Rational(*Decimal(token).as_integer_ratio())


def from_sympy(expression: sp.Basic, lookup: Lookup) -> sp.Expr:
    """Return a user's SymPy expression rewritten in our own functions, with symbols matched by name."""

    def convert(part: sp.Basic) -> sp.Expr:
        name = type(part).__name__
        if part.is_Symbol:
            return lookup(normal_name(part.name))
        if part.is_Atom:
            return sp.Integer(bool(part)) if part.is_Boolean else part
        if name == "Piecewise":
            pieces = [(convert(test), convert(value)) for value, test in part.args]
            if pieces[-1][0] != 1:
                raise InputError("the last piece of a Piecewise must have the condition True")
            return reduce(lambda rest, piece: call("where", *piece, rest), reversed(pieces), sp.S.Zero)
        arguments = [convert(argument) for argument in part.args]
        if part.is_Add or part.is_Mul:
            return part.func(*arguments)
        if part.is_Pow:
            return power(*arguments)
        if part.is_Relational or name in ("And", "Or"):
            return reduce(OPERATORS[part.rel_op if part.is_Relational else name.lower()], arguments)
        if name == "Not":
            return call("equal", arguments[0], 0)
        if name == "Heaviside":
            return call("less", 0, arguments[0])
        return apply(_SYMPY_NAMES.get(name, name), arguments)

    return check_finite(convert(expression))
