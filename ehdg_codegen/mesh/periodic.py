"""Joining sides that are shifted copies of each other, and cutting a mesh open at inner facets."""

from dataclasses import replace

import numpy as np

from ..arrays import Floats, Ints
from ..errors import InputError
from .topology import Mesh, build_mesh, describe_point

_NEAR = 1e-5  # of a facet's size


def join_periodic_sides(mesh: Mesh, pairs: list[tuple[str, str]]) -> Mesh:
    """Return the mesh in which, for each pair of facet groups, each side of one faces its copy in the other."""
    across = mesh.across.ravel().copy()
    for names in pairs:
        first, second = _matching_sides(mesh, *names)
        if (across[[*first, *second]] >= 0).any() or np.intersect1d(first, second).size:
            raise InputError(f"boundary.{names[0]}.periodic: a facet lies inside the mesh, or is paired twice")
        if (first // (mesh.dim + 1) == second // (mesh.dim + 1)).any():
            raise InputError(f"boundary.{names[0]}.periodic: a cell would face itself. Use at least two cells")
        across[first], across[second] = second, first
    return replace(mesh, across=across.reshape(mesh.across.shape), is_joined=True)


def parted_at(mesh: Mesh, sides: Ints) -> Mesh:
    """Return the mesh in which the given sides are boundary, as a value on a facet lets nothing pass through it."""
    if (mesh.across.ravel()[sides] < 0).all():
        return mesh
    across = mesh.across.copy()
    across.ravel()[sides] = -1
    return replace(mesh, across=across)


def snap_coordinates(mesh: Mesh) -> Mesh:
    """Return the mesh with coordinates that differ only by rounding made equal.

    Copies of a facet then order their corners alike.
    """
    points = mesh.points.copy()
    for values, extent in zip(points.T, mesh.extent, strict=True):
        distinct, which = np.unique(values, return_inverse=True)
        is_new = np.diff(distinct, prepend=-np.inf) > 1e-10 * extent + 1e-15 * np.abs(distinct)
        values[:] = distinct[is_new][np.cumsum(is_new) - 1][which]
    facets = {name: mesh.side_vertices(sides) for name, sides in mesh.facet_groups.items()}
    again = build_mesh(points, mesh.cells, mesh.cell_groups, facets, mesh.cell_data, mesh.point_data)
    return replace(again, split=mesh.split)


def _matching_sides(mesh: Mesh, name: str, other: str) -> tuple[Ints, Ints]:
    """Return the sides of one facet group and, in the same order, their shifted copies in another."""
    from scipy.spatial import KDTree

    first, second, fault = mesh.facet_groups[name], mesh.facet_groups[other], ""
    ours, theirs = (mesh.points[mesh.side_vertices(sides)] for sides in (first, second))
    if len(first) != len(second) or not len(first):
        fault = f"they have {len(first)} and {len(second)} facets"
    else:
        theirs = theirs - (theirs.mean(axis=(0, 1)) - ours.mean(axis=(0, 1)))
        nearest = KDTree(theirs.mean(axis=1)).query(ours.mean(axis=1))[1]
        size: Floats = np.ptp(ours, axis=1).max(axis=1) + 1e-6 * mesh.diameter
        is_off = np.abs(theirs[nearest] - ours).max(axis=(1, 2)) > _NEAR * size
        fault = f"the facet at {describe_point(ours[np.argmax(is_off)].mean(axis=0))} has no copy" * bool(is_off.any())
    if fault:
        raise InputError(
            f"boundary.{name}.periodic: {other} is not a shifted copy of {name}, as {fault}. "
            "Mesh the two alike (in Gmsh, with Periodic)"
        )
    return first, second[nearest]
