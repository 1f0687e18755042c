"""The making of time steps that end at every event of the data, and that change their length seldom."""

import math
from itertools import pairwise
from typing import Any

import numpy as np
import sympy as sp

from ...arrays import Floats
from ...data.step_rule import StepRule
from ...problem.ensemble.members import Members
from ...problem.timeline.time import Time, edges_of_runs
from ...solver.discrete import DiscreteProblem

_FIRST_STEPS = 4
_MOST_OWN_JUMPS = 64  # members whose jumps all get a step's end
_FACTORING = 2.5  # a new length of step costs as much as this many steps
_NEAR = 1e-11  # of the run: events this near are one


class Grids:
    """Makes time steps for one problem that end at its events, and are no longer than `longest`."""

    def __init__(self, discrete: DiscreteProblem, some: Members, longest: float = math.inf) -> None:
        problem, timing, on = discrete.problem, discrete.system.first.data.timing, discrete.system.first.data.dependence
        self._time, self._longest = problem.time, min(longest, problem.time.end / _FIRST_STEPS)
        timed = [formula for formula in problem.formulas() if formula.symbols & on.time]
        data = sp.Tuple(*(part for formula in timed for part in formula.components)).xreplace(timing.within)
        rough, used = timing.rough_parts(data), frozenset(data.free_symbols)
        differs = any(part.free_symbols & on.member for part in rough)
        # Where members have events of their own, the few that are tried say nothing of where the others need steps.
        self.follows_error = not (differs and len(problem.members) > len(some))
        lands = not differs or len(problem.members) <= _MOST_OWN_JUMPS
        members, whole = (
            problem.members if lands else some,
            problem.with_time(Time(self._time.end, 1, self._time.scheme)),
        )

        def rule(parts: list[sp.Expr], members: Members) -> StepRule:
            return StepRule(whole, range(1, 2), problem.constants | members.by_symbol(), parts, used, 1)

        asked = [quantity.number for quantity in problem.over_time if quantity.kind == "at"]
        common = [part for part in rough if lands or not part.free_symbols & on.member]
        self.events = self._distinct([*rule(common, members).breaks, *problem.output.times, *asked])
        self._cuts = self._distinct([*self.events, *rule(common, members).cuts])

    def _distinct(self, times: list[float]) -> Floats:
        """Return 0, the times within the run that rounding can tell apart, and the end."""
        end = self._time.end
        inner = np.unique([float(f"{time:.14g}") for time in times if time < end * (1 - _NEAR)])
        return np.concatenate([[0], inner[np.diff(inner, prepend=0) > _NEAR * np.maximum(inner, 1e-9 * end)], [end]])

    def first(self) -> Time:
        """Return the fewest steps that follow every jump, row of a series and steep part of the data."""
        return self._following(self._cuts, np.minimum(np.diff(self._cuts), self._longest))

    def rescaled(self, time: Time, factors: Floats) -> Time:
        """Return steps that are about as long as those of `time`, each times its factor."""
        edges = time.edges_of_steps
        return self._following(edges, np.minimum(np.diff(edges) * factors, self._longest))

    def events_around(self, time: Time) -> Floats:
        """Return the times of the events before and after each step, as (2, steps). The start and the end count."""
        edges = time.edges_of_steps
        after = np.searchsorted(self.events, (edges[1:] + edges[:-1]) / 2)
        return np.array([self.events[after - 1], self.events[after]])

    def _following(self, edges: Floats, wanted: Floats) -> Time:
        """Return runs of equal steps whose lengths are near those `wanted` between each pair of `edges`.

        Runs are joined while that saves work.
        """
        order, ends, counts = self._time.scheme.order, [], []
        at_events = np.searchsorted(edges, self.events[:-1] * (1 - _NEAR / 2))

        def needed(start: int, stop: int) -> int:
            length = edges[stop] - edges[start]
            mean = np.diff(edges[start : stop + 1]) @ (length / wanted[start:stop]) ** order / length
            return math.ceil(0.98 * mean ** (1 / order))

        for first, last in pairwise([*at_events.tolist(), len(wanted)]):
            changes = first + 1 + np.flatnonzero(np.abs(np.diff(np.log(wanted[first:last]))) > 1e-6)
            bounds = [first]
            for stop in [*changes.tolist(), last]:
                while len(bounds) > 1 and (
                    needed(bounds[-2], stop) <= needed(*bounds[-2:]) + needed(bounds[-1], stop) + _FACTORING
                ):
                    bounds.pop()
                bounds.append(stop)
            counts += [needed(start, stop) for start, stop in pairwise(bounds)]
            ends += [_rounded(*edges[bounds[i - 1 : i + 2]]) for i in range(1, len(bounds) - 1)] + [edges[last]]
        return self._time.over(edges_of_runs(*_runs(edges_of_runs(ends, counts))))


def _rounded(before: float, time: float, after: float) -> float:
    """Return a time between two others in few digits, so that it is easy to read."""
    return round(float(time), 2 - math.floor(math.log10(min(time - before, after - time))))


def _runs(edges: Floats) -> tuple[list[float], list[int]]:
    """Return the end of each run of equal steps, and the number of steps in it."""
    lengths = np.diff(edges)
    stops = np.append(1 + np.flatnonzero(np.abs(np.diff(lengths)) > 1e-13 * edges[2:]), len(lengths))
    return [*(float(f"{time:.15g}") for time in edges[stops[:-1]]), float(edges[-1])], np.diff(
        stops, prepend=0
    ).tolist()


def time_table(time: Time) -> dict[str, Any]:
    """Return the [time] table of a problem file that reproduces these steps."""
    assert time.edges is not None
    ends, counts = _runs(time.edges)
    steps = {"end": time.end, "steps": time.steps} if len(ends) == 1 else {"times": ends, "steps": counts}
    return steps | {"scheme": time.scheme.name}
