"""Reading the [time] table, which divides a run into equal or unequal steps."""

from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property
from typing import Any

import numpy as np

from ...arrays import Floats
from ...errors import InputError
from ...formulas.scope import Scope
from ...inputs.dates import CALENDAR_KEYS
from ...inputs.limits import MAX_STEPS, MAX_UNEQUAL_STEPS
from ...inputs.section import Section, is_list, naming, whole_number
from ...symbolic.schemes import SCHEMES, Scheme

TIME_KEYS = ("end", "steps", "scheme", "steady", "growth", "times", *CALENDAR_KEYS)

_FINEST_OF_BDF2 = 1e-3  # the accuracy at which a smooth problem takes about as many solves with BDF2 as with SDIRK4
_SAME_LENGTH_TOLERANCE = 1e-9  # steps whose lengths differ by less share a matrix


@dataclass(frozen=True, eq=False)
class Time:
    """A Time holds a run's steps from 0 to `end`, and the scheme that takes them.

    A steady problem is one step, at t = 0, in which u_t counts for nothing.
    """

    end: float
    steps: int
    scheme: Scheme
    steady: bool = False
    edges: Floats | None = None  # 0 and the end of each step, unless the steps are equal
    is_open: bool = False  # the steps are left to `accuracy`

    @property
    def step(self) -> float:
        """Return the length of the longest step."""
        return self.end / self.steps if self.edges is None else float(self._lengths.max())

    @property
    def shortest(self) -> float:
        """Return the length of the shortest step."""
        return self.step if self.edges is None else float(self._lengths.min())

    def length(self, step: Any) -> Any:
        """Return the length of a step, or of each of an array of steps. Steps are numbered from 1."""
        return self.step if self.edges is None else self._lengths[step - 1]

    def duration(self, step: int) -> float:
        """Return a step's weight in a sum over time: its length, or 1 in a steady problem."""
        return 1.0 if self.steady else self.length(step)

    def at(self, step: Any) -> Any:
        """Return the time at which a step ends, or each of an array of steps.

        It is rounded only once from the decimal `end`, so that it equals a time that the user typed.
        """
        if self.edges is not None:
            return self.edges[step]
        numerator, denominator = self._exact_step
        return (
            step * numerator / denominator
            if numerator * self.steps < 2**53 > denominator
            else self.end * (step / self.steps)
        )

    @cached_property
    def edges_of_steps(self) -> Floats:
        """Return 0 and the end of each step, whether the steps are equal or not."""
        return np.asarray(self.at(np.arange(self.steps + 1)), dtype=float)

    def nearest_step(self, time: float) -> int:
        """Return the number of the step that ends nearest to a time, or 0 for the start."""
        return round(time / self.step) if self.edges is None else int(np.argmin(np.abs(self.edges - time)))

    def over(self, edges: Floats) -> "Time":
        """Return the same run divided into other steps; `edges` are 0 and the end of each step."""
        return replace(self, steps=len(edges) - 1, edges=edges, is_open=False)

    @cached_property
    def halved(self) -> "Time":
        """Return the same run with every step cut in two."""
        if self.edges is None:
            return replace(self, steps=2 * self.steps)
        return self.over(np.interp(np.arange(2 * self.steps + 1) / 2, np.arange(self.steps + 1), self.edges))

    @cached_property
    def _exact_step(self) -> tuple[int, int]:
        """Return the numerator and the denominator of an equal step's exact length."""
        return (Fraction(repr(self.end)) / self.steps).as_integer_ratio()

    @cached_property
    def _lengths(self) -> Floats:
        """Return the length of each unequal step, with lengths that differ only by rounding made the same."""
        assert self.edges is not None
        distinct, which = np.unique(np.diff(self.edges), return_inverse=True)
        for i in range(1, len(distinct)):
            if distinct[i] < distinct[i - 1] * (1 + _SAME_LENGTH_TOLERANCE):
                distinct[i] = distinct[i - 1]
        return distinct[which]


class FirstTime(Time):
    """A FirstTime rounds the ends of steps as the first release did, so that its runs can be resumed."""

    def at(self, step: Any) -> Any:
        return self.end * (step / self.steps)


def edges_of_runs(ends: Any, counts: Any) -> Floats:
    """Return 0 and the end of every step, where `counts[i]` equal steps lead up to the time `ends[i]`."""
    return np.interp(np.arange(np.sum(counts) + 1), np.cumsum([0, *counts]), [0, *ends])


def read_time(root: Section, scope: Scope, has_accuracy: bool) -> Time:
    """Read the [time] table. With `has_accuracy`, the steps may be left out, to be chosen later."""
    section = root.section("time", TIME_KEYS)
    if section.flag("steady"):
        section.refuse([key for key in TIME_KEYS if key != "steady"], "cannot be used with steady = true")
        return Time(0.0, 1, SCHEMES["euler"], steady=True)
    scheme = SCHEMES["sdirk4" if has_accuracy and "scheme" not in section else section.choice("scheme", tuple(SCHEMES))]
    if "times" in section:
        edges = _read_step_edges(section, scope)
        return _with_distinct_ends(Time(float(edges[-1]), 1, scheme).over(edges), section.path("times"))
    end = scope.time(section["end"], section.path("end"))
    if end <= 0:
        hint = ". As a date, it must lie after time.start" if scope.times_from_calendar else ""
        raise InputError(f"time.end must be positive, not {end:g}{hint}")
    if "steps" not in section:
        section.refuse(["growth"], "needs `steps` beside it")
        if not has_accuracy:
            raise InputError("time.steps is missing. Give it, or leave it to method.accuracy")
        return Time(end, 1, scheme, is_open=True)
    growth = scope.number(section.get("growth", 1), section.path("growth"))
    if growth <= 0:
        raise InputError(f"time.growth must be positive, not {growth:g}")
    time = Time(end, section.count("steps", 1, MAX_STEPS if growth == 1 else MAX_UNEQUAL_STEPS), scheme)
    if growth == 1:
        return time
    powers = np.arange(time.steps) * np.log(growth)
    sums = np.cumsum([0, *np.exp(powers - powers.max())])
    return _with_distinct_ends(time.over(end * (sums / sums[-1])), section.path("growth"))


def for_fronts(time: Time, accuracy: float | None) -> Time:
    """Return open steps in the scheme that suits a nonlinear front, unless the accuracy needs a higher order.

    At a front no scheme keeps a high order, and the stages of a long step overshoot, which Newton's method pays for.
    """
    return replace(time, scheme=SCHEMES["bdf2"]) if accuracy and accuracy >= _FINEST_OF_BDF2 else time


def _read_step_edges(section: Section, scope: Scope) -> Floats:
    """Return 0 and the end of every step, from the keys `times` and `steps`."""
    section.refuse(["growth"], "cannot be used with `times`")
    ends = scope.times(section["times"], section.path("times"))
    ends = ends[1:] if len(ends) > 1 and ends[0] == 0 else ends
    for row in np.flatnonzero(np.diff(ends, prepend=0) <= 0):
        raise InputError(f"time.times must rise from 0, but {ends[row]:g} follows {ends[row - 1] if row else 0:g}")
    if "end" in section and (end := scope.time(section["end"], section.path("end"))) != ends[-1]:
        raise InputError(f"time.times stops at {ends[-1]:g}, but time.end is {end:g}. Remove `end`")
    counts = section.get("steps", [1] * len(ends))
    with naming(section.path("steps")):
        if not is_list(counts) or len(counts) != len(ends):
            raise InputError(f"beside `times`, it must list how many equal steps lead to each of the {len(ends)}")
        counts = [whole_number(count, 1, MAX_UNEQUAL_STEPS) for count in counts]
        whole_number(sum(counts), 1, MAX_UNEQUAL_STEPS)
    return edges_of_runs(ends, counts)


def _with_distinct_ends(time: Time, key: str) -> Time:
    """Return the steps unchanged, and refuse them if one is so short that rounding hides it."""
    assert time.edges is not None
    if (np.diff(time.edges) <= np.maximum(1e-12 * time.edges[1:], 1e-30 * time.end)).any():
        raise InputError(f"{key} makes a step so short that rounding cannot tell its ends apart. Use evener steps")
    return time
