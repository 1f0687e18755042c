"""Iterating on the lagged term until each member has the solution that it would have alone."""

import numpy as np

from ...arrays import Flags
from ...compiler.libraries import C
from ..trace.shared_stepper import SharedStepper

_MOST_ITERATIONS = 200
_ROUNDING = 4e-15
_NOISE = 1e-11  # a change this small that no longer falls is the rounding of the solves


def guess_order(steps: int) -> int:
    """How many earlier states the first guess is extrapolated from. A high order pays only where steps are short."""
    return min(max(2, steps // 10), C.MOST_EARLIER)


def converge(stepper: SharedStepper, tolerance: float, kept: Flags) -> int:
    """Iterate the open step and finish it. Members that do not converge are cleared in `kept`. Returns the repeats.

    Each member stops by its own test and is then frozen, so its result does not depend on the rest of its batch.
    """
    active, updated = kept.copy(), kept.copy()
    last_change = least_change = np.full(len(kept), np.inf)
    repeats = 0
    while active.any():
        sums = stepper.repeat(active, updated)
        repeats += 1
        with np.errstate(all="ignore"):
            norm, variation, _ = stepper.norms(sums)
            change = np.sqrt(sums[C.TRACE_CHANGE] + sums[C.U_CHANGE] + sums[C.Q_CHANGE])
            rate = change / last_change if repeats > 1 else np.full_like(change, 0.7)
            # The next iterate is already under way, so the error that will be left is two contractions smaller.
            assumed = np.clip(np.nan_to_num(rate), 0.3, 0.98)
            converged = change * assumed**2 / (1 - assumed) <= np.maximum(tolerance * variation, _ROUNDING * norm)
            converged |= (rate > 0.95) & (change <= _NOISE * norm)
            converged &= np.isfinite(norm)
            hopeless = ~(change < 1e4 * least_change) | (repeats > _MOST_ITERATIONS)
        kept &= ~(active & ~converged & hopeless)
        updated, active = active, active & ~converged & kept
        last_change, least_change = change, np.fmin(least_change, change)
    stepper.finish(updated)
    return repeats
