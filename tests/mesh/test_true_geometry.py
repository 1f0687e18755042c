"""The mesh follows the tests, jumps and curves that a problem states: sizes against closed forms."""

import pickle
import warnings
from itertools import combinations, pairwise

import numpy as np
import pytest
from numpy import pi

import ehdg_codegen as ehdg
from ehdg_codegen.errors import EhdgWarning, InputError
from ehdg_codegen.mesh.box import box_mesh
from ehdg_codegen.mesh.topology import build_mesh
from ehdg_codegen.output.checkpoints.fingerprint import fingerprint
from ehdg_codegen.output.files.adapted import save_adapted

pytestmark = pytest.mark.filterwarnings("error")

PLAIN = {"equation": {"diffusion": 1}, "boundary": {"default": {"value": 0}}, "time": {"steady": True}}
PIPE = "x^2 + y^2 > 0.3^2 and x^2 + y^2 < 0.9^2"


def box(dim, cells, **more):
    return {"box": [[-1, 1]] * dim, "cells": cells, **more}


def define(mesh, accuracy=0.01, **tables):
    return ehdg.Problem(
        **PLAIN | {"mesh": mesh, "method": {"accuracy": accuracy} if accuracy else {}} | tables
    )._definition


def with_region(mesh, where, **tables):
    return define(mesh, region={"r": {"where": where, "diffusion": 2}}, **tables)


def with_heater(mesh, where, **tables):
    return define(mesh, boundary={"heater": {"where": where, "flux": 1}, "default": {"value": 0}}, **tables)


def region_size(problem):
    return problem.mesh.volumes[problem.equations[0].zones == 1].sum()


def area(problem, sides=None):
    sides = problem.equations[0].conditions[0].sides if sides is None else sides
    return np.linalg.norm(problem.mesh.side_normals(sides), axis=1).sum()


def towards_curves(problem, rounds):
    found = [problem]
    for _ in range(rounds):
        found.append(found[-1].refined(found[-1].geometry_defects()[0] // (problem.dim + 1)))
    return found


def assert_sound(problem):
    """No cell is inside out, since the cells fill just what the boundary encloses, and none hangs."""
    mesh = problem.mesh
    assert np.array_equal(build_mesh(mesh.points, mesh.cells).across, mesh.across)
    inner = np.flatnonzero(mesh.across.ravel() >= 0)
    assert (np.sum(mesh.unit_normals(inner) * mesh.unit_normals(mesh.across.ravel()[inner]), axis=1) < 0).all()


def ring(segments, radii=(0.5, 0.7, 1.0), seed=None):
    angles = (
        2
        * pi
        * (np.arange(segments) + (0 if seed is None else np.random.default_rng(seed).uniform(-0.2, 0.2, segments)))
        / segments
    )
    points = np.vstack([r * np.column_stack([np.cos(angles), np.sin(angles)]) for r in radii])
    a, b = (np.add.outer(segments * np.arange(len(radii) - 1), np.roll(np.arange(segments), n)).ravel() for n in (0, 1))
    cells = np.vstack([np.column_stack([a, b, b + segments]), np.column_stack([a, b + segments, a + segments])])
    return {"points": points, "cells": cells, "facet_groups": {"inner": np.column_stack([a, b])[:segments]}}


@pytest.mark.parametrize(
    ("dim", "where", "size"),
    [
        (1, "x > 0.23", 0.77),
        (1, "abs(x - 0.1) < 0.001", 0.002),
        (1, "sin(20*x) > 0.5 and abs(x) < 0.1*pi", 0.2 * pi / 3),
        (2, "x > 0.13 and x < 0.14 and y > 0.2 and y < 0.23", 0.0003),
        (2, "max(abs(x - 0.01), abs(y)) < 0.4999", 0.9998**2),
        (2, "(x - 0.1)*(y - 0.2) > 0", 0.9 * 0.8 + 1.1 * 1.2),
        (2, "(x + y - 0.1)^2 < 1e-6", 0.002 * 1.9),
        (2, "mod(floor(3*x) + floor(y/0.5), 2) == 0", 2),
        (2, "atan2(y, x) > 0 and atan2(y, x) < 0.3", np.tan(0.3) / 2),
        (3, "abs(x) + abs(y - 0.1) + abs(z) < 0.7", 4 / 3 * 0.7**3),
        (3, "x > 0.1 and x < 0.2 and y > 0.49 and z < -0.51", 0.1 * 0.51 * 0.49),
    ],
)
def test_flat_regions_have_their_exact_sizes(dim, where, size):
    problem = with_region(box(dim, 4), where)
    assert_sound(problem)
    assert region_size(problem) == pytest.approx(size, rel=1e-9)
    assert problem.volume == pytest.approx(2**dim, rel=1e-12)
    assert not len(problem.geometry_defects()[0])


@pytest.mark.parametrize("seed", range(12))
def test_random_blocks_have_their_exact_sizes_on_a_map_too(seed):
    rng, dim = np.random.default_rng(seed), 2 + seed % 2
    shift, scale = (5e6, 300) if seed % 4 > 1 else (0, 1)
    ends = shift + scale * np.sort(rng.uniform(-1, 1, (2, dim, 2)))
    tests = [" and ".join(f"{x} > {a} and {x} < {b}" for x, (a, b) in zip("xyz", each, strict=False)) for each in ends]
    problem = define(
        {"box": [[shift - scale, shift + scale]] * dim, "cells": 3},
        region={f"r{n}": {"where": test, "diffusion": 2} for n, test in enumerate(tests)},
        quantities={f"q{n}": {"mean": "u", "region": f"r{n}"} for n in range(2)},
    ).refined([0, 5])
    assert_sound(problem)
    sizes = [problem.mesh.volumes[quantity.items].sum() for quantity in problem.over_places]
    assert sizes == pytest.approx(np.diff(ends).prod(axis=(1, 2)), rel=1e-8)


def test_no_cut_is_made_where_the_test_does_not_change():
    problem = with_region(box(2, 16), "x > 0.7 and y > 0.7")
    given = problem.geometry.given.points
    new = problem.mesh.points[(problem.mesh.points[:, None] != given).any(axis=2).all(axis=1)]
    assert len(new) and new.min() > 0.49
    assert not with_region(box(2, 4), "x > 0.5 or (x > 0.6 and y > 0.1)").is_adapted


def test_a_cut_near_points_leaves_no_slivers():
    mesh = with_region(box(2, 4), "x > 0.501").mesh
    assert mesh.volumes.min() > 0.1


@pytest.mark.parametrize(
    ("dim", "where", "size", "rounds"),
    [
        (2, "x^2 + y^2 < 0.25", pi / 4, 4),
        (2, "(x - 0.13)^2 + (y - 0.21)^2 < 0.01^2", pi * 1e-4, 4),
        (2, "exp(-((x - 0.13)^2 + (y - 0.21)^2)/1e-4) > exp(-1)", pi * 1e-4, 4),
        (2, "x^2 + y^2 < 0.36 and y > 0", 0.18 * pi, 4),
        (2, "x^2 + y^2 > 0.6^2 and x^2 + y^2 < 0.603^2", pi * (0.603**2 - 0.36), 3),
        (2, "(x - 1)^2 + y^2 < 0.36", 0.18 * pi, 4),
        (2, "x^2 + y^2 < 1", pi, 4),
        (2, "x^2 + y^2 < 0.999^2", pi * 0.999**2, 4),
        (2, "x^2 + y^2 < 1.001^2", 1.001**2 * (pi - 4 * np.arccos(1 / 1.001)) + 4 * (1.001**2 - 1) ** 0.5, 4),
        (2, "(x - 0.5)^2 + (y - 0.13)^2 < 0.25", pi / 4, 4),
        (3, "x^2 + y^2 + z^2 < 0.49", 4 / 3 * pi * 0.343, 2),
        (3, "x^2 + y^2 < 0.49", 0.98 * pi, 2),
    ],
)
def test_curved_regions_converge_at_the_second_order_and_the_defects_bound_the_error(dim, where, size, rounds):
    problems = towards_curves(with_region(box(dim, 3), where), rounds)
    defects = [problem.geometry_defects()[1].sum() / 2 for problem in problems]
    assert_sound(problems[-1])
    assert all(coarse > 3 * fine for coarse, fine in pairwise(defects))
    for problem, defect in zip(problems, defects, strict=True):
        assert abs(size - region_size(problem)) < 1.1 * defect
        assert problem.volume == pytest.approx(2**dim, rel=1e-12)


@pytest.mark.parametrize(
    ("dim", "where", "volume", "surface"),
    [(2, "x^2 + y^2 < 0.81", 0.81 * pi, 1.8 * pi), (3, "x^2 + y^2 + z^2 < 0.81", 0.972 * pi, 3.24 * pi)],
)
def test_the_defects_are_what_a_cut_ball_lacks(dim, where, volume, surface):
    for problem in towards_curves(define(box(dim, 4, where=where)), 1):
        _, volumes, areas = problem.geometry_defects()
        assert volumes.sum() == pytest.approx(volume - problem.volume, rel=0.05)
        assert areas.sum() == pytest.approx(surface - area(problem), rel=0.05)


@pytest.mark.parametrize("seed", range(6))
def test_random_ellipses_stay_sound_under_random_refinement(seed):
    rng = np.random.default_rng(seed)
    (x, y), (a, b) = rng.uniform(-0.3, 0.3, 2), rng.uniform(0.05, 0.6, 2)
    fields = {"fields": {"k": {"values": np.arange(1, 51.0)}}, "equation": {"diffusion": "k"}} if seed % 2 else {}
    problem = with_region(box(2, 5), f"((x - {x})/{a})^2 + ((y - {y})/{b})^2 < 1", **fields)
    for _ in range(3):
        problem = problem.refined(rng.choice(len(problem.mesh.cells), 10))
    problem = towards_curves(problem, 4)[-1]
    assert_sound(problem)
    assert region_size(problem) == pytest.approx(pi * a * b, rel=3e-4)


def test_a_field_on_cells_keeps_its_cells():
    values = np.arange(1, 33.0)
    problem = with_region(box(2, 4), "x > 0.51", fields={"k": {"values": values}}, equation={"diffusion": "k"})
    (field,) = problem.fields.values()
    assert field.rows(np.arange(1)) ** 2 @ problem.mesh.volumes == pytest.approx(np.sum(values**2) / 8)


@pytest.mark.parametrize(
    ("dim", "where", "size"),
    [
        (2, "y < -1 + 1e-9 and x > 0.41 and x < 0.44", 0.03),
        (2, "y > 0.999", 2),
        (2, "y > 0.9", 2.2),
        (3, "z > 0.999", 4),
        (3, "z > 0.999 and x > 0.51 and y < 0.2", 0.49 * 1.2),
    ],
)
def test_boundaries_have_their_exact_sizes_and_slack_cuts_nothing(dim, where, size):
    assert area(with_heater(box(dim, 4), where).refined([0, 1])) == pytest.approx(size, rel=1e-9)


def test_a_region_is_slack_only_within_a_hundred_thousandth():
    assert not with_region(box(1, 4), "x > 0.49999").is_adapted
    assert region_size(with_region(box(1, 4), "x > 0.4999")) == pytest.approx(0.5001)


def test_a_round_heater_on_a_flat_side_converges():
    problems = towards_curves(with_heater(box(3, 2), "z > 0.999 and (x - 0.1)^2 + y^2 < 0.16"), 2)
    errors = [0.16 * pi - area(problem) for problem in problems]
    assert errors[0] > 10 * errors[2] > 0
    assert problems[2].geometry_defects()[2].sum() / 2 == pytest.approx(errors[2], rel=0.05)


def test_a_boundary_ends_at_the_right_place_of_a_cut_curve():
    problem = with_heater(box(2, 4, where=PIPE), "x^2 + y^2 > 0.8999^2 and x > 0.45", probes={"p": [0.54, 0.72]})
    assert area(towards_curves(problem, 4)[-1]) == pytest.approx(0.6 * pi, rel=1e-4)


def test_shared_jumps_are_followed_and_others_are_not():
    problem = define(
        box(1, 2),
        constants={"c": 0.3},
        members={"a": [0.1, 0.2]},
        equation={"diffusion": "2 + sign(x - c)", "source": "where(x < a, 1, 0) + a*mod(x, 0.7) + (x > t)*(x < -0.2)"},
        time={"end": 1, "steps": 2},
    )
    assert np.sort(problem.mesh.points.ravel()) == pytest.approx([-1, -0.7, -0.2, 0, 0.3, 0.7, 1])
    assert np.array_equal(pickle.loads(pickle.dumps(problem)).mesh.points, problem.mesh.points)
    mesh = define(box(2, 2), boundary={"ymin": {"value": "x > 0.4"}, "default": {"value": "y > 0.999"}}).mesh
    assert [each for each in mesh.points.tolist() if each[0] % 1 or each[1] % 1] == [pytest.approx([0.4, -1])]


def test_cuts_pass_through_periodic_sides():
    boundary = {"xmin": {"periodic": "xmax"}, "default": {"value": 0}}
    problem = towards_curves(with_region(box(2, 4), "y > 0.1 + 0.2*x + 0.2*sin(pi*x)", boundary=boundary), 3)[-1]
    assert region_size(problem) == pytest.approx(1.8, rel=1e-4)
    assert area(problem, problem.mesh.boundary) == pytest.approx(4)


@pytest.mark.parametrize(
    "mesh", [ring(9, seed=0), ring(16) | {"refine": 1}, ring(12, (0.5, 0.505, 0.51, 0.52, 0.7, 0.98, 0.99, 1))]
)
def test_a_polygon_sampled_from_a_circle_gives_the_circle(mesh):
    problem = towards_curves(define(mesh | {"curved": True}), 3)[-1]
    radii = np.linalg.norm(problem.mesh.points[problem.mesh.side_vertices(problem.mesh.boundary)], axis=2)
    assert_sound(problem)
    assert np.abs(np.abs(radii - 0.75) - 0.25).max() < 2e-6


def test_only_the_named_sides_curve_and_undeclared_ones_are_warned_of():
    problem = towards_curves(define(ring(12) | {"curved": ["inner"]}), 5)[-1]
    assert problem.volume == pytest.approx(3 - pi / 4, rel=1e-4)
    with pytest.warns(EhdgWarning, match="inner.*polygon.*mesh.curved"):
        define(ring(12))
    assert not define(ring(12) | {"curved": False}).is_adapted


def test_corners_stay_and_a_wave_is_reconstructed_to_high_order():
    errors = []
    for count in (12, 24):
        grid = box_mesh(np.array([[0, 2 * pi], [0, 1]]), [count, 2])
        x, y = grid.points.T
        mesh = {"points": np.column_stack([x, y * (2 + 0.4 * np.sin(x))]), "cells": grid.cells, "curved": True}
        mesh = towards_curves(define(mesh), 2)[-1].mesh
        x, y = mesh.points[mesh.side_vertices(mesh.boundary).ravel()].T
        errors.append(np.abs([x, x - 2 * pi, y, y - 2 - 0.4 * np.sin(x)]).min(axis=0).max())
    assert errors[1] < min(errors[0] / 12, 2e-4)


@pytest.mark.parametrize("axes", [2, 3])
def test_samples_of_a_cylinder_and_of_a_sphere_give_them(axes):
    cut = define(box(3, 3, where=" + ".join(f"{x}^2" for x in "xyz"[:axes]) + " < 0.81")).mesh
    problem = towards_curves(define({"points": cut.points, "cells": cut.cells, "curved": True}), 1)[-1]
    points = problem.mesh.points[problem.mesh.side_vertices(problem.mesh.boundary).ravel()]
    assert_sound(problem)
    assert np.abs([np.linalg.norm(points[:, :axes], axis=1) - 0.9, np.abs(points[:, 2]) - 1]).min(axis=0).max() < 2e-5


def second_order_file(path, kind, points, cells, edges, warp):
    import meshio

    cells = np.array(cells)
    middles = points[cells[:, edges]].mean(axis=2)
    nodes = np.hstack([cells, len(points) + np.arange(middles[..., 0].size).reshape(len(cells), -1)])
    places = np.vstack([points, middles.reshape(-1, points.shape[1])])
    meshio.write(path, meshio.Mesh(warp(np.pad(places, ((0, 0), (0, 3 - points.shape[1])))), [(kind, nodes)]))
    return {"file": str(path)}


SQUARE = np.array([[0, 0], [1, 0], [1, 1], [0, 1.0]])
RING = [[0, 1], [1, 2], [2, 3], [3, 0]]
KUHN = box_mesh(np.array([[0, 1.0]] * 3), [1] * 3)


@pytest.mark.parametrize(
    ("kind", "points", "cells", "edges"),
    [
        ("triangle6", SQUARE, [[0, 1, 2], [0, 2, 3]], [[0, 1], [1, 2], [2, 0]]),
        ("quad8", SQUARE, [[0, 1, 2, 3]], RING),
        ("tetra10", KUHN.points, KUHN.cells, list(combinations(range(4), 2))),
        (
            "hexahedron20",
            np.vstack([np.column_stack([SQUARE, [z] * 4]) for z in (0, 1)]),
            [range(8)],
            [*RING, *np.add(RING, 4), *([n, n + 4] for n in range(4))],
        ),
    ],
)
def test_new_points_lie_on_cells_of_the_second_order(tmp_path, kind, points, cells, edges):
    def warp(places):
        return places + np.outer(places[:, 0] * (1 - places[:, 0]), [0, 0.4, 0])

    mesh = second_order_file(tmp_path / "m.vtu", kind, points, cells, edges, warp)
    problem = towards_curves(with_region(mesh, "x > 0.3"), 2)[-1]
    places = problem.mesh.points[problem.mesh.side_vertices(problem.mesh.boundary).ravel()]
    places[:, 1] -= 0.4 * places[:, 0] * (1 - places[:, 0])
    assert_sound(problem)
    assert np.abs(np.abs(places - 0.5) - 0.5).min(axis=1).max() < 1e-12
    assert region_size(problem) == pytest.approx(0.7, rel=2e-3)
    with pytest.warns(EhdgWarning, match="curved cells"):
        define(mesh, accuracy=None)


def test_without_accuracy_midpoints_pick_and_a_changed_size_is_warned_of():
    assert define(box(2, 4, where="x < 0 or y > 0"), accuracy=None).volume == pytest.approx(3)
    with_heater(box(2, [4, 1]) | {"box": [[0, 1], [0, 0.02]]}, "x > 0.999", accuracy=None)
    with pytest.warns(EhdgWarning, match="region.r.where.* 2[45]% larger"):
        assert region_size(with_region(box(1, 4), "x > 0.6", accuracy=None)) == pytest.approx(0.5)
    with pytest.warns(EhdgWarning, match="boundary.heater.where.*smaller"):
        with_heater(box(2, 4), "y > 0.999 and x > 0.3", accuracy=None)
    with pytest.warns(EhdgWarning, match="mesh.where"):
        problem = define(box(2, 4, where="x < 0.3"), accuracy=None)
    assert problem.on_true_geometry().volume == pytest.approx(2.6)
    with pytest.raises(InputError, match="leaves no domain"):
        define(box(2, 4, where="x > 3"))


def test_the_flow_and_the_species_follow_their_own_regions_and_every_result_is_written(tmp_path):
    tables = {
        "equation": {"diffusion": 0.5, "velocity": "darcy"},
        "darcy": {
            "conductivity": 1,
            "region": {"clay": {"where": "x > 0.23", "conductivity": 0.1}},
            "boundary": {"xmin": {"value": 1}, "xmax": {"value": 0}, "default": {"flux": 0}},
        },
        "species": {"a": {"source": 1, "region": {"hot": {"where": "x^2 + y^2 < 0.16", "source": 2}}}, "b": {}},
    }
    with pytest.warns(EhdgWarning, match="midpoints"):
        problem = define(box(2, 4, where="y < 0.7"), accuracy=None, **tables)
    problem = towards_curves(problem.on_true_geometry(), 1)[-1]
    result = ehdg.solve(ehdg.Problem._of(problem), out=tmp_path)
    assert region_size(problem) == pytest.approx(0.16 * pi, rel=0.02)
    assert result.outputs["darcy.xmax"] == pytest.approx([1.7 / (1.23 + 7.7)], rel=1e-9)
    assert result.as_dict()["settings"]["cells"] == len(problem.mesh.cells)
    assert (tmp_path / "report.html").exists() and (tmp_path / "fields_0000.vtu").exists()


def test_the_fingerprint_is_of_the_given_mesh():
    problem = with_region(box(2, 4), "x > 0.3")
    given = problem.on_given_mesh()
    assert len(given.mesh.cells) == 32 and not pickle.loads(pickle.dumps(given)).is_adapted
    assert fingerprint(problem.refined([3])) == fingerprint(given)
    hidden = [with_region(box(2, 4), f"abs(x - 0.1) < {width}") for width in (0.01, 0.02)]
    assert fingerprint(hidden[0]) == fingerprint(hidden[0].refined([1])) != fingerprint(hidden[1])


def test_a_changed_test_is_followed_anew():
    problem = with_region(box(2, 4), "x > c", constants={"c": 0.3})
    for each in (problem, problem.refined([1])):
        assert region_size(each.changed(constants={"c": 0.2})) == pytest.approx(1.6)


@pytest.mark.parametrize("mesh", [box(2, 4, where=PIPE), ring(12) | {"curved": True}])
def test_a_saved_mesh_repeats_the_run_and_can_be_refined_further(tmp_path, mesh):
    import meshio

    tables = {
        "equation": {"diffusion": "exp(k)", "source": "y > 0.1"},
        "fields": {"k": {"covariance": "gaussian", "length": 2, "on": "points"}},
        "sampling": {"count": 2},
        "probes": {"p": [0.6, 0.1]},
    }
    first = with_region(mesh, "x > 0.2", **tables)
    problem, path = towards_curves(first, 1)[-1].changed(method={}), tmp_path / "adapted.vtu"
    save_adapted(problem, path)
    again = with_region(mesh | {"adapted": str(path)}, "x > 0.2", accuracy=None, **tables)
    for other in (again, first.with_adapted(path), pickle.loads(pickle.dumps(problem))):
        assert np.array_equal(other.refined(range(50)).mesh.corners, problem.refined(range(50)).mesh.corners)
    with warnings.catch_warnings(action="ignore"):
        ours, theirs = (ehdg.solve(ehdg.Problem._of(each)).outputs["p"] for each in (problem, again))
    assert ours == pytest.approx(theirs, rel=1e-12)
    assert np.array_equal(meshio.read(path).cell_data["zone"][0], problem.equations[0].zones)
    with pytest.raises(InputError, match=r"mesh.adapted.*differs from this one in its number of cells"):
        again.changed(refine=1)
    meshio.write(path, meshio.Mesh(np.eye(3), [("triangle", [[0, 1, 2]])]))
    with pytest.raises(InputError, match="not an adapted mesh"):
        first.with_adapted(path)
