"""The results of the members that are finished so far."""

from dataclasses import replace

import numpy as np

from ..solver.outcome import Outcome, map_arrays, put_members, take_members


class FinishedMembers:
    """An outcome of the whole ensemble, filled batch by batch. Fields are kept as moments, so memory stays flat."""

    def __init__(self, count: int) -> None:
        self.done = np.zeros(count, dtype=bool)
        self._all: Outcome | None = None

    def add(self, outcome: Outcome) -> None:
        """Add the outcome of members that were not finished before."""
        assert not self.done[outcome.index].any(), "a member would count twice in the moments"
        if not len(outcome.index):
            return
        if self._all is None:
            blank = replace(outcome, moments=None)
            self._all = map_arrays(lambda values: np.zeros((*values.shape[:-1], len(self.done)), values.dtype), blank)
        put_members(self._all, outcome.index, outcome)
        if outcome.moments:
            self._all = replace(self._all, moments=outcome.moments.merged(self._all.moments))
        self.done[outcome.index] = True

    def as_outcome(self) -> Outcome:
        """Return the outcome of all that are finished, in the members' order."""
        if self._all is None:
            return Outcome.empty()
        return self._all if self.done.all() else take_members(self._all, np.flatnonzero(self.done))


def joined(first: Outcome, second: Outcome) -> Outcome:
    """Return two outcomes of different members as one."""
    if not len(first.index) or not len(second.index):
        return first if len(first.index) else second
    both = map_arrays(lambda *parts: np.concatenate(parts, axis=-1), first, second)
    return replace(both, moments=first.moments.merged(second.moments) if first.moments else None)
