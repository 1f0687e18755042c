"""Groups, warnings and blow-ups."""

import warnings
from pathlib import Path

import numpy as np
import pytest

import ehdg_codegen as ehdg

PROBLEMS = Path(__file__).parents[2] / "acceptance" / "problems"


def rod(members=None, method=None, time=None, boundary=None, **equation):
    return ehdg.Problem(
        mesh={"box": [[0, 1]], "cells": 16},
        equation={"diffusion": 0.01, "initial": "sin(pi*x)"} | equation,
        boundary=boundary or {"default": {"value": 0}},
        members=members or {},
        time=time or {"end": 1, "steps": 100},
        method=method or {},
    )


@pytest.mark.parametrize(("name", "cause"), [("spread", "diffusion"), ("spread_bdf2", "diffusion"), ("opposed", "vel")])
def test_lagged_warns_first_and_stops_a_blow_up(name, cause, cli):
    done = cli("run", PROBLEMS / f"{name}.toml", "--coupling", "lagged")
    assert cause in done.err.splitlines()[0]
    assert done.status == 1 and not done.out
    assert all(word in done.err.splitlines()[-1] for word in ("member", "step", 'coupling = "auto"'))


def test_lagged_reports_a_stable_but_wrong_answer():
    problem = ehdg.load(PROBLEMS / "fan.toml", coupling="lagged")
    with pytest.warns(ehdg.EhdgWarning) as caught:
        lagged = ehdg.solve(problem)
    assert "lagging may have moved" in str(caught[-2].message)
    assert 'nothing below 0. Use coupling = "converged"' in str(caught[-1].message)
    moved = lagged.outputs["l2_norm"] / ehdg.solve(problem.replace(coupling="separate")).outputs["l2_norm"] - 1
    assert abs(moved).max() > 0.03
    assert (abs(moved) <= lagged.lag_error).all()


def test_a_mild_ensemble_is_one_group_and_is_only_lagged():
    problem = rod({"k": np.linspace(0.009, 0.011, 20)}, diffusion="k", velocity=["10*k"])
    result = ehdg.solve(problem)
    assert set(result.group) == {0} and not result.iterated.any()
    np.testing.assert_allclose(
        result.outputs["l2_norm"], ehdg.solve(problem.replace(coupling="lagged")).outputs["l2_norm"], 1e-4
    )


def test_members_that_part_only_in_one_place_and_at_one_time_are_parted():
    problem = rod({"a": [0, 0, 99]}, diffusion="0.01*(1 + a*(x > 0.75)*(t > 0.5)*(t < 0.8))")
    result = ehdg.solve(problem)
    assert list(result.group) == [0, 0, 1]
    separate = ehdg.solve(problem.replace(coupling="separate"))
    np.testing.assert_allclose(result.outputs["l2_norm"], separate.outputs["l2_norm"], 1e-9)


def test_a_hundred_thousand_members_over_four_decades():
    kappa = 10 ** np.random.default_rng(0).uniform(-3, 1, 100_000)
    problem = ehdg.Problem(
        mesh={"box": [[0, 1]], "cells": 2},
        equation={"diffusion": "k", "source": 1},
        boundary={"default": {"value": 0}},
        members={"k": kappa},
        time={"steady": True},
        method={"degree": 2},
    )
    result = ehdg.solve(problem)
    assert len(set(result.group)) <= 14
    np.testing.assert_allclose(result.outputs["integral"], 1 / (12 * kappa), 1e-8)


@pytest.mark.parametrize("coupling", ["auto", "lagged", "converged", "separate"])
@pytest.mark.filterwarnings("ignore::ehdg_codegen.EhdgWarning")
def test_real_growth_is_no_blow_up(coupling):
    rates = np.array([30, 30.5])
    time = {"end": 1, "steps": 2000, "scheme": "bdf2"}
    problem = rod({"r": rates}, {"coupling": coupling, "degree": 2}, time, reaction="-r")
    norms = ehdg.solve(problem).outputs["l2_norm"]
    np.testing.assert_allclose(norms, np.exp(rates - 0.01 * np.pi**2) / np.sqrt(2), 0.01)


def test_growth_stops_before_it_overflows():
    with pytest.raises(ehdg.SolveError, match=r"member 2 at step \d+"):
        ehdg.solve(rod({"r": [1, 900]}, time={"end": 1, "steps": 4000}, reaction="-r"))


def test_a_low_tau_is_warned_of():
    with pytest.warns(ehdg.EhdgWarning, match="tau = 0.4 is below the speed 1"):
        ehdg.solve(rod(method={"tau": 0.4}, velocity=[1], diffusion=1))


def test_the_papers_tau():
    paper, number = (ehdg.solve(rod(method={"tau": tau}, velocity=[0.5])) for tau in ("paper", 1.5))
    assert paper.outputs["l2_norm"] == pytest.approx(number.outputs["l2_norm"], 1e-13)


@pytest.mark.parametrize(
    ("velocity", "diverges"),
    [(["x", "y"], True), (["x", "-y"], False), (["x > 0.5", 0], True), (["y > 0.5", 0], False)],
)
def test_divergence_is_warned_of(velocity, diverges):
    problem = ehdg.Problem(
        mesh={"box": [[0, 1], [0, 1]], "cells": 4},
        equation={"diffusion": 1, "velocity": velocity},
        boundary={"default": {"value": 1}},
        time={"steady": True},
    )
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        ehdg.solve(problem)
    assert any("divergence" in str(warning.message) for warning in caught) == diverges


def test_a_steady_member_with_nothing_to_fix_its_level_is_refused():
    problem = ehdg.Problem(
        mesh={"box": [[0, 1]], "cells": 4},
        equation={"diffusion": 1, "source": 1},
        boundary={"default": {"transfer": "h", "ambient": 0}},
        members={"h": [1, 0]},
        time={"steady": True},
    )
    with pytest.raises(ehdg.InputError, match="member 2 has no unique steady solution"):
        ehdg.solve(problem)


def test_a_long_decay_reaches_zero():
    result = ehdg.solve(rod({"k": [1, 1.1]}, time={"end": 500, "steps": 5000}, diffusion="k"))
    assert (result.outputs["l2_norm"] < 1e-150).all()
