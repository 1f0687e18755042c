"""The edges of a mesh, and which of them to halve so that its cells keep their shapes."""

from functools import cached_property
from itertools import combinations

import numpy as np

from ..arrays import Flags, Floats, Ints
from .topology import Mesh, connected_pieces

_EQUALLY_LONG = 1e-6


def local_edges(dim: int) -> Ints:
    """Return the edges of a simplex, as pairs of its vertices."""
    return np.array(list(combinations(range(dim + 1), 2)), dtype=np.int64).reshape(-1, 2)


def facet_edges(dim: int) -> Ints:
    """Return the numbers of the local edges that lie in each facet of a simplex."""
    return np.array([np.flatnonzero((local_edges(dim) != facet).all(axis=1)) for facet in range(dim + 1)])


def periodic_sides(mesh: Mesh) -> Ints:
    """Return the sides that face a shifted copy of themselves."""
    if not mesh.is_joined:
        return np.zeros(0, np.int64)
    inner = np.flatnonzero(mesh.across.ravel() >= 0)
    return inner[(mesh.side_vertices(inner) != mesh.side_vertices(mesh.across.ravel()[inner])).any(axis=1)]


class Edges:
    """The numbered edges of a mesh."""

    def __init__(self, mesh: Mesh) -> None:
        # Cells order their vertices by position, so neighbours list a shared edge in the same direction.
        ends = mesh.cells[:, local_edges(mesh.dim)].astype(np.int64)
        self._keys, numbers = np.unique(ends[..., 0] * len(mesh.points) + ends[..., 1], return_inverse=True)
        self.mesh, self.of_cells = mesh, numbers.reshape(len(ends), -1)
        self.ends: Ints = np.column_stack(np.divmod(self._keys, len(mesh.points)))

    def __len__(self) -> int:
        return len(self.ends)

    def of_sides(self, sides: Ints) -> Ints:
        """Return the edges of each given side."""
        cell, facet = np.divmod(sides, self.mesh.dim + 1)
        return self.of_cells[cell[:, None], facet_edges(self.mesh.dim)[facet]]

    def between(self, ends: Ints) -> Ints:
        """Return the edge between each pair of points, or -1 where there is none."""
        found = np.full(len(ends), -1)
        for first, second in (ends.T, ends.T[::-1]):
            keys = first * len(self.mesh.points) + second
            at = np.minimum(np.searchsorted(self._keys, keys), len(self) - 1)
            found = np.where(self._keys[at] == keys, at, found)
        return found

    @cached_property
    def vectors(self) -> Floats:
        """The step from the first end of each edge to its second."""
        return self.mesh.points[self.ends[:, 1]] - self.mesh.points[self.ends[:, 0]]

    @cached_property
    def leaders(self) -> Ints:
        """The first of the periodic copies of each edge, which is the edge itself if it has none."""
        sides = periodic_sides(self.mesh)
        if not len(sides):
            return np.arange(len(self))
        ours, theirs = (self.of_sides(each).ravel() for each in (sides, self.mesh.across.ravel()[sides]))
        pieces = connected_pieces(len(self), ours, theirs)
        return np.unique(pieces, return_index=True)[1][pieces]

    @cached_property
    def ranks(self) -> Ints:
        """A number that grows with each edge's length, and is the same for lengths that only rounding tells apart."""
        squares = sum(column * column for column in self.vectors[self.leaders].T)
        distinct, which = np.unique(squares, return_inverse=True)
        return np.cumsum(np.diff(distinct, prepend=0) > _EQUALLY_LONG * distinct, dtype=np.int64)[which]

    def with_copies(self, chosen: Flags) -> Flags:
        """Return the chosen edges together with their periodic copies."""
        found = np.zeros(len(self), bool)
        found[self.leaders[chosen]] = True
        return found[self.leaders]

    def closure(self, chosen: Flags) -> Flags:
        """Return the chosen edges and the longest edge of every triangle that holds one, until no more are added.

        Halving these, the longest first, keeps the cells from flattening however often it is done.
        """
        dim = self.mesh.dim
        if dim == 1:
            return chosen
        triangles = self.of_cells if dim == 2 else self.of_cells[:, facet_edges(dim)].reshape(-1, 3)
        longest = triangles[np.arange(len(triangles)), np.argmax(self.ranks[triangles], axis=1)]
        chosen, (first, second, third) = self.with_copies(chosen), np.ascontiguousarray(triangles.T)
        while len(added := longest[(chosen[first] | chosen[second] | chosen[third]) & ~chosen[longest]]):
            chosen[added] = True
            chosen = self.with_copies(chosen)
        return chosen
