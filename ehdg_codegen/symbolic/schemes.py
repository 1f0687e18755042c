"""The time schemes as data. Nothing else in the package asks which of them is in use.

A scheme takes a step in one or more stages, and each stage is one solve in which u_t is a difference of states.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from itertools import accumulate
from math import comb, factorial, prod
from typing import NamedTuple

_TAYLOR_SERIES = tuple(1 / factorial(k) for k in range(6))


class Stage(NamedTuple):
    """One solve of a step, in which u_t = (lead u − Σ past[i] uᵢ) / Δt, with u₀, u₁, … the latest states."""

    lead: float
    past: tuple[float, ...]
    at: float = 1  # its time, as a share of the step
    # In a linear problem, its state is Σ taylor[k] Δtᵏ u⁽ᵏ⁾, with u's derivatives at the step's start.
    taylor: tuple[float, ...] = _TAYLOR_SERIES

    @property
    def shares_of_steps(self) -> list[float]:
        """Return the weights with which the stage's u_t Δt sums the changes of u over this step and those before."""
        return list(accumulate(self.past[:-1], lambda share, past: share - past, initial=self.lead))


@dataclass(frozen=True)
class Scheme:
    """A rule for time steps. `formulas` has the stages of each first step; the last serve the rest."""

    name: str
    title: str
    order: int
    formulas: tuple[tuple[Stage, ...], ...]
    error: tuple[float, ...] = ()  # the latest states' shares in an estimate of a step's error, if there is one

    @property
    def last(self) -> Stage:
        """Return the stage that ends a usual step."""
        return self.formulas[-1][-1]

    @property
    def stages(self) -> int:
        return len(self.formulas[-1])

    @property
    def states(self) -> int:
        """Return how many earlier states a stage may read."""
        return len(self.last.past)

    @property
    def local_order(self) -> int:
        """Return the power of a step's length to which the estimate of its error is proportional."""
        return self.order if self.error else self.order + 1

    @property
    def stable_strain(self) -> float:
        """Return how far a member may lie from the mean, relatively, for a lag of the scheme's order to be stable."""
        return 1 / (2**self.order - 1)


def _backward_formulas(order: int) -> tuple[tuple[Stage, ...], ...]:
    """Return the backward difference formulas Σ ∇ᵏu / k of each order up to this one."""

    def weight(back: int, up_to: int) -> float:
        return float(sum(Fraction(comb(k, back), k) for k in range(1, up_to + 1)))

    return tuple(
        (Stage(weight(0, k), tuple((-1) ** (back + 1) * weight(back, k) for back in range(1, k + 1))),)
        for k in range(1, order + 1)
    )


def backward_over(lengths: Sequence[float]) -> Stage:
    """Return the backward difference formula over steps of these lengths, the latest first."""
    ages = [age / lengths[0] for age in accumulate(lengths)]
    past = (prod(other / (other - age) for other in ages if other != age) / age for age in ages)
    return Stage(sum(1 / age for age in ages), tuple(past))


def difference_over(lengths: Sequence[float]) -> tuple[float, ...]:
    """Return the shares of the latest states in Δtᵏ u⁽ᵏ⁾ / k, after k steps of these lengths, the latest first.

    That is the leading term that a backward difference formula of the order k − 1 leaves out.
    """
    ages = [age / lengths[0] for age in accumulate(lengths, initial=0)]
    return tuple(factorial(len(lengths) - 1) / prod(other - age for other in ages if other != age) for age in ages)


def _runge_kutta(name: str, title: str, order: int, rows: str, embedded: str) -> Scheme:
    """Return the scheme of a diagonally implicit tableau A whose last stage ends the step.

    Its slopes are A⁻¹(U − u)/Δt.
    """
    a = [[Fraction(entry) for entry in row.split()] for row in rows.split(";")]
    inverse: list[list[Fraction]] = []
    for i, row in enumerate(a):
        inverse.append([((i == j) - sum(row[k] * inverse[k][j] for k in range(j, i))) / row[i] for j in range(i + 1)])
    powers = [[Fraction(1)] * len(a)]
    while len(powers) <= order:
        powers.append([sum(map(Fraction.__mul__, row, powers[-1]), Fraction()) for row in a])
    stages = tuple(
        Stage(
            float(row[-1]),
            tuple(map(float, [*(-entry for entry in row[-2::-1]), sum(row)])),
            float(powers[1][i]),
            tuple(float(power[i]) for power in powers),
        )
        for i, row in enumerate(inverse)
    )
    gap = [weight - Fraction(other) for weight, other in zip(a[-1], embedded.split(), strict=True)]
    shares = [sum(gap[i] * inverse[i][j] for i in range(j, len(a))) for j in range(len(a))]
    return Scheme(name, title, order, (stages,), tuple(map(float, [*shares[::-1], -sum(shares)])))


SCHEMES = {
    scheme.name: scheme
    for scheme in (
        Scheme("euler", "Euler", 1, _backward_formulas(1)),
        Scheme("bdf2", "BDF2", 2, _backward_formulas(2)),
        # L-stable, with one matrix. Hairer and Wanner, Solving Ordinary Differential Equations II, table IV.6.5.
        _runge_kutta(
            "sdirk4",
            "SDIRK4",
            4,
            "1/4; 1/2 1/4; 17/50 -1/25 1/4; 371/1360 -137/2720 15/544 1/4; 25/24 -49/48 125/16 -85/12 1/4",
            "59/48 -17/96 225/32 -85/12 0",
        ),
    )
}
