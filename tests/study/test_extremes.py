"""Extremes in space, and the times of extremes, against closed forms."""

import numpy as np
import pytest

import ehdg_codegen as ehdg

TOPS = np.random.default_rng(0).uniform(0.05, 0.95, (3, 11))


def dome(dim, quantities, tops=TOPS, cells=2):
    """u = 1 - |x - top|² - (x - a)(y - b), which degree 2 holds exactly."""
    u = "1" + "".join(f" - ({axis} - {top})^2" for axis, top in zip("xyz"[:dim], "abc", strict=False))
    u += " - (x - a)*(y - b)" * (dim > 1)
    return ehdg.Problem(
        mesh={"box": [[0, 1]] * dim, "cells": cells},
        equation={"diffusion": 1, "source": 2 * dim},
        boundary={"default": {"value": u}},
        members=dict(zip("abc"[:dim], tops, strict=False)),
        time={"steady": True},
        method={"degree": 2},
        quantities=quantities,
    )


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_an_extreme_is_found_between_any_points(dim):
    a, b = TOPS[:2]
    quantities = {
        "top": {"max": "u"},
        "tilted": {"min": "-exp(u + 0.05*x)"},
        "kink": {"max": "-abs(exp(x) - 1 - a)"},
        "side": {"max": "u", "boundary": "xmin"},
    }
    found = ehdg.solve(dome(dim, quantities)).outputs
    np.testing.assert_allclose(found["top"], 1, 1e-9)
    np.testing.assert_allclose(found["tilted"], -np.exp(1 + 0.05 * a + 0.05**2 / (3 if dim > 1 else 4)), 1e-9)
    np.testing.assert_allclose(found["kink"], 0, atol=1e-6)
    y = np.clip(a / 2, -b, 1 - b) * (dim > 1)  # from b
    np.testing.assert_allclose(found["side"], 1 - a**2 - y**2 + a * y, 1e-9)


def test_a_formula_of_a_linear_u_peaks_inside_a_cell():
    made = dome(1, {"top": {"max": "u*(1 - u)"}}, cells=1)
    made = made.replace(equation={"diffusion": "a"}, boundary={"default": {"value": "x + a*x"}}, degree=1)
    np.testing.assert_allclose(ehdg.solve(made).outputs["top"], 0.25, 1e-9)


def test_an_extreme_does_not_depend_on_the_other_members_or_on_threads():
    quantities = {"top": {"max": "u*cos(9*x)*sin(7*y)"}}
    together = ehdg.solve(dome(2, quantities, cells=12), threads=2).outputs["top"]
    for member in (0, 9):
        alone = ehdg.solve(dome(2, quantities, TOPS[:, [member]], 12), threads=1).outputs["top"]
        assert alone[0] == pytest.approx(together[member], rel=1e-11)


def tank(source, scheme="sdirk4", steps=150, **tables):
    return ehdg.Problem(
        mesh={"box": [[0, 1]], "cells": 2},
        equation={"diffusion": "a", "source": source, "initial": 293},
        boundary={"default": {"flux": 0}},
        probes={"p": [0.4]},
        time={"end": 6, "steps": steps, "scheme": scheme},
        quantities={"high": {"of": "p", "over_time": "time_of_max"}, "low": {"of": "p", "over_time": "time_of_min"}},
        **{"members": {"a": A}} | tables,
    )


A = np.linspace(0.8, 1.2, 41)


@pytest.mark.parametrize(
    ("source", "high", "low"),
    [
        ("a*cos(a*t)", np.pi / 2 / A, 1.5 * np.pi / A),
        ("a", 6, 0),
        ("-a", 0, 6),
        (0, 0, 0),
        ("where(t < 2.4, a, -0.1)", 2.4, 0),
        ("a*(t < 2.4)", 2.4, 0),  # a plateau counts from its start
    ],
)
def test_the_time_of_an_extreme(source, high, low):
    result = ehdg.solve(tank(source))
    np.testing.assert_allclose(result.outputs["high"], high, atol=1e-3)
    np.testing.assert_allclose(result.outputs["low"], low, atol=1e-3)
    assert result.statistics["high"]["mean"] == pytest.approx(np.mean(high), abs=1e-3)


def test_under_euler_the_time_of_a_peak_moves_smoothly():
    found = ehdg.solve(tank("a*cos(a*t)", "euler", 30)).outputs["high"]
    np.testing.assert_allclose(found, np.pi / 2 / A - 0.1, atol=5e-3)  # Euler is half a step early


def test_the_time_of_a_peak_in_studies():
    made = tank("a*cos(a*t)", members={"a": {"uniform": [0.8, 1.2]}}, sampling={"count": 64})
    np.testing.assert_allclose(ehdg.Model(made, "high")(A[:3, None])[:, 0], np.pi / 2 / A[:3], atol=1e-3)
    assert ehdg.sensitivity(made).as_dict()["total_order"]["high"]["a"] == pytest.approx(1, abs=0.15)


def test_the_time_of_a_peak_survives_a_checkpoint(tmp_path, interrupt, no_pictures):
    made = tank("a*cos(a*t)")
    interrupt(lambda: ehdg.solve(made, out=tmp_path), lambda done, step: step == 100)
    resumed = ehdg.solve(made, out=tmp_path, resume=True)
    np.testing.assert_allclose(resumed.outputs["high"], np.pi / 2 / A, atol=1e-3)
