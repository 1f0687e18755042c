"""Newton's method, member by member, on factors that are kept while they serve.

A step is damped until the next correction, with the same factors, is smaller. That test needs no units (Deuflhard,
Newton Methods for Nonlinear Problems, 2004, section 3.3).
"""

import numpy as np

from ....arrays import Flags, Floats
from ....compiler.libraries import C
from .block import Correction, NewtonBlock

_PATIENCE, _MOST_ITERATIONS = 40, 400  # a front may take many, so only those count in which the change has not halved
_LEAST_DAMPING = 1e-3
_FACTORING = 8  # costs as much as this many corrections
_OLDEST = 50  # solves, after which factors are renewed even if they seem to serve
_UNIFORM, _FADED = 1e-3, 1e-3  # the least variation over the norm, and the least norm over its greatest so far
_ROUNDING = 4e-15
_NOISE, _NOISE_OF_FRESH = 1e-11, 1e-8  # a change this small that no longer falls is the rounding of the solves


class Iteration:
    """The damped iteration of one block, which remembers from solve to solve how well its factors serve."""

    def __init__(self, block: NewtonBlock) -> None:
        self._block, width = block, block.batch.width
        self.is_stale = np.ones(width, bool)
        self.first_change = np.zeros(width)  # of the last call, over the norm
        self._rate = np.ones(width)  # of the contraction. Only a linear block can trust that of an earlier solve
        self._wasted = np.zeros(width)  # corrections that new factors would have saved
        self._peak = np.zeros((len(block.unknowns), width))

    def converge(self, members: Flags, tolerance: Floats | float) -> Flags:
        """Iterate these members, and return those that have converged."""
        block, active, done = self._block, members.copy(), np.zeros_like(members)
        self._wasted += (not block.is_linear) * _FACTORING / _OLDEST
        self.is_stale |= self._wasted > _FACTORING
        self._rate = self._rate if block.is_linear else np.ones(len(members))
        is_fresh = self._renewed(active)
        self._rate[is_fresh] = 1
        found = block.correct(active, is_fresh)
        self.first_change = np.max(found.change / (found.norm + 1e-300), axis=0)
        least, deadline = np.full(len(members), np.inf), np.full(len(members), _PATIENCE)
        for iteration in range(_MOST_ITERATIONS + 1):
            size = np.max(found.change / self._goal(found, tolerance), axis=0)
            has_halved = size < least / 2
            least[has_halved], deadline[has_halved] = size[has_halved], min(iteration + _PATIENCE, _MOST_ITERATIONS)
            is_late = active & (iteration > deadline)
            # Beside the singularity of a root, the last digits come slowly.
            done |= is_late & self._is_below(found, _NOISE_OF_FRESH) & (self._rate < 0.9)
            active &= ~is_late
            is_lost = active & (~np.isfinite(size) | block.is_singular)
            self.is_stale |= is_lost
            active &= ~(is_lost & is_fresh)
            moving = active & ~is_lost
            # However small, a last correction could cross a jump in the data, and leave the balance on its other side.
            left = 1 if block.has_jumps else np.minimum(1, self._rate / (1 - np.minimum(self._rate, 0.5)))
            done |= moving & (size * left <= 1)
            block.move((moving & ~(done & block.has_jumps)) * C.ACCEPT)
            active &= ~done
            if not active.any():
                break
            self._wasted += active * (iteration > 0)
            found, is_noise, has_failed = self._damp(active & moving, found, is_fresh, tolerance)
            done |= is_noise
            active &= ~(is_noise | has_failed)
            size = np.max(found.change / self._goal(found, tolerance), axis=0)
            self.is_stale |= active & (size * self._rate ** (_FACTORING / 2) > 1)
            if (is_fresh := self._renewed(active)).any():
                found = Correction(*np.where(is_fresh, block.correct(is_fresh, is_fresh), found))
        self._peak = np.where(done & (block.inertia == 0), np.fmax(self._peak, found.norm), self._peak)
        return done

    def _renewed(self, active: Flags) -> Flags:
        """Return the members that get new factors now, and mark them as fresh."""
        renewed = self._block.whole_vectors(self.is_stale & active)
        self.is_stale &= ~renewed
        self._wasted[renewed] = 0
        return renewed

    def _size(self, found: Correction) -> Floats:
        """Return the size of each unknown, which does not fall far below its greatest so far."""
        return np.maximum(found.norm, _FADED * self._peak) + 1e-150

    def _goal(self, found: Correction, tolerance: Floats | float) -> Floats:
        """Return the change of each unknown below which it has converged."""
        size = self._size(found)
        return np.maximum(tolerance * np.maximum(found.variation, _UNIFORM * size), _ROUNDING * size)

    def _damp(
        self, members: Flags, old: Correction, is_fresh: Flags, tolerance: Floats | float
    ) -> tuple[Correction, Flags, Flags]:
        """Shorten the last step until the next correction is smaller.

        Return that correction, the members that have reached rounding, and those that cannot go on.
        """
        block, trying, damping, found = self._block, members.copy(), np.ones(len(members)), old
        is_noise, has_failed = np.zeros((2, len(members)), bool)
        while trying.any():
            found = Correction(*np.where(trying, block.correct(trying), found))
            rate = self._contraction(old, found, tolerance)
            # An unknown that starts from nothing has no scale of its own yet.
            plain_rate = found.change.sum(axis=0) / old.change.sum(axis=0)
            self._rate = np.where(trying, np.where(damping < 1, 1, np.fmin(rate, 1)), self._rate)
            if not (trying & ~(rate <= 0.5)).any():
                break
            is_noise |= trying & (rate > 0.5) & self._is_below(old, _NOISE) & self._is_below(found, 10 * _NOISE)
            trying &= ~is_noise & ~(np.minimum(rate, plain_rate) <= 1 - damping / 4)
            damping[trying] *= np.where(is_fresh, np.where(plain_rate < 4, 0.5, 0.1), 0)[trying]
            self.is_stale |= trying
            if trying.any():
                block.move(trying * C.RETRY, damping)
            has_failed |= trying & is_fresh & (damping < _LEAST_DAMPING)
            trying &= is_fresh & ~has_failed
        if has_failed.any():
            is_noise |= has_failed & self._is_below(old, _NOISE_OF_FRESH) & np.isfinite(found.change).all(axis=0)
        return found, is_noise, has_failed

    def _contraction(self, old: Correction, new: Correction, tolerance: Floats | float) -> Floats:
        """Return the ratio of two corrections, with each unknown on its own scale, which a wild step does not set."""
        is_tame = new.change < 10 * old.change.max(axis=0)
        goal = np.maximum(self._goal(old, tolerance), np.where(is_tame, self._goal(new, tolerance), 0))
        return np.max(new.change / goal, axis=0) / np.max(old.change / goal, axis=0)

    def _is_below(self, found: Correction, share: float) -> Flags:
        return np.all(found.change <= share * self._size(found) + _ROUNDING * found.norm.max(axis=0), axis=0)
