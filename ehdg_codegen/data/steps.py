"""The solves of a run, each with its time and its formula of the time scheme."""

from collections.abc import Sequence
from functools import cached_property, lru_cache
from math import comb, factorial
from typing import NamedTuple

import numpy as np

from ..arrays import Flags, Floats
from ..formulas.functions import TIME, evaluate
from ..problem.subproblem import Subproblem
from ..symbolic.schemes import Stage, backward_over
from .equation_data import EquationData
from .step_rule import POINTS, StepRule

_OVERSHOOT = 0.107  # of a switch's or a series' range
_STEEPEST_GROWTH = 2.4  # of the steps, beyond which BDF2 is not stable

_SPARE_STEPS = 20  # few steps need a margin, since their errors have no time to fade


def step_tolerance(tolerance: float, steps: int) -> float:
    """Return the share of a run's tolerance that each of its steps gets."""
    return tolerance / (steps + _SPARE_STEPS)


class Substep(NamedTuple):
    """One linear or nonlinear solve: a time step, or one stage of it."""

    step: int  # from 1; the solve for a steady start has 0
    stage: Stage
    time: float
    rate: float  # 1/Δt, or 0 in a steady solve
    place: int = 0  # among its step's solves
    ends_step: bool = True

    @property
    def mass_weight(self) -> float:
        """The factor of the capacity's mass in the matrix."""
        return self.stage.lead * self.rate


STEADY_START = Substep(0, Stage(1, (1,)), 0.0, 0.0)


class Steps:
    """The solves of each step of a run, with the formula that each takes.

    A formula of several steps starts again, with its first one, where it would overshoot a load or be unstable.
    """

    def __init__(self, problem: Subproblem, data: Sequence[EquationData]) -> None:
        self._time, self._formulas = problem.time, problem.time.scheme.formulas
        self._starts = np.arange(2)
        if len(self._formulas) > 1:
            self._starts = np.flatnonzero(np.any([_overshoots(problem, each) for each in data], axis=0))
        self._starts_steady = problem.starts_steady
        self.solve_count = self._time.steps * self._time.scheme.stages + self._starts_steady

    @cached_property
    def _leads(self) -> Floats:
        """The factor of the mass in each step's matrix, or in those of enough steps to show every change."""
        time, count = self._time, len(self._formulas)
        numbers = np.arange(1, time.steps + 1) if time.edges is not None else self._starts[1:, None] + np.arange(count)
        leads = [self.substeps(number)[0].mass_weight for number in np.unique(np.minimum(numbers, time.steps)).tolist()]
        return np.array([0.0] * self._starts_steady + leads)

    @cached_property
    def matrices(self) -> int:
        """The number of different matrices that the run has, if its coefficients are fixed."""
        return len(np.unique(self._leads))

    @property
    def factorisations(self) -> int:
        """The number of factorisations if only the latest is kept: one, and one more for each change of matrix."""
        return 1 + int(np.count_nonzero(np.diff(self._leads)))

    @cached_property
    def comes_back(self) -> bool:
        """Whether the run returns to a matrix that it used before, after using another."""
        return self.factorisations > self.matrices

    def substeps(self, number: int) -> list[Substep]:
        """Return the solves of the step of this number."""
        time, since_start = self._time, number - self._starts[np.searchsorted(self._starts, number, "right") - 1]
        used = int(min(since_start, len(self._formulas) - 1))
        stages, end, length = self._formulas[used], float(time.at(number)), float(time.length(number))
        if used and time.edges is not None:
            stages = (backward_over(time.length(number - np.arange(used + 1)).tolist()),)
        rate = 0.0 if time.steady else 1 / length
        return [
            Substep(number, stage, end - (1 - stage.at) * length, rate, place, place == len(stages) - 1)
            for place, stage in enumerate(stages)
        ]

    def guess(self, substep: Substep, states: int) -> tuple[float, ...]:
        """Return the weights that extrapolate the latest states to a first guess for a solve."""
        time, stages = self._time, self._formulas[-1]
        if states == 1 or (time.edges is None and len(stages) == 1):
            return tuple((-1) ** i * comb(states, i + 1) for i in range(states))
        lengths = time.length(np.maximum(substep.step - np.arange(states + 1), 1)) * np.ones(states + 1)
        ratios = tuple(np.round(lengths / lengths[0], 9).tolist())
        return _matching(stages, substep.place, states, ratios, min(substep.step, states + 1))


@lru_cache(1024)
def _matching(
    stages: tuple[Stage, ...], place: int, states: int, lengths: tuple[float, ...], step: int
) -> tuple[float, ...]:
    """Return the weights of least norm with which the latest states match the Taylor series of a stage.

    States before a much shorter step are left out.
    """
    series: list[Floats] = []
    for age in range(1, states + 1):
        back, index = divmod(place - age, len(stages))
        if series and -back < step and not 1 / _STEEPEST_GROWTH < lengths[-back] < 10:
            break
        start, length = (-sum(lengths[1:step]), 0) if -back >= step else (-sum(lengths[1 : 1 - back]), lengths[-back])
        own = np.array(stages[index].taylor) * length ** np.arange(len(stages[0].taylor))
        series.append(np.convolve(own, [start**k / factorial(k) for k in range(len(own))]))
    order = min(len(series), len(stages[0].taylor) - (len(stages) > 1))
    shares = np.linalg.lstsq(np.array(series)[:, :order].T, stages[place].taylor[:order], rcond=None)[0]
    return (*shares.tolist(), *[0.0] * (states - len(shares)))


def _overshoots(problem: Subproblem, data: EquationData) -> Flags:
    """Return for each step, from 0, whether the scheme must start again: after a jump in a shared load or in length."""
    time, timing = problem.time, data.timing
    found = np.arange(time.steps + 1) <= 1
    lengths = time.length(np.arange(1, time.steps + 1)) * np.ones(time.steps)
    found[2:] |= lengths[1:] > _STEEPEST_GROWTH * lengths[:-1]
    loads = [formula.components[0] for formula in (*data.source.formulas, *data.side_data.formulas, *data.point_rates)]
    for event in dict.fromkeys(timing.events(loads)):
        used = frozenset(event.free_symbols)
        if used <= timing.symbols | problem.constants.keys():
            rules = StepRule.covering(problem, 1, problem.constants, timing.rough_parts(event), used, POINTS)
            means = np.concatenate([rule.means(event, 1)[:, 0] for rule in rules])
            ends = time.at(np.arange(1, time.steps + 1)) - 1e-6 * lengths
            late = {timing.within[TIME]: ends} | {timing.within[n]: s.at(ends) for n, s in problem.series.items()}
            with np.errstate(all="ignore"):
                at_end = evaluate(event, problem.constants | late)
                miss = np.abs(np.convolve(means, time.scheme.last.shares_of_steps)[: time.steps] - at_end)
                found[1:] |= miss > _OVERSHOOT * np.ptp([means, at_end]) + 1e-12 * np.abs(at_end)
    return found
