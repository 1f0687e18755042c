"""How far a peak or a crossing time may be off when it is read from an output's inexact history, its course.

The highest peak that a solve shows may hide a higher one that its steps have flattened, and a level may be reached by a
peak that seems to fall short. The quantity alone, from two solves, shows neither.
"""

from typing import NamedTuple

import numpy as np

from ...arrays import Flags, Floats
from ...problem.requests.quantities import EXTREMES, OverTime
from ...problem.timeline.time import Time
from ...solver.measure.curve import TIE, Curve
from .trials import TrialMembers

_KINK = 4  # a step's end that is this many times as bent as its neighbours


class Search(NamedTuple):
    """The times at which a peak or a crossing may lie, and how far the quantity may therefore be off."""

    candidates: Flags  # (the finer solve's steps + 1, members)
    doubt: float


def is_searched(quantity: OverTime) -> bool:
    """Return whether a quantity is read at a time that is not known beforehand."""
    return quantity.kind == "reaches" or quantity.kind in EXTREMES


def searches(trials: TrialMembers, time: Time, finer: Time) -> dict[str, Search]:
    """Return a Search for each peak or crossing, by name, taking a history's error from solves in two step sizes."""
    found, times = {}, finer.edges_of_steps
    for n, problem in enumerate(trials.discrete.problem.subproblems):
        for quantity in filter(is_searched, problem.over_time):
            row = problem.followed.index(quantity.of)
            own, course = (trials.step_errors(each)[n].courses[:, row] for each in (time, finer))
            gap = np.abs(Curve(own, 0, time).at(times) - course)
            search = _for_level if quantity.kind == "reaches" else _for_peak
            found[quantity.name] = search(quantity, finer, course, gap)
    return found


def _for_peak(quantity: OverTime, time: Time, course: Floats, gap: Floats) -> Search:
    course, times = EXTREMES[quantity.kind] * course, time.edges_of_steps[:, None]
    top, when = course.max(axis=0), times[course.argmax(axis=0), 0]
    may_top = course + gap > top + TIE * np.abs(top)
    if quantity.is_a_time:
        rises = np.diff(course, axis=0, prepend=-np.inf, append=-np.inf) > 0
        doubts = np.abs(times - when) * (may_top & rises[:-1] & ~rises[1:])
    else:
        doubts = course + gap - top
    between = _interpolation_errors(time, course)[0 if quantity.is_a_time else 1]
    return Search(may_top | (times == when), float(max(doubts.max(), between.max())))


def _interpolation_errors(time: Time, course: Floats) -> Floats:
    """Return how far the time and the height of each peak may be off on a parabola in steps twice as long.

    Two solves may agree on that by luck. The parabola's slope is off by up to h²u‴/12 and its value by h³u‴/125, and
    about twice that is allowed for unequal steps.
    """
    edges, members, top = time.edges_of_steps[:, None], np.arange(course.shape[1]), course.argmax(axis=0)
    if time.steps < 4:
        return np.zeros((2, len(members)))
    spans, node = edges[2:] - edges[:-2], top.clip(2, time.steps - 2) - 1
    seconds = 2 * np.diff(np.diff(course, axis=0) / np.diff(edges, axis=0), axis=0) / spans
    length, second = spans[node, 0], np.abs(seconds[node, members]) + 1e-300
    before, after = seconds[node - 1, members], seconds[node + 1, members]
    third, is_kink = np.abs(after - before) / length, second > _KINK * np.maximum(np.abs(before), np.abs(after))
    is_flat = second * length**2 <= TIE * np.abs(course[top, members]) + 1e-290
    is_rounded = (top > 0) & (top < time.steps) & ~is_kink & ~is_flat
    return is_rounded * np.array([length * np.minimum(length * third / 6, second) / second, length**3 * third / 60])


def _for_level(quantity: OverTime, time: Time, course: Floats, gap: Floats) -> Search:
    beyond = np.sign(quantity.number - course[0]) * (course - quantity.number)
    is_sure, may_reach = np.logical_or.accumulate(beyond >= gap), beyond >= -gap
    candidates = may_reach & (np.cumsum(is_sure, axis=0) <= 1)
    is_open = np.logical_or.accumulate(may_reach) & ~is_sure
    return Search(candidates, float(np.max(np.diff(time.edges_of_steps) @ (is_open[1:] & is_open[:-1]))))
