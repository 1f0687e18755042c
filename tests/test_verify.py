"""The orders of convergence, and the verdict on them."""

import numpy as np
import pytest

import ehdg_codegen as ehdg

EXACT = {1: "sin(3*x + t)", 2: "sin(3*x + t)*cos(2*y)", 3: "sin(2*x + t)*cos(y + z)"}


def smooth(dim, degree, mesh=None, time=None, exact=None):
    return ehdg.Problem(
        mesh=mesh or {"box": [[0, 1]] * dim, "cells": 2},
        equation={"diffusion": "k*(1 + x)", "velocity": ["k", 0.5, -0.3][:dim], "exact": exact or EXACT[dim]},
        members={"k": [1, 1.2]},
        time=time or {"end": 0.5, "steps": 8},
        method={"degree": degree},
    )


def assert_rates(verification, u, u_star, slack=0.25):
    assert verification.passed
    for name, order in {"u": u, "q": u, "u_star": u_star}.items():
        assert (verification.rates[name] > order - slack).all(), (name, verification.rates[name])


@pytest.mark.parametrize(("dim", "degree"), [(1, 0), (1, 1), (1, 2), (1, 4), (2, 0), (2, 1), (2, 4), (3, 0), (3, 1)])
def test_rates_on_boxes(dim, degree):
    assert_rates(ehdg.verify(smooth(dim, degree)), degree + 1, degree + 2 if degree else 1)


@pytest.mark.parametrize(("dim", "degree"), [(2, 1), (2, 2), (3, 1)])
def test_rates_on_unstructured_meshes(dim, degree, unstructured):
    verification = ehdg.verify(smooth(dim, degree, unstructured(dim, 2)))
    assert [level.cells for level in verification.levels][:3] == [1, 2, 4]
    assert_rates(verification, degree + 1, degree + 2)


@pytest.mark.parametrize("coupling", ["lagged", "auto", "converged", "separate"])
@pytest.mark.parametrize(("scheme", "order"), [("euler", 1), ("bdf2", 2)])
def test_order_in_time(scheme, order, coupling):
    verification = ehdg.verify(smooth(1, 2), study="time", scheme=scheme, coupling=coupling, cells=8)
    assert_rates(verification, order, order)
    assert (verification.rates["u"] < order + 0.3).all()


def test_a_steady_problem():
    assert_rates(ehdg.verify(smooth(2, 1, time={"steady": True}, exact="sin(3*x)*cos(2*y)")), 2, 3)


@pytest.mark.parametrize("study", ["space", "time"])
def test_errors_at_rounding_level_pass(study):
    verification = ehdg.verify(smooth(1, 2, exact="(1 + t)*x"), study=study)
    assert verification.passed
    assert verification.levels[-1].errors["u"].max() < 1e-10


def test_a_rough_solution_fails():
    verification = ehdg.verify(smooth(1, 2, exact="(1 + t)*x^1.6"))
    assert not verification.passed
    assert np.all(verification.rates["q"] < 1.5)


def test_the_default_is_the_papers_study(cli):
    report = cli("verify", "--json").json
    assert report["passed"]
    assert [study["degree"] for study in report["studies"]] == [0, 1]
    assert [level["steps"] for level in report["levels"]] == [3, 23, 182, 1449]
    assert min(report["rates"]["u_star"]) > 2.9


def test_a_study_with_a_lag_shortens_its_steps():
    verification = ehdg.verify(smooth(1, 1), coupling="lagged", scheme="bdf2")
    assert [level.steps for level in verification.levels][:3] == [8, 23, 64]
    assert_rates(verification, 2, 3, slack=0.3)
