"""Random ensembles: "auto" stays near each member's separate solve, and "converged" equals it."""

import numpy as np
import pytest

import ehdg_codegen as ehdg

pytestmark = pytest.mark.filterwarnings("ignore::ehdg_codegen.EhdgWarning")

MEMBERS = 7


def random_problem(seed):
    """Every seed has the same formulas, so one compile serves all."""
    random = np.random.default_rng(seed)

    def around(centre, decades):
        return centre * 10 ** (random.choice(decades) * random.uniform(-0.5, 0.5, MEMBERS))

    speed = around(random.choice([0.01, 0.3, 1, 5]), [0, 0.2, 1])
    angle = random.uniform(0, 7) + random.choice([0, 0.3, 7]) * random.uniform(-0.5, 0.5, MEMBERS)
    members = {
        "kappa": around(10 ** random.uniform(-3, 0), [0, 0.2, 1, 4]),
        "bx": speed * np.cos(angle),
        "by": speed * np.sin(angle),
        "swirl": speed * random.choice([0, 1]) * random.uniform(-1, 1, MEMBERS),
        "sigma": around(random.choice([0, 0, -0.2, 1, 30]), [0, 0.3]),
        "h": around(10 ** random.uniform(-1, 2), [0, 0.2, 3]) + speed,
        "s": around(1, [0.1, 2]),
    }
    has_capacity, has_tide = random.random(2) < 0.25
    equation = {
        "diffusion": "kappa*(1 + x*y)",
        "velocity": [f"bx{'*cos(3*t)' * int(has_tide)} + swirl*sin(pi*x)*cos(pi*y)", "by - swirl*cos(pi*x)*sin(pi*y)"],
        "reaction": "sigma",
        "capacity": "s" if has_capacity else 1,
        "source": "feed*(1 + sin(w*t))*exp(-((x - 0.4)^2 + (y - 0.6)^2)/0.03)",
        "initial": "start*exp(-((x - 0.5)^2 + (y - 0.5)^2)/0.02)",
    }
    feed, start = [(1, 0), (0, 1), (1, 1)][random.integers(3)]
    return ehdg.Problem(
        mesh={"box": [[0, 1], [0, 1]], "cells": 6},
        equation=equation,
        boundary={"ymax": {"transfer": "h", "ambient": 0}, "default": {"value": 0}},
        members=members,
        constants={"feed": feed, "start": start, "w": random.choice([0, 2, 20])},
        time={
            "end": random.choice([0.05, 0.5, 2]),
            "steps": int(random.choice([1, 3, 12, 64])),
            "scheme": str(random.choice(["euler", "bdf2"])),
        },
        method={"degree": int(random.choice([1, 1, 2]))},
        probes={"p": [0.45, 0.55]},
    )


def fields(problem, coupling):
    """u at the points of a rule that is exact for the L² norm at these degrees, times the roots of its weights."""
    result = ehdg.solve(problem.replace(coupling=coupling), threads=1)
    nodes, weights = np.polynomial.legendre.leggauss(3)
    a, b = np.meshgrid((1 + nodes) / 2, (1 + nodes) / 2)
    barycentric = np.stack([1 - a, a * b, a * (1 - b)], axis=-1).reshape(-1, 3)
    points = (barycentric @ problem.points[problem.cells]).reshape(-1, 2)
    roots = np.tile(np.sqrt(np.outer(weights, weights) * a).ravel(), len(problem.cells))
    return result, np.array([roots * result.evaluate(points, member).u for member in range(MEMBERS)])


def distances(field, reference):
    return np.linalg.norm(field - reference, axis=1) / np.linalg.norm(reference, axis=1)


@pytest.mark.parametrize("seed", range(30))
def test_couplings_agree_with_separate_solves(seed):
    problem = random_problem(seed)
    separate, alone = fields(problem, "separate")
    auto, lagged = fields(problem, "auto")
    converged, iterated = fields(problem, "converged")
    assert distances(lagged, alone).max() < 0.03
    assert (auto.lag_error <= 0.03).all()
    assert distances(iterated, alone).max() < 1e-8
    np.testing.assert_allclose(converged.outputs["l2_norm"], separate.outputs["l2_norm"], rtol=1e-8)
