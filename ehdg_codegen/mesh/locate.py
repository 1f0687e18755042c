"""Finding the cells that hold given points."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..arrays import Floats, Ints
from ..errors import InputError
from .topology import Mesh, describe_point

_SLACK = 1e-9  # in barycentric coordinates
_BULGE = 0.13  # of a curved side's size: that of a sixth of a circle
_FEW_POINTS = 16  # for more, a search tree pays for itself


@dataclass(frozen=True, eq=False)
class Location:
    """A location lists the pairs of a point and a cell that holds it. Cells that meet at a point share it equally."""

    count: int
    point: Ints
    cell: Ints
    barycentric: Floats
    share: Floats


def locate(mesh: Mesh, points: Floats, name: Callable[[int], str] | None = None) -> Location:
    """Return the cells that hold each point, and refuse a point outside the mesh. `name` labels it in the error."""
    point, cell = _candidates(mesh, points)
    corners = mesh.corners[cell]
    inverse = np.linalg.inv(corners[:, 1:] - corners[:, :1])
    inner = np.einsum("pd,pda->pa", points[point] - corners[:, 0], inverse)
    barycentric = np.column_stack([1 - inner.sum(axis=1), inner])
    rounding = 8 * np.finfo(float).eps * np.einsum("pd,pda->p", np.abs(points[point]), np.abs(inverse))
    inside = barycentric.min(axis=1) >= -(_SLACK + rounding)
    point, cell, barycentric = point[inside], cell[inside], barycentric[inside]
    for lost in np.setdiff1d(np.arange(len(points)), point).tolist() if len(mesh.curved_sides) else ():
        if not (found := _beyond_curved_side(mesh, points[lost])):
            break
        point, cell, barycentric = np.append(point, lost), np.append(cell, found[0]), np.vstack([barycentric, found[1]])
    holders = np.bincount(point, minlength=len(points))
    if not holders.all():
        lost = int(np.argmin(holders))
        low, high = (describe_point(bound(mesh.corners, axis=(0, 1))) for bound in (np.min, np.max))
        raise InputError(
            f"{name(lost) + ': ' if name else ''}the point {describe_point(points[lost])} lies outside "
            f"the mesh, whose bounds are {low} and {high}"
        )
    order = np.argsort(point, kind="stable") if len(mesh.curved_sides) else slice(None)
    return Location(len(points), point[order], cell[order], barycentric[order], 1 / holders[point[order]])


def _beyond_curved_side(mesh: Mesh, point: Floats) -> tuple[int, Floats] | None:
    """Return the cell, and the coordinates in it, of a point between a flat side and the curve that it stands for."""
    sides = np.intersect1d(mesh.curved_sides, mesh.boundary)
    (cells, facets), rows = np.divmod(sides, mesh.dim + 1), np.arange(len(sides))
    corners = mesh.points[mesh.side_vertices(sides)]
    normals, sizes = mesh.unit_normals(sides), np.linalg.norm(np.ptp(corners, axis=1), axis=1)
    heights = np.sum((point - corners[:, 0]) * normals, axis=1)
    feet = mesh.barycentric(cells, point - heights[:, None] * normals)
    feet[rows, facets] = 0
    distances = np.abs(heights) / sizes - feet.min(axis=1)
    if not len(sides) or distances.min() > _BULGE:
        return None
    cell = cells[[np.argmin(distances)]]
    return int(cell[0]), mesh.barycentric(cell, point[None])[0]


def _candidates(mesh: Mesh, points: Floats) -> tuple[Ints, Ints]:
    """Return the pairs of a point and a cell in which the point lies within a ball around the cell."""
    if not len(points):
        return np.zeros(0, dtype=int), np.zeros(0, dtype=int)
    spokes = mesh.corners - mesh.midpoints[:, None]
    radii = 1.001 * np.sqrt(np.einsum("cvd,cvd->c", spokes, spokes))
    if len(points) <= _FEW_POINTS:
        offsets = (mesh.midpoints - point for point in points)
        point, cell = np.nonzero([np.einsum("cd,cd->c", offset, offset) <= radii**2 for offset in offsets])
        return point, cell
    from scipy.spatial import KDTree

    near = KDTree(points).query_ball_point(mesh.midpoints, radii)
    cell = np.repeat(np.arange(len(near)), [len(found) for found in near])
    return np.fromiter(itertools.chain.from_iterable(near), dtype=int), cell
