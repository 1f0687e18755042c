"""The checked mesh of simplices, with its topology and geometry."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Floats, Ints
from ..errors import InputError, TooLargeError, warn
from ..inputs.limits import MAX_CELLS

_ROUNDING = 4 * np.finfo(float).eps


@dataclass(frozen=True, eq=False)
class Split:
    """A split records how a mesh's simplices and added points came from the cells of its file."""

    count: int  # of the file's cells
    origin: Ints  # the one that each simplex is a part of
    centres: tuple[Ints, ...]  # the corners around each point that was added

    def with_centres(self, values: Floats) -> Floats:
        """Extend values at the file's points, on the last axis, to the centres that were added."""
        return np.concatenate([values, *(values[..., corners].mean(axis=-1) for corners in self.centres)], axis=-1)


@dataclass(frozen=True, eq=False)
class Mesh:
    """A mesh holds intervals, triangles or tetrahedra with their neighbours and groups. Make one with `build_mesh`.

    Points and cells keep the order in which they were given. Facet f of a cell lies opposite its vertex f, and is
    known as the side `cell * (dim + 1) + f`. A group with both a name and a number stands under both keys.
    """

    points: Floats  # (points, dim)
    cells: Ints  # (cells, dim + 1), each cell's vertices in the order of their coordinates
    across: Ints  # (cells, dim + 1): the side that faces each side, or -1 on the boundary
    cell_groups: Mapping[str, Ints] = field(default_factory=dict)  # cell numbers
    facet_groups: Mapping[str, Ints] = field(default_factory=dict)  # sides; an inner facet gives both of its sides
    cell_data: Mapping[str, Floats] = field(default_factory=dict)
    point_data: Mapping[str, Floats] = field(default_factory=dict)
    split: Split | None = None
    is_joined: bool = False  # some sides face their periodic copies
    picked_cells: Mapping[str, Ints] = field(default_factory=dict)  # by the `where` test that has picked them
    picked_sides: Mapping[str, Ints] = field(default_factory=dict)
    bows: tuple[Ints, Floats] | None = None  # the ends of a file's curved edges, and the steps to their true middles
    curved_sides: Ints = field(default_factory=lambda: np.zeros(0, np.int64))  # the domain may reach beyond these

    @property
    def dim(self) -> int:
        return self.points.shape[1]

    @cached_property
    def corners(self) -> Floats:
        """Return the coordinates of each cell's vertices, as (cells, dim + 1, dim)."""
        return self.points.take(self.cells, axis=0)

    @cached_property
    def midpoints(self) -> Floats:
        """Return the centroid of each cell."""
        return np.einsum("cvd->cd", self.corners) / (self.dim + 1)

    @cached_property
    def volumes(self) -> Floats:
        """Return the length, area or volume of each cell."""
        return np.abs(determinants(self.corners[:, 1:] - self.corners[:, :1])) / math.factorial(self.dim)

    @cached_property
    def extent(self) -> Floats:
        """Return the lengths of the bounding box of the cells."""
        return np.array([np.ptp(self.corners[..., axis]) for axis in range(self.dim)])

    @cached_property
    def diameter(self) -> float:
        """Return the length of the diagonal of the mesh's bounding box."""
        return float(np.linalg.norm(self.extent))

    @cached_property
    def boundary(self) -> Ints:
        """Return the sides that no other side faces."""
        return np.flatnonzero(self.across.ravel() < 0)

    def barycentric(self, cells: Ints, points: Floats) -> Floats:
        """Return the barycentric coordinates of each point in its own one of some cells."""
        corners = self.corners[cells]
        inner = np.einsum("pd,pda->pa", points - corners[:, 0], self._inverse_edges[cells])
        return np.column_stack([1 - inner.sum(axis=1), inner])

    @cached_property
    def _inverse_edges(self) -> Floats:
        return np.asarray(np.linalg.inv(self.corners[:, 1:] - self.corners[:, :1]), float)

    def side_vertices(self, sides: Ints) -> Ints:
        """Return the point numbers of each given side, as (sides, dim)."""
        cell, facet = np.divmod(sides, self.dim + 1)
        return self.cells[cell[:, None], facet_vertices(self.dim)[facet]]

    def side_normals(self, sides: Ints) -> Floats:
        """Return the outward normal of each given side, with the side's area as its length."""
        cell, facet = np.divmod(sides, self.dim + 1)
        gradients = np.linalg.inv(self.corners[cell, 1:] - self.corners[cell, :1]).swapaxes(1, 2)
        inward = np.concatenate([-gradients.sum(axis=1, keepdims=True), gradients], axis=1)[np.arange(len(cell)), facet]
        return -self.dim * self.volumes[cell, None] * inward

    def unit_normals(self, sides: Ints) -> Floats:
        """Return the outward unit normal of each given side."""
        normals = self.side_normals(sides)
        return normals / np.linalg.norm(normals, axis=1, keepdims=True)

    def side_midpoints(self, sides: Ints) -> Floats:
        """Return the centroid of each given side."""
        return self.points[self.side_vertices(sides)].mean(axis=1)


def facet_vertices(dim: int) -> Ints:
    """Return the local vertices of each facet of a simplex, as (dim + 1, dim)."""
    return np.array([[vertex for vertex in range(dim + 1) if vertex != facet] for facet in range(dim + 1)])


def describe_point(point: ArrayLike) -> str:
    """Return a point's coordinates as messages show them, such as (0.5, 2)."""
    return "(" + ", ".join(f"{coordinate:.9g}" for coordinate in np.ravel(point)) + ")"


def build_mesh(
    points: ArrayLike,
    cells: ArrayLike,
    cell_groups: Mapping[str, ArrayLike] | None = None,
    facet_groups: Mapping[str, ArrayLike] | None = None,
    cell_data: Mapping[str, Floats] | None = None,
    point_data: Mapping[str, Floats] | None = None,
) -> Mesh:
    """Return the mesh of given points and cells, checked and with its neighbours found.

    A cell group lists cell numbers, and a facet group lists rows of points.
    """
    coordinates, simplices = _checked_arrays(points, cells)
    coordinates = _without_flat_axes(coordinates, simplices)
    # Ordering vertices by position makes neighbours agree on each facet's basis, whatever the numbering.
    rank = position_ranks(coordinates)
    by_position = np.empty_like(rank)
    by_position[rank] = np.arange(len(rank))
    ranked = np.sort(rank[simplices], axis=1)
    sides = ranked[:, facet_vertices(coordinates.shape[1])].reshape(ranked.size, -1)
    _refuse_flat_cells(coordinates[by_position], ranked)
    return Mesh(
        coordinates,
        by_position[ranked],
        pair_sides(sides, coordinates[by_position]).reshape(ranked.shape),
        {str(name): _cell_numbers(name, group, len(ranked)) for name, group in (cell_groups or {}).items()},
        _find_sides(facet_groups or {}, sides, rank),
        dict(cell_data or {}),
        dict(point_data or {}),
    )


def position_ranks(points: Floats) -> Ints:
    """Return the place of each point in the order of the coordinates."""
    rank = np.empty(len(points), np.int64)
    rank[np.lexsort(points.T[::-1])] = np.arange(len(rank))
    return rank


def _checked_arrays(points: ArrayLike, cells: ArrayLike) -> tuple[Floats, Ints]:
    """Return points and cells as arrays, and refuse shapes and values that no mesh can have."""
    try:
        coordinates, simplices = np.array(points, dtype=float), np.asarray(cells)
    except (TypeError, ValueError):
        raise InputError(
            "points and cells must be rectangular arrays of numbers; mixed cells are not supported"
        ) from None
    if coordinates.ndim == 1:
        coordinates = coordinates[:, None]
    if coordinates.ndim != 2 or coordinates.shape[1] not in (1, 2, 3):
        raise InputError(f"points must have a row per point and 1 to 3 columns, not the shape {coordinates.shape}")
    if simplices.ndim != 2 or simplices.shape[1] not in (2, 3, 4) or not len(simplices):
        raise InputError(f"cells must have a row of 2, 3 or 4 point numbers per cell, not the shape {simplices.shape}")
    if len(simplices) > MAX_CELLS:
        raise TooLargeError(f"the mesh has {len(simplices):,} cells; the limit is {MAX_CELLS:,}")
    simplices = _checked_indices(simplices, len(coordinates), "cells", "point")
    if not np.isfinite(coordinates).all():
        raise InputError(f"point {np.argwhere(~np.isfinite(coordinates))[0, 0]} has a coordinate that is not finite")
    return coordinates, simplices


def _checked_indices(values: ArrayLike, count: int, owner: str, kind: str) -> Ints:
    """Return values as indices, and refuse any that is not a whole number below `count`."""
    array = np.asarray(values)
    if array.size and array.dtype.kind not in "iu":
        raise InputError(f"{owner} must hold whole {kind} numbers, not {array.dtype}")
    if array.size and not 0 <= array.min() <= array.max() < count:
        raise InputError(f"{owner} must hold {kind} numbers from 0 to {count - 1}, not {array.min()} to {array.max()}")
    return array.astype(np.int64)


def _cell_numbers(name: str, group: ArrayLike, count: int) -> Ints:
    """Return the sorted cells of a group that is given as cell numbers or as a mask."""
    array = np.asarray(group)
    if array.dtype == bool and array.shape == (count,):
        return np.flatnonzero(array)
    return np.unique(_checked_indices(array, count, f"the cell group '{name}'", "cell"))


def _without_flat_axes(points: Floats, cells: Ints) -> Floats:
    """Return the points without the coordinates that do not vary, such as z = 0 under triangles."""
    dim = cells.shape[1] - 1
    if points.shape[1] == dim:
        return points
    extent = np.ptp(points[np.unique(cells)], axis=0)
    if dim == 3:
        raise InputError(
            "cells of four points in a plane are quadrilaterals. Split them into triangles, or give a file"
        )
    if points.shape[1] < dim:
        raise InputError("triangles need points with two coordinates")
    axes = np.sort(np.argsort(-extent, kind="stable")[:dim]) if extent[dim:].max() > 1e-9 * extent.max() else range(dim)
    if np.delete(extent, axes).max() > 1e-9 * extent.max():
        shape, home = [("curve", "along an axis"), ("surface", "in a plane of two axes")][dim - 1]
        raise InputError(
            f"the cells form a {shape} in space; they must lie {home}. If they bound the domain, mesh its inside too "
            "(and in Gmsh, put it in a physical group)"
        )
    if moved := [f"its {'xyz'[axis]} is the problem's {'xyz'[new]}" for new, axis in enumerate(axes) if axis != new]:
        warn(f"the mesh is used as one in {dim}D, so {' and '.join(moved)}")
    return np.ascontiguousarray(points[:, list(axes)])


def determinants(edges: Floats) -> Floats:
    """Return the determinant of each of a stack of matrices of size 1, 2 or 3."""
    if edges.shape[1] == 1:
        return edges[:, 0, 0]
    if edges.shape[1] == 2:
        return edges[:, 0, 0] * edges[:, 1, 1] - edges[:, 0, 1] * edges[:, 1, 0]
    return np.einsum("cd,cd->c", edges[:, 0], np.cross(edges[:, 1], edges[:, 2]))


def _refuse_flat_cells(points: Floats, cells: Ints) -> None:
    """Refuse cells whose volume is zero up to rounding."""
    corners = points.take(cells, axis=0)
    edges = corners[:, 1:] - corners[:, :1]
    # Axis by axis, so that a thin layer is not mistaken for a flat cell.
    lengths = np.sqrt(np.einsum("ced,ced->cd", edges, edges))
    with np.errstate(all="ignore"):
        fullness = np.abs(determinants(edges / lengths[:, None]))
        noise = 1e-13 + _ROUNDING * np.einsum("cd->c", np.abs(corners[:, 0]) / lengths)
    flat = np.flatnonzero(~(fullness > noise))
    if len(flat):
        hint = "; four points in a plane are a quadrilateral" if cells.shape[1] == 4 else ""
        raise InputError(
            f"{len(flat)} of the cells are flat, the first being cell {flat[0]} at "
            f"{describe_point(corners[flat[0]].mean(axis=0))}{hint}. Remove them or mesh the domain again"
        )


def _row_keys(rows: Ints) -> Ints:
    """Return one integer for each row of an array, equal where the rows are equal."""
    keys, base = rows[:, 0], int(rows.max()) + 1
    for column in rows.T[1:]:
        if int(keys.max()) * base >= 2**62:
            keys = np.unique(keys, return_inverse=True)[1]
        keys = keys * base + column
    return keys


def pair_sides(sides: Ints, points: Floats) -> Ints:
    """Return the side that faces each side, or -1, and refuse a facet that three cells share."""
    keys = _row_keys(sides)
    order = np.argsort(keys, kind="stable")
    keys = keys[order]
    crowded = np.flatnonzero(keys[2:] == keys[:-2])
    if len(crowded):
        place = describe_point(points[sides[order[crowded[0]]]].mean(axis=0))
        raise InputError(
            f"the facet at {place} belongs to three cells or more. Remove the cells that overlap or branch"
        )
    pairs = np.flatnonzero(keys[1:] == keys[:-1])
    across = np.full(len(sides), -1)
    across[order[pairs]], across[order[pairs + 1]] = order[pairs + 1], order[pairs]
    return across


def _find_sides(groups: Mapping[str, ArrayLike], sides: Ints, rank: Ints) -> dict[str, Ints]:
    """Return the sides of each group's facets, leaving out facets that belong to no cell."""
    found: dict[str, Ints] = {}
    for name, group in groups.items():
        facets = _checked_indices(group, len(rank), f"the facet group '{name}'", "point")
        if facets.size % sides.shape[1] or (facets.ndim > 1 and facets.shape[1] != sides.shape[1]):
            raise InputError(f"the facet group '{name}' must have a row of {sides.shape[1]} point numbers per facet")
        facets = np.sort(rank[facets.reshape(-1, sides.shape[1])], axis=1)
        touched = np.zeros(len(rank), dtype=bool)
        touched[facets] = True
        near = np.flatnonzero(touched[sides[:, 0]])
        if len(near):
            keys = _row_keys(np.concatenate([sides[near], facets]))
            near = near[np.isin(keys[: len(near)], keys[len(near) :])]
        found[str(name)] = near
    return found


def connected_pieces(count: int, first: Ints, second: Ints) -> Ints:
    """Return the number of each item's connected piece, given the pairs of items that are linked.

    Importing SciPy's routine for this would take far longer than running this one.
    """
    root = np.arange(count)
    while len(first):
        np.minimum.at(root, np.maximum(first, second), np.minimum(first, second))
        while not np.array_equal(higher := root[root], root):
            root = higher
        first, second = root[first], root[second]
        first, second = first[first != second], second[first != second]
    return np.unique(root, return_inverse=True)[1]
