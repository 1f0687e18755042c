"""Warnings about data that changes faster than the steps can follow."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from ...arrays import Floats, Ints
from ...data.stages import NODE_MEANS, NODES
from ...data.step_rule import StepRule
from ...errors import warn
from ...formulas.functions import AXES, NORMAL, RING, TIME, evaluate
from ...formulas.scope import Formula
from ...problem.ensemble.members import Members
from ...symbolic.enclosure import Enclosure
from ..operator.equation import DiscreteEquation

_MISSED_SHAPE, _MISSED_AMOUNT = 0.15, 0.02
_PLACES, _CANDIDATES = 8, 4000
_MOST_MEANS = 1e6


class _Sampled(NamedTuple):
    """A formula that is read at the ends of steps, the level that it is measured from, and where it holds."""

    formula: Formula
    level: sp.Expr
    cells: Ints
    places: Floats
    normals: Floats = np.zeros((0, 0))


def check_steps(equation: DiscreteEquation, members: Members) -> None:
    """Warn of data whose values at the steps' ends miss their true means, for some members at some places."""
    if equation.problem.has_exact or equation.time.steady:  # manufactured data has its errors reported
        return
    for sampled in _sampled(equation):
        some = _representatives(members, sampled.formula)
        shares = _missed_shares(equation, sampled, some)
        if shares.max() > 0:
            warn(
                f"{sampled.formula.key} changes faster than the steps resolve: they miss about "
                f"{min(shares.max(), 1):.0%} of it for member {some.index[np.argmax(shares)] + 1}. Take more steps"
            )


def _sampled(equation: DiscreteEquation) -> Iterator[_Sampled]:
    """Yield each formula that changes with time and is read only at the ends of steps."""
    problem, data, zero = equation.problem, equation.data, sp.S.Zero

    typical = {symbol: sp.Float(1.37 + n / 7) for n, symbol in enumerate(sorted({RING, *data.solved}, key=str))}

    def timed(formulas: list[Formula | None]) -> list[Formula]:
        found = (formula for formula in formulas if formula and formula.symbols & data.dependence.time)
        return [Formula(f.key, tuple(part.xreplace(typical) for part in f.components)) for f in found]

    def rest(load: Formula, beside: Formula | None = None) -> Formula:
        return Formula(load.key, (data.timing.parts(load, beside)[1],))

    for zone, m in enumerate(problem.materials):
        for formula in timed(
            [m.diffusion, m.velocity, m.reaction, m.capacity, rest(m.source, m.reaction), *m.in_u.values()]
        ):
            cells = _thinned(np.flatnonzero(problem.zones == zone), _CANDIDATES)
            if len(cells):
                yield _Sampled(formula, zero, cells, problem.mesh.midpoints[cells])
    for part in data.side_zones:
        if part.condition and (given := part.condition.data):
            level = part.material.initial.components[0] if part.kind in ("value", "transfer") else zero
            for formula in timed(
                [
                    given if part.kind == "value" else rest(given, part.beside),
                    part.condition.transfer,
                    part.condition.in_u,
                ]
            ):
                sides = _thinned(part.sides, _CANDIDATES)
                where = (
                    sides // (equation.dim + 1),
                    problem.mesh.side_midpoints(sides),
                    problem.mesh.unit_normals(sides),
                )
                yield _Sampled(formula, level.xreplace(typical) if formula.key == given.key else zero, *where)
    for source in problem.point_sources:
        for formula in timed([rest(source.rate_there), source.in_u and source.there(source.in_u)]):
            yield _Sampled(formula, zero, np.zeros(1, int), problem.mesh.midpoints[:1])


def _thinned(items: Ints, most: int) -> Ints:
    return items[np.linspace(0, len(items) - 1, min(most, len(items))).astype(int)]


def _representatives(members: Members, formula: Formula) -> Members:
    """Return some evenly picked members, and those with the extremes of each parameter that a formula uses."""
    rows = [values for symbol, values in members.by_symbol().items() if symbol in formula.symbols]
    extremes = [pick(values) for values in rows for pick in (np.argmin, np.argmax)]
    return members.take(np.unique([*_thinned(np.arange(len(members)), 8 if rows else 1), *extremes]))


def _columns(equation: DiscreteEquation, sampled: _Sampled, members: Members, count: int) -> dict[sp.Symbol, Any]:
    """Return the values of the symbols, member by member, at `count` places where the formula changes much."""
    problem, expressions = equation.problem, sp.Tuple(*sampled.formula.components, sampled.level)
    known = {symbol: values[:, None] for symbol, values in members.by_symbol().items()}
    known |= dict(zip(AXES, sampled.places.T, strict=False)) | dict(zip(NORMAL, sampled.normals.T, strict=False))
    for name in expressions.free_symbols & problem.fields.keys():
        field, corners = problem.fields[name], problem.mesh.cells[sampled.cells]
        rows = field.rows(members.index)
        known[name] = rows[..., corners].mean(axis=-1) if field.on_points else rows[..., sampled.cells]
    in_time = {symbol: span for symbol, span in equation.data.levels.ranges.items() if symbol not in (*AXES, *NORMAL)}
    spans = map(Enclosure([problem.constants | known], ranges=in_time), sampled.formula.components)
    shape = len(members), len(sampled.cells)
    with np.errstate(all="ignore"):
        reach = np.broadcast_to(np.nan_to_num(sum(span.high - span.low for span in spans)), shape)
    chosen = [np.resize(_thinned(np.flatnonzero(row >= 0.1 * row.max()), count), count) for row in np.abs(reach)]
    picked = {s: np.take_along_axis(np.broadcast_to(v, shape), np.array(chosen), 1).ravel() for s, v in known.items()}
    return problem.constants | picked


def _missed_shares(equation: DiscreteEquation, sampled: _Sampled, members: Members) -> Floats:
    """Return the share of a formula that the steps miss for each member, or 0 if the scheme's order explains it."""
    problem, timing, time = equation.problem, equation.data.timing, equation.time
    count = _PLACES if sampled.formula.symbols & equation.data.dependence.place else 1
    count = int(np.clip(_MOST_MEANS / time.steps / len(members), 1, count))
    known, columns = _columns(equation, sampled, members, count), count * len(members)

    def at(expression: sp.Expr, times: Floats) -> Floats:
        timed = {TIME: times[:, None]} | {name: series.at(times[:, None]) for name, series in problem.series.items()}
        return np.broadcast_to(evaluate(expression, known | timed), (len(times), columns))

    size, shape, by_end, by_trapezoid = np.zeros((4, len(sampled.formula.components), columns))
    with np.errstate(all="ignore"):
        level = np.nan_to_num(at(sampled.level, np.zeros(1)))
        for i, read in enumerate(timing.sampled(sampled.formula).components):
            true = sampled.formula.components[i].xreplace(timing.within)
            rough, used = timing.rough_parts(true, at_one_place=True), frozenset(true.free_symbols)
            for rule in StepRule.covering(problem, columns, known, rough, used, 4):
                means = rule.means(true, columns)
                ends = at(read, time.at(np.arange(rule.steps[0] - 1, rule.steps.stop)))
                seen = [ends[1:], (ends[1:] + ends[:-1]) / 2]
                if time.scheme.stages > 1:
                    numbers = np.array(rule.steps)
                    at_nodes = [at(read, time.at(numbers) - (1 - node) * time.length(numbers)) for node in NODES]
                    seen = [np.tensordot(NODE_MEANS, at_nodes, 1)] * 2
                errors = np.nan_to_num(means - np.array(seen), posinf=0, neginf=0)
                size[i] += np.nan_to_num(np.maximum(np.abs(means - level), 1e-9 * np.abs(means))).sum(axis=0)
                shape[i] += np.abs(errors).min(axis=0).sum(axis=0)
                by_end[i] += errors[0].sum(axis=0)
                by_trapezoid[i] += errors[1].sum(axis=0)
        size, shape, by_end, by_trapezoid = (
            np.abs(part).sum(axis=0).reshape(-1, count).sum(axis=1) for part in (size, shape, by_end, by_trapezoid)
        )
        is_missed = (shape > _MISSED_SHAPE * size) | (np.minimum(by_end, by_trapezoid) > _MISSED_AMOUNT * size)
        return np.where(is_missed, np.maximum(shape, by_end) / size, 0)
