"""Loads put in their true amounts whatever the steps, and other data that the steps miss gets a warning."""

import numpy as np
import pytest

import ehdg_codegen as ehdg

pytestmark = pytest.mark.filterwarnings("error:(?!no formula uses):ehdg_codegen.EhdgWarning")

ENDS = np.array([0.013, 0.2, 0.55])
RAIN = {"t": [0, 0.31, 0.31, 0.4, 1], "values": [0, 2, 5, 1, 1]}
AMOUNTS = {
    "where(t < a, 3, 0)": 3 * ENDS,
    "(t > a)*(t < a + 0.001)*1000": np.ones(3),
    "max(a - t, 0)": ENDS**2 / 2,
    "(mod(t, 0.1) < 0.02)*a": 0.2 * ENDS,
    "rain*a": (0.31 + 0.09 * 3 + 0.6) * ENDS,
}


def tank(scheme="euler", steps=7, **tables):
    given = {
        "mesh": {"box": [[0, 1]], "cells": 4},
        "equation": {"diffusion": 1},
        "boundary": {"default": {"flux": 0}},
        "members": {"a": ENDS},
        "series": {"rain": RAIN},
        "time": {"end": 1, "steps": steps, "scheme": scheme},
    }
    return ehdg.Problem(**given | tables)


@pytest.mark.parametrize("scheme", ["euler", "bdf2"])
@pytest.mark.parametrize("load", AMOUNTS)
def test_every_kind_of_load_puts_in_its_amount(load, scheme):
    problem = tank(
        scheme,
        equation={"diffusion": 1, "source": load},
        boundary={"xmin": {"flux": f"-10*({load})"}, "xmax": {"flux": 0}},
        point_sources={"leak": {"at": [0.3], "rate": f"100*({load})"}},
    )
    result = ehdg.solve(problem, history=True)
    np.testing.assert_allclose(result.outputs["integral"], 111 * AMOUNTS[load], 1e-9)
    np.testing.assert_allclose(result.balance["source"], 101 * AMOUNTS[load], 1e-9)


@pytest.mark.parametrize("scheme", ["euler", "bdf2"])
def test_a_switched_source_that_moves_puts_in_its_amount(scheme):
    problem = tank(scheme, equation={"diffusion": 1, "source": "where(t < a, 1 + cos(2*pi*(x - t)), 0)"})
    np.testing.assert_allclose(ehdg.solve(problem).outputs["integral"], ENDS, 1e-6)


def test_bdf2_takes_nothing_back_when_a_load_stops():
    problem = tank("bdf2", 20, equation={"diffusion": 1, "source": "where(t < 0.42, 1, 0)"})
    history = ehdg.solve(problem, history=True).history
    np.testing.assert_allclose(history.outputs["integral"][:, 0], np.minimum(history.times, 0.42), 1e-12)
    np.testing.assert_array_equal(history.times, np.arange(1, 21) / 20)


def test_held_values_last_until_the_next_row():
    series = {"rain": {"t": [0, 0.25, 0.3, 1], "values": [1, 10, 0, 7], "between": "held"}}
    problem = tank(series=series, equation={"diffusion": 1, "source": "rain"})
    np.testing.assert_allclose(ehdg.solve(problem).outputs["integral"], 0.75)


def test_a_time_may_not_stand_three_times():
    with pytest.raises(ehdg.InputError, match=r"series.rain: t = 0.5 stands three times"):
        tank(series={"rain": {"t": [0, 0.5, 0.5, 0.5, 1], "values": [0, 1, 2, 3, 4]}})


@pytest.mark.parametrize(
    ("tables", "key"),
    [
        ({"equation": {"diffusion": 1, "source": "exp(-((t - 0.5)/0.01)^2)"}}, "equation.source"),
        ({"equation": {"diffusion": "1 + 50*(abs(t - 0.5) < 0.02)"}}, "equation.diffusion"),
        ({"boundary": {"default": {"value": "sin(14*pi*t)^2"}}}, "boundary.default.value"),
        ({"point_sources": {"leak": {"at": [0.3], "rate": "1 - cos(14*pi*t)"}}}, "point_sources.leak.rate"),
    ],
)
def test_what_the_steps_miss_gets_a_warning_until_they_resolve_it(tables, key):
    with pytest.warns(ehdg.EhdgWarning, match=f"{key} changes faster than the steps resolve.*Take more steps"):
        ehdg.solve(tank(**tables))
    ehdg.solve(tank(steps=500, **tables))


def test_a_load_that_switches_without_end_gets_a_warning():
    with pytest.warns(ehdg.EhdgWarning, match="equation.source switches too often"):
        ehdg.solve(tank(steps=1, equation={"diffusion": 1, "source": "mod(1e6*t, 1) < 0.5"}))
