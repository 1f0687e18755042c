"""The topology and geometry that `build_mesh` finds, and what it refuses."""

import numpy as np
import pytest

from ehdg_codegen.errors import InputError
from ehdg_codegen.mesh.topology import build_mesh

SQUARE = np.array([[0.0, 0], [2, 0], [2, 1], [0, 1]])
HALVES = [[0, 1, 2], [0, 3, 2]]


def test_a_rectangle_of_mixed_orientation():
    mesh = build_mesh(SQUARE, HALVES)
    assert mesh.volumes.tolist() == [1, 1]
    assert mesh.extent.tolist() == [2, 1]
    assert sorted(mesh.side_midpoints(mesh.boundary).tolist()) == [[0, 0.5], [1, 0], [1, 1], [2, 0.5]]
    inner = np.flatnonzero(mesh.across.ravel() >= 0)
    assert mesh.across.ravel()[inner].tolist() == inner[::-1].tolist()
    assert mesh.side_vertices(inner).tolist() == [[0, 2], [0, 2]]


def test_the_numbering_of_points_does_not_change_the_corners():
    order = np.array([2, 0, 3, 1])
    renumbered = build_mesh(SQUARE[order], np.argsort(order)[HALVES])
    assert np.array_equal(renumbered.corners, build_mesh(SQUARE, HALVES).corners)


def test_far_coordinates_a_flat_axis_and_an_unused_point():
    points = np.vstack([np.column_stack([SQUARE + 5e6, np.full(4, 120)]), [0, 0, 0]])
    mesh = build_mesh(points, HALVES)
    assert mesh.points.shape == (5, 2)
    assert mesh.volumes.tolist() == [1, 1]


def test_intervals_and_thin_tetrahedra():
    assert build_mesh([0, 3, 1], [[0, 2], [1, 2]]).volumes.tolist() == [1, 2]
    thin = build_mesh([[0, 0, 0], [1, 0, 0], [0, 1, 0], [0, 0, 6e-15]], [[0, 1, 2, 3]])
    assert thin.volumes == pytest.approx([1e-15], rel=1e-12, abs=0)


def test_groups():
    facets = {"floor": [[1, 0]], "cut": [[0, 2]], "nowhere": [[1, 3]]}
    mesh = build_mesh(SQUARE, HALVES, {"upper": [False, True], "all": [1, 0, 1]}, facets)
    assert {name: cells.tolist() for name, cells in mesh.cell_groups.items()} == {"upper": [1], "all": [0, 1]}
    midpoints = {name: mesh.side_midpoints(sides).tolist() for name, sides in mesh.facet_groups.items()}
    assert midpoints == {"floor": [[1, 0]], "cut": [[1, 0.5], [1, 0.5]], "nowhere": []}


@pytest.mark.parametrize(
    ("points", "cells", "cause"),
    [
        (SQUARE, [[0, 1, 2, 3]], "quadrilateral"),
        (np.column_stack([SQUARE, np.zeros(4)]), [[0, 1, 2, 3]], "quadrilateral"),
        (SQUARE, [[0, 1, 2], [0, 1, 2, 3]], "mixed"),
        (np.column_stack([SQUARE, [0, 0, 0, 1]]), HALVES, "surface"),
        (SQUARE, [[0, 1], [1, 2]], "curve"),
        ([[0, 0], [1, 1], [2, 2]], [[0, 1, 2]], "flat"),
        ([*SQUARE, [0, 2]], [*HALVES, [0, 2, 4]], "three cells"),
        (SQUARE, [[1, 2, 4]], "from 0 to 3"),
        (SQUARE, [[0.5, 1, 2]], "whole"),
        ([[0, 0], [1, np.nan], [0, 1]], [[0, 1, 2]], "point 1"),
    ],
)
def test_refusals(points, cells, cause):
    with pytest.raises(InputError, match=cause):
        build_mesh(points, cells)
