"""The scheme of order 4, unequal steps and the steady start."""

import numpy as np
import pytest

import ehdg_codegen as ehdg

K = np.array([1, 1.05, 1.2, 1.3])
STEPS = [
    {"end": 1, "steps": 7},
    {"end": 1, "steps": 9, "growth": 1.4},
    {"times": [0.01, 0.5, 0.51, 1], "steps": [1, 4, 2, 3]},
]


def rod(equation, time, coupling="auto", **tables):
    given = {"mesh": {"box": [[0, 1]], "cells": 6}, "boundary": {"default": {"flux": 0}}, "members": {"k": K}}
    return ehdg.Problem(**given | tables, equation=equation, time=time, method={"degree": 2, "coupling": coupling})


@pytest.mark.parametrize("coupling", ["lagged", "converged", "separate"])
def test_order_four_holds_with_values_that_change(sharing, coupling):
    equation = {"diffusion": "k", "velocity": "1 + k", "exact": "k*sin(3*t + 2*x)"}
    made = rod(equation, {"end": 1, "steps": 4, "scheme": "sdirk4"}, boundary={})
    rates = ehdg.verify(made, study="time", coupling=coupling, levels=3).rates
    assert min(rate.min() for rate in rates.values()) > 3.9


@pytest.mark.parametrize("time", STEPS)
@pytest.mark.parametrize("scheme", ["euler", "bdf2", "sdirk4"])
@pytest.mark.parametrize("coupling", ["converged", "separate"])
def test_amounts_are_exact_and_the_balance_closes(sharing, coupling, scheme, time):
    equation = {"diffusion": "k", "capacity": 2, "source": "(t < 0.3*k)*x + rain*(x < t)"}
    series = {"rain": {"t": [0, 0.2, 1], "values": [0, 0, 0]}, "feed": {"t": [0, 0.37, 1], "values": [0, 2, 0]}}
    boundary = {"xmin": {"flux": "-feed"}, "xmax": {"flux": 0}}
    made = rod(equation, time | {"scheme": scheme}, coupling, series=series, boundary=boundary)
    result = ehdg.solve(made, history=True)
    np.testing.assert_allclose(2 * result.outputs["integral"], 0.15 * K + 1, 1e-9)
    np.testing.assert_allclose(result.balance["stored"], 0.15 * K + 1, 1e-9)
    assert np.abs(result.balance["imbalance"]).max() < 1e-10


@pytest.mark.parametrize(("scheme", "order"), [("euler", 1), ("bdf2", 2), ("sdirk4", 4)])
@pytest.mark.parametrize("coupling", ["lagged", "separate"])
def test_the_order_holds_over_growing_steps(sharing, coupling, scheme, order):
    def error(steps):
        time = {"end": 1, "steps": steps, "growth": 5 ** (1 / steps), "scheme": scheme}
        result = ehdg.solve(
            rod({"diffusion": 1, "reaction": "k", "initial": 1}, time, coupling).replace(tolerance=1e-13)
        )
        return np.abs(result.outputs["integral"] - np.exp(-K)).max()

    assert np.log2(error(20) / error(40)) == pytest.approx(order, abs=0.25)


@pytest.mark.parametrize("scheme", ["euler", "bdf2", "sdirk4"])
@pytest.mark.parametrize("coupling", ["auto", "lagged", "converged", "separate"])
def test_a_steady_start_stays(sharing, coupling, scheme):
    equation = {"diffusion": "k", "source": "2*(t < 5)", "initial": "steady"}
    made = rod(equation, {"end": 1e-3, "steps": 3, "scheme": scheme}, coupling, boundary={"default": {"value": 300}})
    result = ehdg.solve(made, history=True)
    np.testing.assert_allclose(result.history.outputs["integral"] - 300, np.tile(1 / 6 / K, (3, 1)), 1e-7)


def test_a_parameter_may_be_called_steady():
    made = rod({"diffusion": "k", "initial": "steady"}, {"end": 1, "steps": 1}, constants={"steady": 3})
    np.testing.assert_allclose(ehdg.solve(made).outputs["integral"], 3)


@pytest.mark.parametrize(
    ("time", "words"),
    [
        ({"end": 1}, "steps is missing"),
        ({"end": 1, "steps": 5, "growth": 0}, "growth must be positive"),
        ({"end": 1, "steps": 500, "growth": 0.5}, "rounding cannot tell"),
        ({"times": [1, 0.5]}, "must rise"),
        ({"times": [1, 2], "end": 3}, "stops at 2"),
        ({"times": [1, 2], "steps": 3}, "must list"),
        ({"times": [1, 2], "growth": 2}, "cannot be used"),
    ],
)
def test_bad_steps_are_refused(time, words):
    with pytest.raises(ehdg.InputError, match=words):
        rod({"diffusion": "k"}, time)


def test_a_steady_start_must_be_unique():
    with pytest.raises(ehdg.InputError, match=r"equation\.initial.*no unique"):
        ehdg.solve(rod({"diffusion": "k", "initial": "steady"}, {"end": 1, "steps": 1}))
