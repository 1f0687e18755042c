"""How far the edges of a file's cells of the second order bow out from straight lines."""

import numpy as np

from ...arrays import Floats, Ints
from .contents import FACES, Block, Shape

STRAIGHT = 1e-4  # as a share of an edge's length; above what coordinates of seven digits cause
# The most nodes of a cell of the second order, with those on its faces and in its middle.
_MOST_NODES = {Shape.TRIANGLE: 7, Shape.QUADRILATERAL: 9, Shape.TETRAHEDRON: 15, Shape.HEXAHEDRON: 27, Shape.PRISM: 21,
               Shape.PYRAMID: 19}  # fmt: skip


def is_second_order(block: Block) -> bool:
    """Return whether a block's cells have one node on each edge."""
    return block.corners.shape[1] < block.nodes.shape[1] <= _MOST_NODES.get(block.shape, 0)


def edge_bows(points: Floats, block: Block) -> tuple[Ints, Floats]:
    """Return the ends of the curved edges of a block, and the step from each one's middle to its true middle.

    The diagonals along which other cells than simplices may be split count as edges too.
    """
    corners, edges = block.corners, np.array(block.edges)
    ends = points[corners[:, edges]]
    extra = block.nodes[:, corners.shape[1] :]
    bows = _steps_to_nodes(points, corners, extra[:, : len(edges)], ends.mean(axis=2))
    along = ends[:, :, 1] - ends[:, :, 0]
    squares = np.maximum(np.sum(along * along, axis=2), 1e-150)
    across = bows - along * (np.sum(bows * along, axis=2) / squares)[..., None]
    bows[np.sum(across * across, axis=2) <= (STRAIGHT / 100) ** 2 * squares] = 0
    found = [(corners[:, edges], bows)]
    rings = [
        ring for ring in (FACES[block.shape] if block.shape.dim == 3 else [range(corners.shape[1])]) if len(ring) == 4
    ]
    if rings:
        faces = np.array(rings)
        centres = points[corners[:, faces]].mean(axis=2)
        lifts = np.stack([bows[:, np.isin(edges, face).all(axis=1)].sum(axis=1) / 2 for face in faces], axis=1)
        is_curved = lifts.any(axis=2, keepdims=True)
        if block.shape.dim == 3:
            lifts += _steps_to_nodes(points, corners, extra[:, len(edges) :], centres + lifts)
            diagonals = points[corners[:, faces[:, 2:]]] - points[corners[:, faces[:, :2]]]
            normals = np.cross(diagonals[:, :, 0], diagonals[:, :, 1])
            normals /= np.maximum(np.linalg.norm(normals, axis=2, keepdims=True), 1e-150)
        for diagonal in (faces[:, ::2], faces[:, 1::2]):
            bow = lifts
            if block.shape.dim == 3:  # a warped face passes between its diagonals
                warp = centres - points[corners[:, diagonal]].mean(axis=2)
                bow = lifts + normals * np.sum(warp * normals, axis=2, keepdims=True)
            found.append((corners[:, diagonal], bow * is_curved))
    if block.shape is Shape.HEXAHEDRON:
        inner = corners[:, [[0, 6], [1, 7], [2, 4], [3, 5]]]
        found.append((inner, np.repeat(bows.sum(axis=1, keepdims=True) / 4, 4, axis=1)))
    pairs, steps = (np.concatenate(each, axis=1) for each in zip(*found, strict=True))
    return pairs[steps.any(axis=2)], steps[steps.any(axis=2)]


def _steps_to_nodes(points: Floats, corners: Ints, nodes: Ints, places: Floats) -> Floats:
    """Return the step from each of a cell's places to the node that stands for it, or 0 if there is none.

    The nodes are matched to the places by their distances in all cells, so that no format's order of them matters.
    """
    from scipy.optimize import linear_sum_assignment

    is_given, steps = (nodes != corners[:, :1])[..., None], np.zeros_like(places)
    some = slice(None, None, 1 + len(nodes) // 2000)
    offsets = (points[nodes[some], None] - places[some, None]) * is_given[some, :, None]
    sizes = np.maximum(np.sum(np.ptp(points[corners[some]], axis=1) ** 2, axis=1), 1e-150)
    node, place = linear_sum_assignment(np.einsum("cnpd,cnpd,c->np", offsets, offsets, 1 / sizes))
    steps[:, place] = (points[nodes[:, node]] - places[:, place]) * is_given[:, node]
    return steps
