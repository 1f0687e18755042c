"""Loads that are amounts. With F a load's integral in time, a step takes the scheme's own difference quotient of F.

So the mass is exact in every scheme. The quotient is a sum of the load's means over the latest steps.
"""

from collections.abc import Mapping
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from ...arrays import Flags, Floats
from ...data.problem_data import ProblemData
from ...data.timing import Timing
from ...errors import warn
from ...formulas.functions import TIME, evaluate
from ...problem.definition import Definition
from .quadrature import StepRule

# (lead u − Σ past[i] uⁿ⁻¹⁻ⁱ) / Δt
Difference = tuple[float, tuple[float, ...]]
EULER: Difference = (1.0, (1.0,))
BDF2: Difference = (1.5, (2.0, -0.5))

_POINTS = 8
_POINTS_OF_SHAPES = 3
_STEPS_AT_ONCE = 1024
_OVERSHOOT = 0.107  # of a switch's or a series' range


class Taken(NamedTuple):
    """A step, and its formula."""

    number: int
    formula: Difference


def shares_of_steps(formula: Difference) -> list[float]:
    """Of the means over this step and those before."""
    return list(accumulate(formula[1][:-1], lambda share, past: share - past, initial=formula[0]))


class Amounts:
    """The means of formulas over each step, for the members of a batch."""

    def __init__(
        self,
        problem: Definition,
        timing: Timing,
        known: Mapping[sp.Symbol, Any],
        width: int,
    ) -> None:
        self._problem, self._timing, self._known, self._width = problem, timing, known, width
        self._means: dict[tuple[sp.Expr, int], tuple[range, Floats]] = {}

    def quotient(self, key: str, expression: sp.Expr, taken: Taken) -> Floats:
        """An entry for each member."""
        step, formula = taken
        shares = enumerate(shares_of_steps(formula))
        return np.sum([share * self._mean(key, expression, step - back, back) for back, share in shares], axis=0)

    def times(self, key: str, shapes: sp.Expr, taken: Taken) -> list[tuple[float, float]]:
        """Times and weights that give the quotient of what moves through the mesh, for all members at once."""
        step, formula = taken
        found: list[tuple[float, float]] = []
        for back, share in enumerate(shares_of_steps(formula)):
            times, weights = self._rule(key, shapes, range(step - back, step - back + 1)).for_all_columns(
                _POINTS_OF_SHAPES
            )
            found += zip(times.tolist(), (share * weights).tolist(), strict=True)
        return found

    def _mean(self, key: str, expression: sp.Expr, step: int, ahead: int) -> Floats:
        steps, means = self._means.get((expression, ahead), (range(0), np.zeros(0)))
        if step not in steps:
            rule = self._rule(key, expression, range(step, self._problem.time.steps + 1 - ahead)[:_STEPS_AT_ONCE])
            steps, means = self._means[expression, ahead] = rule.steps, rule.means(expression, self._width, ahead)
        return means[step - steps.start]

    def _rule(self, key: str, expression: sp.Expr, steps: range) -> StepRule:
        rough, used = self._timing.rough_parts(expression), frozenset(expression.free_symbols)
        rule = StepRule.starting_at(self._problem, steps, self._known, rough, used, _POINTS)
        if not rule.is_complete:
            warn(
                f"{key} switches too often within a step for its amount to be exact. Take more steps, or give its mean"
            )
        return rule


def restarts(problem: Definition, data: ProblemData) -> Flags:
    """By step from 0: where BDF2 would overshoot a load that all members share, so that Euler's formula is taken."""
    time, timing = problem.time, data.timing
    found = np.arange(time.steps + 1) <= 1
    loads = [formula.components[0] for formula in (*data.source.formulas, *data.side_data.formulas, *data.point_rates)]
    for event in dict.fromkeys(timing.events(loads)):
        used = frozenset(event.free_symbols)
        if used <= timing.symbols | problem.constants.keys():
            rules = StepRule.covering(problem, 1, problem.constants, timing.rough_parts(event), used, _POINTS)
            means = np.concatenate([rule.means(event, 1)[:, 0] for rule in rules])
            ends = time.at(np.arange(1, time.steps + 1)) - 1e-6 * time.step
            late = {timing.within[TIME]: ends} | {timing.within[n]: s.at(ends) for n, s in problem.series.items()}
            with np.errstate(all="ignore"):
                at_end = evaluate(event, problem.constants | late)
                miss = np.abs(np.convolve(means, shares_of_steps(BDF2))[: time.steps] - at_end)
                found[1:] |= miss > _OVERSHOOT * np.ptp([means, at_end]) + 1e-12 * np.abs(at_end)
    return found
