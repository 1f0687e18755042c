"""Calibration, against posteriors that are known. tests/acceptance has a linear and a nonlinear one."""

import json

import numpy as np
import pytest

import ehdg_codegen as ehdg

ROD = {  # u(1) = 1/k
    "mesh": {"box": [[0, 1]], "cells": 4},
    "equation": {"diffusion": "k"},
    "boundary": {"xmin": {"value": 0}, "xmax": {"flux": -1}},
    "members": {"k": {"uniform": [1, 2]}},
    "sampling": {"count": 128},
    "time": {"steady": True},
    "probes": {"end": [1]},
}


def test_a_field_has_the_posterior_of_kriging():
    places, values = np.array([0.2, 0.6]), np.array([1.0, -0.5])
    problem = ehdg.Problem(
        mesh={"box": [[0, 1]], "cells": 10},
        equation={"diffusion": 1e-12, "initial": "g"},
        fields={"g": {"covariance": "gaussian", "length": 0.3, "on": "points"}},
        boundary={"default": {"flux": 0}},
        sampling={"count": 2000},
        time={"end": 1, "steps": 1},
        probes={"a": [0.2], "b": [0.6]},
    )
    found = ehdg.calibrate(problem, {"output": ["a", "b"], "t": [1, 1], "value": values, "sd": [0.2, 0.2]})

    def covariance(left, right):
        return np.exp(-(np.subtract.outer(left, right) ** 2) / 0.18)

    across = covariance(problem.points[:, 0], places)
    gain = across @ np.linalg.inv(covariance(places, places) + 0.04 * np.eye(2))
    assert found.fields["g"].mean(axis=0) == pytest.approx(gain @ values, abs=0.08)
    assert found.fields["g"].std(axis=0) == pytest.approx(np.sqrt(1 - (gain * across).sum(axis=1)), rel=0.08)
    assert found.fits and not found.collapsed


def test_the_folder_holds_members_that_a_problem_can_read(tmp_path):
    found = ehdg.calibrate(ehdg.Problem(**ROD), {"output": ["end"], "value": [0.8], "sd": [0.01]}, out=tmp_path)
    assert found.posterior["k"]["mean"] == pytest.approx(1.25, abs=0.005)
    assert found.posterior["k"]["std"] == pytest.approx(0.01 * 1.25**2, rel=0.25)
    again = ehdg.solve(ehdg.Problem(**ROD | {"members": {"table": tmp_path / "posterior.csv"}, "sampling": {}}))
    assert again.outputs["end"] == pytest.approx(1 / found.members["k"], rel=1e-7)
    assert "<img" in (tmp_path / "report.html").read_text() and (tmp_path / "forecast" / "outputs.csv").exists()
    with pytest.raises(ehdg.InputError, match="--overwrite"):
        ehdg.calibrate(ehdg.Problem(**ROD), {"output": ["end"], "value": [0.8], "sd": [0.01]}, out=tmp_path)


def test_data_beyond_the_prior_is_reported_and_the_range_holds():
    with pytest.warns(ehdg.EhdgWarning, match="cannot fit"):
        found = ehdg.calibrate(ehdg.Problem(**ROD), {"output": ["end"], "value": [1.5], "sd": [0.01]})
    assert not found.fits and 1 <= found.members["k"].min() <= found.members["k"].max() < 1.1


def test_the_bundled_wells(cli):
    found = cli("calibrate", "wells", "--data", "wells.csv", "--json").json
    assert found["misfit"]["posterior"] < 1 < 4 < found["misfit"]["prior"]
    with pytest.warns(ehdg.EhdgWarning) as heard:
        assert ehdg.calibrate(ehdg.load("wells", sampling={"count": 8}), "wells.csv").collapsed
    assert any("collapsed" in str(warning.message) for warning in heard)


@pytest.mark.parametrize(
    ("table", "words"),
    [
        ("output,value\nend,1", "no column 'sd'"),
        ("output,value,sd\nen,1,1", "Did you mean 'end'"),
        ("output,value,sd\nend,1,0", "sd must be positive"),
        ("output,t,value,sd\nend,0,1,1", "steady"),
    ],
)
def test_bad_data(tmp_path, table, words):
    (tmp_path / "seen.csv").write_text(table)
    with pytest.raises(ehdg.InputError, match=words):
        ehdg.calibrate(ehdg.Problem(**ROD), tmp_path / "seen.csv")


def test_a_slip_is_named_and_the_warnings_reach_both_reports(tmp_path):
    (tmp_path / "seen.csv").write_text("Output;Value;SD\nend;0,8;0,01\nend;80;0,01\n")
    with pytest.warns(ehdg.EhdgWarning) as heard:
        found = ehdg.calibrate(ehdg.Problem(**ROD), tmp_path / "seen.csv", out=tmp_path / "fit")
    first, second = found.as_dict()["warnings"]
    assert [first, second] == [str(warning.message) for warning in heard]
    assert "row 2 of the data has end = 80" in first and "row 2 the most" in second and "unchecked" in str(found)
    for page in ("report.html", "forecast/report.html"):
        assert "Warning: the model cannot fit" in (tmp_path / "fit" / page).read_text("utf-8")
    assert ehdg.solve(found.problem).as_dict()["warnings"] == []


def test_an_accuracy_is_reported_for_the_fit_and_the_forecast(tmp_path, no_pictures):
    problem = ehdg.Problem(**ROD, method={"accuracy": 1e-3})
    found = ehdg.calibrate(problem, {"output": ["end"], "value": [0.8], "sd": [0.01]}, out=tmp_path)
    assert "the accuracy 0.001 is reached" in str(found)
    for name in ("result.json", "forecast/result.json"):
        assert json.loads((tmp_path / name).read_bytes())["error_budget"]["end"]["total"] < 1e-3


def test_a_field_that_no_formula_uses_is_reported():
    with pytest.warns(ehdg.EhdgWarning, match=r"no formula uses fields\.g"):
        ehdg.Problem(**ROD, fields={"g": {"covariance": "gaussian", "length": 1}})
