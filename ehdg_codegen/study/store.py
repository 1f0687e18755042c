"""What a run asks of the place where it keeps its work."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Protocol

from ..arrays import Flags, Ints
from ..solver.march.saved import SavedBatch
from ..solver.outcome import Outcome


@dataclass(frozen=True, eq=False)
class Choices:
    """What a run chose for itself, and another CPU or version might choose otherwise."""

    group: Ints  # of each member; -1 if it has its own matrix
    history: tuple[int, ...]  # the steps that are recorded


class Store(Protocol):
    """The first three methods are called on the first rank alone."""

    def settle(self, choices: Choices) -> Choices:
        """The choices of the run that is resumed; if there is none, these are kept."""

    def finished(self) -> Iterator[Outcome]:
        """The finished parts. No two share a member."""

    def under_way(self, done: Flags) -> list[Ints]:
        """The members of each batch that can go on. None is done, and no two batches share one."""

    def batch(self, members: Ints) -> SavedBatch | None:
        """One of those batches, or None if it proves to be damaged."""

    def is_due(self, batch_bytes: float = 0) -> bool:
        """Whether it is time to save, with a batch of that size."""

    def save(self, finished: Outcome, under_way: SavedBatch | None) -> None:
        """Keep all that this process has finished, and one batch."""
