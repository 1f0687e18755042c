"""`accuracy` and the error budget, against closed forms."""

import json
import tomllib

import numpy as np
import pytest
from closed_forms import miss

import ehdg_codegen as ehdg

K = np.array([0.5, 1, 2])
ROD = """
mesh = { box = [[0, 1]], cells = 3 }
equation = { diffusion = "0.1*k", initial = "sin(3*pi*x)" }
boundary.default.value = 0
members.k = [0.5, 1, 2]
probes.p = [0.45]
time.end = 0.3
method.accuracy = 1e-4
"""
RIGHT = np.sin(1.35 * np.pi) * np.exp(-0.27 * np.pi**2 * K)


def rod(**changes):
    return ehdg.Problem(**tomllib.loads(ROD) | changes)


@pytest.mark.parametrize("seed", [0, 1, 3, 4, 6, 7, 8, 10, 11, 33])  # the flows of the last nearly cancel
def test_the_promise_is_kept(seed):
    assert miss(seed)[0] <= 1


def test_the_printed_choice_repeats_the_run():
    source = {"diffusion": "k", "source": "x*(t > 0.1)*(t < 0.1001)*1e4"}
    result = ehdg.solve(rod(equation=source))
    printed = tomllib.loads(str(result).partition("`accuracy`:")[2].rpartition("\n\n")[0])
    assert printed == json.loads(json.dumps(result.chosen)) == result.as_dict()["chosen"]
    assert {0.1, 0.1001} <= set(printed["time"]["times"])
    again = ehdg.solve(rod(equation=source, **printed | {"mesh": {"box": [[0, 1]], "cells": 3} | printed["mesh"]}))
    assert np.array_equal(again.outputs["p"], result.outputs["p"])
    assert "unchecked" in str(again)


def test_kelvin_takes_the_same_work():
    def chosen(level):
        equation = {"diffusion": "0.1*k", "velocity": 1, "initial": f"{level} + sin(pi*x)^2"}
        return ehdg.solve(rod(equation=equation, boundary={"default": {"value": level}})).chosen

    assert chosen(0) == chosen(293.15)


@pytest.mark.parametrize("given", [{"degree": 2}, {"scheme": "bdf2"}, {"steps": 30}, {"coupling": "separate"}])
def test_what_is_given_is_kept(given):
    result = ehdg.solve(rod().replace(**given))
    assert given.items() <= result.as_dict()["settings"].items()
    np.testing.assert_allclose(result.outputs["p"], RIGHT, atol=1e-4 * np.abs(RIGHT).max(), rtol=0)


@pytest.mark.parametrize(
    ("cells", "time", "method", "part"),
    [
        (9, {"steps": 40, "scheme": "sdirk4"}, {"degree": 1}, "mesh"),
        (30, {"steps": 20}, {"degree": 3, "coupling": "separate"}, "steps"),
        (30, {"steps": 10, "scheme": "bdf2"}, {"degree": 3, "coupling": "converged"}, "steps"),
    ],
)
def test_the_budget_lies_between_the_error_and_four_times_that(cells, time, method, part):
    made = rod(mesh={"box": [[0, 1]], "cells": cells}, time={"end": 0.3} | time, method=method)
    result = ehdg.solve(made, estimate=True)
    budget, error = result.error_budget["p"], np.abs(result.outputs["p"] - RIGHT).max()
    assert error <= budget["total"] <= 4 * error
    assert budget[part] > 0.9 * budget["total"]


def test_the_budget_of_a_lag():
    made = rod(members={"k": [0.8, 1, 1.2]}, time={"end": 0.3, "steps": 20}, method={"coupling": "lagged"})
    with pytest.warns(ehdg.EhdgWarning, match="lagging"):
        result = ehdg.solve(made, estimate=True)
    error = np.abs(result.outputs["p"] - ehdg.solve(made.replace(coupling="separate")).outputs["p"]).max()
    assert error <= result.error_budget["p"]["coupling"] <= 2 * error


def test_too_few_steps_fail_with_the_best_result_unless_an_override_is_why(cli, tmp_path):
    with pytest.raises(ehdg.SolveError, match="The given steps") as caught:
        ehdg.solve(rod(time={"end": 0.3, "steps": 1}))
    np.testing.assert_allclose(caught.value.result.outputs["p"], RIGHT, atol=0.2)
    (tmp_path / "rod.toml").write_text(ROD)
    excused = cli("run", tmp_path / "rod.toml", "--steps", 1)
    assert (excused.status, "warning: accuracy" in excused.err) == (0, True)
    failed = cli("run", tmp_path / "rod.toml", "--steps", 1, "--accuracy", 1e-4, "--json")
    assert (failed.status, "error_budget" in json.loads(failed.out)) == (1, True)


def test_a_member_that_was_not_tried_is_caught():
    """One member has a far steeper start, which no parameter shows."""
    equation = {"diffusion": 0.01, "initial": "(1 + 9*(j == 37))*sin(pi*x*(1 + 8*(j == 37)))"}
    result = ehdg.solve(rod(equation=equation, members={"a": np.arange(100) % 7}, probes={"p": ["0.5"]}))
    assert result.outputs["p"][36] == pytest.approx(10 * np.exp(-0.243 * np.pi**2), rel=1e-4)


def test_a_model_and_a_sensitivity_have_the_accuracy():
    np.testing.assert_allclose(ehdg.Model(rod(), "p")(K[:, None])[:, 0], RIGHT, atol=1e-4 * np.abs(RIGHT).max())
    indices = ehdg.sensitivity(rod(members={"k": {"uniform": [1, 2]}}, sampling={"count": 16}))
    assert indices.as_dict()["settings"]["scheme"] == "sdirk4"


def test_a_resumed_run_keeps_its_choice(tmp_path, interrupt, no_pictures, monkeypatch):
    made = rod(output={"times": [0.07]})
    wanted = ehdg.solve(made, history=True)
    assert 0.07 in wanted._solution.snapshots.times
    interrupt(lambda: ehdg.solve(made, out=tmp_path), lambda done, step: step == 9)
    monkeypatch.setattr("ehdg_codegen.study.accuracy.steps.HISTORY_STEPS", 70)
    resumed = ehdg.solve(made, out=tmp_path, resume=True)
    assert resumed.chosen == wanted.chosen | {"mesh": {"refine": 0, "adapted": str(tmp_path / "adapted.vtu")}}
    np.testing.assert_allclose(resumed.history.outputs["p"], wanted.history.outputs["p"], 1e-10)


def test_single_precision_is_near_double_in_any_units():
    for scale in (1e-20, 1, 1e30):
        equation = {"diffusion": f"{scale}*k", "capacity": scale, "source": scale}
        made = rod(equation=equation, boundary={"default": {"value": "x"}}, time={"end": 1, "steps": 5}, method={})
        made = made.replace(members={"k": np.linspace(1, 9, 16)}, coupling="separate")
        single = ehdg.solve(made.replace(method={"coupling": "separate", "precision": "single"}))
        np.testing.assert_allclose(single.outputs["p"], ehdg.solve(made).outputs["p"], 1e-5)
