"""An output as a curve through its values after some successive steps."""

import numpy as np

from ...arrays import Floats
from ...problem.timeline.time import Time

TIE = 1e-9  # relative: peaks this near in height are equal


class Curve:
    """An output between the steps: linear, or for a scheme above the first order a parabola in each step.

    A parabola bends as the less bent of its step's ends does, and not at all where they disagree, so a kink makes no
    overshoot. That needs a neighbour on each side, so a first or last step that is not the run's own is left out.
    """

    def __init__(self, values: Floats, first_step: int, time: Time, is_bent: bool = False) -> None:
        """`values` are (steps, members), from the end of `first_step` on. The start is the end of step 0."""
        times = np.asarray(time.at(first_step + np.arange(len(values))), dtype=float)
        lengths, rises = np.diff(times)[:, None], np.diff(values, axis=0)
        bends = np.zeros_like(rises)  # a step's values are start + rise s - bend s (1 - s)
        if (is_bent or time.scheme.order > 1) and time.steps > 2:
            second = np.diff(rises / lengths, axis=0) / (lengths[1:] + lengths[:-1])
            left, right = second[np.r_[1, : len(second)]], second[np.r_[: len(second), -2]]
            least = np.where(np.abs(left) < np.abs(right), left, right)
            is_smooth = np.abs(left - right) < 0.5 * np.abs(least)
            bends = np.where(is_smooth, (left + right) / 2, least) * (left * right > 0) * lengths**2
        self._is_first, self._is_last = first_step == 0, first_step + len(rises) == time.steps
        start, stop = int(not self._is_first), len(rises) - (not self._is_last)
        self._values, self._times = values[start : stop + 1], times[start : stop + 1]
        self._lengths, self._rises, self._bends = lengths[start:stop], rises[start:stop], bends[start:stop]

    def covers(self, times: Floats) -> np.ndarray:
        """Return which times belong to this part of the run. Each belongs to just one part."""
        return (self._is_first | (times > self._times[0])) & (self._is_last | (times <= self._times[-1]))

    def at(self, times: Floats) -> Floats:
        """Return the values at some times, as (times, members)."""
        step = np.clip(np.searchsorted(self._times, times) - 1, 0, len(self._rises) - 1)
        share = (times - self._times[step])[:, None] / self._lengths[step]
        return self._values[step] + share * (self._rises[step] - (1 - share) * self._bends[step])

    def integral(self) -> Floats:
        return np.sum(self._lengths * (self._values[:-1] + self._rises / 2 - self._bends / 6), axis=0)

    def greatest(self, sign: float) -> Floats:
        """Return the greatest value of the output times a sign."""
        return (sign * self._tops(sign)[1]).max(axis=0, initial=-np.inf).clip(sign * self._values[0])

    def peak(self, earlier_time: Floats, earlier_height: Floats) -> tuple[Floats, Floats]:
        """Return the time and the height of the highest peak so far, given those before this part, or NaN for none.

        Of equal peaks the first counts, and of a plateau its start.
        """
        share, tops = self._tops(1)
        of_tops = np.where(share < 1, self._times[:-1, None] + share * self._lengths, self._times[1:, None])
        times = np.vstack([earlier_time, np.full_like(earlier_time, self._times[0]), of_tops])
        heights = np.vstack([earlier_height, self._values[0], tops])
        greatest = np.fmax.reduce(heights)
        is_high = heights >= greatest - TIE * np.abs(greatest)
        is_peak = np.vstack([earlier_time < self._times[0], heights[1:-1] >= heights[2:], np.ones_like(tops[0], bool)])
        is_peak[1:-2] |= is_high[2:-1] & is_high[3:]  # the start of a plateau
        first = np.argmax(is_high & is_peak, axis=0), np.arange(len(greatest))
        return np.where(np.isnan(tops).any(axis=0), np.nan, times[first]), heights[first]

    def first_at(self, level: float, sign: Floats) -> Floats:
        """Return when the output first reaches a level, upwards for a positive sign; NaN if it never does."""
        share, tops = self._tops(sign)
        has_reached = sign * (tops - level) >= 0
        here = has_reached.argmax(axis=0), np.arange(len(sign))
        start, rise, bend, low, high = self._values[here], self._rises[here], self._bends[here], 0 * sign, share[here]
        for _ in range(50 * bool(has_reached.any())):
            middle = (low + high) / 2
            is_past = sign * (start + middle * (rise - (1 - middle) * bend) - level) >= 0
            low, high = np.where(is_past, low, middle), np.where(is_past, middle, high)
        return np.where(has_reached.any(axis=0), self._times[here[0]] + low * self._lengths[here[0], 0], np.nan)

    def _tops(self, sign: float | Floats) -> tuple[Floats, Floats]:
        """Return the share of each step, after its start, where the output times a sign is greatest, and its value."""
        is_cap = sign * self._bends < 0
        share = np.where(is_cap, np.clip(0.5 - self._rises / np.where(is_cap, 2 * self._bends, 1), 0, 1), 1)
        return share, self._values[:-1] + share * (self._rises - (1 - share) * self._bends)
