"""Errors on a sequence of levels, their rates, and the verdict."""

from dataclasses import dataclass, field

import numpy as np

from ..arrays import Flags, Floats

RATED = ("u", "q", "u_star")
SHORTFALL = 0.25  # that a rate may have and still pass


@dataclass(frozen=True, eq=False)
class Level:
    """One run of a study. `errors` and `rounding` have an array over the members for each name."""

    cells: int
    steps: int
    errors: dict[str, Floats]
    rounding: dict[str, Floats] = field(repr=False)  # errors below this are rounding
    peclet: float = field(default=0.0, repr=False)  # of a usual cell, for the member with the greatest


@dataclass(frozen=True, eq=False)
class Convergence:
    """A study in "space" or in "time": what it chose, its levels, and the theory's rates."""

    study: str
    degree: int
    scheme: str
    coupling: str
    method: str  # in words
    expected: dict[str, float]
    levels: tuple[Level, ...]

    def rates_at(self, index: int) -> dict[str, Floats]:
        """The rates between a level and the one before it."""
        coarse, fine = self.levels[index - 1], self.levels[index]
        ratio = fine.cells / coarse.cells if self.study == "space" else fine.steps / coarse.steps
        with np.errstate(all="ignore"):
            return {name: np.log(coarse.errors[name] / fine.errors[name]) / np.log(ratio) for name in RATED}

    @property
    def rates(self) -> dict[str, Floats]:
        """From the two finest levels."""
        return self.rates_at(-1)

    def at_rounding(self, name: str, index: int = -1) -> Flags:
        return self.levels[index].errors[name] <= self.levels[index].rounding[name]

    def short_of(self, shortfall: float = SHORTFALL) -> dict[str, Flags]:
        """For each quantity, the members whose rate falls short while their error is above rounding."""
        return {
            name: ~(self.rates[name] >= self.expected[name] - shortfall) & ~self.at_rounding(name) for name in RATED
        }

    @property
    def passed(self) -> bool:
        return not any(members.any() for members in self.short_of().values())
