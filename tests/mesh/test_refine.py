"""Refinement keeps the domain, the groups, linear data and the shape of cells."""

from itertools import combinations, permutations

import numpy as np
import pytest

from ehdg_codegen.mesh.refine import refine, refine_point_values
from ehdg_codegen.mesh.topology import build_mesh


def two_cells(dim):
    """The unit simplex and its mirror image in x = 0."""
    points = np.vstack([np.zeros(dim), np.eye(dim), -np.eye(dim)[0]])
    shared = [0, *range(2, dim + 1)]
    facets = {"mirror": [shared], "slope": [list(range(1, dim + 1))]}
    data = {"k": np.array([3.0, 5.0])}
    return build_mesh(points, [[*shared, 1], [*shared, dim + 1]], {"left": [1]}, facets, data, {"place": points})


def edge_lengths(mesh):
    corners = mesh.corners
    return np.column_stack(
        [np.linalg.norm(corners[:, a] - corners[:, b], axis=1) for a, b in combinations(range(4), 2)]
    )


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_children_fill_their_parent(dim):
    coarse = refine(two_cells(dim))
    fine = refine(coarse)
    assert np.array_equal(fine.points[: len(coarse.points)], coarse.points)
    assert fine.volumes == pytest.approx(np.repeat(coarse.volumes, 2**dim) / 2**dim)
    assert fine.midpoints.reshape(-1, 2**dim, dim).mean(axis=1) == pytest.approx(coarse.midpoints)
    assert len(fine.boundary) == 2 ** (dim - 1) * len(coarse.boundary)


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_groups_and_data_carry_over(dim):
    fine = refine(refine(two_cells(dim)))
    left = fine.midpoints[:, 0] < 0
    assert np.array_equal(fine.cell_groups["left"], np.flatnonzero(left))
    assert np.array_equal(fine.cell_data["k"], np.where(left, 5, 3))
    assert np.array_equal(fine.point_data["place"], fine.points)
    assert fine.side_midpoints(fine.facet_groups["slope"]).sum(axis=1) == pytest.approx([1] * 4 ** (dim - 1))
    assert fine.side_midpoints(fine.facet_groups["mirror"])[:, 0].tolist() == [0] * 2 * 4 ** (dim - 1)


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_point_values_extend_linearly(dim):
    coarse = two_cells(dim)
    slopes = np.random.default_rng(0).normal(size=(5, dim))
    assert refine_point_values(coarse, slopes @ coarse.points.T) == pytest.approx(slopes @ refine(coarse).points.T)


@pytest.mark.parametrize("seed", range(5))
def test_tetrahedra_keep_their_quality(seed):
    mesh = build_mesh(np.random.default_rng(seed).random((4, 3)), [[0, 1, 2, 3]])
    worst = []
    for _ in range(4):
        mesh = refine(mesh)
        worst.append((mesh.volumes / edge_lengths(mesh).max(axis=1) ** 3).min())
    assert worst[-1] >= 0.999 * worst[0]


@pytest.mark.parametrize("axes", list(permutations(range(3))))
def test_a_cell_of_a_cube_splits_into_copies_of_itself(axes):
    coarse = build_mesh(np.cumsum([np.zeros(3), *np.eye(3)[list(axes)]], axis=0), [[0, 1, 2, 3]])
    assert np.allclose(4 * edge_lengths(refine(refine(coarse))), edge_lengths(coarse))
