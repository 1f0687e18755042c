"""The interface between a run and the place where it saves its work."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Protocol

from ..arrays import Flags, Ints
from ..solver.march.saved import SavedBatch
from ..solver.outcome import Outcome


@dataclass(frozen=True, eq=False)
class Choices:
    """The groups and the recorded steps that a run chose, which another CPU or version might choose otherwise."""

    group: Ints  # of each member; -1 if it has its own matrix
    history: tuple[int, ...]  # the steps that are recorded


class Store(Protocol):
    """A place where a run saves its work. Only the first rank calls `settle`, `finished` and `under_way`."""

    def settle(self, choices: Choices) -> Choices:
        """Return the choices of the run that is resumed. For a new run, save the given ones and return them."""

    def finished(self) -> Iterator[Outcome]:
        """Yield the outcomes of the members that are finished. No two share a member."""

    def under_way(self, done: Flags) -> list[Ints]:
        """Return the members of each saved batch that can go on. None is done, and no two batches share one."""

    def batch(self, members: Ints) -> SavedBatch | None:
        """Return the saved batch of these members, or None if it proves to be damaged."""

    def is_due(self, batch_bytes: float = 0) -> bool:
        """Return whether it is time to save, if that includes a batch of this many bytes."""

    def save(self, finished: Outcome, under_way: SavedBatch | None) -> None:
        """Save all the members that this process has finished, and perhaps one batch that is under way."""
