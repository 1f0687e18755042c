"""The CSV files."""

import csv

import numpy as np
import pytest

import ehdg_codegen as ehdg


@pytest.fixture(autouse=True)
def without_the_report(monkeypatch):
    monkeypatch.setattr("ehdg_codegen.output.report.page.write_report", lambda *_: None)


def solve(folder, **tables):
    """u = a (1 + t) x, which degree 1 and Euler's scheme hold exactly."""
    usual = {
        "mesh": {"box": [[0, 1]], "cells": 4},
        "equation": {"diffusion": 2, "exact": "a*(1 + t)*x"},
        "boundary": {"xmin": {"value": "exact"}},
        "members": {"a": [1 / 3, -0.1, 1e-30]},
        "time": {"end": 1, "steps": 4},
        "probes": {"well": [0.3]},
    }
    return ehdg.solve(ehdg.Problem(**usual | tables), out=folder, threads=1)


def read(path):
    with path.open(newline="", encoding="utf-8") as file:
        headings, *rows = csv.reader(file)
    assert len(set(headings)) == len(headings)
    return dict(zip(headings, map(list, zip(*rows, strict=True)), strict=True))


def numbers(column):
    return np.array([float(entry) for entry in column])


def test_a_row_per_member_with_every_digit(tmp_path):
    result = solve(tmp_path)
    table = read(tmp_path / "outputs.csv")
    assert list(table)[:7] == ["member", "a", "integral", "l2_norm", "u_min", "u_max", "well"]
    assert table["member"] == ["1", "2", "3"]
    assert numbers(table["a"]).tolist() == [1 / 3, -0.1, 1e-30]
    np.testing.assert_allclose(numbers(table["well"]), 0.6 * numbers(table["a"]))
    np.testing.assert_allclose(numbers(table["flow.xmin"]), 4 * numbers(table["a"]))
    expected = result.outputs | {"group": result.group, "lag_error": result.lag_error, "iterated": result.iterated}
    for name, values in (expected | {f"error.{name}": values for name, values in result.errors.items()}).items():
        assert numbers(table[name]).tolist() == values.tolist()


def test_history_has_a_row_per_time_and_member(tmp_path):
    solve(tmp_path)
    table = {name: numbers(column) for name, column in read(tmp_path / "history.csv").items()}
    assert table["time"].tolist() == np.repeat([0.25, 0.5, 0.75, 1], 3).tolist()
    assert table["member"].tolist() == [1, 2, 3] * 4
    slope = np.tile([1 / 3, -0.1, 1e-30], 4) * (1 + table["time"])
    np.testing.assert_allclose(table["well"], 0.3 * slope)
    np.testing.assert_allclose(table["flow.default"], -2 * slope)


def test_rows_stay_together_across_blocks(tmp_path, monkeypatch):
    monkeypatch.setattr("ehdg_codegen.output.files.tables._BLOCK", 4)
    solve(tmp_path, members={"a": np.arange(1, 11)})
    table = read(tmp_path / "outputs.csv")
    np.testing.assert_allclose(numbers(table["integral"]), np.arange(1, 11))
    assert numbers(table["member"]).tolist() == list(range(1, 11))


def test_shared_names_get_distinct_columns(tmp_path):
    probes = {"a": [0.5], "group": [0.25], "time": [1], "parameter.a": [0.125], "flow.xmin": [0.75]}
    solve(tmp_path, members={"a": [2, 4]}, probes=probes)
    table = read(tmp_path / "outputs.csv")
    expected = {"a": 1, "output.group": 0.5, "parameter.a": 0.25, "parameter.parameter.a": 1, "output.flow.xmin": 1.5}
    for name, share in (expected | {"flow.xmin": 4, "group": 0}).items():
        np.testing.assert_allclose(numbers(table[name]), share * np.array([2, 4]))
    history = read(tmp_path / "history.csv")
    assert (float(history["time"][-1]), float(history["output.time"][-1])) == pytest.approx((1, 8))


def test_names_and_labels_stay_text(tmp_path):
    labels = ["=1+1", 'wet, "very"', "@SUM(A1)", "-2+3", "+x", "Zürich 北", "-1.5"]
    with (tmp_path / "members.csv").open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([["site", "a"], *([label, 1] for label in labels)])
    probes = {"=A1": [0.5], "'=A1": [0.25], 'a,"b"\nc': [1]}
    solve(tmp_path / "out", members={"table": tmp_path / "members.csv"}, probes=probes)
    table = read(tmp_path / "out" / "outputs.csv")
    assert table["site"] == ["'=1+1", 'wet, "very"', "'@SUM(A1)", "'-2+3", "'+x", "Zürich 北", "-1.5"]
    for found in (table, read(tmp_path / "out" / "history.csv")):
        assert [float(found[name][-1]) for name in ("'=A1", "output.'=A1", 'a,"b"\nc')] == pytest.approx([1, 0.5, 2])
