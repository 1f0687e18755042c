"""The ways in which a member may be solved: on which matrix, with which corrector, and what is tried if that fails."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from ...problem.timeline.time import Time
from ..operator.equation import DiscreteEquation
from .correctors.base import LinearCorrector
from .correctors.iterated import Iterated, LooselyIterated, guess_order
from .correctors.lagged import CheckedLag, Lagged


@dataclass(frozen=True)
class Strategy:
    """One way to solve a member. All of them are listed below."""

    code: int  # in results and checkpoints
    corrector: type[LinearCorrector]  # for a member that differs from its matrix
    guess_order: Callable[[Time], int]
    fallback: "Strategy | None"
    shares: bool = True
    lags_tau: bool = True

    def __reduce__(self) -> tuple[Any, ...]:
        return _by_code, (self.code,)

    @property
    def iterates(self) -> bool:
        return issubclass(self.corrector, Iterated)

    def guessed_states(self, equation: DiscreteEquation) -> int:
        """Return how many earlier states a solve's guess is made of."""
        time = equation.time
        return self.guess_order(time) if equation.form.matrices_differ and not time.steady else time.scheme.states


def _by_code(code: int) -> Strategy:
    return STRATEGIES[code]


def _order_of_scheme(time: Time) -> int:
    return time.scheme.order


ALONE = Strategy(4, LinearCorrector, _order_of_scheme, None, shares=False)  # one member at a time, on its own matrix
IN_LANES = Strategy(5, LinearCorrector, _order_of_scheme, ALONE, shares=False)  # likewise, but a vector at a time
CONVERGED = Strategy(3, Iterated, lambda time: guess_order(time.steps * time.scheme.stages**2), ALONE)
CORRECTED = Strategy(2, LooselyIterated, lambda time: max(2, time.scheme.order), ALONE)
EXTRAPOLATED = Strategy(6, CheckedLag, lambda _: 2, CORRECTED)  # a second try, where the scheme is of first order
CHECKED = Strategy(1, CheckedLag, _order_of_scheme, CORRECTED)
LAGGED = Strategy(0, Lagged, _order_of_scheme, ALONE, lags_tau=False)  # the paper has one τ for all

STRATEGIES = (LAGGED, CHECKED, CORRECTED, CONVERGED, ALONE, IN_LANES, EXTRAPOLATED)  # by code
IN_TURN = (LAGGED, CHECKED, EXTRAPOLATED, CORRECTED, CONVERGED)  # those that share, each before its fallbacks
