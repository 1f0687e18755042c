"""Loads that are amounts. With F a load's integral in time, a step takes the scheme's own difference quotient of F.

So the mass is exact in every scheme. The quotient is a sum of the load's means over the latest steps.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import sympy as sp

from ..arrays import Floats
from ..errors import warn
from ..problem.definition import Definition
from .step_rule import POINTS, StepRule
from .steps import Taken
from .timing import Timing

_POINTS_OF_SHAPES = 3
_STEPS_AT_ONCE = 1024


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
        step = taken.number
        shares = enumerate(taken.stage.shares_of_steps)
        return np.sum([share * self._mean(key, expression, step - back, back) for back, share in shares], axis=0)

    def times(self, key: str, shapes: sp.Expr, taken: Taken) -> list[tuple[float, float]]:
        """Times and weights that give the quotient of what moves through the mesh, for all members at once."""
        step = taken.number
        found: list[tuple[float, float]] = []
        for back, share in enumerate(taken.stage.shares_of_steps):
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
        rule = StepRule.starting_at(self._problem, steps, self._known, rough, used, POINTS)
        if not rule.is_complete:
            warn(
                f"{key} switches too often within a step for its amount to be exact. Take more steps, or give its mean"
            )
        return rule
