"""What a mesh file holds, before it is checked: the record that every reader fills."""

from dataclasses import dataclass, field
from enum import Enum

import numpy as np

from ...arrays import Floats, Ints


class Shape(Enum):
    """The shapes of elements, each with its dimension and its name in messages."""

    POINT = 0, "point"
    LINE = 1, "line"
    TRIANGLE = 2, "triangle"
    QUADRILATERAL = 2, "quadrilateral"
    POLYGON = 2, "polygon"
    TETRAHEDRON = 3, "tetrahedron"
    HEXAHEDRON = 3, "hexahedron"
    PRISM = 3, "prism (wedge)"
    PYRAMID = 3, "pyramid"
    POLYHEDRON = 3, "polyhedron"

    def __init__(self, dim: int, label: str) -> None:
        self.dim = dim
        self.label = label


SIMPLICES = (Shape.POINT, Shape.LINE, Shape.TRIANGLE, Shape.TETRAHEDRON)


@dataclass(frozen=True, eq=False)
class Block:
    """Elements of one shape and order."""

    shape: Shape
    nodes: Ints  # (elements, nodes): rows of the points, corners first and the nodes on edges next


@dataclass(eq=False)
class Contents:
    """Elements of every dimension, numbered through the blocks in the order of the file."""

    points: Floats
    blocks: list[Block]
    groups: list[tuple[str, Ints]] = field(default_factory=list)  # element numbers; a name may come more than once
    point_groups: dict[str, Ints] = field(default_factory=dict)
    element_data: dict[str, Floats] = field(default_factory=dict)
    point_data: dict[str, Floats] = field(default_factory=dict)
    group_arrays: tuple[str, ...] = ()  # the element arrays that may hold the groups, by preference
    warnings: list[str] = field(default_factory=list)


class Numbering:
    """Where each of a file's own node or element numbers stands in the file."""

    def __init__(self, numbers: Ints, kind: str) -> None:
        self._order = np.argsort(numbers, kind="stable")
        self._sorted = numbers[self._order]
        self._kind = kind

    def __len__(self) -> int:
        return len(self._order)

    def positions(self, numbers: Ints) -> Ints:
        """The position of each number, all of which must exist."""
        found = self.find(numbers)
        if (found < 0).any():
            raise ValueError(f"{self._kind} {numbers[found < 0][0]} is used but not defined")
        return found

    def find(self, numbers: Ints) -> Ints:
        """The position of each number, or -1."""
        if not len(self):
            return np.full(numbers.shape, -1)
        ranks = np.clip(numbers - self._sorted[0], 0, len(self) - 1)
        if (self._sorted[ranks] != numbers).any():
            ranks = np.minimum(np.searchsorted(self._sorted, numbers), len(self) - 1)
        return np.where(self._sorted[ranks] == numbers, self._order[ranks], -1)

    def refuse_repeats(self, values: Floats) -> None:
        """A number may be defined twice only with the same row of values."""
        for rank in np.flatnonzero(self._sorted[1:] == self._sorted[:-1]):
            if not np.array_equal(values[self._order[rank]], values[self._order[rank + 1]]):
                raise ValueError(f"{self._kind} {self._sorted[rank]} is defined twice")


def positions_by_value(values: Ints) -> dict[int, Ints]:
    """For each distinct value, where it occurs."""
    order = np.argsort(values, kind="stable")
    distinct, starts = np.unique(values[order], return_index=True)
    return dict(zip(distinct.tolist(), np.split(order, starts[1:]), strict=False))
