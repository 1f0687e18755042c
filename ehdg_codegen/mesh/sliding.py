"""Which points may slide along an edge without changing the geometry, and which lie at a corner of the domain."""

import numpy as np

from ..arrays import Flags, Ints
from .adapted import Adapted
from .edges import Edges, periodic_sides
from .features import feature_labels, flags, matches, scrambled
from .shape import Shape

_CORNER = np.cos(np.radians(25))


def may_slide(adapted: Adapted, shape: Shape, edges: Edges, points: Ints, along: Ints) -> Flags:
    """Return whether each point may move along an edge of its own, while all facets with a role stay in place."""
    mesh = adapted.mesh
    labels = feature_labels(mesh, adapted.cuts, adapted.origins if shape.keeps_cells or shape.bend else None)
    sides = np.flatnonzero(labels)
    sides = sides[flags(len(mesh.points), points)[mesh.side_vertices(sides)].any(axis=1)]
    normals = np.rint(1e7 * mesh.unit_normals(sides)).astype(np.int64)
    normals *= np.sign(normals[np.arange(len(sides)), np.argmax(normals != 0, axis=1)])[:, None]
    planes = labels[sides]
    for column in normals.T:
        planes = scrambled(planes + column)
    planes = np.unique(planes, return_inverse=True)[1]

    def planes_at(items: Ints, count: int) -> Ints:
        return np.bincount(np.unique(items * len(sides) + planes[:, None]) // max(len(sides), 1), minlength=count)

    at_points = planes_at(mesh.side_vertices(sides), len(mesh.points))
    at_edges = planes_at(edges.of_sides(sides), len(edges))
    # Where the planes leave only a line, it must pass straight through the point.
    rows, ends = np.nonzero((at_edges[:, None] == at_points[edges.ends]) & (at_edges[:, None] > 0))
    directions, pulls = edges.vectors[rows] * (1 - 2 * ends)[:, None], np.zeros_like(mesh.points)
    np.add.at(pulls, edges.ends[rows, ends], directions / np.linalg.norm(directions, axis=1, keepdims=True))
    is_passed = (at_points < mesh.dim - 1) | (np.abs(pulls).max(axis=1) < 1e-7)
    inner = [group[mesh.across.ravel()[group] >= 0] for group in mesh.facet_groups.values()]
    is_held = flags(len(mesh.points), mesh.side_vertices(np.concatenate([periodic_sides(mesh), *inner])))
    is_held[adapted.rims[:, :2]] = True
    return np.asarray((at_points[points] == at_edges[along]) & is_passed[points] & ~is_held[points])


def leaves_a_corner(edges: Edges, points: Ints, along: Ints) -> Flags:
    """Return whether each point lies on a corner or a sharp edge of the domain that its edge leads away from."""
    mesh = edges.mesh
    normals = mesh.unit_normals(mesh.boundary)
    rows, own = matches(along, edges.of_sides(mesh.boundary).ravel())
    at, other = matches(points[rows], mesh.side_vertices(mesh.boundary).ravel())
    ours, theirs = normals[own[at] // (2 * mesh.dim - 3)], normals[other // mesh.dim]
    vectors = edges.vectors[along[rows[at]]]
    leaves = np.abs(np.sum(vectors * theirs, axis=1)) > 1e-3 * np.linalg.norm(vectors, axis=1)
    return flags(len(points), rows[at][leaves & (np.sum(ours * theirs, axis=1) < _CORNER)])
