"""Random fields, against their covariances and the formulas of kriging."""

import numpy as np
import pytest

import ehdg_codegen as ehdg
from ehdg_codegen.api.problem import definition_of
from ehdg_codegen.output.checkpoints.fingerprint import fingerprint

COVARIANCES = {
    "exponential": ({"covariance": "exponential"}, lambda r: np.exp(-r)),
    "gaussian": ({"covariance": "gaussian"}, lambda r: np.exp(-(r**2) / 2)),
    "matern": (
        {"covariance": "matern", "smoothness": 2.5},
        lambda r: (1 + 5**0.5 * r + 5 * r**2 / 3) * np.exp(-(5**0.5) * r),
    ),
}
PLAIN = {"covariance": "exponential", "length": 0.5}


def problem(field, dim=2, cells=4, mesh=None, **tables):
    return ehdg.Problem(
        mesh=mesh or {"box": [[0, 1]] * dim, "cells": cells},
        equation={"diffusion": "exp(g)"},
        boundary={"default": {"value": "x"}},
        time={"steady": True},
        **{"fields": {"g": field}} | tables,
    )


def rows(made, members):
    return next(iter(definition_of(made).fields.values())).rows(np.array(members))


@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.parametrize("kind", COVARIANCES)
def test_the_mean_and_the_covariance(kind, dim):
    keys, covariance = COVARIANCES[kind]
    lengths = np.array([0.6, 0.3, 1.1][:dim])
    made = problem(keys | {"length": lengths, "std": 2, "mean": 5, "on": "points"}, dim, 3)
    values = (rows(made, range(6000)) - 5) / 2
    wanted = covariance(np.linalg.norm((made.points[:, None] - made.points) / lengths, axis=-1))
    assert np.abs(values.mean(axis=0)).max() < 0.06
    assert np.abs(values.T @ values / 6000 - wanted).max() < 0.075
    assert np.mean(values**4) == pytest.approx(3, abs=0.25)


def test_a_field_depends_only_on_the_seed_the_name_and_the_number(monkeypatch):
    field = PLAIN | {"on": "points"}
    coarse = rows(problem(field), range(20))
    assert np.array_equal(rows(problem(field, sampling={"count": 18}), [17, 3, 3]), coarse[[17, 3, 3]])
    fine = rows(problem(field, cells=8), range(20)).reshape(20, 9, 9)
    np.testing.assert_allclose(fine[:, ::2, ::2].reshape(20, -1), coarse, atol=1e-4)
    assert abs(np.corrcoef(rows(problem(field, sampling={"seed": 1}), range(20)).ravel(), coarse.ravel())[0, 1]) < 0.3
    first, second = definition_of(problem(field, fields={"g": field, "h": field})).fields.values()
    assert np.array_equal(first.rows(np.arange(20)), coarse)
    assert abs(np.corrcoef(second.rows(np.arange(20)).ravel(), coarse.ravel())[0, 1]) < 0.3
    monkeypatch.setenv("EHDG_LANES", "2")
    np.testing.assert_allclose(rows(problem(field), range(20)), coarse, atol=1e-5)


def test_far_from_the_origin_a_field_is_as_smooth():
    field = {"covariance": "gaussian", "length": 50, "on": "points"}
    values = rows(problem(field, mesh={"box": [[5e6, 5e6 + 10]], "cells": 100}), range(200))
    assert np.mean(np.diff(values) ** 2) == pytest.approx((0.1 / 50) ** 2, rel=0.3)


@pytest.mark.parametrize("on", ["cells", "points"])
@pytest.mark.parametrize("kind", COVARIANCES)
def test_measurements_are_honoured_and_kriged(tmp_path, kind, on):
    keys, covariance = COVARIANCES[kind]
    places, measured = np.array([[0.21, 0.33], [0.5, 0.5], [0.83, 0.61]]), np.array([2, 1, -0.5])
    np.savetxt(tmp_path / "w.csv", np.c_[places, measured], delimiter=",", header="x,y,g", comments="")
    made = problem(keys | {"length": 0.3, "mean": 1, "on": on, "measured": tmp_path / "w.csv"}, cells=12)
    sites = made.points if on == "points" else made.points[made.cells].mean(axis=1)
    distances = np.linalg.norm(sites[:, None] - places, axis=-1)
    across = covariance(distances / 0.3)
    weights = across @ np.linalg.inv(covariance(np.linalg.norm(places[:, None] - places, axis=-1) / 0.3))
    values, far = rows(made, range(3000)), distances.min(axis=1) > 0.12
    np.testing.assert_allclose(values.mean(axis=0)[far], 1 + weights[far] @ (measured - 1), atol=0.08)
    np.testing.assert_allclose(values.var(axis=0)[far], 1 - np.sum(weights * across, axis=1)[far], rtol=0.12)

    shown = made.replace(
        equation={"diffusion": 1e-14, "initial": "g"},
        boundary={"default": {"flux": 0}},
        time={"end": 1, "steps": 1},
        sampling={"count": 5},
        probes=dict(zip("abc", places, strict=True)),
    )
    for name, value in zip("abc", measured, strict=True):
        np.testing.assert_allclose(ehdg.solve(shown).outputs[name], value, atol=1e-6)


def test_results_do_not_depend_on_batches_or_threads(monkeypatch):
    made = problem(PLAIN, sampling={"count": 30})
    wanted = ehdg.solve(made, threads=1)
    assert wanted.statistics["integral"]["mean_error"] == pytest.approx(
        wanted.outputs["integral"].std(ddof=1) / 30**0.5
    )
    monkeypatch.setattr("ehdg_codegen.solver.policy.memory._MOST_MEMBERS", 8)
    monkeypatch.setattr("ehdg_codegen.solver.threads._LEAST_SHARED_WORK", 1)
    more = ehdg.solve(made.replace(sampling={"count": 40}), threads=3)
    np.testing.assert_allclose(more.outputs["integral"][:30], wanted.outputs["integral"], 1e-7)


def test_a_checkpoint_tells_fields_apart():
    changes = [{}, {"length": 0.6}, {"std": 2}, {"mean": 1}, {"on": "points"}, {"covariance": "gaussian"}]
    problems = [*(problem(PLAIN | change) for change in changes), problem(PLAIN, sampling={"seed": 1})]
    assert len({fingerprint(definition_of(made)) for made in [*problems, problem(PLAIN)]}) == len(problems)


@pytest.mark.parametrize(
    ("change", "table", "words"),
    [
        ({"covariance": "spherical"}, "", "covariance: 'spherical' is not a choice"),
        ({"covariance": "matern"}, "", "smoothness is missing"),
        ({"covariance": "matern", "smoothness": 0}, "", "smoothness must lie"),
        ({"smoothness": 1}, "", "only for covariance"),
        ({"length": 0}, "", "length must be positive"),
        ({"length": [1, 2, 3]}, "", "length must be a list of 2"),
        ({"std": -1}, "", "std must be positive"),
        ({"values": [1]}, "", "exactly one of"),
        ({}, "x,g\n0.5,1\n", "no column 'y'"),
        ({}, "x,y,g\n0.5,2,1\n", "outside the mesh"),
        ({}, "x,y,g\n0.5,0.5,1\n0.5,0.5,2\n", "both 1 and 2"),
    ],
)
def test_bad_parameters_are_refused(tmp_path, change, table, words):
    (tmp_path / "w.csv").write_text(table)
    with pytest.raises(ehdg.InputError, match=f"fields.g.*{words}"):
        problem(PLAIN | change | ({"measured": tmp_path / "w.csv"} if table else {}))


@pytest.mark.parametrize(
    ("change", "table", "words"),
    [
        ({"length": 0.01}, "", "variation within a cell is lost"),
        ({}, "x,y,g\n0.1,0.03,0\n0.2,0.03,1\n", "too coarse to tell"),
        ({}, "x,y,g\n0.1,0.03,100\n", "deviations from its mean"),
    ],
)
def test_doubtful_parameters_get_a_warning(tmp_path, change, table, words):
    (tmp_path / "w.csv").write_text(table)
    with pytest.warns(ehdg.EhdgWarning, match=words):
        problem(PLAIN | change | ({"measured": tmp_path / "w.csv"} if table else {}))
