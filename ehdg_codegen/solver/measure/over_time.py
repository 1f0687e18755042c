"""Outputs between the steps, and the quantities that are taken over time."""

import numpy as np

from ...arrays import Floats
from ...problem.quantities import OverTime
from ...problem.time import Time


class Course:
    """An output's values at the start and after each step, (steps + 1, members).

    Between steps it is linear, or above the first order a parabola. That bends as the less bent of the step's ends
    does, and not at all where they disagree, so a kink makes no overshoot.
    """

    def __init__(self, values: Floats, time: Time) -> None:
        self._values, self._times = values, np.asarray(time.at(np.arange(time.steps + 1)), dtype=float)
        self._lengths, self._rises = np.diff(self._times)[:, None], np.diff(values, axis=0)
        self._bends = np.zeros_like(self._rises)  # a step's values are start + rise s - bend s (1 - s)
        if time.scheme.order > 1 and time.steps > 2:
            second = np.diff(self._rises / self._lengths, axis=0) / (self._lengths[1:] + self._lengths[:-1])
            left, right = second[np.r_[1, : len(second)]], second[np.r_[: len(second), -2]]
            least = np.where(np.abs(left) < np.abs(right), left, right)
            is_smooth = np.abs(left - right) < 0.5 * np.abs(least)
            self._bends = np.where(is_smooth, (left + right) / 2, least) * (left * right > 0) * self._lengths**2

    def at(self, times: Floats) -> Floats:
        """(times, members)"""
        step = np.clip(np.searchsorted(self._times, times) - 1, 0, len(self._rises) - 1)
        share = (times - self._times[step])[:, None] / self._lengths[step]
        return self._values[step] + share * (self._rises[step] - (1 - share) * self._bends[step])

    def integral(self) -> Floats:
        return np.sum(self._lengths * (self._values[:-1] + self._rises / 2 - self._bends / 6), axis=0)

    def greatest(self, sign: float) -> Floats:
        """Of the output times a sign."""
        return (sign * self._tops(sign)[1]).max(axis=0, initial=-np.inf).clip(sign * self._values[0])

    def _tops(self, sign: float | Floats) -> tuple[Floats, Floats]:
        """Where in each step, after its start, the output times a sign is greatest, and its value there."""
        is_cap = sign * self._bends < 0
        share = np.where(is_cap, np.clip(0.5 - self._rises / np.where(is_cap, 2 * self._bends, 1), 0, 1), 1)
        return share, self._values[:-1] + share * (self._rises - (1 - share) * self._bends)

    def first_at(self, level: float) -> Floats:
        """When it first reaches a level, from either side; NaN if never."""
        sign, members = np.sign(level - self._values[0]), np.arange(self._values.shape[1])
        share, tops = self._tops(sign)
        has_reached = sign * (tops - level) >= 0
        here = has_reached.argmax(axis=0), members
        start, rise, bend, low, high = self._values[here], self._rises[here], self._bends[here], 0 * sign, share[here]
        for _ in range(50):
            middle = (low + high) / 2
            is_past = sign * (start + middle * (rise - (1 - middle) * bend) - level) >= 0
            low, high = np.where(is_past, low, middle), np.where(is_past, middle, high)
        return np.where(has_reached.any(axis=0), self._times[here[0]] + low * self._lengths[here[0], 0], np.nan)

    def quantity(self, quantity: OverTime, amount: Floats | None) -> Floats:
        """`amount` is the integral as the scheme itself sums it, where that is to be used."""
        if quantity.kind in ("integral", "mean"):
            return (self.integral() if amount is None else amount) / (self._times[-1] if quantity.kind == "mean" else 1)
        if quantity.kind in ("min", "max"):
            return self.greatest(1) if quantity.kind == "max" else -self.greatest(-1)
        return self.at(np.array([quantity.number]))[0] if quantity.kind == "at" else self.first_at(quantity.number)
