"""The quantities over time and the outputs at chosen times, reduced as the run goes so that memory stays flat."""

from collections.abc import Sequence

import numpy as np

from ...arrays import Flags, Floats
from ...problem.requests.quantities import EXTREMES, TIMES_OF_EXTREMES, OverTime
from ...problem.subproblem import Subproblem
from .curve import Curve

_WINDOW = 64  # values of each output that are held at once; it is part of the checkpoints' format
_OVERLAP = 3  # between windows, since a step's curve depends on the steps beside it
_BEFORE_ANY_STEP = {"integral": 0.0, "mean": 0.0, "max": -np.inf, "min": np.inf, "at": np.nan}


class OverTimeReducer:
    """Follows some outputs through a run. It holds a window of their latest values, and reduces each window once."""

    def __init__(self, problem: Subproblem, names: Sequence[str], times: Sequence[float], width: int) -> None:
        self._problem, self._names, self._times = problem, list(names), np.array(times)
        starts = [np.nan if quantity.is_a_time else _BEFORE_ANY_STEP[quantity.kind] for quantity in problem.over_time]
        self.memory: dict[str, Floats] = {
            "window": np.zeros((min(_WINDOW, problem.time.steps + 1), len(names), width)),
            "start": np.zeros((len(names), width)),
            "not_finite": np.zeros((len(names), width)),
            "reduced": np.outer(starts, np.ones(width)),
            "at_times": np.zeros((len(times), len(names), width)),
        }
        if any(quantity.kind in TIMES_OF_EXTREMES for quantity in problem.over_time):
            self.memory["peaks"] = np.full((len(starts), width), np.nan)  # the heights that go with those times

    def add(self, step: int, values: Floats) -> None:
        """Take the outputs after a step, as (names, members). Step 0 is the start."""
        window, first = self.memory["window"], _first_step_of_window(step)
        if step and first > (earlier := _first_step_of_window(step - 1)):
            self._reduce(self.memory, window, earlier)
            window[:_OVERLAP] = window[-_OVERLAP:]
        window[step - first] = values
        if step == 1:
            if not self._problem.starts_steady:  # the first state has no flows of its own
                is_flow = np.isin(self._names, self._problem.flows)
                window[0, is_flow] = values[is_flow]
            self.memory["start"][...] = window[0]

    def is_finite(self, name: str) -> Flags:
        """Return for which members an output has been finite after every step."""
        row = self._names.index(name)
        return np.isfinite(self.memory["window"][:, row]).all(axis=0) & (self.memory["not_finite"][row] == 0)

    def results(self, sums: Floats) -> tuple[Floats, Floats]:
        """Return the quantities as (quantities, members), and the outputs as (times, names, members), at the end.

        `sums` are the outputs' integrals as the scheme itself sums them. They are used for flows, so that those match
        the balance, and for a scheme with stages, which knows more than the ends of its steps.
        """
        problem, first = self._problem, _first_step_of_window(self._problem.time.steps)
        found = {name: values.copy() for name, values in self.memory.items() if name != "window"}
        self._reduce(found, self.memory["window"][: problem.time.steps + 1 - first], first)
        for quantity, value in zip(problem.over_time, found["reduced"], strict=True):
            if quantity.kind in ("integral", "mean"):
                if quantity.of in problem.flows or problem.time.scheme.stages > 1:
                    value[...] = sums[self._names.index(quantity.of)]
                value /= float(problem.time.at(problem.time.steps)) if quantity.kind == "mean" else 1
        return found["reduced"], found["at_times"]

    def _reduce(self, memory: dict[str, Floats], window: Floats, first: int) -> None:
        """Bring what is known of the earlier windows up to the end of this one."""
        time, curves = self._problem.time, dict[str, Curve]()
        memory["not_finite"] += ~np.isfinite(window).all(axis=0)
        for n, (quantity, value) in enumerate(zip(self._problem.over_time, memory["reduced"], strict=True)):
            row = self._names.index(quantity.of)
            if quantity.kind in TIMES_OF_EXTREMES:  # bent under any scheme, so that the time moves with the data
                bent = Curve(EXTREMES[quantity.kind] * window[:, row], first, time, is_bent=True)
                value[...], memory["peaks"][n] = bent.peak(value, memory["peaks"][n])
            else:
                curve = curves[quantity.of] = curves.get(quantity.of) or Curve(window[:, row], first, time)
                value[...] = _continued(quantity, value, curve, memory["start"][row])
        if len(self._times):
            curve = Curve(window.reshape(len(window), -1), first, time)
            here = curve.covers(self._times)
            memory["at_times"][here] = curve.at(self._times[here]).reshape(-1, *window.shape[1:])


def _first_step_of_window(step: int) -> int:
    """Return the first step of the window that a step's values go into."""
    return max(step - _OVERLAP, 0) // (_WINDOW - _OVERLAP) * (_WINDOW - _OVERLAP)


def _continued(quantity: OverTime, so_far: Floats, curve: Curve, start: Floats) -> Floats:
    """Return a quantity over the run up to the end of a curve, from its value before that curve."""
    if quantity.kind in ("integral", "mean"):
        return so_far + curve.integral()
    if quantity.kind in ("min", "max"):
        return (
            np.maximum(so_far, curve.greatest(1)) if quantity.kind == "max" else np.minimum(so_far, -curve.greatest(-1))
        )
    if quantity.kind == "at":
        when = np.array([quantity.number])
        return curve.at(when)[0] if curve.covers(when)[0] else so_far
    if not np.isnan(so_far).any():
        return so_far
    return np.where(np.isnan(so_far), curve.first_at(quantity.number, np.sign(quantity.number - start)), so_far)
