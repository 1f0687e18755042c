"""A matrix in each lane, against the solver of one matrix, which shares neither its condensation nor its factoring."""

import numpy as np
import pytest

import ehdg_codegen as ehdg
from ehdg_codegen.solver.march.strategies import ALONE, IN_LANES
from ehdg_codegen.solver.policy.solvers import Policy

EQUATIONS = {
    "symmetric": {"diffusion": "k*exp(g)", "reaction": "k", "source": "sin(3*t)*x", "initial": "300 + x"},
    "flow": {"diffusion": "0.01*k*(1 + x)", "velocity": "k", "capacity": "1 + k*x", "source": "exp(-(x - t)^2)"},
    "moving": {"diffusion": "k*(1 + t)", "velocity": "cos(t)", "reaction": "x*t", "initial": "x < 0.4"},
    "tensor": {"diffusion": [["k", "0.3*x"], ["0.3*x", 1]], "source": 1},
}


def problem(kind, dim, degree, cells, **tables):
    equation = dict(EQUATIONS[kind])
    if "velocity" in equation:
        equation["velocity"] = [equation["velocity"], 0.2, 0][:dim]
    return ehdg.Problem(
        **{
            "mesh": {"box": [[0, 1]] * dim, "cells": cells},
            "equation": equation,
            "boundary": {"xmin": {"value": "k"}, "xmax": {"transfer": "k", "ambient": 2}, "default": {"flux": 0}},
            "members": {"k": np.geomspace(0.5, 20, 19)},
            "fields": {"g": {"covariance": "exponential", "length": 0.5}},
            "point_sources": {"leak": {"at": ["0.3 + k/50", 0.4, 0.6][:dim], "rate": 0.5}},
            "probes": {"a": [0.5] * dim},
            "time": {"end": 1, "steps": 7, "scheme": "bdf2"},
            "method": {"degree": degree, "coupling": "separate"},
        }
        | tables
    )


def solved(made, monkeypatch, in_lanes, threads=1):
    monkeypatch.setattr(Policy, "uses_lanes", lambda *_: in_lanes)
    return ehdg.solve(made, history=True, threads=threads)


def assert_alike(got, wanted):
    for kind in ("outputs", "flows"):
        for name, values in getattr(wanted.history, kind).items():
            np.testing.assert_allclose(
                getattr(got.history, kind)[name], values, 1e-7, 1e-8 * np.abs(values).max() + 1e-9
            )
    for field in ("u", "u_star"):
        np.testing.assert_allclose(
            got._solution.snapshots.mean[field], wanted._solution.snapshots.mean[field], 1e-7, 1e-9
        )


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("kind", "dim", "degree", "cells"),
    [("symmetric", 1, 2, 9), ("symmetric", 2, 0, 9), ("symmetric", 3, 1, 5), ("flow", 2, 1, 30), ("flow", 3, 1, 3),
     ("moving", 2, 2, 4), ("tensor", 2, 1, 5)],
)  # fmt: skip
def test_lanes_agree_with_single_solves(monkeypatch, kind, dim, degree, cells):
    made = problem(kind, dim, degree, cells, output={"every": 3})
    got = solved(made, monkeypatch, True)
    assert set(got._fields._strategies) == {IN_LANES.code}
    assert_alike(got, solved(made, monkeypatch, False))
    assert np.abs(got.balance["imbalance"]).max() < 1e-9 * np.abs(got.balance["outflow.xmin"]).max()


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "limits", [{"_KEPT_ENTRIES": 1}, {"_KEPT_ENTRIES": 1, "_LONGEST_SPAN": 2}, {"_SPAN_WORK": 1}, {"_LONGEST_SPAN": 3}]
)
@pytest.mark.parametrize("count", [5, 19])
def test_spans_and_threads_change_nothing(monkeypatch, limits, count):
    made = problem("symmetric", 2, 1, 8, members={"k": np.geomspace(0.5, 20, count)})
    wanted = solved(made, monkeypatch, True)
    monkeypatch.setattr("ehdg_codegen.solver.threads._LEAST_SHARED_WORK", 1)
    for name, value in limits.items():
        monkeypatch.setattr(f"ehdg_codegen.solver.policy.solvers.{name}", value)
    assert_alike(solved(made, monkeypatch, True, threads=2), wanted)


@pytest.mark.filterwarnings("ignore")
def test_a_matrix_that_needs_pivoting_is_solved_alone(monkeypatch):
    """-u'' - k²u = 0 is indefinite from k = π on."""
    k = np.array([1, 2, 4, 5, 3, 7.0])
    made = ehdg.Problem(
        mesh={"box": [[0, 1]], "cells": 40},
        equation={"diffusion": 1, "reaction": "-k^2"},
        boundary={"xmin": {"value": 0}, "xmax": {"value": 1}},
        members={"k": k},
        time={"steady": True},
        method={"degree": 2, "coupling": "separate"},
    )
    result = solved(made, monkeypatch, True)
    assert list(result._fields._strategies) == [ALONE.code if each > np.pi else IN_LANES.code for each in k]
    np.testing.assert_allclose(result.outputs["integral"], np.tan(k / 2) / k, 1e-4)
