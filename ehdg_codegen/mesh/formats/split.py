"""Cutting quadrilaterals, polygons, hexahedra, prisms and pyramids into simplices that fit together.

A face is cut along the diagonal from its first corner, in an order of the points by place, so both its cells cut it
alike. A cell is the cone from its own first corner over the faces that do not hold that corner. Where that would turn
a simplex inside out, as in a warped cell, the cone is from a new point at the cell's centre.
"""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ...arrays import Floats, Ints
from ...errors import InputError
from ..rounding import representative_points
from ..topology import describe_point
from .contents import CHAINS, FACES, SIMPLICES, Block, Shape

_SLIVER = 1e-3  # of a cell's volume
_SAME_PLACE = 1e-9  # of the mesh's extent


class Simplices(NamedTuple):
    """This record holds the corners of some simplices, and the element that each is a part of."""

    elements: Ints  # that each is a part of
    corners: Ints


class Splitter:
    """A splitter cuts the elements of one file into simplices.

    `centres` lists the corners around each point that it added, and `merged` the point that stands for each point.
    """

    def __init__(self, points: Floats, blocks: list[Block], dim: int) -> None:
        self.points, self._blocks, self._dim = points, blocks, dim
        self.centres: list[Ints] = []
        cells = [block for block in blocks if block.shape.dim == dim and len(block.nodes)]
        if any(block.shape is Shape.POLYHEDRON for block in cells):
            raise InputError("the mesh has general polyhedra. Apply Tetrahedralize in ParaView, and save as .vtu")
        if not np.isfinite(points).all():
            raise InputError(f"point {np.argwhere(~np.isfinite(points))[0, 0]} has a coordinate that is not finite")
        edges = [(block.nodes[:, a], block.nodes[:, b]) for block in cells for a, b in block.edges]
        self.merged = representative_points(points, edges, dim)
        self._rank: Ints = np.arange(len(points))
        if cut := [block for block in cells if block.shape not in SIMPLICES]:
            used = points[np.unique(np.concatenate([block.corners.ravel() for block in cut]))]
            extent = np.ptp(used, axis=0)
            self._rank = np.argsort(
                np.lexsort(np.round((points - used[0]) / (_SAME_PLACE * extent.max() or 1)).T[::-1])
            )
            self._axes = np.sort(np.argsort(-extent, kind="stable")[:dim])

    def simplices(self, dim: int) -> Simplices:
        """Return the simplices of the cells, or of the elements one dimension lower, in the order of the elements."""
        parts, start = [Simplices(np.empty(0, np.int64), np.empty((0, dim + 1), np.int64))], 0
        for block in self._blocks:
            if block.shape.dim == dim and len(block.nodes):
                rows, corners = Simplices(np.arange(len(block.nodes)), self.merged[block.corners])
                if block.shape in CHAINS:
                    rows, corners = _without_collapsed(sliding_window_view(corners, dim + 1, axis=1))
                elif block.shape not in SIMPLICES:
                    rows, corners = (
                        self._split_cells(block.shape, corners)
                        if dim == self._dim
                        else _without_collapsed(self._fans(corners))
                    )
                elif not np.array_equal(corners, block.corners):
                    rows, corners = _without_collapsed(corners[:, None])
                parts.append(Simplices(start + rows, corners))
            start += len(block.nodes)
        return Simplices(*map(np.concatenate, zip(*parts, strict=True)))

    def _fans(self, faces: Ints) -> Ints:
        """Return the triangles that fan out from each face's first corner by place, as (faces, triangles, 3)."""
        size = faces.shape[1]
        turned = np.take_along_axis(faces, (self._rank[faces].argmin(axis=1)[:, None] + np.arange(size)) % size, 1)
        return turned[:, [[0, i, i + 1] for i in range(1, size - 1)]]

    def _split_cells(self, shape: Shape, corners: Ints) -> Simplices:
        """Return the simplices of cells of one shape, and add a centre to each cell that needs one."""
        size, rows = corners.shape[1], np.arange(len(corners))
        if shape.dim == 2:
            surface = corners[:, [[i, (i + 1) % size] for i in range(size)]]
        else:
            surface = np.concatenate([self._fans(corners[:, face]) for face in FACES[shape]], axis=1)
        first = self._rank[corners].argmin(axis=1)
        cones = _cones(corners[rows, first], surface)
        quality = self._least_volume_share(cones)
        for turn in range(1, size if shape.dim == 2 else 1):  # in the plane, no neighbour minds the diagonal
            other = _cones(corners[rows, (first + turn) % size], surface)
            share = self._least_volume_share(other)
            is_better = share > quality + 0.1 * np.abs(quality)
            cones[is_better], quality = other[is_better], np.where(is_better, share, quality)
        poor = np.flatnonzero(~(quality > _SLIVER))
        if len(poor):
            count = len(self.points)
            self.points = np.vstack([self.points, self.points[corners[poor]].mean(axis=1)])
            self.centres.append(corners[poor])
            centred = _cones(count + np.arange(len(poor)), surface[poor])
            share = self._least_volume_share(centred)
            cones[poor[share > quality[poor]]] = centred[share > quality[poor]]
            for bad in poor[~(np.fmax(share, quality[poor]) > 1e-12) & _has_distinct_corners(cones[poor]).any(axis=1)]:
                place = describe_point(self.points[corners[bad]].mean(axis=0))
                raise InputError(f"the {shape.label} at {place} is flat, or twisted inside out. Repair the mesh there")
        return _without_collapsed(cones)

    def _least_volume_share(self, cones: Ints) -> Floats:
        """Return the smallest simplex's share of each cell's volume, which is negative if one is inside out."""
        places = self.points[:, self._axes][cones]
        with np.errstate(all="ignore"):
            volumes, is_proper = np.linalg.det(places[:, :, 1:] - places[:, :, :1]), _has_distinct_corners(cones)
            shares = volumes / np.sum(volumes, axis=1, where=is_proper, keepdims=True)
        return np.nan_to_num(shares.min(axis=1, where=is_proper, initial=1), nan=-1, neginf=-1)


def _cones(apex: Ints, surface: Ints) -> Ints:
    """Return the simplices that join each cell's apex to the facets of its surface."""
    return np.concatenate([np.broadcast_to(apex[:, None, None], (*surface.shape[:2], 1)), surface], axis=2)


def _has_distinct_corners(simplices: Ints) -> np.ndarray:
    """Tell for each simplex whether its corners are all different."""
    return np.asarray(np.diff(np.sort(simplices, axis=-1), axis=-1).all(axis=-1))


def _without_collapsed(simplices: Ints) -> Simplices:
    """Return those simplices of an array (elements, simplices, corners) that repeat no corner."""
    is_proper = _has_distinct_corners(simplices)
    return Simplices(np.nonzero(is_proper)[0], simplices[is_proper])
