"""Seeded problems that mix every kind of coefficient, member, load, boundary and coupling.

Each ends in one of our errors, or keeps what its coupling promises, its balance, and its answer under an offset.
"""

import warnings

import numpy as np
import pytest

import ehdg_codegen as ehdg

DIFFUSIONS = ["k", "k*(1 + a*x)", "k*exp(0.3*logk)", "k*(1 + 0.3*sin(3*t))", "where(x < 0.4 + 0.1*a, k, 3*k)", 0.05]
SOURCES = [
    0,
    "exp(-((x - 0.3 - 0.2*a)/0.1)^2)",
    "where(t < 0.3 + 0.1*a, 2, 0)*x",
    "rain*exp(-((x - t)/0.2)^2)",
    "5*exp(-((t - 0.7)/0.1)^2)*(x < 0.5)",
]


def mixture(seed, offset=0.0):
    random = np.random.default_rng(seed)

    def pick(*choices):
        return choices[random.integers(len(choices))]

    dim, count, is_steady = pick(1, 1, 2), pick(1, 3, 6, 11), random.random() < 0.2
    cells, spread = 24 if dim == 1 else 6, pick(0.03, 0.15, 0.5)

    def lasting(choices):
        return [c for c in choices if not (is_steady and any(word in str(c) for word in ("t)", "(t", "rain")))]

    diffusion, reaction, source = pick(*lasting(DIFFUSIONS)), pick(0, 0, "r", "r*(x > 0.55)"), pick(*lasting(SOURCES))
    velocity = pick(0, "v", "v", *lasting(["v*(1 + 0.5*cos(2*t))"]))
    equation = {
        "diffusion": [[diffusion, 0.003], [0.003, 0.05]] if dim == 2 and pick(True, False) else diffusion,
        "velocity": [velocity, 0][:dim],
        "reaction": reaction,
        "source": f"({source}) + ({reaction})*T",
        "capacity": pick(1, 1, 1, "1 + x", "1 + 0.3*a"),
        "initial": pick("T", "T + sin(pi*x)", "T + (x < 0.31)"),
    }
    if is_steady:
        del equation["initial"], equation["capacity"]
    inlet = pick(
        {"value": "T + 1"},
        {"value": "T"},
        {"transfer": "2*v", "ambient": "T + 1"},
        {"total_flux": f"-({velocity})*(T + 1) - 0.1"},
        *([] if is_steady else [{"value": "T + sin(5*t)"}]),
    )
    outlet = pick({"value": "T"}, {"flux": 0}, {"transfer": "r", "ambient": "T"})
    members = {
        name: mean * np.exp(spread * random.normal(size=count)) for name, mean in (("k", 0.05), ("v", 0.4), ("r", 1))
    }
    tables = {
        "mesh": {"box": [[0, 1]] * dim, "cells": cells},
        "equation": equation,
        "boundary": {"xmin": inlet, "xmax": outlet, "default": {"flux": 0}},
        "constants": {"T": offset},
        "members": members | {"a": 2 * spread * random.random(count)},
        "fields": {"logk": {"values": spread * random.normal(size=(count, (cells + 1) ** dim)), "on": "points"}},
        "point_sources": pick({}, {}, {"leak": {"at": ["0.2 + 0.3*a", 0.4][:dim], "rate": 0.2}}),
        "time": {"steady": True} if is_steady else {"end": 1, "steps": pick(20, 80), "scheme": pick("euler", "bdf2")},
        "method": {"degree": pick(0, 1, 1, 2), "coupling": pick("auto", "auto", "auto", "converged")},
        "probes": {"near": [0.21, 0.43][:dim], "far": [0.83, 0.61][:dim]},
    }
    if not is_steady:
        tables["series"] = {
            "rain": {"t": [0, 0.33, 0.61, 1], "values": [1, 3, 0, 0], "between": pick("held", "linear")}
        }
    with warnings.catch_warnings(action="ignore"):
        return ehdg.Problem(**tables)


def solved(problem, **changes):
    with warnings.catch_warnings(action="ignore"):
        return ehdg.solve(problem.replace(**changes), history=True, threads=1)


def misses(result, right):
    """Of each history, over its range. What is negligible beside u, or beside the other rates, has their scale."""
    of_u = right.history.outputs["u_max"].max(axis=0) - right.history.outputs["u_min"].min(axis=0)
    rate = np.max([np.abs(flow).max(axis=0) for flow in right.history.flows.values()], axis=0)
    rate = np.max([rate, np.abs(right.balance["source"]), np.abs(right.balance["reacted"]), 1e-3 * of_u], axis=0)
    return {
        name: np.abs(getattr(result.history, kind)[name] - values).max(axis=0)
        / np.maximum(np.ptp(values, axis=0), 0.05 * scale + 1e-9)
        for kind, scale in (("outputs", of_u), ("flows", rate))
        for name, values in getattr(right.history, kind).items()
    }


@pytest.mark.parametrize("seed", range(24))
def test_a_mixture_keeps_its_promises(seed):
    problem = mixture(seed)
    try:
        right = solved(problem, coupling="separate")
    except ehdg.InputError as error:
        assert "no unique steady solution" in str(error)
        return
    result, in_kelvin = solved(problem), solved(mixture(seed, 293.15))
    allowed = 0.03 if result.as_dict()["settings"]["coupling"] == "auto" else 1e-4
    for name, miss in misses(result, right).items():
        assert miss.max() <= allowed, name
    amounts = np.abs([right.balance[name] for name in ("stored", "reacted", "outflow", "source")]).max(axis=0)
    assert (np.abs(right.balance["imbalance"]) <= 1e-9 * amounts + 1e-12).all()
    for name in ("near", "far", "integral"):
        np.testing.assert_allclose(in_kelvin.outputs[name] - 293.15, result.outputs[name], atol=3e-4)
