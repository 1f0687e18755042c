"""Making a mesh from another by splitting edges, moving points or dropping cells, and what it inherits."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Flags, Floats, Ints
from ..errors import InputError, TooLargeError
from ..inputs.limits import MAX_CELLS, check_memory
from .edges import Edges, local_edges, periodic_sides
from .topology import Mesh, describe_point, facet_vertices, pair_sides, position_ranks

_BYTES_PER_CELL = 800


@dataclass(frozen=True, eq=False)
class Descent:
    """The cell and the side of an earlier mesh that each cell and side of a later one is a part of."""

    cells: Ints
    sides: Ints  # -1 for a side that is new

    @classmethod
    def unchanged(cls, mesh: Mesh) -> "Descent":
        """Return the descent of a mesh from itself."""
        return cls(np.arange(len(mesh.cells)), np.arange(mesh.cells.size))

    def then(self, later: "Descent") -> "Descent":
        """Return the descent through this step and a later one."""
        return Descent(self.cells[later.cells], later.on_sides(self.sides))

    def on_sides(self, numbers: Ints) -> Ints:
        """Return the number that each side inherits, or -1 for a new side."""
        return np.append(numbers, -1)[self.sides]

    def cells_from(self, cells: Ints) -> Ints:
        """Return the cells that are parts of some earlier ones."""
        return np.flatnonzero(np.isin(self.cells, cells, kind="table"))

    def sides_from(self, sides: Ints) -> Ints:
        """Return the sides that are parts of some earlier ones."""
        return np.flatnonzero(np.isin(self.sides, sides, kind="table"))


def split_edges(edges: Edges, chosen: Flags, places: Floats) -> tuple[Mesh, Descent]:
    """Return the mesh with a new point at a given place on each chosen edge, and its descent.

    Every cell splits its longest chosen edge first, and of equally long ones the first by position. So neighbours,
    and periodic copies, split a shared facet alike. The new points follow the old ones, in the order of the edges.
    """
    mesh, pairs = edges.mesh, local_edges(edges.mesh.dim)
    new_point = len(mesh.points) + np.cumsum(chosen) - 1
    waiting = np.where(chosen, edges.ranks + 1, 0)[edges.of_cells]
    most = int(np.minimum(2 ** np.count_nonzero(waiting, axis=1), 2 * 2**mesh.dim).sum())
    check_memory(most * _BYTES_PER_CELL / 2, f"a mesh of up to {most:,} cells", "Refine less")
    whole = Descent.unchanged(mesh)
    cells, parents, sides = mesh.cells, whole.cells, whole.sides.reshape(mesh.cells.shape)
    spans = np.broadcast_to(1 << np.arange(mesh.dim + 1, dtype=np.int8), cells.shape)
    spares = (pairs != np.arange(mesh.dim + 1)[:, None, None]).all(axis=2)  # the edges that do not end in a vertex
    finished = []
    while len(cells):
        is_open = waiting.any(axis=1)
        finished.append((cells[~is_open], parents[~is_open], sides[~is_open], spans[~is_open]))
        twice = np.repeat(np.flatnonzero(is_open), 2)
        cells, parents, sides, spans, waiting = (each[twice] for each in (cells, parents, sides, spans, waiting))
        rows, edge = np.arange(len(twice)), np.argmax(waiting, axis=1)
        replaced, kept = pairs[edge, rows % 2], pairs[edge, 1 - rows % 2]
        cells[rows, replaced] = new_point[edges.of_cells[parents, edge]]
        spans[rows, replaced] |= spans[rows, kept]
        sides[rows, kept] = -1
        waiting *= spares[replaced]
    cells, parents, sides, spans = map(np.concatenate, zip(*finished, strict=True))
    if len(cells) > MAX_CELLS:
        raise TooLargeError(f"the refined mesh would have {len(cells):,} cells; the limit is {MAX_CELLS:,}")
    order = np.argsort(parents, kind="stable")
    return _descendant(mesh, np.vstack([mesh.points, places]), cells[order], parents[order], sides[order], spans[order])


def with_points(mesh: Mesh, points: Floats) -> tuple[Mesh, Descent]:
    """Return the mesh with its points elsewhere, and its descent: the vertices of a cell may change their order."""
    return _of_whole_cells(mesh, points, mesh.cells, np.arange(len(mesh.cells)))


def with_cells(mesh: Mesh, kept: Ints) -> tuple[Mesh, Descent, Ints]:
    """Return the mesh of only some cells, its descent, and the earlier numbers of its points."""
    used, cells = np.unique(mesh.cells[kept], return_inverse=True)
    return *_of_whole_cells(mesh, mesh.points[used], cells.reshape(len(kept), -1), kept), used


def _of_whole_cells(mesh: Mesh, points: Floats, cells: Ints, parents: Ints) -> tuple[Mesh, Descent]:
    corners = np.arange(mesh.dim + 1)
    spans = np.broadcast_to(1 << corners, cells.shape)
    return _descendant(mesh, points, cells, parents, parents[:, None] * len(corners) + corners, spans)


def _descendant(
    mesh: Mesh, points: Floats, cells: Ints, parents: Ints, sides: Ints, spans: np.ndarray
) -> tuple[Mesh, Descent]:
    """Return the mesh of these cells, with the groups and the periodic sides that they inherit.

    `spans` has a bit for each vertex of the parent that a cell's vertex lies between.
    """
    ranked = position_ranks(points)[cells]
    order = np.argsort(ranked, axis=1) + (mesh.dim + 1) * np.arange(len(cells))[:, None]
    ranked, cells, sides, spans = (each.take(order) for each in (ranked, cells, sides, spans))
    descent = Descent(parents, sides.ravel())
    across = pair_sides(ranked[:, facet_vertices(mesh.dim)].reshape(cells.size, -1), points)

    def on_cells(groups: Mapping[str, Ints]) -> dict[str, Ints]:
        return {name: descent.cells_from(group) for name, group in groups.items()}

    def on_sides(groups: Mapping[str, Ints]) -> dict[str, Ints]:
        return {name: descent.sides_from(group) for name, group in groups.items()}

    child = Mesh(
        points,
        cells,
        across.reshape(cells.shape),
        on_cells(mesh.cell_groups),
        on_sides(mesh.facet_groups),
        picked_cells=on_cells(mesh.picked_cells),
        picked_sides=on_sides(mesh.picked_sides),
    )
    return _joined_like(mesh, child, descent, spans) if mesh.is_joined else child, descent


def _joined_like(mesh: Mesh, child: Mesh, descent: Descent, spans: np.ndarray) -> Mesh:
    """Return a descendant in which the parts of periodic sides face their copies."""
    sides = descent.sides_from(periodic_sides(mesh))
    parents, (cell, facet) = descent.sides[sides], np.divmod(sides, mesh.dim + 1)
    bits = spans[cell[:, None], facet_vertices(mesh.dim)[facet]].astype(np.int64)
    missing = (parents % (mesh.dim + 1))[:, None]
    within_facet = bits & ((1 << missing) - 1) | bits >> (missing + 1) << missing
    keys = np.minimum(parents, mesh.across.ravel()[parents]) * 8**mesh.dim + within_facet @ 8 ** np.arange(mesh.dim)
    _, which, counts = np.unique(keys, return_inverse=True, return_counts=True)
    for side in sides[counts[which] != 2][:1]:
        raise InputError(
            f"the periodic facet at {describe_point(child.side_midpoints(side[None]))} has lost its copy. "
            "The domain must end alike on both periodic sides"
        )
    first, second = sides[np.argsort(keys)].reshape(-1, 2).T
    across = child.across.ravel().copy()
    across[first], across[second] = second, first
    return replace(child, across=across.reshape(child.across.shape), is_joined=True)
