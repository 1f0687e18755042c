"""When a quantity over time may be read off its output's course, given that the course is not exact.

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


class Search(NamedTuple):
    """Where a search through a course may end, and how far its result may therefore be off."""

    candidates: Flags  # (the finer solve's steps + 1, members)
    doubt: float


def is_searched(quantity: OverTime) -> bool:
    """Return whether a quantity is read at a time that is not known beforehand."""
    return quantity.kind == "reaches" or quantity.kind in EXTREMES


def searches(trials: TrialMembers, time: Time, finer: Time) -> dict[str, Search]:
    """Return the search of each quantity that has one, if a course may be off by as much as two solves differ."""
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
    """Return how far the time and the height of the peak move if every other step's end is left out.

    Those are the ends of the longer steps, whose own interpolation may agree by luck. A peak on an end keeps it, since
    it may be a kink.
    """
    edges, none = time.edges_of_steps, np.full(course.shape[1], np.nan)
    peak = Curve(course, 0, time, is_bent=True).peak(none, none)
    is_kept = (np.arange(len(edges)) % 2 == 1) | np.isin(edges, [0, *peak[0], edges[-1]])
    return np.abs(np.subtract(peak, Curve(course[is_kept], 0, time.over(edges[is_kept]), True).peak(none, none)))


def _for_level(quantity: OverTime, time: Time, course: Floats, gap: Floats) -> Search:
    beyond = np.sign(quantity.number - course[0]) * (course - quantity.number)
    is_sure, may_reach = np.logical_or.accumulate(beyond >= gap), beyond >= -gap
    candidates = may_reach & (np.cumsum(is_sure, axis=0) <= 1)
    is_open = np.logical_or.accumulate(may_reach) & ~is_sure
    return Search(candidates, float(np.max(np.diff(time.edges_of_steps) @ (is_open[1:] & is_open[:-1]))))
