"""Local refinement: the mesh stays conforming and well shaped, and the problem stays the same."""

import pickle

import numpy as np
import pytest

import ehdg_codegen as ehdg
from ehdg_codegen.errors import TooLargeError
from ehdg_codegen.mesh.adapted import Adapted
from ehdg_codegen.mesh.box import box_mesh
from ehdg_codegen.mesh.locate import locate
from ehdg_codegen.mesh.topology import build_mesh

STEADY = {"equation": {"diffusion": 1}, "boundary": {"default": {"value": 0}}, "time": {"steady": True}}


def define(**tables):
    return ehdg.Problem(**STEADY | tables)._definition


def jittered(dim, seed):
    mesh = box_mesh(np.array([[0.0, 1.0]] * dim), [3] * dim)
    shifts = np.random.default_rng(seed).uniform(-0.07, 0.07, mesh.points.shape)
    return build_mesh(mesh.points + shifts * (mesh.points % 1 != 0), mesh.cells)


def fullness(mesh):
    spokes = mesh.corners[:, :, None] - mesh.corners[:, None]
    return (mesh.volumes / np.linalg.norm(spokes, axis=-1).max(axis=(1, 2)) ** mesh.dim).min()


def at_random(problem, rounds=3):
    rng = np.random.default_rng(1)
    for _ in range(rounds):
        problem = problem.refined(rng.choice(len(problem.mesh.cells), 1 + len(problem.mesh.cells) // 10))
    return problem


@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.parametrize("seed", [0, 1])
def test_forty_rounds_towards_a_point_keep_the_mesh_conforming_and_its_shapes(dim, seed):
    first = jittered(dim, seed)
    adapted, point = Adapted.of(first), np.array([[0.031, 0.047, 0.023][:dim]])
    for _ in range(40):
        mesh = adapted.mesh
        adapted = adapted.halved([np.argmax(mesh.barycentric(np.arange(len(mesh.cells)), point).min(axis=1))])
    mesh = adapted.mesh
    assert mesh.volumes.min() < 2.0 ** (-40 * dim)
    assert np.bincount(adapted.origins, mesh.volumes) == pytest.approx(first.volumes, rel=1e-12)
    assert (mesh.side_midpoints(mesh.boundary) % 1 == 0).any(axis=1).all()
    assert fullness(mesh) > fullness(first) / (4 if dim < 3 else 12)


@pytest.mark.parametrize("dim", [2, 3])
def test_the_refined_mesh_does_not_depend_on_numbering_or_units(dim):
    mesh, rng = box_mesh(np.array([[0.0, 1.0]] * dim), [2] * dim), np.random.default_rng(0)
    order = rng.permutation(len(mesh.points))
    other = build_mesh(5e6 + 30 * mesh.points[order], rng.permutation(np.argsort(order)[mesh.cells]))
    found = []
    for each, shift, scale in ((mesh, 0, 1), (other, 5e6, 30)):
        adapted = Adapted.of(each)
        for _ in range(4):
            adapted = adapted.halved(locate(adapted.mesh, shift + scale * np.array([[0.31, 0.17, 0.43][:dim]])).cell)
        found.append(np.unique(np.round((adapted.mesh.midpoints - shift) / scale, 8), axis=0))
    assert found[0] == pytest.approx(found[1], abs=2e-8)


def test_cells_too_small_for_their_coordinates_are_refused():
    problem = define(mesh={"box": [[5e6, 5e6 + 1]], "cells": 2})
    with pytest.raises(TooLargeError, match="digits"):
        for _ in range(40):
            problem = problem.refined([0])


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_periodic_sides_face_their_copies(dim):
    pairs = {f"{axis}min": {"periodic": f"{axis}max"} for axis in "xyz"[:dim]}
    problem = define(
        mesh={"box": [[0, 1]] * dim, "cells": [3, 1, 2][:dim]}, boundary=pairs, equation={"diffusion": 1, "reaction": 1}
    )
    mesh = at_random(problem).mesh
    assert not len(mesh.boundary)
    ours, theirs = (mesh.points[mesh.side_vertices(s)] for s in (np.arange(mesh.cells.size), mesh.across.ravel()))
    assert np.abs(ours - theirs - np.round(ours - theirs)[:, :1]).max() < 1e-14


def test_regions_boundaries_and_fields_are_inherited_also_when_the_problem_is_read_again():
    first = define(
        mesh={"box": [[0, 1], [0, 1]], "cells": 2, "refine": 1},
        equation={"diffusion": "exp(a + b)"},
        region={"wool": {"where": "x > 0.55", "diffusion": 2}},
        boundary={"hot": {"where": "y < 1e-9 and x < 0.3", "value": 1}, "default": {"flux": 0}},
        fields={"a": {"covariance": "gaussian", "length": 1}, "b": {"values": np.repeat([0, 1, 2], 3), "on": "points"}},
        members={"c": [1, 2]},
        quantities={"mean": {"mean": "c*u", "region": "wool"}},
        probes={"p": [0.3, 0.4]},
    )
    refined = at_random(first)
    assert refined.is_adapted and not first.is_adapted
    assert refined.equations[0].materials is first.equations[0].materials
    again = refined.changed(degree=2, refine=1)
    for problem in (refined, again, pickle.loads(pickle.dumps(again))):
        mesh, (equation,), (a, b) = problem.mesh, problem.equations, problem.fields.values()
        parents, members = locate(first.mesh, mesh.midpoints), np.arange(2)
        parents = parents.cell[np.argsort(parents.point)]
        assert np.array_equal(mesh.points, refined.mesh.points)
        assert np.array_equal(equation.zones, first.equations[0].zones[parents])
        assert np.abs(mesh.side_normals(equation.conditions[0].sides)).sum() == pytest.approx(0.25)
        assert mesh.volumes[problem.over_places[0].items].sum() == pytest.approx(0.5)
        assert np.array_equal(a.rows(members), first.random_fields["a"].rows(members)[:, parents])
        assert b.rows(members) == pytest.approx(2 * mesh.points[:, 0])
        at = problem.probes.location
        assert at.barycentric[0] @ mesh.corners[at.cell[0]] == pytest.approx([0.3, 0.4])
    assert not refined.changed(refine=2).is_adapted


def test_a_value_inside_the_mesh_still_parts_it():
    mesh = {"points": [0, 1, 2.0], "cells": [[0, 1], [1, 2]], "facet_groups": {"middle": [[1]]}}
    problem = at_random(define(mesh=mesh, boundary={"middle": {"value": 1}, "default": {"value": 0}}))
    assert sorted(problem.mesh.side_midpoints(problem.mesh.boundary)[:, 0]) == [0, 1, 1, 2]
