"""Finding and cutting the time steps that are too long to resolve the solution.

Steps that are far too long damp a pulse away, and so do their halves, so two such solves agree on a wrong answer. The
steps' own error estimates show it, since they then add up to as much as the pulse.
"""

from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ...arrays import Floats
from ...errors import SolveError
from ...problem.definition import Definition
from ...problem.timeline.time import Time
from .courses import is_searched
from .grid import Grids
from .trials import TrialMembers

_MOST_LOSS = 0.3  # of u's greatest spread, that the steps may damp away in all
_MOST_IN_A_CELL = 0.1  # of u's spread at the time, by which a step may be wrong
_LATE = 0.75  # of the run: what has gone by then may have been lost
_FADED, _ROUNDING = 1e-2, 1e-7  # the least spread, over the greatest of the run and over u's norm

_MOST_ROUNDS, _HALVINGS, _MOST_PIECES = 8, 6, 8  # the last two are of one step in one round
_AHEAD = 4  # what a cut saves is followed to this many times its age
_FEW_EVENTS = 16  # more are the rows of a record, whose jumps are taken to start nothing quicker than the step before
_SHORTEST = 1e-9  # of a step, over the time at which it starts
_MOST_STEPS, _MOST_GROWTH = 5000, 4  # cuts may lead to either, whichever is more


class Resolved(NamedTuple):
    """Time steps, with the share of u's spread that they may still damp away, or 0 if that is small."""

    time: Time
    loss: float


def resolved(trials: TrialMembers, time: Time) -> Resolved:
    """Solve the trial members, and return the steps with the unresolved ones cut shorter, as far as is affordable."""
    problem = trials.discrete.problem
    if _only_fades(problem) and not any(map(is_searched, problem.over_time)):
        trials.measured(time)
        return Resolved(time, 0)
    if roughness(trials, time).max() <= 1:
        return Resolved(time, 0)
    events = Grids(trials.in_steps(time), problem.members.take(trials.positions)).events
    most_steps = max(_MOST_STEPS, _MOST_GROWTH * time.steps)
    has_lost = _losses(trials, time, _are_judged(time, events)).max() > _MOST_LOSS
    for _ in range(_MOST_ROUNDS):
        rough = roughness(trials, time, are_judged := _are_judged(time, events))
        if has_lost:  # what the cuts have saved must also arrive at the right time
            rough = np.maximum(rough, _losses(trials, time, are_judged, only_faded=False) / _MOST_LOSS)
        finer = _cut(time, rough.tobytes(), events.tobytes())
        if finer is time or finer.steps > most_steps:
            break
        try:
            trials.step_errors(finer)
        except SolveError:
            break
        time = finer
    loss = float(_losses(trials, time, _are_judged(time, events)).max())
    return Resolved(time, loss * (loss > _MOST_LOSS))


def roughness(trials: TrialMembers, time: Time, are_judged: Floats | float = 1) -> Floats:
    """Return each step's error over its limit, in the worst member. Above 1, the step is not resolved.

    A quantity that is searched for in time may hang on any passing detail, so each cell is then judged too.
    """
    problem, found = trials.discrete.problem, [_losses(trials, time, are_judged) / _MOST_LOSS]
    for own in trials.step_errors(time) if any(map(is_searched, problem.over_time)) else ():
        least = np.maximum(_FADED * own.cell_spreads.max(axis=0), _ROUNDING * own.norms.max(axis=0)) + 1e-300
        errors, spreads = own.cell_errors[1:], np.maximum(own.cell_spreads[1:], own.cell_spreads[:-1]).clip(least)
        if any(each.may_have_fronts for each in problem.equations):  # a front is rough in any step, but does not fade
            errors = np.minimum(errors, spreads - own.cell_spreads[1:].clip(least))
        found.append(are_judged * (errors / spreads).max(axis=1) / _MOST_IN_A_CELL)
    return np.max(found, axis=0)


def _losses(trials: TrialMembers, time: Time, are_judged: Floats | float, only_faded: bool = True) -> Floats:
    """Return the share of u's spread that the steps may have damped away, times each step's error over the greatest."""
    found = np.zeros(time.steps)
    for own in () if _only_fades(trials.discrete.problem) else trials.step_errors(time):
        errors = (are_judged * own.errors[1:].T).T
        greatest, late = own.spreads.max(axis=0), own.spreads[time.edges_of_steps >= _LATE * time.end].max(axis=0)
        lost = np.minimum(errors.sum(axis=0), greatest - late * only_faded)
        lost /= greatest + _ROUNDING * own.norms.max(axis=0) + 1e-300
        found = np.maximum(found, (lost * errors / (errors.max(axis=0) + 1e-300)).max(axis=1))
    return found


def _only_fades(problem: Definition) -> bool:
    """Return whether every change that is too quick for a step dies out anyway, so that damping it is right."""
    is_still = not problem.darcy and all(m.velocity.is_zero for each in problem.equations for m in each.materials)
    return is_still and (len(problem.equations) == 1 or not problem.needs_newton)


def _last_events(edges: Floats, events: Floats) -> Floats:
    """Return the time of the last event before the end of each step."""
    return events[np.searchsorted(events, edges[1:] * (1 - _SHORTEST)) - 1]


def _are_judged(time: Time, events: Floats) -> Floats:
    """Return 1 for each step whose error counts, and 0 for the others.

    Those start a row of a long series, and are not much longer than the step before.
    """
    edges, lengths = time.edges_of_steps, np.diff(time.edges_of_steps)
    starts_row = (_last_events(edges, events) >= edges[:-1] * (1 - _SHORTEST)) & (len(events) > _FEW_EVENTS + 2)
    return 1.0 - (starts_row & (lengths < _MOST_PIECES * np.append(0, lengths[:-1])))


@lru_cache(64)  # solves are kept by the identity of their steps
def _cut(time: Time, roughness_bytes: bytes, event_bytes: bytes) -> Time:
    """Return the steps with each unresolved one cut shorter.

    A step with an event is cut ever finer towards it. Any other is cut evenly, and so are some that follow it.
    """
    rough, edges = np.frombuffer(roughness_bytes), time.edges_of_steps
    since, lengths = _last_events(edges, np.frombuffer(event_bytes)), np.diff(edges)
    cuts, reach = [edges], np.zeros(2)  # the time up to which steps are cut, and the length that they get
    for n, (start, end) in enumerate(pairwise(edges)):
        if since[n] >= start * (1 - _SHORTEST):
            start, reach = max(start, since[n]), np.zeros(2)
            inside = start + (end - start) * np.append(0, 0.5 ** np.arange(1, _HALVINGS + 1)) if rough[n] > 1 else []
        else:
            if rough[n] > 1:
                pieces = min(np.ceil((2 * rough[n]) ** (1 / time.scheme.local_order)), _MOST_PIECES)
                length = min(lengths[n] / pieces, 2 * lengths[n - 1])
                reach = np.array([since[n] + _AHEAD * (min(end, start + pieces * length) - since[n]), length])
            inside = _pieces(start, end, *reach)
        cuts.append(np.compress(np.greater(inside, edges[n] * (1 + _SHORTEST)), inside))
    return time if len(found := np.unique(np.concatenate(cuts))) == len(edges) else time.over(found)


def _pieces(start: float, end: float, reach: float, length: float) -> Floats:
    """Return the times at which to cut a step: at most `length` apart up to `reach`, and then ever further apart."""
    if reach <= start or length < _SHORTEST * end:
        return np.zeros(0)
    stop = end if reach + length > end else reach
    even = np.linspace(start, stop, int(np.ceil(0.99 * (stop - start) / length)) + 1)[1:-1]
    halvings = np.arange(1, np.log2(max((end - stop) / length, 1)))
    return np.concatenate([even, [stop] * int(stop < end), stop + (end - stop) * 0.5**halvings])
