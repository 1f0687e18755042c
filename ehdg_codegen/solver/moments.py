"""Means and deviations that are gathered in parts, by the pairwise formula of Chan, Golub and LeVeque."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..arrays import Floats


@dataclass(frozen=True, eq=False)
class Moments:
    """A count, a mean, and the sum of squared distances from it."""

    count: int
    mean: Floats
    squares: Floats

    def merged(self, other: "Moments | None") -> "Moments":
        """Return the moments of both parts together."""
        if other is None:
            return self
        count, gap = self.count + other.count, other.mean - self.mean
        squares = self.squares + other.squares + gap**2 * (self.count * other.count / count)
        return Moments(count, self.mean + gap * (other.count / count), squares)

    @classmethod
    def side_by_side(cls, parts: Sequence["Moments | None"]) -> "Moments | None":
        """Return the moments of the same members for several sets of maps, joined along the axis of the maps."""
        found = [part for part in parts if part]
        if len(found) < 2:
            return next(iter(found), None)
        return cls(found[0].count, np.hstack([p.mean for p in found]), np.hstack([p.squares for p in found]))

    @property
    def deviation(self) -> Floats:
        """The standard deviation, taken over n − 1; it is 0 for a single member."""
        return np.sqrt(self.squares / max(self.count - 1, 1))
