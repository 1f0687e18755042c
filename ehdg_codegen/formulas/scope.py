"""The names that a problem declares, and the reading of formulas, numbers and times that use them."""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import Any

import numpy as np
import sympy as sp

from ..arrays import Floats
from ..errors import InputError, suggestion
from ..inputs.dates import Calendar
from ..inputs.limits import MAX_FORMULA_LENGTH
from ..inputs.section import Section, is_list, is_number, naming, shown
from .functions import AXES, NORMAL, NUMBER, TIME, U, number, to_float
from .parser import Lookup, from_sympy, normal_name, parse

_BUILT_IN = ("x", "y", "z", "t", "j", "pi")
_RESERVED = (*_BUILT_IN, "and", "or", "not", "exact")
_MISPLACED_NAME_HINTS = dict.fromkeys(("nx", "ny", "nz"), "The normal can be used only on a boundary.") | {
    "u": "The solution cannot be used here.",
    "head": "There is a head only with [darcy].",
}


@dataclass(frozen=True)
class Formula:
    """The expressions of a scalar, a vector or a flattened tensor, and the key that they came from."""

    key: str
    components: tuple[sp.Expr, ...]

    @property
    def symbols(self) -> set[sp.Symbol]:
        return set().union(*(component.free_symbols for component in self.components))

    @property
    def is_zero(self) -> bool:
        return all(component == 0 for component in self.components)

    def split_by(self, symbols: Collection[sp.Symbol]) -> tuple["Formula", "Formula"]:
        """Split a scalar formula into the sum of its terms without any of these symbols, and the sum of the rest."""
        if self.symbols.isdisjoint(symbols):
            return self, Formula(self.key, (sp.S.Zero,) * len(self.components))
        free, bound = self.components[0].as_independent(*symbols, as_Add=True)
        return Formula(self.key, (free,)), Formula(self.key, (bound,))

    def refuse(self, symbols: Collection[sp.Symbol], reason: str) -> None:
        """Raise an InputError with this reason if the formula uses any of these symbols."""
        for name in sorted(symbol.name for symbol in self.symbols.intersection(symbols)):
            shown = {"u.unknown": "u", "darcy.head": "head"}.get(name, name)
            raise InputError(f"{self.key} cannot use '{shown}': {reason}")


class Scope:
    """All the names that a problem has declared, with methods that read the formulas which use them."""

    def __init__(self, constants: Section, formulas: Section | None = None, calendar: Calendar | None = None) -> None:
        self.dim, self.calendar = 3, calendar or Calendar()
        self.times_from_calendar: list[float] = []  # what the dates and durations in keys came to
        self.constants: dict[sp.Symbol, float] = {}
        self.solved: dict[str, sp.Symbol] = {}  # what `u` and `head` stand for in the equation that is being read
        self._declared: dict[str, str] = {}
        self._constant_formulas = {
            self.declare(name, constants.path(name)).name: value for name, value in constants.table.items()
        }
        self._constants_in_progress: list[str] = []
        named = formulas or Section("formulas", {})
        self._named_formulas = {self.declare(name, named.path(name)).name: value for name, value in named.table.items()}
        self._formulas_in_progress: list[str] = []
        for name in self._constant_formulas:
            self._constant(name)

    def declare(self, name: str, where: str) -> sp.Symbol:
        """Return the symbol of a new name, and refuse a name that is invalid or taken. `where` is its key."""
        name = normal_name(name)
        if not re.fullmatch(r"[^\W\d]\w*", name):
            raise InputError(f"{where}: '{name}' is not a name. Use letters, digits and _, and start with a letter")
        if name in _RESERVED:
            raise InputError(f"{where}: '{name}' already has a meaning in formulas. Choose another name")
        if name in self._declared:
            raise InputError(f"{where}: '{name}' is already declared, as {self._declared[name]}")
        self._declared[name] = where
        return sp.Symbol(name)

    def declares(self, name: str) -> bool:
        """Return whether the problem has declared this name."""
        return name in self._declared

    def number(self, value: Any, key: str) -> float:
        """Return the value of a number, or of a formula that uses only constants."""
        if is_number(value) and abs(value) <= np.finfo(float).max:
            return float(value)
        with naming(key):
            return to_float(self._expression(value, self._constant))

    def numbers(self, values: Any, key: str, count: int | None = None) -> Floats:
        """Return the values of a list of numbers or formulas of constants, which must have `count` entries if given."""
        if not is_list(values) or len(values) != (count or len(values) or 1):
            raise InputError(f"{key} must be a list of {count or 'one or more'} numbers, not {shown(values)}")
        return np.array([self.number(value, f"{key}, entry {i}") for i, value in enumerate(values, 1)])

    def time(self, value: Any, key: str) -> float:
        """Return the time that a number, a formula of constants, a date or a duration stands for."""
        with naming(key):
            is_dated = self.calendar.is_date_or_duration(value)
        return float(self.times([value], key)[0]) if is_dated else self.number(value, key)

    def times(self, values: Any, key: str) -> Floats:
        """Return the times that a list of numbers, formulas of constants, dates or durations stands for."""
        if not is_list(values):
            return self.numbers(values, key)
        with naming(key):
            dated = {i: value for i, value in enumerate(values) if self.calendar.is_date_or_duration(value)}
            converted = self.calendar.times(list(dated.values())).tolist() if dated else []
        self.times_from_calendar += converted
        by_entry = dict(zip(dated, converted, strict=True))
        return self.numbers([by_entry.get(i, value) for i, value in enumerate(values)], key)

    @property
    def normal(self) -> dict[str, sp.Symbol]:
        """Return the symbols of the outward normal's components, by the names that formulas on a boundary use."""
        return dict(zip(("nx", "ny", "nz")[: self.dim], NORMAL, strict=False))

    def check_named(self) -> None:
        """Check every formula of the [formulas] table, even one that nothing uses."""
        for name in self._named_formulas:
            self._expression(name, self._with_local_names(self.normal | self.solved | {"u": U}, self._symbol))

    def _with_local_names(self, local: Mapping[str, sp.Symbol], lookup: Lookup) -> Lookup:
        """Return a lookup that also knows the `local` names, unless the problem declares them itself."""
        return lambda name: local[name] if name in local and name not in self._declared else lookup(name)

    def formula(self, values: Collection[Any], key: str, local: Mapping[str, sp.Symbol] | None = None) -> Formula:
        """Return the Formula with these components, which may use any declared name and the `local` ones.

        A plain number becomes a constant, so that changing it needs no compile.
        """
        with naming(key):
            lookup = self._with_local_names({**self.solved, **(local or {})}, self._symbol)
            components = [self._expression(value, lookup) for value in values]
        for index, component in enumerate(components):
            if component.is_number and component != 0:
                components[index] = sp.Symbol(f"{key}.{index}" if len(components) > 1 else key)
                self.constants[components[index]] = to_float(component)
        return Formula(key, tuple(components))

    def test(self, value: Any, key: str, on_sides: bool = False) -> sp.Expr:
        """Return the expression of a test of the coordinates, such as "x < 0.5", with the values of its constants."""
        axes = {axis.name: axis for axis in AXES[: self.dim]} | (self.normal if on_sides else {})
        with naming(key):
            return self._expression(value, self._with_local_names(axes, self._constant))

    def _expanded(self, name: str, lookup: Lookup) -> sp.Expr:
        """Return the expression that a name of [formulas] stands for, or look any other name up."""
        if name not in self._named_formulas:
            return lookup(name)
        if name in self._formulas_in_progress:
            raise InputError(f"the formulas go in a circle: {' -> '.join([*self._formulas_in_progress, name])}")
        if len(self._formulas_in_progress) > 20:
            raise InputError("the formulas use each other over 20 levels deep")
        self._formulas_in_progress.append(name)
        try:
            with naming(self._declared[name]):
                expanded = self._expression(self._named_formulas[name], lookup)
        finally:
            self._formulas_in_progress.pop()
        if next(islice(sp.preorder_traversal(expanded), MAX_FORMULA_LENGTH, None), None) is not None:
            raise InputError(f"{self._declared[name]} has over {MAX_FORMULA_LENGTH:,} parts once it is written out")
        return expanded

    def _expression(self, value: Any, plain: Lookup) -> sp.Expr:
        """Return the expression of a number, a text or a SymPy expression, with names of [formulas] written out."""
        lookup = partial(self._expanded, lookup=plain)
        if isinstance(value, sp.Basic) and not value.is_Matrix:
            return from_sympy(value, lookup)
        if is_number(value):
            if not abs(value) <= np.finfo(float).max:
                raise InputError(f"{shown(value)} is not a finite number")
            return number(float(value))
        if not isinstance(value, str):
            raise InputError(f"must be a number or a formula in quotes, not {shown(value)}")
        try:
            return parse(value, lookup, {*_BUILT_IN, *self._declared})
        except InputError as error:
            raise InputError(f"in {shown(value)}: {error}") from None

    def _symbol(self, name: str) -> sp.Expr:
        """Return the symbol of a built-in or declared name, and refuse any other name."""
        if name == "pi":
            return sp.pi
        if sp.Symbol(name) in AXES[self.dim :]:
            raise InputError(f"there is no {name} in {self.dim}D")
        if sp.Symbol(name) not in (*AXES, TIME, NUMBER) and name not in self._declared:
            hint = _MISPLACED_NAME_HINTS.get(name) or suggestion(name, [*self._declared, *_BUILT_IN])
            raise InputError(f"'{name}' is not declared in [constants], [members], [fields] or [series]. {hint}")
        return sp.Symbol(name)

    def _constant(self, name: str) -> sp.Expr:
        """Return the value of a constant, working it out on first use, and refuse a name that varies."""
        symbol = self._symbol(name)
        if name == "pi":
            return symbol
        if name not in self._constant_formulas:
            raise InputError(f"'{name}' varies, and only constants can be used here")
        if symbol not in self.constants:
            if name in self._constants_in_progress:
                raise InputError(f"the constants go in a circle: {' -> '.join([*self._constants_in_progress, name])}")
            if len(self._constants_in_progress) > 24:
                raise InputError("constants use later ones too many levels deep. Put each after those that it uses")
            self._constants_in_progress.append(name)
            self.constants[symbol] = self.number(self._constant_formulas[name], self._declared[name])
            self._constants_in_progress.pop()
        return number(self.constants[symbol])
