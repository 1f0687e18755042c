"""The record that every reader fills with what a mesh file holds, before it is checked."""

from dataclasses import dataclass, field
from enum import Enum

import numpy as np

from ...arrays import Floats, Ints

AXISYMMETRIC_HINT = "the elements are axisymmetric, but the mesh is used as a plane one. Set mesh.axisymmetric"
PERIODIC_HINT = "the mesh is periodic, and its periodicity is ignored. To use it, give a boundary the key `periodic`"


class Shape(Enum):
    """A shape is a kind of element, with its dimension and its name in messages."""

    POINT = 0, "point"
    LINE = 1, "line"
    POLYLINE = 1, "polyline"
    TRIANGLE = 2, "triangle"
    STRIP = 2, "strip of triangles"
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
CHAINS = (Shape.POLYLINE, Shape.STRIP)  # each further node adds a simplex

# The corners of each face, all turning the same way, in the order of Abaqus's S1, S2, ...
FACES = {
    Shape.TRIANGLE: [[0, 1], [1, 2], [2, 0]],
    Shape.QUADRILATERAL: [[0, 1], [1, 2], [2, 3], [3, 0]],
    Shape.TETRAHEDRON: [[0, 1, 2], [0, 3, 1], [1, 3, 2], [2, 3, 0]],
    Shape.HEXAHEDRON: [[0, 1, 2, 3], [4, 7, 6, 5], [0, 4, 5, 1], [1, 5, 6, 2], [2, 6, 7, 3], [3, 7, 4, 0]],
    Shape.PRISM: [[0, 1, 2], [3, 5, 4], [0, 3, 4, 1], [1, 4, 5, 2], [2, 5, 3, 0]],
    Shape.PYRAMID: [[0, 1, 2, 3], [0, 4, 1], [1, 4, 2], [2, 4, 3], [3, 4, 0]],
    Shape.LINE: [[0], [1]],
}
FACE_SHAPES = {1: Shape.POINT, 2: Shape.LINE, 3: Shape.TRIANGLE, 4: Shape.QUADRILATERAL}  # by their corners


def corner_count(shape: Shape) -> int:
    """Return the number of corners of a shape, or the least number if that varies."""
    return 1 + max(map(max, FACES.get(shape, [[shape.dim]])))


@dataclass(frozen=True, eq=False)
class Block:
    """A block holds elements of one shape and order."""

    shape: Shape
    nodes: Ints  # (elements, nodes): rows of the points, corners first and the nodes on edges next

    @property
    def corners(self) -> Ints:
        """Return the corner nodes of each element, as (elements, corners)."""
        return self.nodes if self.shape in (Shape.POLYGON, *CHAINS) else self.nodes[:, : corner_count(self.shape)]

    @property
    def edges(self) -> list[tuple[int, int]]:
        """Return the edges of the block's shape, as pairs of corner numbers."""
        if self.shape in CHAINS:
            size = self.nodes.shape[1]
            return [(a, a + step) for step in range(1, self.shape.dim + 1) for a in range(size - step)]
        rings = FACES[self.shape] if self.shape.dim == 3 else [list(range(self.corners.shape[1]))]
        return sorted(
            {(min(a, b), max(a, b)) for ring in rings for a, b in zip(ring, [*ring[1:], ring[0]], strict=True)}
        )


@dataclass(eq=False)
class Contents:
    """This record holds a file's points, elements, groups and arrays.

    The elements are of every dimension, and are numbered through the blocks in the order of the file.
    """

    points: Floats
    blocks: list[Block]
    groups: list[tuple[str, Ints]] = field(default_factory=list)  # element numbers; a name may come more than once
    point_groups: dict[str, Ints] = field(default_factory=dict)
    element_data: dict[str, Floats] = field(default_factory=dict)
    point_data: dict[str, Floats] = field(default_factory=dict)
    group_arrays: tuple[str, ...] = ()  # the element arrays that may hold the groups, by preference
    warnings: list[str] = field(default_factory=list)
    hints: dict[str, str] = field(default_factory=dict)  # warnings for a problem that does not use a key

    def add_group(self, name: str, blocks: list[Block]) -> None:
        """Append elements, such as faces, that make a group."""
        start, count = sum(len(block.nodes) for block in self.blocks), sum(len(block.nodes) for block in blocks)
        self.blocks += blocks
        self.groups.append((name, start + np.arange(count)))


class Numbering:
    """A numbering finds where each of a file's own node or element numbers stands in the file."""

    def __init__(self, numbers: Ints, kind: str) -> None:
        self._order = np.argsort(numbers, kind="stable")
        self._sorted = numbers[self._order]
        self._kind = kind

    def __len__(self) -> int:
        return len(self._order)

    def positions(self, numbers: Ints) -> Ints:
        """Return the position of each number in the file, and refuse a number that is not defined."""
        found = self.find(numbers)
        if (found < 0).any():
            raise ValueError(f"{self._kind} {numbers[found < 0][0]} is used but not defined")
        return found

    def find(self, numbers: Ints) -> Ints:
        """Return the position of each number in the file, or -1 for a number that is not defined."""
        if not len(self):
            return np.full(numbers.shape, -1)
        ranks = np.clip(numbers - self._sorted[0], 0, len(self) - 1)
        if (self._sorted[ranks] != numbers).any():
            ranks = np.minimum(np.searchsorted(self._sorted, numbers), len(self) - 1)
        return np.where(self._sorted[ranks] == numbers, self._order[ranks], -1)

    def refuse_repeats(self, values: Floats) -> None:
        """Refuse a number that is defined twice with different rows of values."""
        for rank in np.flatnonzero(self._sorted[1:] == self._sorted[:-1]):
            if not np.array_equal(values[self._order[rank]], values[self._order[rank + 1]]):
                raise ValueError(f"{self._kind} {self._sorted[rank]} is defined twice")


def positions_by_value(values: Ints) -> dict[int, Ints]:
    """Return, for each distinct value of an array, the positions at which it occurs."""
    order = np.argsort(values, kind="stable")
    distinct, starts = np.unique(values[order], return_index=True)
    return dict(zip(distinct.tolist(), np.split(order, starts[1:]), strict=False))
