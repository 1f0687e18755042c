"""The time schemes, as data. Nothing else in the package asks which of them is in use.

A scheme takes a step in one or more stages, and each stage is one solve in which u_t is a difference of states.
"""

from dataclasses import dataclass
from fractions import Fraction
from itertools import accumulate
from math import comb
from typing import NamedTuple


class Stage(NamedTuple):
    """u_t = (lead u − Σ past[i] uᵢ) / Δt, where u₀, u₁, … are the latest states."""

    lead: float
    past: tuple[float, ...]

    @property
    def shares_of_steps(self) -> list[float]:
        """The same difference, in the changes over this step and those before."""
        return list(accumulate(self.past[:-1], lambda share, past: share - past, initial=self.lead))


@dataclass(frozen=True)
class Scheme:
    """`formulas` holds the first step's stage, the second's, and so on; the last serves all later steps."""

    name: str
    title: str
    order: int
    formulas: tuple[Stage, ...]

    @property
    def states(self) -> int:
        """How many earlier states a stage may read."""
        return len(self.formulas[-1].past)

    @property
    def stable_strain(self) -> float:
        """How far a member may lie from the mean, if the lagged term is extrapolated to the scheme's order."""
        return 1 / (2**self.order - 1)


def _backward(order: int) -> tuple[Stage, ...]:
    """The backward difference formulas up to an order: Σ ∇ᵏu / k."""

    def weight(back: int, up_to: int) -> float:
        return float(sum(Fraction(comb(k, back), k) for k in range(1, up_to + 1)))

    return tuple(
        Stage(weight(0, k), tuple((-1) ** (back + 1) * weight(back, k) for back in range(1, k + 1)))
        for k in range(1, order + 1)
    )


SCHEMES = {
    scheme.name: scheme
    for scheme in (
        Scheme("euler", "Euler", 1, _backward(1)),
        Scheme("bdf2", "BDF2", 2, _backward(2)),
    )
}
