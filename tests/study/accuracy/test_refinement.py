"""Local refinement under `accuracy`: where it goes, how it ends, and what is kept of it."""

import json
import re
import tomllib
import warnings

import meshio
import numpy as np
import pytest
from scipy.special import k0

import ehdg_codegen as ehdg
from ehdg_codegen.study.accuracy.clock import Clock
from ehdg_codegen.study.accuracy.estimator import Estimator

pytestmark = pytest.mark.filterwarnings("ignore:u of member")

WELL = """
mesh = { box = [[-5000, 5000], [-5000, 5000]], cells = 6 }
equation = { diffusion = "T", reaction = 2e-3 }
members.T = [300, 500]
boundary.default.value = 0
point_sources.well = { at = [-230, 320], rate = 788 }
probes.p = [-190, 320]
time.steady = true
method.accuracy = 0.003
"""
T = np.array([300, 500])
DE_GLEE = 788 / (2 * np.pi * T) * k0(40 * np.sqrt(2e-3 / T))
SQUARE = {"mesh": {"box": [[0, 1]] * 2, "cells": 4}, "equation": {"diffusion": 1}, "time": {"steady": True}}
CORNER = SQUARE | {"boundary": {"xmin": {"value": 1}, "xmax": {"value": 0}, "default": {"flux": 0}}}
JUMP = SQUARE | {"boundary": {"ymax": {"value": 20}, "default": {"value": 0}}, "probes": {"p": [0.5, 0.5]}}


def well(**changes):
    return ehdg.Problem(**tomllib.loads(WELL) | changes)


def checkerboard(contrast, **method):
    region = {"good": {"where": "(x - 0.5)*(y - 0.5) > 0", "diffusion": contrast}}
    return ehdg.Problem(**CORNER, region=region, method=method)


def cells(result):
    return result.as_dict()["settings"]["cells"]


def test_a_probe_in_the_cell_of_a_well_takes_a_few_hundred_cells():
    result = ehdg.solve(well())
    assert np.abs(result.outputs["p"] - DE_GLEE).max() <= result.error_budget["p"]["total"] <= 0.003 * DE_GLEE.max()
    assert cells(result) < 600


@pytest.mark.parametrize(("contrast", "accuracy"), [(10, 1e-3), (100, 0.05)])
def test_the_slow_progress_at_a_corner_counts_in_full(contrast, accuracy):
    result = ehdg.solve(checkerboard(contrast, accuracy=accuracy))
    error = abs(result.flows["xmax"][0] - contrast**0.5)  # by Keller's duality
    assert error <= result.error_budget["flow.xmax"]["total"] <= accuracy * contrast**0.5
    assert cells(result) < 1000


def test_an_estimate_at_a_corner_is_honest():
    result = ehdg.solve(checkerboard(20, degree=3), estimate=True)
    error = abs(result.flows["xmax"][0] - 20**0.5)
    assert error <= result.error_budget["flow.xmax"]["total"] <= 3 * error


@pytest.mark.filterwarnings("ignore:.*tested at midpoints")
def test_an_estimate_counts_a_layer_that_the_mesh_does_not_follow():
    made = ehdg.Problem(
        mesh={"box": [[0, 0.3]], "cells": 8},
        equation={"diffusion": 1},
        region={"wool": {"where": "x > 0.23", "diffusion": 0.04}},
        boundary={"xmin": {"value": 20}, "xmax": {"value": 0}},
        time={"steady": True},
    )
    result = ehdg.solve(made, estimate=True)
    error = abs(result.flows["xmax"][0] - 20 / (0.23 + 0.07 / 0.04))
    assert 0.1 < error <= result.error_budget["flow.xmax"]["total"] <= 2 * error


def test_a_singular_flow_is_named_and_spoils_nothing_else():
    with pytest.raises(ehdg.SolveError, match=r"flow\.ymax, flow\.default are singular.*other outputs") as caught:
        ehdg.solve(ehdg.Problem(**JUMP, method={"accuracy": 1e-3}))
    result = caught.value.result
    assert result.outputs["p"][0] == pytest.approx(5, abs=5e-3)  # a quarter of 20, by symmetry
    assert json.loads(json.dumps(result.as_dict(), allow_nan=False))["error_budget"]["flow.ymax"]["total"] is None


def test_a_probe_on_a_point_source_is_singular():
    with pytest.raises(ehdg.SolveError, match="spot is singular"):
        ehdg.solve(well(probes={"spot": [-230, 320]}))


def test_only_the_named_outputs_are_promised():
    result = ehdg.solve(ehdg.Problem(**JUMP, method={"accuracy": 1e-3, "accuracy_for": ["p"]}))
    assert result.outputs["p"][0] == pytest.approx(5, abs=5e-3)
    assert result.error_budget["flow.ymax"]["total"] > 1


@pytest.mark.parametrize(
    ("method", "words"),
    [
        ({"accuracy_for": ["q"]}, "no output 'q'"),
        ({"accuracy_for": ["u_max"]}, "nothing is promised of u_max"),
        ({"accuracy_for": []}, "must list"),
        ({"accuracy_for": [1]}, "must list"),
        ({"time_limit": 0}, "positive number of seconds"),
    ],
)
def test_bad_keys_of_the_search_are_refused(method, words):
    with pytest.raises(ehdg.InputError, match=words):
        well(method={"accuracy": 0.01} | method)


def test_a_net_flow_of_zero_is_not_chased():
    tables = SQUARE | {"boundary": {"default": {"value": "exp(x)*sin(y)"}}}
    assert cells(ehdg.solve(ehdg.Problem(**tables, method={"accuracy": 1e-4}))) == 32


def after_third_round(monkeypatch, act):
    after_round = Estimator._after_round

    def patched(self):
        after_round(self)
        if len(self.refinement.rounds) == 3:
            act()

    monkeypatch.setattr(Estimator, "_after_round", patched)


def assert_best_so_far(made, cause):
    with pytest.raises(ehdg.SolveError, match=cause) as caught:
        ehdg.solve(made)
    result = caught.value.result
    assert cells(result) > 32
    assert abs(result.flows["xmax"][0] - 10**0.5) <= result.error_budget["flow.xmax"]["total"] < 0.2


def test_the_time_limit_ends_with_the_best_result_so_far(monkeypatch):
    after_third_round(monkeypatch, lambda: monkeypatch.setattr(Clock, "elapsed", 1000.0))
    assert_best_so_far(checkerboard(10, accuracy=1e-4, time_limit=1000), "time limit")


def test_ctrl_c_keeps_the_best_result_so_far(monkeypatch):
    def press():
        raise KeyboardInterrupt

    after_third_round(monkeypatch, press)
    assert_best_so_far(checkerboard(10, accuracy=1e-4), "interrupted")


def test_a_limit_too_short_for_any_check_certifies_nothing(cli, tmp_path):
    (tmp_path / "well.toml").write_text(WELL)
    run = cli("run", tmp_path / "well.toml", "--time-limit", 1e-6, "--json")
    assert (run.status, "time limit" in run.err) == (1, True)
    assert json.loads(run.out)["error_budget"]["p"]["total"] is None


def repeated(result, **others):
    return well(**result.chosen | {"mesh": tomllib.loads(WELL)["mesh"] | result.chosen["mesh"] | others})


def test_the_adapted_mesh_is_saved_and_drawn_and_repeats_the_run(tmp_path):
    result = ehdg.solve(well(), out=tmp_path)
    assert len(meshio.read(result.chosen["mesh"]["adapted"]).cells[0]) == cells(result) > 72
    assert re.search(r'<section id="mesh">.*?data:image/png', (tmp_path / "report.html").read_text(), re.DOTALL)
    again = ehdg.solve(repeated(result), out=tmp_path, overwrite=True)
    assert np.array_equal(again.outputs["p"], result.outputs["p"])
    assert cells(ehdg.solve(repeated(result))) == cells(result)  # the file has outlived --overwrite


def test_the_marks_repeat_the_run_but_only_on_their_own_mesh():
    result = ehdg.solve(well())
    assert np.array_equal(ehdg.solve(repeated(result)).outputs["p"], result.outputs["p"])
    for others in ({"cells": 7}, {"marked": ["72:nonsense"]}, {"marked": 3}):
        with pytest.raises(ehdg.InputError, match=r"mesh\.marked is damaged, or was made for another"):
            repeated(result, **others)


@pytest.mark.parametrize("dim", [1, 3])
def test_the_report_draws_a_mesh_of_any_dimension(dim, tmp_path):
    mesh = {"box": [[0, 1]] * dim, "cells": 2, "marked": []}
    region = {"far": {"where": "x > 0.3", "diffusion": 2}}
    with warnings.catch_warnings(action="error"):
        result = ehdg.solve(ehdg.Problem(**CORNER | {"mesh": mesh}, region=region), out=tmp_path)
    assert result.flows["xmax"][0] == pytest.approx(1 / (0.3 + 0.7 / 2))
    assert 'id="mesh"' in (tmp_path / "report.html").read_text()


def test_a_moved_folder_resumes_on_its_own_mesh(tmp_path, interrupt, no_pictures):
    made = well(equation={"diffusion": "T", "capacity": 2e-4}, time={"end": 0.5})
    wanted = ehdg.solve(made, out=tmp_path / "whole")
    interrupt(lambda: ehdg.solve(made, out=tmp_path / "first"), lambda done, step: step == 9)
    (tmp_path / "first").rename(tmp_path / "moved")
    resumed = ehdg.solve(made.replace(time_limit=1e4), out=tmp_path / "moved", resume=True)
    assert resumed.chosen["mesh"]["adapted"] == str(tmp_path / "moved" / "adapted.vtu")
    np.testing.assert_allclose(resumed.history.outputs["p"], wanted.history.outputs["p"], 1e-9)


def test_a_model_keeps_the_adapted_mesh():
    np.testing.assert_allclose(ehdg.Model(well(), "p")(T[:, None])[:, 0], DE_GLEE, atol=0.003 * DE_GLEE.max())


@pytest.mark.filterwarnings("ignore:.*carries nothing")
def test_the_head_beside_a_well_of_a_solved_flow_is_refined_for():
    darcy = {"conductivity": "T", "boundary": {"default": {"value": "-788/(2*pi*T)*log((x + 230)^2 + (y - 320)^2)/2"}}}
    darcy["point_sources"] = {"well": {"at": [-230, 320], "rate": 788}}
    method = {"accuracy": 1e-3, "accuracy_for": ["head.p"]}
    made = well(darcy=darcy, equation={"diffusion": 1, "reaction": 1}, point_sources={}, method=method)
    result = ehdg.solve(made)
    error = np.abs(result.outputs["head.p"] + 788 / (2 * np.pi * T) * np.log(40)).max()
    assert error <= result.error_budget["head.p"]["total"] < 0.003


def test_only_what_lies_upstream_of_a_probe_is_refined(tmp_path, no_pictures):
    made = ehdg.Problem(
        mesh={"box": [[0, 1]], "cells": 10},
        equation={"diffusion": 1e-4, "velocity": 1, "reaction": 3, "source": "1 + sin(150*x)"},
        boundary={"xmin": {"value": 0}, "xmax": {"flux": 0}},
        time={"steady": True},
        probes={"p": [0.45]},
        method={"accuracy": 1e-4, "accuracy_for": ["p"]},
    )
    x = meshio.read(ehdg.solve(made, out=tmp_path).chosen["mesh"]["adapted"]).points[:, 0]
    assert np.sum(x < 0.45) > 2 * np.sum(x > 0.55)
