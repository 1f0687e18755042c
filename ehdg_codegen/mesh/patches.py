"""Which sides of a mesh look like samples of one smooth curve or surface, and where its corners are."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Flags, Floats, Ints
from .edges import Edges, periodic_sides
from .features import feature_labels, flags, matches
from .topology import Mesh, connected_pieces, facet_vertices

_FLAT = 1e-4  # radians; above what coordinates of seven digits cause
_CORNER, _CORNER_BETWEEN_GROUPS, _LEAST_CORNER = np.radians([50, 20, 10])
_SUDDEN = 4  # times the curvature at both neighbours


@dataclass(frozen=True, eq=False)
class Patches:
    """The facets of a mesh's boundary, groups and interfaces, each by one of its sides, and how they are joined."""

    sides: Ints
    normals: Floats
    links: Ints  # (links, 2): rows of `sides` that meet with no corner between them, and are not in a flat part
    numbers: Ints  # of the patch, of facets so linked, that each belongs to
    is_curved: Flags  # its patch is not flat


def find_patches(edges: Edges) -> Patches:
    """Return the facets of a mesh's boundary, groups and interfaces, joined into patches that end at corners."""
    mesh = edges.mesh
    labels = feature_labels(mesh)
    sides = np.flatnonzero((labels != 0) & (mesh.across.ravel() < np.arange(len(labels))))
    vertices, normals = mesh.side_vertices(sides), mesh.unit_normals(sides)
    ridges = (vertices[:, ::-1] if mesh.dim == 2 else edges.of_sides(sides)[:, ::-1]).ravel()
    # The boundary goes on past an interface that ends on it.
    is_outer = np.repeat(mesh.across.ravel()[sides] < 0, mesh.dim)
    first, second = matches(2 * ridges + is_outer, 2 * ridges + is_outer)
    is_link = (first < second) & (np.bincount(first, minlength=len(ridges))[first] == 2)
    is_link &= ~np.isin(sides, periodic_sides(mesh))[first // mesh.dim]
    ends = np.column_stack([first[is_link], second[is_link]])
    links, ridge_points = ends // mesh.dim, vertices[:, facet_vertices(mesh.dim - 1)].reshape(len(ridges), -1)
    angles = _turning_angles(mesh, ridge_points[ends[:, 0]], vertices.ravel()[ends])

    is_smooth = angles < _CORNER
    if mesh.dim == 2:
        is_smooth &= ~_is_sudden(mesh, sides, links, np.where(is_smooth, angles, 0))
    else:
        is_smooth &= (angles < _CORNER_BETWEEN_GROUPS) | np.equal(*labels[sides][links].T)
    # A plane is flat up to its rim if it surrounds a point. Narrower ones also lie on a cylinder.
    planes = connected_pieces(len(sides), *links[angles < _FLAT].T)
    on_rim = ~flags(len(ridges), ends[angles < _FLAT])
    keys = planes[:, None] * len(mesh.points) + vertices
    rim_keys = np.repeat(planes, mesh.dim)[on_rim, None] * len(mesh.points) + ridge_points[on_rim]
    is_flat = np.isin(planes, planes[~np.isin(keys, rim_keys).all(axis=1)])
    if mesh.dim == 2:
        is_flat &= ~_is_inflection(mesh, sides, planes, links[is_smooth & (angles >= _FLAT)])
    is_smooth &= ~is_flat[links].any(axis=1)
    numbers = connected_pieces(len(sides), *links[is_smooth].T)
    is_curved = np.isin(numbers, numbers[links[is_smooth & (angles >= _FLAT), 0]])
    return Patches(sides, normals, links[is_smooth], numbers, is_curved)


def _turning_angles(mesh: Mesh, ridges: Ints, tips: Ints) -> Floats:
    """Return the angle by which two facets turn at their shared points, given the other point of each."""
    wings = mesh.points[tips] - mesh.points[ridges[:, :1]]
    if mesh.dim == 3:
        wings = np.cross(wings, mesh.points[ridges[:, 1:]] - mesh.points[ridges[:, :1]])
    wings /= np.linalg.norm(wings, axis=2, keepdims=True)
    return 2 * np.arcsin(np.minimum(np.linalg.norm(wings.sum(axis=1), axis=1) / 2, 1))


def _is_inflection(mesh: Mesh, sides: Ints, lines: Ints, bends: Ints) -> Flags:
    """Return whether each side is one of just two in a line, from whose ends the polygon bends to opposite sides."""
    own, beyond = np.vstack([bends, bends[:, ::-1]]).T
    first = sides[np.unique(lines, return_index=True)[1][lines[own]]]
    offsets = mesh.side_midpoints(sides[beyond]) - mesh.side_midpoints(first)
    is_above = np.sum(offsets * mesh.unit_normals(first), axis=1) > 0
    return np.isin(lines, np.intersect1d(lines[own[is_above]], lines[own[~is_above]])) & (
        np.bincount(lines)[lines] == 2
    )


def _is_sudden(mesh: Mesh, sides: Ints, links: Ints, angles: Floats) -> Flags:
    """Return where a polygon turns far more sharply than at the points before and after."""
    curvatures = angles / np.linalg.norm(mesh.side_normals(sides), axis=1)[links].sum(axis=1)
    at_both_ends = np.bincount(links.ravel(), np.repeat(curvatures, 2), len(sides))
    beside = (at_both_ends[links] - curvatures[:, None]).max(axis=1, initial=0)
    has_others = (np.bincount(links.ravel(), minlength=len(sides))[links] == 2).any(axis=1)
    return np.asarray((angles > _LEAST_CORNER) & (curvatures > _SUDDEN * beside) & has_others)
