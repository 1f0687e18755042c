"""A coefficient or a load as one formula for each zone, and the zones of the sides."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import repeat

import sympy as sp

from ..arrays import Ints
from ..formulas.functions import RING
from ..formulas.scope import Formula
from ..problem.equations.boundary import Condition
from ..problem.equations.materials import Material


@dataclass(frozen=True, eq=False)
class Datum:
    """A coefficient or a load, with a formula for each zone of the cells or for each zone of the sides."""

    name: str
    formulas: tuple[Formula, ...]
    on_sides: bool = False
    is_refined: bool = False  # integrated piece by piece where it is rough
    one_sided: bool = False  # where it jumps on a facet, each cell must read its own value

    @cached_property
    def symbols(self) -> frozenset[sp.Symbol]:
        return frozenset().union(*(formula.symbols for formula in self.formulas))

    @property
    def is_zero(self) -> bool:
        return all(formula.is_zero for formula in self.formulas)

    def uses(self, symbols: frozenset[sp.Symbol]) -> bool:
        """Return whether any zone's formula has one of these symbols."""
        return not self.symbols.isdisjoint(symbols)

    def mapped(self, name: str, function: Callable[..., list[sp.Expr]]) -> "Datum":
        """Return a new datum whose components are a function of this one's, zone by zone."""
        formulas = tuple(Formula(f.key, tuple(map(sp.sympify, function(*f.components)))) for f in self.formulas)
        return replace(self, name=name, formulas=formulas, is_refined=False)

    def weighed(self, factors: Iterable[sp.Expr] = repeat(RING)) -> "Datum":
        """Return the datum with each zone's formula times a factor, by default the ring's length 2πx."""
        pairs = zip(self.formulas, factors, strict=False)
        return replace(self, formulas=tuple(Formula(f.key, tuple(w * p for p in f.components)) for f, w in pairs))


@dataclass(frozen=True, eq=False)
class SideZone:
    """Sides with one condition and one material. An interface between materials has no condition."""

    sides: Ints
    condition: Condition | None
    material: Material

    @property
    def kind(self) -> str:
        return self.condition.kind if self.condition else "interface"

    @property
    def beside(self) -> Formula | None:
        """The velocity if the condition is a total flux, whose data must be read at the same time; or else None."""
        return self.material.velocity if self.kind == "total_flux" else None
