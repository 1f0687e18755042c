"""The warning that picking cells or sides at their midpoints changes the size of what a test describes."""

import numpy as np

from ...arrays import Flags, Floats, Ints
from ...errors import warn
from ...mesh.features import flags, matches
from ...mesh.shape import between
from ...mesh.survey import CORNER_SLACK
from ...mesh.topology import Mesh
from .picks import Pick

_TOLERATED = 0.02
_SAMPLES, _MOST_ITEMS, _FEW_ITEMS = 2**16, 2**11, 2**8
_EVEN_STEPS = {1: [0.6180339887498949], 2: [0.7548776662466927, 0.5698402909980532],
               3: [0.8191725133961645, 0.6710436067037893, 0.5497004779019703]}  # fmt: skip


def warn_of_staircase(pick: Pick, mesh: Mesh) -> None:
    """Warn if the cells or sides that a test picks are more than about 2% larger or smaller than where it holds."""
    if pick.on_sides and mesh.dim == 1:
        return
    items = pick.group_in(mesh)
    if pick.on_sides:
        vertices, normals = mesh.side_vertices(items), mesh.unit_normals(items)
        sizes = np.linalg.norm(mesh.side_normals(items), axis=1)
    else:
        vertices, normals, sizes = mesh.cells[items], None, mesh.volumes[items]
    is_picked = pick.at_midpoints(mesh, items) == 1
    rows = np.arange(len(items))
    if len(rows) > _FEW_ITEMS and not pick.on_sides:
        rows = np.flatnonzero(((pick.values(mesh.points) == 1)[vertices] != is_picked[:, None]).any(axis=1))
    picked, doubtful = sizes[is_picked].sum(), sizes[rows].sum()
    if not picked or doubtful < _TOLERATED * picked:
        return
    if len(rows) > _MOST_ITEMS:
        rows = np.random.default_rng(0).choice(rows, _MOST_ITEMS, replace=False)
    errors = (
        _true_shares(pick, mesh.points[vertices[rows]], None if normals is None else normals[rows]) - is_picked[rows]
    )
    if pick.on_sides and errors.any():
        errors[(np.abs(errors) < CORNER_SLACK * (mesh.dim - 1)) & _at_corners(mesh, vertices[rows])] = 0
    true = picked + errors @ sizes[rows] * doubtful / sizes[rows].sum()
    if abs(picked - true) > _TOLERATED * true > 0:
        kind = "facets" if pick.on_sides else "cells"
        warn(
            f"{pick.key} is tested at midpoints, and the {kind} that it picks are {abs(picked / true - 1):.0%} "
            f"{'larger' if picked > true else 'smaller'} than where it holds. Fit the mesh to it, or set "
            "method.accuracy, which cuts the mesh along it"
        )


def _true_shares(pick: Pick, corners: Floats, normals: Floats | None) -> Floats:
    """Return the share of each simplex in which a test holds, from evenly spread points."""
    count = min(_SAMPLES // len(corners), 4096)
    in_cube = np.outer(np.arange(count) + 0.5, _EVEN_STEPS[corners.shape[1] - 1]) % 1
    weights = np.diff(np.sort(in_cube, axis=1), axis=1, prepend=0, append=1)
    points = between(corners, weights).reshape(-1, corners.shape[2])
    holds = pick.values(points, None if normals is None else np.repeat(normals, count, axis=0)) == 1
    return np.asarray(holds.reshape(len(corners), count).mean(axis=1))


def _at_corners(mesh: Mesh, vertices: Ints) -> Flags:
    """Return whether each facet has a point at which the boundary turns sharply."""
    points, normals = (
        mesh.side_vertices(mesh.boundary).ravel(),
        np.repeat(mesh.unit_normals(mesh.boundary), mesh.dim, 0),
    )
    first, second = matches(points, points)
    is_sharp = np.sum(normals[first] * normals[second], axis=1) < 0.9
    return np.asarray(flags(len(mesh.points), points[first[is_sharp]])[vertices].any(axis=1))
