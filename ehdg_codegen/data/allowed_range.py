"""The range that the maximum principle allows u.

A level bounds u from above if no initial, boundary or ambient value exceeds it, and if nothing would add to u there:
no source, reaction, flux or point source. That holds for data that depend on u too, and likewise from below.
"""

from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np
import sympy as sp

from ..arrays import Flags, Floats
from ..formulas.functions import AXES, INJECTED, NORMAL, call, evaluate
from ..problem.ensemble.members import Members
from ..problem.subproblem import Subproblem
from ..symbolic.enclosure import UNBOUNDED, Enclosure, Span
from .equation_data import EquationData

BELOW, ABOVE = -1, 1

_LEAST_REACTION = sp.Symbol("reaction.least")
_SHARES = np.linspace(0, 1, 17)[:, None]  # of an interval, where levels are tried
_BISECTIONS = 40


class _Gain(NamedTuple):
    """A term that adds to u, with the ranges of the coordinates and the normal where it acts."""

    rate: sp.Expr
    place: Mapping[sp.Symbol, Span]
    is_carried: bool = False  # by a flow through a total flux, which cannot make a steady state unstable


class AllowedRange:
    """The bounds that the data put on one unknown, for each member. A `side` is BELOW or ABOVE."""

    def __init__(self, problem: Subproblem, data: EquationData, members: Members, least_reaction: Floats) -> None:
        self.unknown, self._problem, self._members = problem.unknown, problem, members
        self._levels, self._gains = data.levels, [gain for gain in _gains(problem, data) if gain.rate != 0]
        self.given = dict(zip((BELOW, ABOVE), data.levels.bounds(data.levels.given, members), strict=True))
        self._known = problem.constants | members.by_symbol()
        self._known[_LEAST_REACTION] = np.where(least_reaction < 0, -UNBOUNDED, 0)
        self.others: dict[sp.Symbol, Span] = {}  # what is known of the other species

    def bound(self, side: int, start: Floats, found: Floats) -> Floats:
        """Return the first level on the way from `start` to `found` that u cannot pass, or else infinity."""
        with np.errstate(all="ignore"):
            tried = np.vstack(
                [start + _SHARES * (found - start), *(np.broadcast_to(r, found.shape) for r in self._roots)]
            )
            is_between = (side * tried >= side * start) & (side * tried <= side * found)
            level = side * np.where(is_between & self.holds(side, tried), side * tried, np.inf).min(axis=0)
            passed = start
            for _ in range(_BISECTIONS if (np.isfinite(level) & (level != start)).any() else 0):
                middle = (passed + level) / 2
                holds = self.holds(side, middle)
                level, passed = np.where(holds, middle, level), np.where(holds, passed, middle)
            if self._problem.time.steady or self._problem.starts_steady:  # another steady state may lie beyond
                beyond = level + _SHARES * (found - level)
                level = np.where(self.holds(side, beyond, with_carried=False).all(axis=0), level, side * np.inf)
        return level

    def holds(self, side: int, level: Floats, with_carried: bool = True) -> Flags:
        """Return whether no term pushes a u at this level further up (ABOVE) or down (BELOW), anywhere or ever."""
        holds = np.ones(level.shape, bool)
        for gain in self._gains:
            if with_carried or not gain.is_carried:
                ranges = {**self._ranges, **self.others, **gain.place}
                del ranges[self.unknown]
                span = Enclosure([self._known | {self.unknown: level}], ranges=ranges)(gain.rate)
                holds &= span.high <= 0 if side == ABOVE else span.low >= 0
        return holds

    @cached_property
    def _ranges(self) -> dict[sp.Symbol, Span]:
        used = sp.Tuple(*(gain.rate for gain in self._gains)).free_symbols
        return self._levels.ranges_of(used, self._members) | {INJECTED: Span(np.float64(0), np.float64(UNBOUNDED))}

    @cached_property
    def _roots(self) -> list[Floats]:
        """The zeros of the terms' linear parts. A level that holds may be a single point, as 0 is for −u²."""
        parts = {part for gain in self._gains for part in sp.preorder_traversal(gain.rate) if part.is_Add}
        roots = [np.zeros(1)]
        for part in parts:
            if self.unknown in part.free_symbols and part.free_symbols <= {self.unknown, *self._known}:
                slope = part.diff(self.unknown)
                if self.unknown not in slope.free_symbols:
                    roots.append(-evaluate(part, self._known | {self.unknown: 0.0}) / evaluate(slope, self._known))
        return roots


def share_signs(species: list[AllowedRange]) -> None:
    """Find which species never become negative, and record that in the `others` of each."""
    stays = {each.unknown: each.given[BELOW] >= 0 for each in species}
    for _ in range(len(species) + 1 if len(species) > 1 else 0):
        signs = {name: Span(np.where(holds, 0, -UNBOUNDED), np.float64(UNBOUNDED)) for name, holds in stays.items()}
        before = dict(stays)
        for each in species:
            each.others = signs
            stays[each.unknown] = stays[each.unknown] & each.holds(BELOW, np.zeros(len(each.given[BELOW])))
        if all(np.array_equal(before[name], stays[name]) for name in stays):
            return


def _gains(problem: Subproblem, data: EquationData) -> Iterator[_Gain]:
    """Yield each term that adds to u, but for a linear transfer, whose ambient value is among the given levels."""
    u, mesh = problem.unknown, problem.mesh
    for zone, material in enumerate(problem.materials):
        (linear,), (rest,) = material.reaction.components, material.in_u["reaction"].components
        if rest == 0 and linear != 0:  # the solver's own samples know its sign better than bounds do
            linear = call("max", linear, _LEAST_REACTION)
        rate = material.whole("source").components[0] - (linear + rest) * u
        yield _Gain(rate, _component_ranges(AXES, mesh.corners[problem.zones == zone]))
    for source in problem.point_sources:
        yield _Gain(sum(source.there(f).components[0] for f in (source.rate, source.in_u) if f), {})
    for part in data.side_zones:
        if part.condition and len(part.sides):
            fluxes = part.condition.in_u, part.condition.data if part.kind in ("flux", "total_flux") else None
            rate = -sp.Add(*(flux.components[0] for flux in fluxes if flux))
            velocity = part.beside.components if part.beside else ()
            carried = u * sp.Add(*(speed * normal for speed, normal in zip(velocity, NORMAL, strict=False)))
            place = _component_ranges(AXES, mesh.corners[part.sides // (problem.dim + 1)])
            yield _Gain(
                rate + carried, place | _component_ranges(NORMAL, mesh.unit_normals(part.sides).round(12)), carried != 0
            )


def _component_ranges(symbols: tuple[sp.Symbol, ...], vectors: Floats) -> dict[sp.Symbol, Span]:
    """Return the range of each component of some vectors, by its symbol."""
    columns = vectors.reshape(-1, vectors.shape[-1]).T
    return {symbol: Span(column.min(), column.max()) for symbol, column in zip(symbols, columns, strict=False)}
