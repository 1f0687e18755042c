"""What is worth a warning in a mesh that can be used."""

import math
from collections.abc import Iterator, Mapping
from itertools import combinations

import numpy as np

from ...arrays import Floats, Ints
from ..topology import Mesh
from .contents import Contents

# As a share of the edge's length; above what coordinates of seven digits cause.
_STRAIGHT = 1e-4


def curved_cells(contents: Contents, dim: int) -> Iterator[str]:
    """Cells of higher order lose their shape when only their corners are kept."""
    blocks = [block.nodes for block in contents.blocks if block.shape.dim == dim and block.nodes.shape[1] > dim + 1]
    bulge = max((_largest_bulge(contents.points, nodes, dim) for nodes in blocks if len(nodes)), default=0.0)
    if bulge > _STRAIGHT:
        yield (
            f"the mesh has curved cells, whose edges bulge by up to {100 * bulge:.2g}% of their length. Only the "
            "corners are used, so the edges become straight. Use smaller cells where the shape matters"
        )


def _largest_bulge(points: Floats, nodes: Ints, dim: int) -> float:
    """The distance from a node on an edge to the nearest straight edge, so that no format's node order matters."""
    edges = list(combinations(range(dim + 1), 2))
    order = 2
    while math.comb(order + 1 + dim, dim) <= nodes.shape[1]:
        order += 1
    on_edges = points[nodes[:, dim + 1 : dim + 1 + len(edges) * (order - 1)]]
    nearest = np.full(on_edges.shape[:2], np.inf)
    for a, b in edges:
        start = points[nodes[:, a], None]
        along, offset = points[nodes[:, b], None] - start, on_edges - start
        squared = (along**2).sum(axis=2)
        across = offset - along * ((offset * along).sum(axis=2) / squared)[..., None]
        nearest = np.minimum(nearest, (across**2).sum(axis=2) / squared)
    return math.sqrt(nearest.max())


def stray_facets(mesh: Mesh, facet_groups: Mapping[str, Ints]) -> Iterator[str]:
    """A condition cannot act on the part of a group that no cell touches."""
    across = mesh.across.ravel()
    names = [
        f"'{name}'"
        for name, facets in facet_groups.items()
        if np.count_nonzero(across[mesh.facet_groups[name]] < mesh.facet_groups[name])
        < len(np.unique(np.sort(facets, axis=1), axis=0))
    ]
    if names:
        yield (
            f"some facets of the groups {', '.join(names[:8])}{', ...' if len(names) > 8 else ''} are not sides of any "
            "cell, and are left out. In Gmsh, embed them, and put the cells beside them in a physical group"
        )
