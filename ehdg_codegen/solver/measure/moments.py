"""Means and deviations that are gathered in parts, by the pairwise formula of Chan, Golub and LeVeque."""

from dataclasses import dataclass

import numpy as np

from ...arrays import Floats


@dataclass(frozen=True, eq=False)
class Moments:
    """A count, a mean, and the sum of squared distances from it."""

    count: int
    mean: Floats
    squares: Floats

    def merged(self, other: "Moments | None") -> "Moments":
        """The moments of both parts together."""
        if other is None:
            return self
        count, gap = self.count + other.count, other.mean - self.mean
        squares = self.squares + other.squares + gap**2 * (self.count * other.count / count)
        return Moments(count, self.mean + gap * (other.count / count), squares)

    @property
    def deviation(self) -> Floats:
        """Over n − 1; 0 for a single member."""
        return np.sqrt(self.squares / max(self.count - 1, 1))
