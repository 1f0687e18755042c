"""The choice of steps and the estimate of their error, against closed forms."""

import numpy as np
import pytest

import ehdg_codegen as ehdg
from ehdg_codegen.study.accuracy import trials

SLUG = "exp(-x^2/0.2)"  # u(20, t) = exp(-(20 - t/2)²/(0.2 (t + 1)))/√(t + 1)
TIMES = np.linspace(30, 50, 200_001)
AT_PROBE = np.exp(-((20 - TIMES / 2) ** 2) / (0.2 * (TIMES + 1))) / np.sqrt(TIMES + 1)
PEAK = {"of": "p", "over_time": "max"}
RING = 1 + np.cos(0.02 * np.pi) * np.exp(-0.02 * np.pi**2)


def channel(inlet, time=None, method=None, **equation):
    """The slug passes the probe in the first thousandth of the run, and the inlet's value comes after it."""
    return ehdg.Problem(
        mesh={"box": [[-10, 40]], "cells": 60},
        equation={"diffusion": 0.05, "velocity": 0.5, "initial": SLUG} | equation,
        boundary={"xmin": {"value": inlet}, "xmax": {"flux": 0}},
        time={"end": 36500} | (time or {}),
        method=method or {"accuracy": 3e-3},
        probes={"p": [20]},
        quantities={"peak": PEAK, "when": PEAK | {"over_time": "time_of_max"}, "first": {"of": "p", "reaches": 0.1}},
    )


def ring(time, method):
    """A wave goes round 50 times, and hardly fades."""
    return ehdg.Problem(
        mesh={"box": [[0, 1]], "cells": 10},
        equation={"diffusion": 1e-4, "velocity": 1, "initial": "1 + cos(2*pi*x)"},
        boundary={"xmin": {"periodic": "xmax"}},
        probes={"p": [0.01]},
        time={"end": 50} | time,
        method=method,
    )


@pytest.fixture
def trial_steps(monkeypatch):
    """The number of steps of each trial solve."""
    found, solve_all = [], trials.solve_all
    monkeypatch.setattr(trials, "solve_all", lambda p, *rest: found.append(p.problem.time.steps) or solve_all(p, *rest))
    return found


@pytest.mark.parametrize("inlet", [0, 0.15])  # the second nearly ties with the peak
def test_an_early_peak_is_found_and_shortens_no_later_step(inlet):
    result = ehdg.solve(channel(inlet))
    right = {"peak": AT_PROBE.max(), "when": TIMES[AT_PROBE.argmax()], "first": TIMES[np.argmax(AT_PROBE > 0.1)]}
    assert {name: result.outputs[name][0] for name in right} == pytest.approx(right, rel=3e-3)
    chosen = result.chosen["time"]
    assert sum(count for end, count in zip(chosen["times"], chosen["steps"], strict=True) if end > 1000) < 40


def test_a_peak_after_a_late_jump_is_found():
    made = channel(0.05, initial=0.05, source=f"{SLUG}*(t > 20000)*(t < 20000.01)*100")
    assert ehdg.solve(made).outputs["peak"][0] == pytest.approx(0.05 + AT_PROBE.max(), rel=3e-3)


def test_a_fast_chain_in_a_long_run():
    made = ehdg.Problem(
        mesh={"box": [[0, 1]], "cells": 2},
        equation={"diffusion": 0.01},
        boundary={"default": {"flux": 0}},
        species={"A": {"reaction": 100, "initial": 1}, "B": {"source": "100*A", "reaction": 10}},
        probes={"p": [0.5]},
        quantities={"peak": PEAK | {"of": "B.p"}, "when": {"of": "B.p", "over_time": "time_of_max"}},
        time={"end": 100},
        method={"accuracy": 3e-3},
    )
    result = ehdg.solve(made)
    assert result.outputs["peak"][0] == pytest.approx(0.1 ** (1 / 9), rel=3e-3)
    assert result.outputs["when"][0] == pytest.approx(np.log(10) / 90, rel=3e-3)


@pytest.mark.parametrize("seed", range(2))
def test_the_budget_covers_the_time_of_a_peak(seed):
    rate = np.random.default_rng(seed).uniform(0.1, 0.8)
    made = ehdg.Problem(
        mesh={"box": [[0, 1]], "cells": 2},
        equation={"diffusion": 1, "reaction": rate, "source": "exp(-t)"},
        boundary={"default": {"flux": 0}},
        probes={"p": [0.5]},
        quantities={"when": PEAK | {"over_time": "time_of_max"}},
        time={"end": 100},
        method={"accuracy": 1e-3},
    )
    result, right = ehdg.solve(made), np.log(rate) / (rate - 1)
    assert abs(result.outputs["when"][0] - right) <= result.error_budget["when"]["total"] <= 1e-3 * right


def test_a_wave_that_long_steps_would_damp_away_is_kept():
    assert ehdg.solve(ring({}, {"accuracy": 0.02})).outputs["p"][0] == pytest.approx(RING, rel=0.02)


@pytest.mark.parametrize("scheme", ["euler", "bdf2", "sdirk4"])
def test_the_estimate_of_given_steps_sees_what_they_lose(scheme):
    time = {"steps": 8, "scheme": scheme}
    for made, name, right in (
        (channel(0.05, time, {"degree": 3}), "peak", AT_PROBE.max()),
        (ring(time, {"degree": 3}), "p", RING),
    ):
        result = ehdg.solve(made, estimate=True)
        error = abs(result.outputs[name][0] - right)
        assert 0.3 * right < error <= result.error_budget[name]["steps"] <= 8 * error


def test_a_sorbing_front_takes_few_steps(trial_steps):
    made = ehdg.Problem(
        mesh={"box": [[0, 2]], "cells": 40},
        equation={"velocity": 0.2, "diffusion": 0.004, "capacity": "0.3 + 0.8*0.6*max(u, 1e-9)^(-0.4)"},
        boundary={"xmin": {"total_flux": -0.4}, "xmax": {"flux": 0}},
        quantities={"mass": {"integral": "0.3*u + 0.8*max(u, 0)^0.6"}},
        time={"end": 5},
        method={"accuracy": 0.02},
    )
    result = ehdg.solve(made)
    assert result.outputs["mass"][0] == pytest.approx(2, rel=0.02)
    assert result.chosen["time"]["scheme"] == "bdf2"
    assert max(trial_steps) < 200


def test_the_trials_for_a_record_grow_as_its_rows(trial_steps):
    def work(rows):
        trial_steps.clear()
        feed = {"t": np.arange(rows + 1), "values": np.resize([1, 0.2, 0.7, 0, 0.4], rows + 1), "between": "held"}
        made = ehdg.Problem(
            mesh={"box": [[0, 1]], "cells": 4},
            equation={"diffusion": 0.1, "source": "feed"},
            boundary={"xmin": {"value": 0}, "xmax": {"flux": 0}},
            series={"feed": feed},
            probes={"p": [0.3]},
            quantities={"peak": PEAK},
            time={"end": rows},
            method={"accuracy": 0.02},
        )
        ehdg.solve(made)
        return sum(trial_steps)

    assert work(160) <= 5 * work(40)
