"""VTK's Lagrange simplices, and the order of their nodes.

The vertices come first, then the inside of each edge, of each face, and of the cell. The inside of a triangle or a
tetrahedron is ordered as a whole one of a lower degree.
"""

import numpy as np

from ...arrays import Ints

_LINEAR_TYPES = {1: 3, 2: 5, 3: 10}
_LAGRANGE_TYPES = {1: 68, 2: 69, 3: 71}
_EDGES = ((0, 1), (1, 2), (2, 0), (0, 3), (1, 3), (2, 3))
_FACES = ((0, 1, 3), (2, 3, 1), (0, 3, 2), (0, 2, 1))


def cell_type(degree: int, dim: int) -> int:
    """Return VTK's number for the type of a simplex of this degree and dimension."""
    return (_LINEAR_TYPES if degree == 1 else _LAGRANGE_TYPES)[dim]


def node_order(degree: int, dim: int) -> Ints:
    """Return the nodes' barycentric coordinates times the degree, in VTK's order, as (nodes, dim + 1)."""
    vertices = np.eye(dim + 1, dtype=int)
    if degree <= 0:
        return np.zeros((int(degree == 0), dim + 1), dtype=int)
    along = np.arange(1, degree)[:, None]
    parts = [degree * vertices]
    parts += [(degree - along) * vertices[a] + along * vertices[b] for a, b in _EDGES[: dim * (dim + 1) // 2]]
    if dim == 3:
        parts += [(node_order(degree - 3, 2) + 1) @ vertices[list(face)] for face in _FACES]
    if dim > 1:
        parts.append(node_order(degree - dim - 1, dim) + 1)
    return np.concatenate(parts)
