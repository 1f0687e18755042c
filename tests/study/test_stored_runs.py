"""Checkpoints of formats 2 and 3 with four finished members and a batch under way, which must keep resuming."""

import json
import shutil
from pathlib import Path

import pytest

import ehdg_codegen as ehdg
from ehdg_codegen.solver.march.stepper import Stepper

FIXTURES = Path(__file__).parents[1] / "fixtures"
STEPS_LEFT = {"lagged": range(101, 151), "species": range(6, 11), "lanes": range(4, 7)}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "name", ["format2/lagged", "format2/species", "format2/lanes", "format3/lagged", "format3/species"]
)
def test_the_resumed_run_equals_a_whole_one(name, tmp_path, monkeypatch, no_pictures, assert_same):
    stored, taken, end_step = FIXTURES / name, [], Stepper._end_step
    whole = ehdg.solve(stored / "problem.toml", out=tmp_path / "whole")

    def ending(self, step):
        if not self.batch.equation.time.steady:  # as the flow is
            taken.append((len(self.batch.members), step))
        end_step(self, step)

    monkeypatch.setattr(Stepper, "_end_step", ending)
    shutil.copytree(stored / "checkpoint", tmp_path / "checkpoint")
    resumed = ehdg.solve(stored / "problem.toml", out=tmp_path, resume=True, threads=1)
    assert taken == [(7, step) for step in STEPS_LEFT[stored.name]]
    assert_same(resumed, whole, 1e-8)

    final = json.loads((stored / "final.json").read_bytes())
    assert_same(resumed, final, 1e-8)
    assert resumed.lag_error == pytest.approx(final["lag_error"])
    for quantity, errors in final.get("errors", {}).items():
        assert resumed.errors[quantity] == pytest.approx(errors)


@pytest.mark.filterwarnings("ignore:.*tested at midpoints")
def test_a_run_of_format_2_keeps_its_choices_and_goes_on_if_its_mesh_missed_a_layer(tmp_path, no_pictures, monkeypatch):
    stored = FIXTURES / "format2" / "accuracy"
    right, final = ehdg.solve(stored / "problem.toml").outputs["p"], json.loads((stored / "final.json").read_bytes())

    def resumed(name):
        shutil.copytree(stored / "checkpoint", tmp_path / name / "checkpoint")
        return ehdg.solve(stored / "problem.toml", out=tmp_path / name, resume=True)

    assert resumed("twice").outputs["p"] == pytest.approx(right, abs=1e-4 * abs(right).max())
    monkeypatch.setattr("ehdg_codegen.api.run._MOST_RUNS", 1)
    with pytest.raises(ehdg.SolveError, match="not reached") as caught:
        resumed("once")
    once = caught.value.result
    assert once.as_dict()["chosen"] == final["chosen"]
    assert once.outputs["p"] == pytest.approx(final["outputs"]["p"], 1e-8)
    assert abs(once.outputs["p"] - right).max() <= once.error_budget["p"]["total"]
