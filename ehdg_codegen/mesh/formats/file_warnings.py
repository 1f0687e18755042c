"""These checks give the warnings about a mesh file that can still be used."""

import math
from collections.abc import Iterator, Mapping

import numpy as np

from ...arrays import Floats, Ints
from ..topology import Mesh
from .bows import STRAIGHT, is_second_order
from .contents import SIMPLICES, Block, Contents


def curved_blocks(contents: Contents, dim: int) -> list[Block]:
    """Return the blocks of cells of higher order if any of them is curved, and note the warning that fits them."""
    blocks = [block for block in contents.blocks if block.shape.dim == dim and block.nodes.size > block.corners.size]
    bulge = max((_largest_bulge(contents.points, block) for block in blocks), default=0.0)
    if bulge <= STRAIGHT:
        return []
    message = (
        f"the mesh has curved cells, whose edges bulge by up to {100 * bulge:.2g}% of their length. Only the "
        "corners are used, so the edges become straight. Use smaller cells where the shape matters"
    )
    if not all(map(is_second_order, blocks)):
        contents.warnings.append(f"{message}, or cells of the second order with method.accuracy")
        return []
    contents.hints["accuracy"] = f"{message}, or set method.accuracy, which follows the curves"
    return blocks


def _largest_bulge(points: Floats, block: Block) -> float:
    """Return the largest distance of an edge's node from a straight edge, as a share of that edge's length.

    The nearest edge is taken, so that no format's order of the nodes matters.
    """
    nodes, edges, dim, corners, order = block.nodes, block.edges, block.shape.dim, block.corners.shape[1], 2
    while block.shape in SIMPLICES and math.comb(order + 1 + dim, dim) <= nodes.shape[1]:
        order += 1
    on_edges = points[nodes[:, corners : corners + len(edges) * (order - 1)]]
    nearest = np.full(on_edges.shape[:2], np.inf)
    for a, b in edges:
        start = points[nodes[:, a], None]
        along, offset = points[nodes[:, b], None] - start, on_edges - start
        squared = np.maximum((along**2).sum(axis=2), 1e-150)
        across = offset - along * ((offset * along).sum(axis=2) / squared)[..., None]
        nearest = np.minimum(nearest, (across**2).sum(axis=2) / squared)
    return math.sqrt(nearest.max())


def stray_facet_warnings(mesh: Mesh, facet_groups: Mapping[str, Ints]) -> Iterator[str]:
    """Yield a warning if groups hold facets that are sides of no cell, since no condition can act there."""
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
