"""These checks find cells that overlap, and cells that touch without being joined.

If the two cells of every inner facet lie on opposite sides of it, the number of cells that cover a place changes only
at the boundary. So any overlap shows either as a fold at an inner facet, or just inside a boundary facet.
"""

from collections.abc import Iterator
from itertools import combinations

import numpy as np

from ..arrays import Floats, Ints
from ..errors import InputError
from .box_tree import BoxTree
from .topology import Mesh, describe_point, determinants

# Both are shares of a cell's size, and allow for coordinates of few digits at hanging nodes and doubled points.
_HARMLESS_DEPTH = 0.00987  # not round, so that no probe lies within the facets of a regular grid
_WIDEST_GAP = 1e-4
_WELL_INSIDE = 1e-9  # in barycentric coordinates; a probe in a very thin cell comes near its neighbours


def check_contacts(mesh: Mesh) -> list[str]:
    """Refuse cells that overlap, and return a warning if cells touch without being joined."""
    _refuse_folds(mesh)
    tree, owners = BoxTree(mesh.corners), mesh.boundary // (mesh.dim + 1)
    facets, centres = mesh.points[mesh.side_vertices(mesh.boundary)], mesh.midpoints[owners, None]
    just_inside = facets + _HARMLESS_DEPTH * (centres - facets)
    for facet in _in_other_cells(mesh, tree, just_inside, owners, _WELL_INSIDE):
        raise _overlap_error(facets[facet[0]].mean(axis=0))
    midpoints = facets.mean(axis=1, keepdims=True)
    just_outside = midpoints + _WIDEST_GAP * (midpoints - centres)
    touching = np.unique(np.concatenate([owners[:0], *_in_other_cells(mesh, tree, just_outside, owners, 0.0)]))
    if not len(touching):
        return []
    return [
        f"cells touch without sharing their points at {len(touching):,} facets, such as "
        f"{describe_point(midpoints[touching[0]])}, which therefore count as boundary. Unless that is a crack, "
        "merge the points and remove hanging nodes (in Gmsh, with Coherence or BooleanFragments)"
    ]


def _overlap_error(place: Floats) -> InputError:
    """Return the error that reports cells overlapping at a place."""
    return InputError(
        f"cells overlap near {describe_point(place)}, so a part of the domain would count twice. Repair cells that are "
        "folded over, and cut parts that overlap out of each other (in Gmsh, with BooleanFragments)"
    )


def _refuse_folds(mesh: Mesh) -> None:
    """Refuse two cells that lie on the same side of the facet that they share."""
    # Both cells list the facet's vertices in the same order, so the sign of each cell's volume tells its side.
    is_positive = determinants(mesh.corners[:, 1:] - mesh.corners[:, :1]) > 0
    is_in_front = (is_positive[:, None] ^ (np.arange(mesh.dim + 1) % 2 == 1)).ravel()
    across = mesh.across.ravel()
    folds = np.flatnonzero((across >= 0) & (is_in_front == is_in_front[across]))
    if len(folds):
        raise _overlap_error(mesh.side_midpoints(folds[:1]))


def _in_other_cells(mesh: Mesh, tree: BoxTree, probes: Floats, owners: Ints, margin: float) -> Iterator[Ints]:
    """Yield, in batches, the probes (points, segments or triangles) that reach into a cell other than their owner."""
    for probe, cell in tree.pairs_near(probes):
        probe, cell = probe[cell != owners[probe]], cell[cell != owners[probe]]
        distinct, which = np.unique(cell, return_inverse=True)
        corners = mesh.corners[distinct]
        inner = (probes[probe] - corners[which, :1]) @ np.linalg.inv(corners[:, 1:] - corners[:, :1])[which]
        found = probe[_meets_cell(np.concatenate([1 - inner.sum(axis=2, keepdims=True), inner], axis=2) - margin)]
        if len(found):
            yield found


def _meets_cell(barycentric: Floats) -> Ints:
    """Return the pairs in which a probe meets a cell, given its corners in the cell's barycentric coordinates."""
    slack, size = 1e-13, barycentric.shape[1]
    pairs = np.flatnonzero(barycentric.max(axis=1).min(axis=1) >= -slack)
    if size == 1:
        return pairs
    # A point of the probe is a mean of its corners. It is in the cell if neither its weights nor its barycentric
    # coordinates are negative. If there are such points, then size - 1 of these numbers vanish at one of them.
    limits = np.concatenate(
        [np.broadcast_to(np.eye(size), (len(pairs), size, size)), barycentric[pairs].swapaxes(1, 2)], axis=1
    )
    vanishing = limits[:, list(combinations(range(limits.shape[1]), size - 1))]
    weights = np.cross(vanishing[:, :, 0], vanishing[:, :, 1]) if size == 3 else vanishing[:, :, 0, ::-1] * [1, -1]
    with np.errstate(all="ignore"):
        values = limits @ (weights / weights.sum(axis=2, keepdims=True)).swapaxes(1, 2)
    return pairs[(values >= -_WELL_INSIDE / 10).all(axis=1).any(axis=1)]
