"""How far the flat facets of a mesh are from the curved pieces that they stand for."""

from functools import cache

import numpy as np

from ..arrays import Floats, Ints
from .adapted import Adapted
from .edges import Edges
from .features import feature_labels, matches
from .refine import refine
from .shape import Shape, spans
from .topology import build_mesh

_HALVINGS = 2  # of a side, to measure it
_UNSEEN = 1 / (1 - 4.0**-_HALVINGS)  # the pieces of a parabola miss a known share of its defects


def curved_sides(adapted: Adapted, shape: Shape) -> Ints:
    """Return the sides that may stand for a curved piece."""
    is_curved, mesh = shape.curved_cuts(adapted) >= 0, adapted.mesh
    if shape.bend:
        has_role = feature_labels(mesh, adapted.cuts, adapted.origins if shape.keeps_cells else None) != 0
        is_curved |= has_role & np.repeat(shape.is_bent(adapted.origins), mesh.dim + 1)
    return np.flatnonzero(is_curved & (mesh.dim > 1))


def defects(adapted: Adapted, shape: Shape) -> tuple[Ints, Floats, Floats]:
    """Return the curved sides, the volume between each and its true piece, and the difference of their areas."""
    mesh, sides = adapted.mesh, curved_sides(adapted, shape)
    volumes, areas = np.zeros(mesh.cells.size), np.zeros(mesh.cells.size)
    if len(sides):
        weights, pieces = _lattice(mesh.dim - 1)
        corners = shape.bent(mesh.points, adapted.homes())[mesh.side_vertices(sides)]
        places, normals = shape.on_sides(adapted, sides, weights) - corners[:, :1], _normals(corners)
        heights, flat = np.abs(np.einsum("spd,sd->sp", places, normals)), np.linalg.norm(normals, axis=1)
        noise = flat * (1e-10 * spans(corners) + 4 * shape.rounding)
        is_off = heights.max(axis=1) > noise
        volumes[sides] = is_off * _UNSEEN * heights[:, pieces].mean(axis=(1, 2))
        areas[sides] = (
            is_off * _UNSEEN * np.abs(np.linalg.norm(_normals(places[:, pieces]), axis=-1).sum(axis=1) - flat)
        )
    if len(adapted.rims):
        np.add.at(areas, *_beside_rims(adapted, shape))
    sides = np.flatnonzero(volumes + areas)
    return sides, volumes[sides], areas[sides]


def _beside_rims(adapted: Adapted, shape: Shape) -> tuple[Ints, Floats]:
    """Return the sides with an edge on a curved rim, and the area between that edge and the curve."""
    mesh, edges, rims = adapted.mesh, Edges(adapted.mesh), adapted.rims
    sides = np.unique(np.concatenate([mesh.boundary, *mesh.facet_groups.values()]))
    rows, at = matches(edges.between(rims[:, :2]), edges.of_sides(sides).ravel())
    sides, ends, areas = sides[at // 3], mesh.points[rims[rows, :2]], np.zeros(len(rows))
    homes, lengths = adapted.origins[sides // 4], spans(ends)
    for surface, own in shape.named(adapted, rims[rows, 2]):
        if shape.is_curved(surface):
            normals, gaps = shape.gaps(surface, ends[own].mean(axis=1), homes[own], lengths[own])
            sines = np.linalg.norm(np.cross(normals, mesh.unit_normals(sides[own])), axis=1)
            at_ends = sum(np.abs(shape.gaps(surface, ends[own, n], homes[own], lengths[own])[1]) for n in (0, 1))
            areas[own] = lengths[own] * (4 * np.abs(gaps) + at_ends) / 6 / np.maximum(sines, 0.05)
    return sides, areas


@cache
def _lattice(dim: int) -> tuple[Floats, Ints]:
    """Return the barycentric coordinates of the points of a refined simplex, and its equal pieces."""
    mesh = build_mesh(np.vstack([np.zeros(dim), np.eye(dim)]), [np.arange(dim + 1)])
    for _ in range(_HALVINGS):
        mesh = refine(mesh)
    return np.column_stack([1 - mesh.points.sum(axis=1), mesh.points]), mesh.cells


def _normals(corners: Floats) -> Floats:
    """Return a normal of each facet in 2D or 3D, as long as its area."""
    spokes = corners[..., 1:, :] - corners[..., :1, :]
    if corners.shape[-1] == 2:
        return spokes[..., 0, ::-1] * np.array([1, -1])
    return np.asarray(np.cross(spokes[..., 0, :], spokes[..., 1, :]) / 2)
