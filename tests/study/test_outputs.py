"""Extremes, time series, flows, the mass balance, the fields' moments and values at points."""

import numpy as np
import pytest

import ehdg_codegen as ehdg
from ehdg_codegen.study import preparation, probing

BASIN = {
    "mesh": {"box": [[0, 2], [0, 1]], "cells": [6, 4]},
    "equation": {
        "diffusion": "k*(1 + x)",
        "velocity": ["U*(y*(1 - y) + spread*x)", 0],
        "reaction": "r",
        "capacity": "s*(1 + y)",
        "source": "x*y",
    },
    "boundary": {
        "xmin": {"value": 2},
        "ymax": {"transfer": "h", "ambient": 0.5},
        "ymin": {"flux": -0.25},
        "default": {"flux": 0},
    },
    "point_sources": {"pump": {"at": [1, 0.5], "rate": "3*r"}},
    "members": {
        "k": [0.1, 0.13, 0.2, 1],
        "U": [1, 1.2, 0.8, 3],
        "r": [0.5, 0.6, 0.3, 1],
        "s": [1, 1.2, 0.9, 2],
        "h": [1, 2, 1.5, 4],
    },
    "constants": {"spread": 0},
    "method": {"coupling": "converged"},
}
TIMES = [{"end": 2, "steps": 9}, {"end": 2, "steps": 9, "scheme": "bdf2"}, {"steady": True}]


def wall(**tables):
    """u = a (1 + 2x + 3y), which degree 1 holds exactly."""
    return ehdg.Problem(
        mesh={"box": [[0, 2], [0, 1]], "cells": 3},
        equation={"diffusion": "k", "exact": "a*(1 + 2*x + 3*y)"},
        boundary={name: {"value": "exact"} for name in ("xmin", "xmax", "ymax")} | {"ymin": {"flux": "exact"}},
        members={"k": np.linspace(1, 3, 21), "a": np.linspace(-1, 2, 21)},
        time={"steady": True},
        method={"tolerance": 1e-12},
        **tables,
    )


def test_extremes_and_flows_of_a_linear_field():
    result = ehdg.solve(wall())
    a, k = result.members["a"], result.members["k"]
    assert result.outputs["u_min"] == pytest.approx(np.minimum(a, 8 * a))
    assert result.outputs["u_max"] == pytest.approx(np.maximum(a, 8 * a))
    for name, flow in {"xmin": 2, "xmax": -2, "ymin": 6, "ymax": -6}.items():
        assert result.flows[name] == pytest.approx(flow * k * a)


def test_a_flow_includes_what_the_velocity_carries(tank):
    equation = {"diffusion": 1, "velocity": "a", "initial": 3}
    result = ehdg.solve(tank(0, {"a": [1, 2]}, equation=equation, boundary={"xmin": {"value": 3}, "xmax": {"flux": 0}}))
    assert result.flows["xmin"] == pytest.approx([-3, -6])
    assert result.flows["xmax"] == pytest.approx([3, 6])


@pytest.mark.parametrize("scheme", ["euler", "bdf2"])
def test_time_series_of_a_filling_tank(tank, scheme):
    problem = tank("a", {"a": [1, -2]}, time={"end": 2, "steps": 8, "scheme": scheme}, probes={"p": [0.3]})
    assert ehdg.solve(problem).history is None
    history = ehdg.solve(problem, history=True).history
    assert history.times == pytest.approx(np.arange(1, 9) / 4)
    for name in ("integral", "p", "u_min", "u_max"):
        assert history.outputs[name] == pytest.approx(np.outer(history.times, [1, -2]))


def test_each_time_of_a_series_is_the_end_of_a_shorter_run(stream):
    problem = ehdg.load(stream, coupling="converged")
    history, shorter = ehdg.solve(problem, history=True).history, ehdg.solve(problem.replace(end=0.25, steps=3))
    assert history.outputs["well"][2] == pytest.approx(shorter.outputs["well"], abs=1e-7)
    assert history.flows["xmin"][2] == pytest.approx(shorter.flows["xmin"], abs=1e-6)


def test_a_long_history_is_thinned_and_its_balance_is_not(tank, monkeypatch):
    monkeypatch.setattr(preparation, "_HISTORY_BYTES", 1)
    result = ehdg.solve(tank("a", {"a": [1, 2]}, time={"end": 1, "steps": 47}, output={"history": True}))
    assert len(result.history.times) == 10
    assert result.history.times[-1] == 1
    assert result.history.outputs["integral"] == pytest.approx(np.outer(result.history.times, [1, 2]))
    assert result.balance["source"] == pytest.approx([1, 2])


@pytest.mark.parametrize("time", TIMES)
def test_the_balance_closes_to_rounding(time):
    result = ehdg.solve(ehdg.Problem(**BASIN, time=time), history=True)
    balance, span = result.balance, time.get("end", 1)
    assert result.iterated.any()
    assert balance["source"] == pytest.approx(span * (1 + 3 * result.members["r"]), rel=1e-13)
    assert balance["outflow.ymin"] == pytest.approx(np.full(4, -0.5 * span), rel=1e-10)
    assert balance["outflow"] == pytest.approx(sum(balance[f"outflow.{name}"] for name in BASIN["boundary"]))
    gained = balance["stored"] + balance["reacted"] + balance["outflow"]
    assert gained == pytest.approx(balance["source"], rel=3e-12)
    assert np.abs(balance["imbalance"]).max() < 1e-11


@pytest.mark.parametrize("time", TIMES[:2])
def test_what_is_stored_is_the_change_of_content(tank, time):
    equation = {"diffusion": "a", "capacity": "1 + a", "reaction": "a", "initial": "x^2"}
    boundary = {"xmin": {"transfer": 2, "ambient": "t"}, "xmax": {"value": 1}}
    problem = tank(0, {"a": [1, 1.2]}, equation=equation, boundary=boundary, time=time, method=BASIN["method"])
    result = ehdg.solve(problem, history=True)
    assert result.balance["stored"] == pytest.approx([2, 2.2] * (result.outputs["integral"] - 1 / 3), abs=1e-12)
    assert result.balance["imbalance"] == pytest.approx([0, 0], abs=1e-11)
    if "scheme" not in time:
        history = result.history
        assert result.balance["reacted"] == pytest.approx([1, 1.2] * history.outputs["integral"].sum(axis=0) * 2 / 9)
        assert result.balance["outflow.xmin"] == pytest.approx(history.flows["xmin"].sum(axis=0) * 2 / 9)


def test_the_balance_shows_what_a_divergent_velocity_makes():
    with pytest.warns(ehdg.EhdgWarning, match="divergence"):
        result = ehdg.solve(ehdg.Problem(**BASIN | {"constants": {"spread": 0.1}}, time=TIMES[2]), history=True)
    assert result.balance["divergence"] == pytest.approx(0.1 * result.members["U"] * result.outputs["integral"])
    assert np.abs(result.balance["imbalance"]).max() < 1e-11


def test_the_balance_shows_what_lagging_loses(stream):
    imbalance = ehdg.solve(stream, history=True).balance["imbalance"]
    assert 1e-6 < np.abs(imbalance).max() < 0.1


def test_moments_of_fields_over_several_batches(small_batches):
    problem = wall()
    snapshots, a = ehdg.solve(problem)._solution.snapshots, problem.members["a"]
    shape = 1 + snapshots.nodes @ problem.points[problem.cells] @ [2, 3]
    for name in ("u", "u_star"):
        assert snapshots.mean[name][0] == pytest.approx(a.mean() * shape)
        assert snapshots.std[name][0] == pytest.approx(a.std(ddof=1) * shape)


def test_moments_leave_out_the_first_try_of_members_that_are_solved_again(stream, small_batches, no_pictures):
    result = ehdg.solve(ehdg.load(stream, output={"every": 4, "fields": "members"}))
    snapshots = result._solution.snapshots
    assert 0 < result.iterated.sum() < 40
    assert snapshots.times == pytest.approx([0, 1 / 3, 2 / 3, 1])
    for name, members in snapshots.members.items():
        assert snapshots.mean[name] == pytest.approx(members.mean(axis=-1), abs=1e-13)
        assert snapshots.std[name] == pytest.approx(members.std(axis=-1, ddof=1), abs=1e-13)


def test_a_small_spread_on_a_large_mean_keeps_its_digits(tank, small_batches):
    a = 1e6 + np.linspace(0, 1e-2, 30)
    assert ehdg.solve(tank("a", {"a": a}))._solution.snapshots.std["u"] == pytest.approx(a.std(ddof=1), rel=1e-5)


@pytest.mark.parametrize("kept_bytes", [0, 1e9])
def test_values_at_points(monkeypatch, kept_bytes):
    monkeypatch.setattr(probing, "_KEPT_BYTES", kept_bytes)
    result = ehdg.solve(wall())
    points = np.vstack([np.random.default_rng(0).random((30, 2)) * [2, 1], [[0, 0], [2, 1], [2 / 3, 1 / 3]]])
    for member in (20, 0, 3):
        a, k, values = result.members["a"][member], result.members["k"][member], result.evaluate(points, member)
        assert values.u == pytest.approx(a * (1 + points @ [2, 3]))
        assert values.u_star == pytest.approx(values.u)
        assert values.q == pytest.approx(np.tile([-2 * k * a, -3 * k * a], (33, 1)))
    assert result.evaluate([1, 0.5]).u.shape == (1,)
    assert result.evaluate(np.zeros((0, 2))).q.shape == (0, 2)


def test_u_star_holds_a_parabola_that_u_cannot(tank):
    equation, x = {"diffusion": "a", "exact": "x^2"}, np.linspace(0.01, 0.99, 12)
    problem = tank(0, {"a": [1, 2]}, equation=equation, boundary={}, time={"steady": True}).replace(cells=8)
    values = ehdg.solve(problem).evaluate(x, 1)
    assert np.abs(values.u_star - x**2).max() < 0.1 * np.abs(values.u - x**2).max()
    assert values.q[:, 0] == pytest.approx(-4 * x, abs=0.01)


@pytest.mark.parametrize("history", [False, True])
def test_a_member_that_is_solved_again_is_the_one_in_the_outputs(stream, monkeypatch, history):
    monkeypatch.setattr(probing, "_KEPT_BYTES", 0)
    result = ehdg.solve(stream, history=history)
    again = [result.evaluate([1.3, 0.4], member).u[0] for member in range(0, 40, 3)]
    assert again == pytest.approx(result.outputs["well"][::3], abs=1e-12)


@pytest.mark.parametrize(
    ("points", "member", "words"),
    [
        ([[3, 0.5]], 0, "outside"),
        ([[1, 1, 1]], 0, "shape"),
        ([[np.nan, 0]], 0, "finite"),
        ("here", 0, "numbers"),
        ([[1, 1]], 21, "member"),
        ([[1, 1]], 0.5, "member"),
    ],
)
def test_bad_points_and_members(points, member, words):
    with pytest.raises(ehdg.InputError, match=words):
        ehdg.solve(wall()).evaluate(points, member)
