"""The loads that are integrated over each step, so that their amounts are exact in every scheme.

With F a load's integral in time, a step takes the scheme's own difference quotient of F.
The quotient is a sum of the load's means over the latest steps.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import sympy as sp

from ..arrays import Floats
from ..errors import warn
from ..problem.subproblem import Subproblem
from ..symbolic.schemes import Stage
from .stages import amount_kernel
from .step_rule import POINTS, StepRule
from .steps import Substep
from .timing import Timing

_POINTS_OF_SHAPES = 3
_STEPS_AT_ONCE = 1024


class Amounts:
    """The means of formulas over each step, for the members of a batch."""

    def __init__(
        self,
        problem: Subproblem,
        timing: Timing,
        known: Mapping[sp.Symbol, Any],
        width: int,
    ) -> None:
        self._problem, self._timing, self._known, self._width = problem, timing, known, width
        self._means: dict[tuple[sp.Expr, int, Stage | None], tuple[range, Floats]] = {}
        self._has_stages = problem.time.scheme.stages > 1

    def quotient(self, key: str, expression: sp.Expr, substep: Substep) -> Floats:
        """Return each member's load in one solve: the scheme's difference quotient of its integral in time."""
        step = substep.step
        if self._has_stages:
            return self._mean(key, expression, step, 0, substep.stage)
        return np.sum(
            [share * self._mean(key, expression, step - back, back) for back, share in self._shares(substep)], 0
        )

    def times(self, key: str, shapes: sp.Expr, substep: Substep) -> list[tuple[float, float]]:
        """Return the (time, weight) pairs at which to sample a load whose shape changes in time, for all members."""
        step, time = substep.step, self._problem.time
        found: list[tuple[float, float]] = []
        for back, share in [(0, 1.0)] if self._has_stages else self._shares(substep):
            rule = self._rule(key, shapes, range(step - back, step - back + 1))
            times, weights = rule.for_all_columns(_POINTS_OF_SHAPES + self._has_stages)
            if self._has_stages:
                weights = weights * amount_kernel(substep.stage)((times - time.at(step - 1)) * substep.rate)
            found += zip(times.tolist(), (share * weights).tolist(), strict=True)
        return found

    def _shares(self, substep: Substep) -> list[tuple[int, float]]:
        """Return (steps back, share) for each step whose mean enters the scheme's difference quotient."""
        length, step = self._problem.time.length, substep.step
        return [(n, share * (length(step - n) / length(step))) for n, share in enumerate(substep.stage.shares_of_steps)]

    def _mean(self, key: str, expression: sp.Expr, step: int, ahead: int, stage: Stage | None = None) -> Floats:
        steps, means = self._means.get((expression, ahead, stage), (range(0), np.zeros(0)))
        if step not in steps:
            rule = self._rule(key, expression, range(step, self._problem.time.steps + 1 - ahead)[:_STEPS_AT_ONCE])
            for each in self._problem.time.scheme.formulas[-1] if stage else [None]:
                means = rule.means(expression, self._width, ahead, each and amount_kernel(each))
                self._means[expression, ahead, each] = rule.steps, means
            steps, means = self._means[expression, ahead, stage]
        return means[step - steps.start]

    def _rule(self, key: str, expression: sp.Expr, steps: range) -> StepRule:
        rough, used = self._timing.rough_parts(expression), frozenset(expression.free_symbols)
        rule = StepRule.starting_at(self._problem, steps, self._known, rough, used, POINTS)
        if not rule.is_complete:
            warn(
                f"{key} switches too often within a step for its amount to be exact. Take more steps, or give its mean"
            )
        return rule
