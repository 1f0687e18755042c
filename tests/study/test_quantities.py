"""Quantities, named formulas and maps of risk, against closed forms."""

import meshio
import numpy as np
import pytest

import ehdg_codegen as ehdg

A = np.array([1.0, 2.0, 3.0])
PLANE = {  # u = 300 + a x
    "mesh": {"box": [[0, 1], [0, 1]], "cells": 4},
    "equation": {"diffusion": "a"},
    "boundary": {"default": {"value": "300 + a*x"}},
    "members": {"a": A},
    "time": {"steady": True},
    "region": {"right": {"where": "x > 0.5"}},
}
WAVE = {  # u = a sin t
    "mesh": {"box": [[0, 1]], "cells": 4},
    "equation": {"diffusion": "a", "source": "a*cos(t)"},
    "boundary": {"default": {"flux": 0}},
    "members": {"a": A},
    "probes": {"well": [0.4]},
    "time": {"end": 3, "steps": 60, "scheme": "sdirk4"},
}


@pytest.mark.parametrize(
    ("quantity", "right"),
    [
        ({"integral": "u", "region": "right"}, 150 + 0.375 * A),
        ({"mean": "y*(u - 300)^2"}, A**2 / 6),
        ({"integral": "a*(x > 0.25)*u"}, A * (225 + A * 15 / 32)),
        ({"min": "u", "region": "right"}, 300 + A / 2),
        ({"max": "-u - y"}, -300 + 0 * A),
        ({"mean": "u", "boundary": "ymax"}, 300 + A / 2),
        ({"integral": "u*nx", "boundary": "default"}, A),
        ({"max": "u", "boundary": "ymin"}, 300 + A),
        ({"mean": "u > 300 + a/4"}, 0.75 + 0 * A),
    ],
)
def test_over_places(quantity, right):
    result = ehdg.solve(ehdg.Problem(**PLANE, quantities={"it": quantity}))
    assert result.outputs["it"] == pytest.approx(right, abs=1e-7)
    assert result.statistics["it"]["mean"] == pytest.approx(right.mean(), abs=1e-7)


@pytest.mark.parametrize("history", [False, True])
@pytest.mark.parametrize("of", ["well", "integral", "u_max", "stock", "face"])
def test_over_time(of, history):
    quantities = {
        "stock": {"mean": "u"},
        "face": {"max": "u", "boundary": "xmin"},
        "peak": {"of": of, "over_time": "max"},
        "dose": {"of": of, "over_time": "integral"},
        "usual": {"of": of, "over_time": "mean"},
        "then": {"of": of, "at": 1.01},
        "arrival": {"of": of, "reaches": 0.5},
    }
    outputs = ehdg.solve(ehdg.Problem(**WAVE, quantities=quantities), history=history).outputs
    dose = A * (1 - np.cos(3))
    right = {"peak": A, "dose": dose, "usual": dose / 3, "then": A * np.sin(1.01), "arrival": np.arcsin(0.5 / A)}
    for name, values in right.items():
        assert outputs[name] == pytest.approx(values, abs=5e-5), name


@pytest.mark.usefixtures("sharing")
@pytest.mark.parametrize("coupling", ["lagged", "separate"])
def test_reading_only_what_is_followed_changes_nothing(coupling):
    quantities = {"shed": {"of": "flow.xmax", "over_time": "integral"}, "peak": {"of": "well", "over_time": "max"}}
    tables = WAVE | {"boundary": {"xmax": {"value": 0}, "default": {"flux": 0}}, "members": {"a": 1 + A / 100}}
    problem = ehdg.Problem(**tables, quantities=quantities, method={"coupling": coupling}).replace(scheme="bdf2")
    bare, whole = ehdg.solve(problem), ehdg.solve(problem, history=True)
    assert bare.outputs["shed"] == pytest.approx(whole.balance["outflow.xmax"], rel=1e-12)
    assert bare.outputs["peak"] == pytest.approx(whole.history.outputs["well"].max(axis=0), rel=1e-3)
    assert all(bare.outputs[name] == pytest.approx(values, rel=1e-12) for name, values in whole.outputs.items())


def test_a_level_that_is_never_reached(tmp_path):
    result = ehdg.solve(ehdg.Problem(**WAVE, quantities={"day": {"of": "well", "reaches": 1.5}}), out=tmp_path)
    record, right = result.as_dict(), np.arcsin(1.5 / A[1:])
    assert record["outputs"]["day"] == [None, pytest.approx(right[0], abs=1e-4), pytest.approx(right[1], abs=1e-4)]
    statistics = record["statistics"]["day"]
    assert (statistics["reached"], statistics["max"]) == (pytest.approx(2 / 3), None)
    assert (statistics["mean"], statistics["median"]) == pytest.approx((right.mean(), right[0]), abs=1e-4)
    assert "never" in str(result) and "never" in (tmp_path / "report.html").read_text()


def test_maps_of_risk(tmp_path):
    ehdg.solve(ehdg.Problem(**PLANE, output={"exceeds": [300.9]}), out=tmp_path)
    read = meshio.read(tmp_path / "fields_0000.vtu")
    (name,) = (name for name in read.point_data if name.startswith("exceeds"))
    assert read.point_data[name] == pytest.approx((np.outer(read.points[:, 0], A) > 0.9).mean(axis=1))


def test_a_model_at_chosen_times():
    model = ehdg.Model(ehdg.Problem(**WAVE), ["well", "integral"], times=[2.02, 0, 3])
    right = np.multiply.outer(np.outer([4, 5], np.sin([2.02, 0, 3])), [1, 1])
    assert model([[4], [5]]) == pytest.approx(right, abs=1e-4)
    assert model([4]) == pytest.approx(right[0], abs=1e-4)


def test_a_dataset():
    dataset = ehdg.solve(ehdg.Problem(**WAVE), history=True).to_xarray()
    assert float(abs(dataset["history.well"] - dataset["a"] * np.sin(dataset["time"])).max()) < 1e-6
    assert dataset["well"].dims == ("member",)


@pytest.mark.parametrize(
    ("tables", "words"),
    [
        ({"formulas": {"p": "2*q", "q": "p + 1"}}, "p.*q.*p"),
        ({"formulas": {"p": "nx"}, "equation": {"diffusion": "1 + a + p"}}, "nx"),
        ({"quantities": {"well": {"mean": "u"}}}, "name of another output"),
        ({"quantities": {"p": {"of": "wel", "reaches": 1}}}, "Did you mean 'well'"),
        ({"quantities": {"p": {"mean": "u", "region": "clay"}}}, "no region 'clay'"),
        ({"quantities": {"p": {"mean": "u", "over_time": "max"}}}, "needs `of`"),
        ({"quantities": {"p": {"mean": "log(u - 9)"}}}, "not finite for member 1"),
    ],
)
def test_refusals(tables, words):
    with pytest.raises(ehdg.InputError, match=words):
        ehdg.solve(ehdg.Problem(**WAVE | tables), threads=1)  # of several threads, any may fail first
