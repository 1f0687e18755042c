"""Refining a mesh uniformly, by splitting each cell at the midpoints of its edges."""

from itertools import combinations

import numpy as np

from ..arrays import Floats, Ints
from ..errors import TooLargeError
from ..inputs.limits import MAX_CELLS, check_memory
from .edges import Edges
from .topology import Mesh, build_mesh, facet_vertices

# A cell's nodes are its vertices, then the midpoints of its edges in the order of `local_edges`.
_CHILDREN = {
    0: [[0]],
    1: [[0, 2], [2, 1]],
    2: [[0, 3, 4], [1, 3, 5], [2, 4, 5], [3, 4, 5]],
}
_CORNER_TETRAHEDRA = [[0, 4, 5, 6], [1, 4, 7, 8], [2, 5, 7, 9], [3, 6, 8, 9]]
# The octahedron left between them is cut along one of its diagonals; each comes with the ring of nodes around it.
_DIAGONALS = {(5, 8): (4, 6, 9, 7), (6, 7): (4, 5, 9, 8), (4, 9): (5, 6, 8, 7)}
_BYTES_PER_CELL = 800


def refine(mesh: Mesh) -> Mesh:
    """Return the mesh with each cell split into 2^dim, and with its groups and arrays carried over.

    Cell i becomes the cells i·2^dim to (i + 1)·2^dim − 1, and points keep their numbers.
    """
    split = 2**mesh.dim
    count = split * len(mesh.cells)
    if count > MAX_CELLS:
        raise TooLargeError(f"the refined mesh would have {count:,} cells; the limit is {MAX_CELLS:,}. Refine less")
    check_memory(count * _BYTES_PER_CELL, f"a refined mesh of {count:,} cells", "Refine less")
    numbered = Edges(mesh)
    edges, cell_edges = numbered.ends, numbered.of_cells
    points = _with_midpoints(mesh.points, edges)
    nodes = np.hstack([mesh.cells, len(mesh.points) + cell_edges])
    children = _split_tetrahedra(points, nodes) if mesh.dim == 3 else nodes[:, _CHILDREN[mesh.dim]]
    return build_mesh(
        points,
        children.reshape(count, -1),
        {name: (split * cells[:, None] + np.arange(split)).ravel() for name, cells in mesh.cell_groups.items()},
        {name: _split_sides(mesh.dim, nodes, sides) for name, sides in mesh.facet_groups.items()},
        {name: np.repeat(values, split, axis=0) for name, values in mesh.cell_data.items()},
        {name: _with_midpoints(values, edges) for name, values in mesh.point_data.items()},
    )


def refine_point_values(mesh: Mesh, values: Floats) -> Floats:
    """Extend values at the points of `mesh`, on the last axis, linearly to the points of `refine(mesh)`."""
    edges = Edges(mesh).ends
    return np.concatenate([values, (values[..., edges[:, 0]] + values[..., edges[:, 1]]) / 2], axis=-1)


def _with_midpoints(values: Floats, edges: Ints) -> Floats:
    """Return values at the points, followed by their means over the ends of each edge."""
    return np.concatenate([values, (values[edges[:, 0]] + values[edges[:, 1]]) / 2])


def _split_tetrahedra(points: Floats, nodes: Ints) -> Ints:
    """Return the nodes of each tetrahedron's eight children.

    The cut follows the shortest diagonal, which keeps repeated refinement from flattening the cells.
    """
    lengths = np.array([np.linalg.norm(points[nodes[:, a]] - points[nodes[:, b]], axis=1) for a, b in _DIAGONALS])
    # Of equal diagonals take the first, whatever the rounding: it splits a box's cells into copies of themselves.
    shortest = np.argmax(lengths <= (1 + 1e-6) * lengths.min(axis=0), axis=0)
    patterns = np.array(
        [
            _CORNER_TETRAHEDRA + [[*diagonal, ring[k - 1], ring[k]] for k in range(4)]
            for diagonal, ring in _DIAGONALS.items()
        ]
    )
    return nodes[np.arange(len(nodes))[:, None, None], patterns[shortest]]


def _split_sides(dim: int, nodes: Ints, sides: Ints) -> Ints:
    """Return the points of the facets into which refinement splits the given sides."""
    edges = list(combinations(range(dim + 1), 2))
    facet_nodes = np.array(
        [
            [*vertices, *(dim + 1 + edges.index(edge) for edge in combinations(vertices, 2))]
            for vertices in facet_vertices(dim).tolist()
        ]
    )
    cell, facet = np.divmod(sides, dim + 1)
    return nodes[cell[:, None], facet_nodes[facet]][:, _CHILDREN[dim - 1]].reshape(-1, dim)
