"""Iterating on a member's difference from the shared matrix, until it has the solution that it would have alone."""

import numpy as np

from ....arrays import Floats
from ....compiler.libraries import C
from ....data.steps import STEADY_START, Substep, step_tolerance
from ...linear.interface import ApproximateSolver
from .base import LinearCorrector

LOOSE_TOLERANCE = 1e-4

_MOST_ITERATIONS = 200
_ROUNDING = 4e-15
_NOISE = 1e-11  # a change this small that no longer falls is the rounding of the solves
_CLOSED = 1e-3  # the imbalance that an iteration may leave


def guess_order(steps: int) -> int:
    """Return how many earlier states a first guess is extrapolated from. A high order pays only for short steps."""
    return min(max(2, steps // 10), C.MOST_EARLIER)


class Iterating(LinearCorrector):
    """A corrector that can iterate a solve. It always does so for a steady start, which has no earlier step to lag."""

    solver: ApproximateSolver

    def _solve_steady_start(self) -> None:
        self._converge(STEADY_START, step_tolerance(self.equation.method.tolerance, 0))

    def _converge(self, substep: Substep, tolerance: float) -> None:
        """Take one solve, and repeat it until it meets a tolerance. Members that do not converge are dropped.

        Each member stops by its own test and is then frozen, so its result does not depend on the rest of its batch.
        """
        self._submit(substep, will_repeat=True)
        active, updated = self.kept.copy(), self.kept.copy()
        last_change = least_change = np.full(len(active), np.inf)
        repeats = 0
        while active.any():
            (norm, variation, _), _, change = self.solver.repeat(active, updated)
            repeats += 1
            rate = change / last_change if repeats > 1 else np.full_like(change, 0.7)
            # The next iterate is already under way, so the error that will be left is two contractions smaller.
            assumed = np.clip(np.nan_to_num(rate), 0.3, 0.98)
            converged = change * assumed**2 / (1 - assumed) <= np.maximum(tolerance * variation, _ROUNDING * norm)
            converged |= (rate > 0.95) & (change <= _NOISE * norm)
            converged &= np.isfinite(norm)
            hopeless = ~(change < 1e4 * least_change) | (repeats > _MOST_ITERATIONS)
            self.kept &= ~(active & ~converged & hopeless)
            updated, active = active, active & ~converged & self.kept
            last_change, least_change = change, np.fmin(least_change, change)
        self.solver.finish_repeats(updated)


class Iterated(Iterating):
    """Iterates each solve to the problem's tolerance."""

    may_drop = True

    @property
    def tolerance(self) -> float:
        return self.equation.method.tolerance

    def solve(self, substep: Substep) -> None:
        self._converge(substep, step_tolerance(self.tolerance, self.equation.time.steps))

    def review(self, step: int) -> None:
        if step == self.equation.time.steps:
            self.kept &= self.track.imbalance() <= _CLOSED

    def relative_error(self) -> Floats:
        return np.full(len(self.kept), self.tolerance)


class LooselyIterated(Iterated):
    """Iterates each solve only as far as the coupling "auto" needs."""

    @property
    def tolerance(self) -> float:
        return LOOSE_TOLERANCE
