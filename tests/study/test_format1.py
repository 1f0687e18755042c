"""Files that the first release wrote, which every later version must open."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import ehdg_codegen as ehdg

FIXTURES = Path(__file__).parents[1] / "fixtures" / "format1"
RECORD = json.loads((FIXTURES / "result.json").read_bytes())


@pytest.fixture
def folder(tmp_path, no_pictures):
    shutil.copytree(FIXTURES / "checkpoint", tmp_path / "checkpoint")
    return tmp_path


@pytest.mark.parametrize(("lanes", "threads"), [(2, 3), (4, 1), (8, 2)])
def test_the_checkpoint_resumes_on_any_cpu(folder, monkeypatch, steps_taken, assert_same, lanes, threads):
    monkeypatch.setenv("EHDG_LANES", str(lanes))
    monkeypatch.setattr("ehdg_codegen.solver.threads._LEAST_SHARED_WORK", 1)
    with pytest.warns(ehdg.EhdgWarning, match="rules of the first release") as caught:
        result = ehdg.solve(FIXTURES / "problem.toml", out=folder, resume=True, threads=threads)
    assert ["region.clay.where" in str(each.message) for each in caught] == [True, False]
    assert json.loads((folder / "checkpoint" / "problem.json").read_bytes())["format"] == 1
    assert steps_taken == [(5, step) for step in range(7, 11)]
    assert result.as_dict()["versions"]["lanes"] == str(lanes)
    assert_same(result, RECORD)

    # A quadratic's mean over a triangle is that of its values at the edges' midpoints, and these cells are equal.
    snapshots = result._solution.snapshots
    integrals = 2 * snapshots.mean["u_star"][..., snapshots.nodes.max(axis=1) < 1].mean(axis=(1, 2))
    assert integrals == pytest.approx([3, *np.take(RECORD["history"]["outputs"]["integral"]["mean"], [3, 7, 9])])


@pytest.mark.filterwarnings("ignore:.*first release")
def test_the_result_holds_its_problem(folder, assert_same):
    assert_same(ehdg.solve(ehdg.Problem(**RECORD["problem"]), out=folder, resume=True), RECORD)


def test_a_new_run_gives_the_result_with_all_of_its_keys():
    def keys(record):
        below = {(key, *path) for key, value in record.items() if isinstance(value, dict) for path in keys(value)}
        return {(key,) for key in record} | below

    record = ehdg.solve(FIXTURES / "problem.toml", history=True).as_dict()
    assert keys(RECORD | {"seconds": {"total": 0}}) <= keys(record)
    for name, values in RECORD["outputs"].items():
        assert record["outputs"][name] == pytest.approx(values, rel=0.05)  # on 24 cells, τ shows
