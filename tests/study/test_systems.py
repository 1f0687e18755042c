"""Species in a solved flow, with nonlinear data, through every kind of study."""

import pickle

import meshio
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq

import ehdg_codegen as ehdg

SITE = """
mesh = { box = [[0, 4], [0, 2]], cells = [6, 3] }
fields.g = { covariance = "gaussian", length = 1, std = 0.5 }
members.k = { uniform = [0.5, 1.5] }
sampling.count = 16
darcy.conductivity = "exp(g)"
darcy.boundary = { xmin.value = 4, xmax.value = 0, default.flux = 0 }
darcy.point_sources.pump = { at = [3.1, 0.9], rate = -0.3 }
equation = { velocity = "darcy", diffusion = 0, dispersivity = [0.5, 0.1] }
species.a = { capacity = "1 + 1/(1 + u)^2", reaction = "k", boundary.xmin.value = 1 }
species.b = { source = "k*a" }
boundary = { xmin.value = 0, default.flux = 0 }
time = { end = 2, steps = 12, scheme = "bdf2" }
probes.well = [1.3, 0.8]
quantities.peak = { of = "b.well", over_time = "max" }
output = { every = 6, exceeds = 0.2, fields = "members" }
"""


@pytest.fixture
def site(tmp_path):
    (tmp_path / "site.toml").write_text(SITE)
    return tmp_path / "site.toml"


def test_every_file_has_each_species_and_the_flow(site, cli, tmp_path):
    record = cli("run", site, "--json", "--out", tmp_path / "out").json
    assert_allclose(np.add(record["flows"]["darcy.xmin"], record["outputs"]["darcy.xmax"]), -0.3, rtol=1e-9)
    assert_allclose(record["balance"]["b.stored"], record["outputs"]["b.integral"], rtol=1e-9)
    assert record["history"]["outputs"]["b.well"]["mean"][-1] == pytest.approx(record["statistics"]["b.well"]["mean"])
    assert record["history"]["flows"]["a.xmin"]["mean"][-1] == pytest.approx(
        record["statistics"]["a.flow.xmin"]["mean"]
    )
    table = np.genfromtxt(tmp_path / "out" / "outputs.csv", delimiter=",", names=True, deletechars="")
    assert_allclose(
        [table["head.well"], table["b.flow.xmin"]], [record["outputs"]["head.well"], record["flows"]["b.xmin"]]
    )
    grid = meshio.read(tmp_path / "out" / "fields_0002.vtu")
    maps, is_inlet = grid.point_data, grid.points[:, 0] == 0
    assert_allclose([maps["a.u_mean"][is_inlet].mean(), maps["head_mean"][is_inlet].mean()], [1, 4], atol=0.1)
    assert_allclose(maps["b.exceeds_0.2"], np.mean([maps[f"b.u_{n:02}"] > 0.2 for n in range(1, 17)], axis=0))
    assert maps["velocity_mean"][:, 0].mean() == pytest.approx(
        np.mean(record["flows"]["darcy.xmax"]) / 2 + 0.12, rel=0.1
    )
    page = (tmp_path / "out" / "report.html").read_text("utf-8")
    assert all(words in page for words in ("The flow of water", "deviation of b", "a &gt; 0.2", "b.imbalance"))


@pytest.mark.usefixtures("small_batches", "no_pictures")
def test_a_run_resumes_within_a_batch(site, tmp_path, interrupt, assert_same):
    wanted = ehdg.solve(site, out=tmp_path / "whole")
    for when in (lambda done, step: step == 1, lambda done, step: done and step == 7):
        interrupt(lambda: ehdg.solve(site, out=tmp_path / "parts", resume=True, threads=1), when)
    assert_same(ehdg.solve(site, out=tmp_path / "parts", resume=True), wanted, 1e-9)
    for old, new in (("rate = -0.3", "rate = -0.2"), ('"k*a"', '"2*k*a"')):
        site.write_text(SITE.replace(old, new))
        with pytest.raises(ehdg.InputError, match="different problem"):
            ehdg.solve(site, out=tmp_path / "parts", resume=True)


def test_threads_that_share_a_batch_and_a_pickle_change_nothing(site, monkeypatch):
    monkeypatch.setattr("ehdg_codegen.study.probing._KEPT_BYTES", 0)
    problem = ehdg.load(site, sampling={"count": 2})
    one = ehdg.solve(problem, threads=1)
    monkeypatch.setattr("ehdg_codegen.solver.threads._LEAST_SHARED_WORK", 1)
    two = pickle.loads(pickle.dumps(ehdg.solve(problem, threads=2)))
    for name in ("a.well", "b.well", "head.well"):
        assert_allclose(two.outputs[name], one.outputs[name], rtol=1e-8)
    assert_allclose(two.evaluate([1.3, 0.8], 1, "b").u, one.outputs["b.well"][1], rtol=1e-8)


def column(**tables):
    """The steady a is exp(-k x), since it hardly disperses, and the head is (1 - x)/K."""
    usual = {
        "mesh": {"box": [[0, 1]], "cells": 10},
        "members": {"K": {"lognormal": ["log(10)", 0.2]}, "k": {"uniform": [0.5, 1.5]}},
        "darcy": {"conductivity": "K", "boundary": {"xmin": {"flux": -1}, "xmax": {"value": 0}}},
        "equation": {"velocity": "darcy", "diffusion": 0, "dispersivity": 1e-6},
        "species": {"a": {"reaction": "k", "boundary": {"xmin": {"value": 1}}}, "b": {"source": "k*a"}},
        "boundary": {"xmin": {"value": 0}, "xmax": {"flux": 0}},
        "time": {"steady": True},
        "method": {"degree": 2},
        "probes": {"p": [0.55]},
        "sampling": {"count": 64},
    }
    return ehdg.Problem(**usual | tables)


def test_sensitivity_tells_the_flow_from_the_reaction(tmp_path):
    with pytest.warns(ehdg.EhdgWarning, match="indices of darcy.xmin, darcy.xmax are given as 0"):
        total = ehdg.sensitivity(column(), out=tmp_path).total_order
    assert_allclose([total["head.p"]["K"], total["b.p"]["k"]], 1, atol=0.15)
    assert_allclose([total["head.p"]["k"], total["b.p"]["K"], total["darcy.xmax"]["K"]], 0, atol=1e-6)


def test_calibration_takes_heads_and_species():
    data = {"output": ["head.p", "b.p"], "value": [0.45 / 12, -np.expm1(-0.8 * 0.55)], "sd": [2e-4, 2e-3]}
    posterior = ehdg.calibrate(column(), data).posterior
    assert_allclose([posterior["K"]["mean"], posterior["k"]["mean"]], [12, 0.8], rtol=0.01)


def test_a_model_solves_the_flow_of_each_call():
    timed = column(time={"end": 6, "steps": 60, "scheme": "bdf2"})
    model = pickle.loads(pickle.dumps(ehdg.Model(timed, ["head.p", "a.p", "b.flow.xmax"], times=[5, 6])))
    for conductivity, k in ((10, 1), (5, 0.5)):
        expected = [0.45 / conductivity, np.exp(-0.55 * k), -np.expm1(-k)]
        assert_allclose(model([conductivity, k]), [expected] * 2, rtol=1e-3)


def test_accuracy_covers_the_head_and_each_species():
    result = ehdg.solve(
        column(mesh={"box": [[0, 1]], "cells": 1}, method={"accuracy": 1e-4, "degree": 2}, sampling={"count": 8})
    )
    k, conductivity = result.members["k"], result.members["K"]
    assert_allclose(result.outputs["b.p"], -np.expm1(-0.55 * k), atol=1e-4 * 0.56)
    assert_allclose(result.outputs["head.p"], 0.45 / conductivity, rtol=1e-9)
    assert result.error_budget.keys() >= {"a.p", "b.flow.xmax", "head.p", "darcy.xmin"}


def test_accuracy_finds_steps_for_an_ignition():
    """u' = u²(1 - u) smoulders until about 1/u₀, and then flares up."""
    flame = ehdg.Problem(
        mesh={"box": [[0, 1]], "cells": 2},
        equation={"diffusion": 1, "source": "u^2*(1 - u)", "initial": 0.05},
        boundary={"default": {"flux": 0}},
        time={"end": 23},
        method={"accuracy": 1e-3, "degree": 2},
    )
    true = brentq(lambda u: np.log(19 * u / (1 - u)) + 20 - 1 / u - 23, 0.1, 0.999)
    assert_allclose(ehdg.solve(flame).outputs["integral"], true, atol=1e-3 * (true - 0.05))


def test_accuracy_shortens_steps_that_have_no_solution():
    burst = ehdg.Problem(
        mesh={"box": [[0, 1]], "cells": 2},
        equation={"diffusion": 1, "source": "u^2", "initial": 1},
        boundary={"default": {"flux": 0}},
        time={"end": 0.95},
        method={"accuracy": 1e-2, "degree": 2},
    )
    assert_allclose(ehdg.solve(burst).outputs["integral"], 20, rtol=1e-2)


def test_a_single_species_is_known_by_its_name():
    alone = column(species={"a": {"source": "k"}}, quantities={"stock": {"integral": "2*a"}}, sampling={"count": 2})
    result = ehdg.solve(alone)
    assert_allclose(result.outputs["stock"], result.members["k"], rtol=1e-4)
