"""How a member may be solved: on which matrix, under which coupling, and what is tried if that fails."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from ...problem.time import Time
from ..space.discretisation import Discretisation
from .couplings import Checked, Converged, Corrected, Exact, Lagged
from .iteration import guess_order


@dataclass(frozen=True)
class Strategy:
    """A row of the table below."""

    code: int  # in results and checkpoints
    coupling: type[Exact]
    guess_order: Callable[[Time], int]
    fallback: "Strategy | None"
    shares: bool = True
    lags_tau: bool = True

    def __reduce__(self) -> tuple[Any, ...]:
        return _by_code, (self.code,)

    @property
    def iterates(self) -> bool:
        return issubclass(self.coupling, Converged)

    def states(self, hdg: Discretisation) -> int:
        """How many earlier states a solve's guess is made of."""
        return self.guess_order(hdg.time) if hdg.members_differ and not hdg.time.steady else hdg.time.scheme.states


def _by_code(code: int) -> Strategy:
    return STRATEGIES[code]


def _of_scheme(time: Time) -> int:
    return time.scheme.order


ALONE = Strategy(4, Exact, _of_scheme, None, shares=False)
OWN = Strategy(5, Exact, _of_scheme, ALONE, shares=False)  # as ALONE, but a vector of members at a time
CONVERGED = Strategy(3, Converged, lambda time: guess_order(time.steps * time.scheme.stages**2), ALONE)
CORRECTED = Strategy(2, Corrected, lambda time: max(2, time.scheme.order), ALONE)
EXTRAPOLATED = Strategy(6, Checked, lambda _: 2, CORRECTED)  # a second try, where the scheme is of first order
CHECKED = Strategy(1, Checked, _of_scheme, CORRECTED)
LAGGED = Strategy(0, Lagged, _of_scheme, ALONE, lags_tau=False)  # the paper has one τ for all

STRATEGIES = (LAGGED, CHECKED, CORRECTED, CONVERGED, ALONE, OWN, EXTRAPOLATED)  # by code
IN_TURN = (LAGGED, CHECKED, EXTRAPOLATED, CORRECTED, CONVERGED)  # those that share, each before its fallbacks


def first_strategy(hdg: Discretisation, coupling: str) -> Strategy:
    """A steady state has no earlier step to lag, and a lagged capacity would solve with the mean capacity.

    A lag that keeps the order of a scheme with stages would be stable only for members that hardly differ.
    """
    if coupling == "separate" or not hdg.can_share:
        return ALONE
    if coupling == "converged" or hdg.time.steady or hdg.time.scheme.stages > 1:
        return CONVERGED
    if hdg.data.capacity.uses(hdg.data.dependence.member):
        return CORRECTED
    return LAGGED if coupling == "lagged" else CHECKED
