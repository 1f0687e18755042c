"""Quadrature over time steps, which are cut at series' rows, at jumps and kinks, and wherever a formula is steep."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from ..arrays import Flags, Floats, Ints
from ..formulas.functions import TIME, evaluate
from ..problem.setting import Setting
from ..symbolic.enclosure import JUMP, Enclosure
from .timing import during

POINTS = 8  # of the rule on a piece, for an amount

Kernel = Callable[[Floats], Floats]

_MOST_AT_ONCE = 2**18  # pieces
_MOST_IN_A_STEP = 2**13
_NEAR = 1e-13  # relative: times this near are one


class _Pieces(NamedTuple):
    start: Floats
    end: Floats
    step: Ints
    column: Ints

    def take(self, chosen: Flags | Ints) -> "_Pieces":
        return _Pieces(self.start[chosen], self.end[chosen], self.step[chosen], self.column[chosen])

    def halved(self) -> "_Pieces":
        middle = (self.start + self.end) / 2
        return _joined([self._replace(end=middle), self._replace(start=middle)])


def _joined(parts: list[_Pieces]) -> _Pieces:
    return _Pieces(*map(np.concatenate, zip(*parts, strict=True)))


class _TooMany(Exception):
    """The signal that a rule has too many pieces, so that fewer steps must be taken at once."""


class StepRule:
    """The times and the weights that give a formula's mean over each of some steps.

    `known` holds numbers, and arrays with an entry for each column, such as a member. `rough` are the parts of formulas
    that may need cuts. A column's rule does not depend on the other columns.
    """

    def __init__(
        self, problem: Setting, steps: range, known: Mapping[sp.Symbol, Any], rough: Sequence[sp.Expr],
        used: frozenset[sp.Symbol], points: int,
    ) -> None:  # fmt: skip
        self.steps, self._time, self._rough = steps, problem.time, rough
        self._series = {name: s for name, s in problem.series.items() if name in used or during(name) in used}
        self._known = {symbol: value for symbol, value in known.items() if symbol in used}
        self._columns = max([1, *(np.size(known.get(s, 0)) for part in rough for s in part.free_symbols)])
        self.is_complete = True
        pieces = self._whole_pieces()
        if rough:
            pieces = self._cut_at_jumps(pieces)
        self.breaks = np.unique(pieces.start)  # the starts of the steps, the rows of the series, and the jumps
        if rough:
            pieces = self._flattened(pieces)
        self.cuts = np.unique(pieces.start)
        self._pieces = pieces = pieces.take(np.lexsort((pieces.start, pieces.column, pieces.step)))
        nodes, weights = np.polynomial.legendre.leggauss(points)
        length = (pieces.end - pieces.start)[:, None]
        self.times, self.weights = pieces.start[:, None] + length * (1 + nodes) / 2, length * weights
        key = (pieces.step - steps.start) * self._columns + pieces.column
        self._firsts = np.flatnonzero(np.diff(key, prepend=-1))
        self.weights /= np.add.reduceat(self.weights.sum(axis=1), self._firsts)[key, None]

    @classmethod
    def starting_at(cls, problem: Setting, steps: range, *arguments: Any) -> "StepRule":
        """Return the rule for as many of the first steps as fit in memory."""
        while True:
            try:
                return cls(problem, steps, *arguments)
            except _TooMany:
                steps = steps[: -(-len(steps) // 8)]

    @classmethod
    def covering(cls, problem: Setting, columns: int, *arguments: Any) -> Iterator["StepRule"]:
        """Yield rules that together cover the whole run."""
        steps, count = range(1, problem.time.steps + 1), max(1, _MOST_AT_ONCE // 4 // columns)
        while steps:
            rule = cls.starting_at(problem, steps[:count], *arguments)
            yield rule
            steps = steps[len(rule.steps) :]

    def means(self, expression: sp.Expr, columns: int, ahead: int = 0, kernel: Kernel | None = None) -> Floats:
        """Return an expression's mean over each step, as (steps, columns).

        What is not read during a step is read at the end of the step `ahead` of it. With a kernel, which weighs by the
        share of the step that has passed, all is read during the step.
        """
        pieces, means, weights = self._pieces, np.empty((len(self.steps), columns)), self.weights
        ends = self._time.at(pieces.step + ahead)[:, None]
        timed = self._timed(self.times, self.times, self.times if kernel else ends)
        if kernel:
            weights = weights * kernel(1 - (ends - self.times) / (ends - self._time.at(pieces.step - 1)[:, None]))
        if self._columns > 1:
            values = evaluate(expression, self._of_columns(pieces.column[:, None]) | timed)
            return np.add.reduceat((values * weights).sum(axis=1), self._firsts).reshape(-1, columns)
        for some in np.array_split(np.arange(columns), min(columns, 1 + columns * self.times.size // 2**21)):
            values = evaluate(expression, self._of_columns(some[:, None, None]) | timed)
            means[:, some] = np.add.reduceat(np.atleast_2d((values * weights).sum(axis=-1)), self._firsts, 1).T
        return means

    def for_all_columns(self, points: int) -> tuple[Floats, Floats]:
        """Return the times and weights of one rule over a single step, cut wherever any column's rule is."""
        edges = np.unique([self._pieces.start, self._pieces.end])
        nodes, weights = np.polynomial.legendre.leggauss(points)
        length = np.diff(edges)[:, None]
        return (edges[:-1, None] + length * (1 + nodes) / 2).ravel(), (length * weights / 2 / length.sum()).ravel()

    def _of_columns(self, columns: Ints) -> dict[sp.Symbol, Any]:
        return {symbol: value[columns] if np.ndim(value) else value for symbol, value in self._known.items()}

    def _timed(self, time: Floats, side: Floats, end: Floats) -> dict[sp.Symbol, Any]:
        """Return the values of the symbols of time. A series that jumps at `time` is read towards `side`."""
        values = {TIME: end, during(TIME): time}
        for name, series in self._series.items():
            within = series.at(time) if side is time else np.where(side > time, series.after(time), series.at(time))
            values |= {name: series.at(end), during(name): within}
        return values

    def _whole_pieces(self) -> _Pieces:
        ends = self._time.at(np.arange(self.steps.start - 1, self.steps.stop))
        rows = [s.times[slice(*np.searchsorted(s.times, ends[[0, -1]]))] for s in self._series.values()]
        edges = np.unique(np.concatenate([ends, *rows]))
        count = len(edges) - 1
        self._limit(count * self._columns)
        step = self.steps.start - 1 + np.searchsorted(ends, edges[1:])
        tiled = (np.tile(part, self._columns) for part in (edges[:-1], edges[1:], step))
        return _Pieces(*tiled, column=np.repeat(np.arange(self._columns), count))  # type: ignore[misc]

    def _limit(self, pieces: int) -> None:
        if pieces > _MOST_AT_ONCE and len(self.steps) > 1:
            raise _TooMany

    def _roughness(self, pieces: _Pieces, margin: Floats | float = 0) -> Floats:
        start, end, step_end = pieces.start + margin, pieces.end - margin, self._time.at(pieces.step)
        known = self._of_columns(pieces.column)
        corners = [known | self._timed(start, end, step_end), known | self._timed(end, end, step_end)]
        enclose = Enclosure(corners, linear=[during(name) for name in (TIME, *self._series)])
        return np.max([np.broadcast_to(enclose(part).roughness, len(start)) for part in self._rough], axis=0)

    def _crowded(self, pieces: _Pieces) -> Flags:
        self._limit(len(pieces.start))
        key = (pieces.step - self.steps.start) * self._columns + pieces.column
        is_crowded = np.bincount(key)[key] > _MOST_IN_A_STEP
        self.is_complete &= not is_crowded.any()
        return is_crowded

    def _cut_at_jumps(self, whole: _Pieces) -> _Pieces:
        """Return the pieces cut at each jump, which is found by bisection."""
        open_, origin = whole, np.arange(len(whole.start))
        cuts, origins = [whole.start], [origin]
        while len(origin):
            has_jump = self._roughness(open_) > 0.75 * JUMP
            open_, origin = open_.take(has_jump), origin[has_jump]
            is_found = open_.end - open_.start < 1e-15 * np.maximum(open_.end, 1e-3 * self._time.shortest)
            is_found |= self._crowded(open_)
            cut, margin = open_.end[is_found], _NEAR * whole.end[origin[is_found]]
            is_inside = (cut - margin > whole.start[origin[is_found]]) & (cut + margin < whole.end[origin[is_found]])
            cuts.append(cut[is_inside])
            origins.append(origin[is_found][is_inside])
            open_, origin = open_.take(~is_found).halved(), np.tile(origin[~is_found], 2)
        start, origin = np.concatenate(cuts), np.concatenate(origins)
        order = np.lexsort((start, origin))
        start, pieces = start[order], whole.take(origin[order])
        is_last = np.diff(origin[order], append=-1) != 0
        return pieces._replace(start=start, end=np.where(is_last, pieces.end, np.roll(start, -1)))

    def _flattened(self, open_: _Pieces) -> _Pieces:
        """Return the pieces halved until none is steep."""
        done = []
        while len(open_.start):
            margin = 2 * _NEAR * np.maximum(open_.end, self._time.shortest)
            is_steep = (self._roughness(open_, margin) > 1) & (open_.end - open_.start > 100 * margin)
            is_steep[is_steep] = ~self._crowded(open_.take(is_steep))
            done.append(open_.take(~is_steep))
            open_ = open_.take(is_steep).halved()
        return _joined(done)
