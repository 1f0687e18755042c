"""Cutting an ensemble into batches."""

import numpy as np

from ...arrays import Ints
from ...problem.members import Members


def runs(positions: Ints, width: int, lanes: int, multiple: int = 1) -> list[Ints]:
    """The fewest runs of at most `width`, as even as whole vectors allow. If it may be, their number is a multiple."""
    vectors = -(-len(positions) // lanes)
    count = min(-(-vectors * lanes // (width * multiple)) * multiple, vectors)
    return [positions[vectors * i // count * lanes : vectors * (i + 1) // count * lanes] for i in range(count)]


def chunks(members: Members, width: int, lanes: int) -> list[Members]:
    """The members in `runs`."""
    parts = runs(np.arange(len(members)), width, lanes)
    return [members] if len(parts) == 1 else [members.take(part) for part in parts]
