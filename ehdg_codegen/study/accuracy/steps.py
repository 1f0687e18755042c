"""The choice of time steps for an accuracy, and the estimate of the error that some steps leave."""

from dataclasses import replace

import numpy as np

from ...arrays import Floats
from ...errors import SolveError, quietly
from ...problem.definition import Definition
from ...problem.timeline.time import Time
from ...solver.plan import separate_plan
from .grid import Grids
from .trials import TrialMembers

HISTORY_STEPS = 40  # the fewest of a run that records its history

_CHEAP, _LONGEST_TRIAL = 0.5, 100  # seconds, by the model of the work
_MOST_STEPS = 200_000
_SHORTER = 12  # are the first steps, each time that Newton's method has failed
_SAFETY, _OF_OTHERS, _OF_OTHER_FIELDS = 1.1, 1.25, 1.6


def steps_error(trials: TrialMembers, time: Time) -> Floats:
    """Return the worst member's error from some steps as (2, outputs): as reported, and of u less the offset."""
    problem, own = trials.discrete.problem, trials.measured(time).both
    if time.steady:
        return np.zeros(own.shape[:2])
    change = np.abs(own - trials.measured(time.halved).both).max(axis=-1)
    order = min(time.scheme.order, 2 if problem.over_time else 3)
    if time.scheme.stages > 1 and problem.needs_newton:  # its stiff parts may be of the first order
        order = 1
    has_fields = any(field.per_member for field in problem.fields.values())
    are_all = len(problem.members) <= len(trials.positions)
    return (_SAFETY if are_all else _OF_OTHER_FIELDS if has_fields else _OF_OTHERS) * change / (1 - 2.0**-order)


class StepChooser:
    """Chooses the steps of a problem that leaves them open."""

    def __init__(self, problem: Definition, has_history: bool) -> None:
        self._problem, self._has_history = problem, has_history
        self._grids: Grids | None = None

    def first(self, trials: TrialMembers) -> Time:
        """Return steps that can be solved, and that see all the data and every event."""
        for least_steps in (1, _SHORTER) if self._problem.needs_newton else ():  # a long step may have no solution
            try:
                return self._solved_first(trials, least_steps)
            except SolveError:
                continue
        return self._solved_first(trials, _SHORTER**2 if self._problem.needs_newton else 0)

    def _solved_first(self, trials: TrialMembers, least_steps: int) -> Time:
        problem, some = self._problem, self._problem.members.take(trials.positions)
        discrete = trials.in_steps(replace(problem.time, steps=16))
        with quietly():
            bounds = separate_plan(discrete, some, trials.pool).bounds
        growth = max(np.max(-2 * each.least_reaction / each.least_capacity) for each in bounds)
        rate = max(growth, max(least_steps, HISTORY_STEPS * self._has_history) / problem.time.end, 1e-300)
        self._grids = Grids(discrete, some, 1 / rate)
        steps_error(trials, time := self._grids.first())
        return time

    def fit(self, trials: TrialMembers, time: Time, allowed: Floats) -> Time:
        """Return cheap steps that keep each relative error within `allowed`, or else the best affordable ones."""
        assert self._grids
        members, fitting = len(self._problem.members), None
        for attempt in range(12):
            try:
                excess = float(np.max(steps_error(trials, time)[1] / trials.sizes(time) / allowed))
            except SolveError:
                if not fitting:
                    raise
                break
            if excess <= 1:
                fitting = time
                if excess > 0.65 or trials.seconds(time, members) < _CHEAP:
                    break
            elif fitting:
                break
            errors = _step_errors(trials, time) if self._grids.follows_error and attempt < 6 else None
            better = self._grids.improved(time, errors, max((1.1 if fitting else 1.3) * excess, 1e-4))
            if fitting and better.steps >= fitting.steps:
                break
            trial = 2 * trials.seconds(time, len(trials.positions)) * better.steps / time.steps
            if better.steps > _MOST_STEPS or trial > max(_LONGEST_TRIAL, trials.seconds(time, members)):
                break
            time = better
        return fitting or time


def _step_errors(trials: TrialMembers, time: Time) -> Floats:
    """Return the scheme's estimate of each step's error over the size of u from then on, for the worst member."""
    with np.errstate(all="ignore"):
        each = [(own.errors[1:], own.norms[1:]) for own in trials.step_errors(time)]
        errors, norms = np.concatenate(each, axis=-1)
        return np.nan_to_num(errors / np.maximum(norms, norms[-1]).clip(1e-6 * norms.max(axis=0))).max(axis=1)
