"""Finding the edges whose two ends differ only by rounding, and so are one point."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np

from ..arrays import Floats, Ints
from ..errors import InputError
from .topology import Mesh, connected_pieces, describe_point

# Both are shares of the mesh's extent along each axis.
_ROUNDING = 2e-12
_SHORT_EDGE = 1e-8


def representative_points(points: Floats, edges: Sequence[tuple[Ints, Ints]], dim: int) -> Ints:
    """Return, for each point, the first of the points that are the same as it up to rounding.

    Short edges join points into clusters. A cluster is one point if it is no wider than rounding. A wider one belongs
    to a graded mesh, and only its edges of no length are closed. `edges` holds pairs of arrays of their two ends.
    """
    is_used = np.zeros(len(points), bool)
    for first, second in edges:
        is_used[first] = is_used[second] = True
    extent = np.ptp(points[is_used], axis=0)
    extent[np.argsort(-extent, kind="stable")[dim:]] = extent.max()  # a flat axis holds only noise
    noise = 8 * np.finfo(float).eps * np.abs(points[is_used]).max(axis=0)
    short = []
    for first, second in edges:
        for values, limit in zip(points.T, _SHORT_EDGE * extent + noise, strict=True):
            is_short = np.abs(values[first] - values[second]) <= limit
            first, second = first[is_short], second[is_short]
        short.append((first, second))
    first, second = map(np.concatenate, zip(*short, strict=True))
    if not len(first):
        return np.arange(len(points))
    leaders = _first_of_cluster(len(points), first, second)
    is_wide = np.zeros(len(points), bool)
    is_wide[leaders[(np.abs(points - points[leaders]) > _ROUNDING * extent + noise).any(axis=1)]] = True
    is_closed = ~is_wide[leaders[first]] | (points[first] == points[second]).all(axis=1)
    return _first_of_cluster(len(points), first[is_closed], second[is_closed])


def refuse_edges_of_rounding(mesh: Mesh) -> None:
    """Refuse a mesh in which the ends of an edge differ only by rounding."""
    edges = list(combinations(mesh.cells.T, 2))
    same = representative_points(mesh.points, edges, mesh.dim)
    for point in np.flatnonzero(same != np.arange(len(same))):
        raise InputError(
            f"the points {same[point]} and {point} at {describe_point(mesh.points[point])} differ only by rounding, "
            "so the cells between them are flat. Merge the points, and remove those cells"
        )


def _first_of_cluster(count: int, first: Ints, second: Ints) -> Ints:
    """Return, for each point, the first of the points that the given edges connect it with."""
    cluster = connected_pieces(count, first, second)
    return np.unique(cluster, return_index=True)[1][cluster]
