"""The choice of time steps for an accuracy, and the estimate of the error that some steps leave.

The outputs of a solve in halved steps say how large the error is, and each step's own estimate says where it is made.
A new length is the old one over the order's root of the excess, with a safety factor and within limits (Hairer, Nørsett
and Wanner's rule, as in SciPy's `solve_ivp`). All steps are renewed at once, since the members share them.
"""

from dataclasses import replace

import numpy as np

from ...arrays import Floats
from ...errors import SolveError, quietly
from ...problem.definition import Definition
from ...problem.requests.quantities import TIMES_OF_EXTREMES
from ...problem.timeline.time import Time
from ...solver.plan import separate_plan
from .courses import is_searched, searches
from .grid import Grids
from .resolution import Resolved, resolved, roughness
from .trials import CHEAP, TrialMembers

HISTORY_STEPS = 40  # the fewest of a run that records its history

_AIM = 0.8  # the share of the allowed error that new steps aim for
_LEAST_FACTOR, _GREATEST_FACTOR = 1 / 8, 4  # of a step's length, in one round
_MOST_ROUNDS = 12
_LOOSE = 0.65  # below this share of the allowed error, longer steps are tried
_STALLED = 16  # an error that this many times the steps have not halved is given up
_MOST_STEPS = 200_000
_LONGEST_TRIAL = 100  # seconds, by the model of the work
_FADED = 1e-6  # of u's greatest norm: what is smaller is not followed
_SHORTER = 12  # are the first steps, each time that Newton's method has failed

# Halving is taken to leave a greater share of a large error. The slope covers a pulse that Euler's steps smear.
_SLOWING, _SLOWEST = 1.3, 0.8


def steps_error(trials: TrialMembers, time: Time) -> Floats:
    """Return the worst member's error due to the time steps, as (2, outputs): as reported, and less the offset."""
    if time.steady:
        return np.zeros(trials.measured(time).both.shape[:2])
    return _error_by(trials, time, resolved(trials, time.halved))


def _error_by(trials: TrialMembers, time: Time, reference: Resolved) -> Floats:
    """Return the error of some steps by Richardson's rule, from a solve in steps that are at most half as long."""
    finer, loss = reference
    found, problem = searches(trials, time, finer), trials.discrete.problem
    doubts = [found[name].doubt if name in found else 0 for name in [*problem.outputs, *problem.flows]]
    change = np.abs(trials.measured(time).both - trials.measured(finer).both).max(axis=-1)
    with np.errstate(all="ignore"):
        ratio = np.fmin(_usual_ratio(trials, time) + _SLOWING * change[1] / trials.sizes(finer), _SLOWEST)
    unseen = loss * np.nan_to_num(trials.sizes(finer), posinf=0)
    return trials.safety * np.maximum(change / (1 - ratio) + unseen, doubts)


def _usual_ratio(trials: TrialMembers, time: Time) -> float:
    """Return the share of an error that halving the steps is taken to leave."""
    problem = trials.discrete.problem
    if problem.needs_newton and time.scheme.order > 1:  # a front, or a stiff part, is of the first order
        return 0.5
    return 0.5 ** min(time.scheme.order, 2 if problem.over_time else 3)


def _seconds(trials: TrialMembers, time: Time, steps: int) -> tuple[float, float]:
    """Return the modelled seconds of a trial in a number of steps, and those of the whole run in `time`."""
    trial, run = (trials.seconds(time, len(some)) for some in (trials.positions, trials.discrete.problem.members))
    return trial * steps / time.steps, run


def _is_affordable(trials: TrialMembers, time: Time, steps: int) -> bool:
    """Return whether checking this many steps by halving them is quick, or no slower than the run in `time`."""
    check, run = _seconds(trials, time, 2 * steps)
    return steps <= _MOST_STEPS and check <= max(_LONGEST_TRIAL, run)


def _pays(trials: TrialMembers, time: Time, steps: int) -> bool:
    """Return whether fewer steps than those of `time` would save more in the run than a trial of them costs."""
    trial, run = _seconds(trials, time, steps)
    return run * (1 - steps / time.steps) > trial


class StepChooser:
    """Chooses the steps of a problem that leaves them open. `first` must be called before `fit`."""

    _grids: Grids

    def __init__(self, problem: Definition, has_history: bool) -> None:
        self._problem, self._has_history = problem, has_history
        self._has_searches = any(map(is_searched, problem.over_time))

    def first(self, trials: TrialMembers) -> Time:
        """Return the steps to start from, in which the trial members can be solved and no event is missed."""
        for least_steps in (1, _SHORTER) if self._problem.needs_newton else ():  # a long step may have no solution
            try:
                return self._first(trials, least_steps)
            except SolveError:
                continue
        return self._first(trials, _SHORTER**2 if self._problem.needs_newton else 0)

    def _first(self, trials: TrialMembers, least_steps: int) -> Time:
        problem, some = self._problem, self._problem.members.take(trials.positions)
        discrete = trials.in_steps(replace(problem.time, steps=16))
        with quietly():
            bounds = separate_plan(discrete, some, trials.pool).bounds
        growth = max(np.max(-2 * each.least_reaction / each.least_capacity) for each in bounds)
        rate = max(growth, max(least_steps, HISTORY_STEPS * self._has_history) / problem.time.end, 1e-300)
        self._grids = Grids(discrete, some, 1 / rate)
        time = self._grids.first()
        trials.step_errors(time)
        if self._has_searches and (finer := resolved(trials, time).time) is not time:
            time = self._grids.rescaled(finer, np.ones(finer.steps))
            trials.step_errors(time)
        resolved(trials, time.halved)
        return time

    def fit(self, trials: TrialMembers, time: Time, allowed: Floats) -> Time:
        """Return cheap steps that keep each relative error within `allowed`, or else the best affordable ones."""
        fitting, solved, progress = None, None, _Progress()
        for round_ in range(_MOST_ROUNDS):
            try:
                if round_:
                    trials.step_errors(time)
                with np.errstate(all="ignore"):
                    reference = resolved(trials, time.halved)
                    excess = np.nan_to_num(_error_by(trials, time, reference)[1] / trials.sizes(time) / allowed)
            except SolveError:
                if fitting or not self._problem.needs_newton or not _is_affordable(trials, time, 2 * time.steps):
                    if not solved:
                        raise
                    break
                time = time.halved
                continue
            solved, excess = time, progress.without_stalled(excess, time.steps)
            if excess.max() <= 1:
                fitting = time
                if excess.max() > _LOOSE or trials.seconds(time, len(self._problem.members)) < CHEAP:
                    break
            elif fitting:
                break
            factors = self._factors(trials, time, reference.time, excess / _AIM)
            may_grow = fitting or round_ < _MOST_ROUNDS / 3  # later, so that the rounds cannot go in a circle
            better = self._grids.rescaled(time, factors.clip(_LEAST_FACTOR, _GREATEST_FACTOR if may_grow else 1))
            if not (_pays if fitting else _is_affordable)(trials, time, better.steps):
                break
            time = better
        return fitting or solved or time

    def _factors(self, trials: TrialMembers, time: Time, finer: Time, excess: Floats) -> Floats:
        """Return the factor on each step's length that would divide each output's error by its `excess`."""
        problem, scheme, edges = self._problem, time.scheme, time.edges_of_steps
        shortening = dict(zip([*problem.outputs, *problem.flows], excess ** (1 / scheme.order), strict=True))
        if not self._grids.follows_error:
            return np.full(time.steps, 1 / max(*shortening.values(), 1e-9))
        found, demands = searches(trials, time, finer), [np.full(time.steps, 1e-9)]
        for quantity in problem.over_time:
            if quantity.kind == "at":
                last = np.full(len(trials.positions), np.searchsorted(edges[1:-1], quantity.number * (1 - 1e-9)))
                demands.append(shortening.pop(quantity.name) * self._shares(trials, time, last))
            elif quantity.name in found and found[quantity.name].candidates.any():
                # Between the steps an output is interpolated, at a lower order, from two more steps on each side.
                steps, members = np.nonzero(found[quantity.name].candidates)
                near = np.searchsorted(edges[1:], finer.edges_of_steps[steps]) + np.arange(-1, 3)[:, None]
                near, last = near.clip(0, time.steps - 1), np.zeros(len(trials.positions), int)
                np.maximum.at(last, members, near[-1])
                own, order = shortening.pop(quantity.name), 2 if quantity.kind in TIMES_OF_EXTREMES else 3
                demands.append(own * self._shares(trials, time, last))
                demands.append(own ** max(scheme.order / order, 1) * np.isin(np.arange(time.steps), near))
        last = np.full(len(trials.positions), time.steps - 1)
        demands.append(max(shortening.values()) * self._shares(trials, time, last))
        if self._has_searches:  # a coarse mesh may flatten a peak so much that losing it would seem to do no harm
            demands.append(np.minimum(roughness(trials, time) ** (1 / scheme.local_order), 1))
        return 1 / np.max(demands, axis=0)

    def _shares(self, trials: TrialMembers, time: Time, last: np.ndarray) -> Floats:
        """Return how much shorter than the average each step should get, so that all add alike to an output's error.

        The output is read at the end of each member's `last` step, counted from 0.
        """
        ends, members = time.edges_of_steps[1:, None], np.arange(len(last))
        since, until = self._grids.events_around(time)[..., None]
        counts = np.arange(time.steps)[:, None] <= last
        # What a step gets wrong is rough, and fades before it is read: the more so, the sooner it follows an event, and
        # the sooner the next one comes.
        span = np.maximum(ends[last, 0], ends) - since
        fading = counts * np.sqrt((ends - since) / span) * np.minimum((until - since) / span, 1)
        weighted = np.zeros(time.steps)
        for own in trials.step_errors(time):
            least = np.maximum(own.norms[last + 1, members], _FADED * own.norms.max(axis=0)) + 1e-300
            weighted = np.maximum(weighted, (fading * own.errors[1:] / own.norms[1:].clip(least)).max(axis=1))
        if not weighted.any():
            return counts.any(axis=1).astype(float)
        return (weighted / weighted[: last.max() + 1].mean()) ** (1 / time.scheme.local_order)


class _Progress:
    """The number of steps at which each output's error last halved, by which a stalled output is given up."""

    def __init__(self) -> None:
        self._excess, self._steps, self._has_stalled = np.array(np.inf), np.array(0), np.array(False)

    def without_stalled(self, excess: Floats, steps: int) -> Floats:
        """Note the excess of each output in a number of steps, and return it with 0 for those that have stalled."""
        is_better = (excess < self._excess / 2) | (excess <= 1)
        self._excess, self._steps = np.where(is_better, excess, self._excess), np.where(is_better, steps, self._steps)
        self._has_stalled = self._has_stalled | (steps > _STALLED * self._steps)
        return np.where(self._has_stalled, 0, excess)
