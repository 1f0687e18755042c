"""The results of the members that are finished so far."""

import numpy as np

from ..solver.measure.moments import Moments
from ..solver.measure.recorder import Outcome


class FinishedMembers:
    """Arrays over the whole ensemble, filled batch by batch. Fields are kept as moments, so memory stays flat."""

    def __init__(self, count: int) -> None:
        self.done = np.zeros(count, dtype=bool)
        self.arrays: dict[str, np.ndarray] = {}
        self.moments: Moments | None = None

    def add(self, outcome: Outcome) -> None:
        """Enter members that are not in it yet."""
        assert not self.done[outcome.index].any(), "a member would count twice in the moments"
        for name, values in outcome.arrays.items():
            if name not in self.arrays:
                self.arrays[name] = np.zeros((*values.shape[:-1], len(self.done)), values.dtype)
            self.arrays[name][..., outcome.index] = values
        self.done[outcome.index] = True
        if outcome.moments:
            self.moments = outcome.moments.merged(self.moments)

    def as_outcome(self) -> Outcome:
        """All of it as one part, to save or to send."""
        index = np.flatnonzero(self.done)
        arrays = self.arrays if self.done.all() else {name: values[..., index] for name, values in self.arrays.items()}
        return Outcome(index, arrays, self.moments)


def joined(first: Outcome, second: Outcome) -> Outcome:
    """Two parts as one."""
    if not len(first.index) or not len(second.index):
        return first if len(first.index) else second
    arrays = {}
    for name, like in (first.arrays | second.arrays).items():  # what an earlier version did not save counts as 0
        parts = (p.arrays.get(name, np.zeros((*like.shape[:-1], len(p.index)), like.dtype)) for p in (first, second))
        arrays[name] = np.concatenate(list(parts), axis=-1)
    moments = first.moments.merged(second.moments) if first.moments else None
    return Outcome(np.concatenate([first.index, second.index]), arrays, moments)
