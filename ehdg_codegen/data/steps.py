"""The solves of a run: which formula each step takes, and when."""

from typing import NamedTuple

import numpy as np

from ..arrays import Flags
from ..formulas.functions import TIME, evaluate
from ..problem.definition import Definition
from ..symbolic.schemes import Stage
from .problem_data import ProblemData
from .step_rule import POINTS, StepRule

_OVERSHOOT = 0.107  # of a switch's or a series' range


class Taken(NamedTuple):
    """One solve."""

    number: int  # of its step, from 1
    stage: Stage
    time: float
    rate: float  # 1/Δt, or 0 in a steady problem

    @property
    def lead(self) -> float:
        """What the capacity is multiplied by in the matrix."""
        return self.stage.lead * self.rate


class Steps:
    """A formula of several steps starts again, with its first one, where it would overshoot a load."""

    def __init__(self, problem: Definition, data: ProblemData) -> None:
        self._time, self._formulas = problem.time, problem.time.scheme.formulas
        self._starts = np.flatnonzero(_overshoots(problem, data)) if len(self._formulas) > 1 else np.arange(2)
        self.restarts = len(self._starts) > 2

    @property
    def matrices(self) -> int:
        """How many different ones the formulas have."""
        return len(self._formulas)

    @property
    def solve_count(self) -> int:
        """Of the whole run."""
        return self._time.steps

    def solves(self, number: int) -> list[Taken]:
        """Those of a step."""
        since_start = number - self._starts[np.searchsorted(self._starts, number, "right") - 1]
        stage = self._formulas[min(since_start, len(self._formulas) - 1)]
        return [Taken(number, stage, self._time.at(number), self._time.rate)]


def _overshoots(problem: Definition, data: ProblemData) -> Flags:
    """By step from 0, for the loads that all members share."""
    time, timing = problem.time, data.timing
    found = np.arange(time.steps + 1) <= 1
    loads = [formula.components[0] for formula in (*data.source.formulas, *data.side_data.formulas, *data.point_rates)]
    for event in dict.fromkeys(timing.events(loads)):
        used = frozenset(event.free_symbols)
        if used <= timing.symbols | problem.constants.keys():
            rules = StepRule.covering(problem, 1, problem.constants, timing.rough_parts(event), used, POINTS)
            means = np.concatenate([rule.means(event, 1)[:, 0] for rule in rules])
            ends = time.at(np.arange(1, time.steps + 1)) - 1e-6 * time.step
            late = {timing.within[TIME]: ends} | {timing.within[n]: s.at(ends) for n, s in problem.series.items()}
            with np.errstate(all="ignore"):
                at_end = evaluate(event, problem.constants | late)
                miss = np.abs(np.convolve(means, time.scheme.formulas[-1].shares_of_steps)[: time.steps] - at_end)
                found[1:] |= miss > _OVERSHOOT * np.ptp([means, at_end]) + 1e-12 * np.abs(at_end)
    return found
