"""Cells that overlap are refused, valid meshes pass quietly, and points that differ by rounding are one."""

import meshio
import numpy as np
import pytest
from scipy.optimize import linprog
from scipy.spatial import Delaunay

import ehdg_codegen as ehdg
from ehdg_codegen.mesh.box import box_mesh
from ehdg_codegen.mesh.box_tree import BoxTree
from ehdg_codegen.mesh.contacts import check_contacts
from ehdg_codegen.mesh.formats import read_mesh
from ehdg_codegen.mesh.topology import build_mesh
from ehdg_codegen.problem.fields import given

pytestmark = pytest.mark.filterwarnings("error")


def cube(dim, count=3):
    mesh = box_mesh(np.array([[0.0, 1]] * dim), [count] * dim)
    return mesh.points, mesh.cells


def side_by_side(first, second):
    return build_mesh(np.vstack([first[0], second[0]]), np.vstack([first[1], len(first[0]) + second[1]]))


def heated(mesh, source=1, **tables):
    equation, time = {"diffusion": 1, "source": source}, {"end": 1, "steps": 1}
    return ehdg.Problem(mesh=mesh, equation=equation, boundary={"default": {"flux": 0}}, time=time, **tables)


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_the_tree_finds_every_pair_of_boxes(dim, monkeypatch):
    monkeypatch.setattr("ehdg_codegen.mesh.box_tree._PAIRS_AT_ONCE", 50)
    random = np.random.default_rng(dim)
    ours, theirs = (random.random((count, 1, dim)) + 0.2 * random.random((count, 3, dim)) for count in (40, 101))
    meet = (ours.min(1)[:, None] <= theirs.max(1)) & (theirs.min(1) <= ours.max(1)[:, None])
    found = np.hstack([np.array(pairs) for pairs in BoxTree(theirs).pairs_near(ours)]).T
    assert sorted(found.tolist()) == np.argwhere(meet.all(axis=2)).tolist()


@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.parametrize(("scale", "shift"), [(1, 0), (1, 1 / 3), (1, 0.97), (0.01, 0.45), (5, -2)])
def test_parts_that_overlap(dim, scale, shift):
    points, cells = cube(dim)
    with pytest.raises(ehdg.InputError, match="overlap"):
        check_contacts(side_by_side((points, cells), (scale * points + shift, cells)))


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_a_fold_inside(dim):
    points, cells = cube(dim, 6)
    points[np.argmin(np.abs(points - 0.5).sum(axis=1)), 0] += 0.2
    with pytest.raises(ehdg.InputError, match=r"overlap near \(0\.[5-7]"):
        heated({"points": points, "cells": cells})


def test_a_fan_that_winds_past_its_start():
    angles = np.linspace(0, 2.2 * np.pi, 9)
    points = np.vstack([np.column_stack([np.cos(angles), np.sin(angles)]), [0, 0]])
    with pytest.raises(ehdg.InputError, match="overlap"):
        check_contacts(build_mesh(points, [[9, n, n + 1] for n in range(8)]))


@pytest.mark.parametrize("dim", [2, 3])
def test_pairs_of_simplices_against_linear_programming(dim):
    random, outcomes, cell = np.random.default_rng(0), set(), np.arange(dim + 1)[None]
    for _ in range(120):
        first, second = random.random((2, dim + 1, dim))
        # The greatest barycentric coordinate that some point has at least, in both simplices.
        maps = np.vstack([np.linalg.inv(np.vstack([part.T, np.ones(dim + 1)])) for part in (first, second)])
        limits = np.column_stack([-maps[:, :dim], np.ones(len(maps))])
        depth = -linprog([0] * dim + [-1], limits, maps[:, dim], bounds=(None, None)).fun
        mesh = side_by_side((first, cell), (second, cell))
        if depth > 0.005:
            with pytest.raises(ehdg.InputError, match="overlap"):
                check_contacts(mesh)
        elif depth < -0.001:
            assert check_contacts(mesh) == []
        outcomes.add(depth > 0)
    assert outcomes == {False, True}


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("seed", range(4))
def test_valid_meshes_with_holes_slivers_and_far_coordinates_are_quiet(dim, seed):
    random = np.random.default_rng(seed)
    points = random.random((200, dim))
    cells = Delaunay(points).simplices
    turn = np.linalg.qr(random.normal(size=(dim, dim)))[0]
    points = (points * [1000, 1, 30][:dim]) @ turn + 5e6
    assert check_contacts(build_mesh(points, cells[random.random(len(cells)) < 0.7])) == []


@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.parametrize("thickness", [1e-5, 1e-8, 1e-11])
def test_a_thin_layer_beside_thick_cells_is_quiet(dim, thickness):
    points, cells = cube(dim)
    points[:, 0] = np.interp(points[:, 0], [0, 1 / 3, 1], [0, thickness, 1])
    assert check_contacts(build_mesh(points, cells)) == []


@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.parametrize("gap", [-1e-7, 0, 1e-7])
def test_parts_that_touch_up_to_rounding_get_a_warning(dim, gap):
    points, cells = cube(dim, 2)
    (warning,) = check_contacts(side_by_side(cube(dim), (points + (1 + gap) * np.eye(dim)[0], cells)))
    assert "without sharing their points" in warning


def strip(tmp_path, lines, kind):
    """Cells between the given x, with a point array that is x."""
    count = len(lines)
    points = np.array([[x, y, 0] for y in (0, 1) for x in lines], dtype=float)
    quads = np.arange(count - 1)[:, None] + [0, 1, count + 1, count]
    cells = {"quad": quads, "triangle": quads[:, [0, 1, 2, 0, 2, 3]].reshape(-1, 3), "line": quads[:, :2]}[kind]
    meshio.write_points_cells(tmp_path / "m.vtu", points, [(kind, cells)], cell_data={"n": [np.arange(len(cells))]})
    return tmp_path / "m.vtu", points, cells


@pytest.mark.parametrize("kind", ["line", "triangle", "quad"])
@pytest.mark.parametrize("lines", [[0, 6e-17, 1, 2], [0, 0.3, 0.1 + 0.2, 2], [-1, 0, 1e-12, 1], [0, 1, 1 - 1e-15, 2]])
def test_points_that_differ_by_rounding_are_one(tmp_path, kind, lines):
    path, _, _ = strip(tmp_path, lines, kind)
    assert ehdg.solve(heated({"file": path})).outputs["integral"] == pytest.approx(2)


def test_inline_points_that_differ_by_rounding_are_named(tmp_path):
    _, points, cells = strip(tmp_path, [0, 6e-17, 1], "triangle")
    with pytest.raises(ehdg.InputError, match=r"points 0 and 1 .* differ only by rounding"):
        heated({"points": points, "cells": cells})


def test_a_mesh_graded_down_to_rounding_keeps_its_cells(tmp_path):
    path, _, cells = strip(tmp_path, [0, *0.2 ** np.arange(25)[::-1]], "triangle")
    assert len(read_mesh(path).cells) == len(cells)


@pytest.mark.parametrize(("field", "integral"), [({"values": [100, 3]}, 3), ({"data": "n"}, 1)])
def test_fields_follow_the_file_where_it_has_as_many_cells_as_simplices(tmp_path, field, integral):
    path, _, _ = strip(tmp_path, [0, 6e-17, 1], "quad")
    assert ehdg.solve(heated({"file": path}, "f", fields={"f": field})).outputs["integral"] == pytest.approx(integral)


@pytest.mark.parametrize("values", [np.array([1.0, 3]), np.array([[1, 3], [2, 6]], "f4")])
def test_a_field_file_that_stays_on_disk(tmp_path, monkeypatch, values):
    monkeypatch.setattr(given, "_LARGEST_COPIED", 0)
    np.save(tmp_path / "f.npy", values)
    problem = heated({"box": [[0, 1]], "cells": 2}, "f", fields={"f": {"file": tmp_path / "f.npy"}})
    assert ehdg.solve(problem).outputs["integral"] == pytest.approx(values.mean(axis=-1))
