"""The errors of a study of convergence at each level, their rates, and the verdict."""

from dataclasses import dataclass, field

import numpy as np

from ..arrays import Flags, Floats

RATED = ("u", "q", "u_star")
SHORTFALL = 0.25  # that a rate may have and still pass; of a given rate below 1, this share of it


@dataclass(frozen=True, eq=False)
class Level:
    """One run of a study. `errors` and `rounding` have an array over the members for each name."""

    cells: int  # along the first axis of a box, or along each edge of another mesh's cells
    steps: int
    h: float  # the longest edge of any cell
    dt: float | None  # None if the problem is steady
    unknowns: int  # of one member's û, on all facets
    errors: dict[str, Floats]
    rounding: dict[str, Floats] = field(repr=False)  # errors below this are rounding
    peclet: float = field(default=0.0, repr=False)  # of a usual cell, for the member with the greatest


@dataclass(frozen=True, eq=False)
class Convergence:
    """A study in "space" or in "time": what it chose, its levels, and the rates that it expects."""

    study: str
    degree: int
    scheme: str
    coupling: str
    method: str  # in words
    theory: dict[str, float]  # the rates for a smooth solution
    levels: tuple[Level, ...]
    given_rates: dict[str, float] = field(default_factory=dict)  # the user's, which replace the theory's

    @property
    def expected(self) -> dict[str, float]:
        """The rates that the study must reach to pass."""
        return self.theory | self.given_rates

    @property
    def member_count(self) -> int:
        return len(self.levels[0].errors["u"])

    def rates_at(self, index: int) -> dict[str, Floats]:
        """Return the rates between a level and the one before it."""
        coarse, fine = self.levels[index - 1], self.levels[index]
        ratio = fine.cells / coarse.cells if self.study == "space" else fine.steps / coarse.steps
        with np.errstate(all="ignore"):
            return {name: np.log(coarse.errors[name] / fine.errors[name]) / np.log(ratio) for name in RATED}

    @property
    def rates(self) -> dict[str, Floats]:
        """The rates between the two finest levels."""
        return self.rates_at(-1)

    def at_rounding(self, name: str, index: int = -1) -> Flags:
        """Return the members whose error in a quantity is only rounding, by default at the finest level."""
        return self.levels[index].errors[name] <= self.levels[index].rounding[name]

    def short_of(self, shortfall: float = SHORTFALL) -> dict[str, Flags]:
        """Return for each quantity the members whose rate falls short while their error is above rounding."""
        least = {name: self.expected[name] - shortfall * min(1, self.given_rates.get(name, 1)) for name in RATED}
        return {name: ~(self.rates[name] >= least[name]) & ~self.at_rounding(name) for name in RATED}

    @property
    def passed(self) -> bool:
        """Whether no member's rate falls short of the expected one."""
        return not any(members.any() for members in self.short_of().values())
