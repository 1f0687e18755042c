"""Data that depend on u, against closed forms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq
from scipy.special import erf

import ehdg_codegen as ehdg
from ehdg_codegen import EhdgWarning, InputError, Problem, SolveError

STEADY, CLOSED = {"steady": True}, {"default": {"flux": 0}}


def rod(cells=10, length=1, **tables):
    return Problem(**{"mesh": {"box": [[0, length]], "cells": cells}, "method": {"degree": 2}} | tables)


def closes(balance, share=1e-10):
    terms = np.abs([values for name, values in balance.items() if name != "imbalance"]).max(axis=0)
    return (np.abs(balance["imbalance"]) <= share * terms).all()


@pytest.mark.parametrize("coupling", ["auto", "converged", "separate"])
def test_kirchhoff_for_a_conductivity_that_spans_decades(coupling):
    a = np.array([0.1, 1, 3, 5, -5])
    problem = rod(
        200,
        equation={"diffusion": "exp(a*u)"},
        members={"a": a},
        boundary={"xmin": {"value": 0}, "xmax": {"value": 1}},
        time=STEADY,
        probes={"middle": [0.5]},
    )
    result = ehdg.solve(problem.replace(coupling=coupling))
    assert_allclose(result.outputs["middle"], np.log(1 + np.expm1(a) / 2) / a, atol=2e-4)
    assert_allclose(result.flows["xmin"], np.expm1(a) / a, rtol=1e-3)


def test_radiation_alone_fixes_the_level_from_no_guess():
    problem = rod(
        equation={"diffusion": 50},
        boundary={"xmin": {"flux": "-load"}, "xmax": {"flux": "5.67e-8*(u^4 - 300^4)"}},
        members={"load": [10, 1e3, 1e6]},
        time=STEADY,
        probes={"end": [1]},
    )
    result = ehdg.solve(problem, history=True)
    assert_allclose(result.outputs["end"], (np.array([10, 1e3, 1e6]) / 5.67e-8 + 300**4) ** 0.25, rtol=1e-9)
    assert closes(result.balance, 1e-9)


def test_natural_convection_starts_where_its_derivative_is_undefined():
    problem = rod(
        equation={"diffusion": 1, "initial": 20},
        boundary={"xmin": {"flux": -64}, "xmax": {"transfer": "2*abs(u - 20)^0.25", "ambient": 20}},
        time={"end": 100, "steps": 50},
        probes={"end": [1]},
    )
    assert_allclose(ehdg.solve(problem).outputs["end"], 36, rtol=1e-9)


def test_a_point_source_reads_u_at_each_members_place():
    at = np.array([0.2, 0.33, 0.5, 0.81, 0.9])
    problem = rod(
        equation={"diffusion": 1},
        point_sources={"drain": {"at": "x0", "rate": "1 - 3*u^2"}},
        members={"x0": at},
        boundary={"default": {"value": 0}},
        time=STEADY,
        mesh={"box": [[0, 1]], "cells": 100},
    )
    green, result = at * (1 - at), ehdg.solve(problem, history=True)
    peak = (np.sqrt(1 + 12 * green**2) - 1) / (6 * green)
    assert_allclose(result.outputs["integral"], peak / 2, rtol=2e-3)
    assert closes(result.balance)


def bratu(**equation):
    return rod(
        20,
        equation={"diffusion": 1, "source": "a*exp(u)"} | equation,
        members={"a": [1, 3.5]},
        boundary={"default": {"value": 0}},
        time=STEADY,
        probes={"middle": [0.5]},
    )


def bratu_peaks(low, high):
    roots = [brentq(lambda s, a=a: s - np.sqrt(2 * a) * np.cosh(s / 4), low, high) for a in (1, 3.5)]
    return 2 * np.log(np.cosh(np.array(roots) / 4))


def test_the_first_guess_picks_the_branch():
    assert_allclose(ehdg.solve(bratu()).outputs["middle"], bratu_peaks(0, 4.8), rtol=1e-3)
    with pytest.warns(EhdgWarning, match="member 1 .* unstable"):
        upper = ehdg.solve(bratu(initial="(4 - 2.6*(a > 2))*sin(pi*x)"))
    assert_allclose(upper.outputs["middle"], bratu_peaks(4.8, 20), rtol=1e-3)


def test_a_runaway_stops_with_its_member_its_time_and_a_cure():
    with pytest.raises(SolveError, match=r"member 2 in the steady state.*first guess"):
        ehdg.solve(bratu().replace(members={"a": [3.5, 3.52]}))
    explosion = rod(
        equation={"diffusion": 1, "source": "a*u^2", "initial": 1},
        members={"a": [0.1, 0.2, 2]},
        boundary=CLOSED,
        time={"end": 1, "steps": 100},
    )
    with pytest.raises(SolveError, match=r"member 3 at step 4\d of 100, t = 0\.4.*more steps"):
        ehdg.solve(explosion)


def test_a_long_step_takes_the_root_that_short_ones_lead_to():
    logistic = {"diffusion": 1, "source": "u*(1 - u)", "initial": 0.01}
    result = ehdg.solve(rod(equation=logistic, boundary=CLOSED, time={"end": 5, "steps": 1}))
    assert_allclose(result.outputs["integral"], (4 + np.sqrt(16.2)) / 10, rtol=1e-8)


@pytest.mark.parametrize(
    ("capacity", "amount"),
    [
        ("1 + 50*exp(-((u - 1)/0.001)^2)/0.001/sqrt(pi)", lambda u: u + 25 * (1 + erf((u - 1) / 0.001))),
        ("where(abs(u - 1) < 0.001, 25001, 1)", lambda u: u + 25000 * np.clip(u - 0.999, 0, 0.002)),
        ("1 + 30*0.5*max(u, 1e-12)^(0.5 - 1)", lambda u: u + 30 * np.sqrt(u) - 15e-6),
        ("6 + sin(u/4)", lambda u: 6 * u + 4 - 4 * np.cos(u / 4)),
        (
            "1 + 50/0.01/pi/cosh((u - 1)/0.01)",
            lambda u: u + 100 / np.pi * np.arctan(np.exp(np.minimum(u - 1, 1) / 0.01)),
        ),
    ],
)
@pytest.mark.parametrize("scheme", ["euler", "bdf2", "sdirk4"])
def test_the_stored_amount_is_the_integral_of_the_capacity(capacity, amount, scheme):
    heated = {"diffusion": 1, "capacity": capacity, "source": 60}
    result = ehdg.solve(
        rod(2, equation=heated, boundary=CLOSED, time={"end": 1, "steps": 7, "scheme": scheme}), history=True
    )
    assert_allclose(amount(result.outputs["integral"]), 60, rtol=1e-8)
    assert_allclose(result.balance["stored"], 60, rtol=1e-8)


def test_a_capacity_that_is_too_rough_for_the_quadrature_has_a_warning():
    heated = {"diffusion": 1, "capacity": "1 + 1e3*(mod(u, 1e-3) < 1e-12)", "source": 10}
    with pytest.warns(EhdgWarning, match="stored amount of member 1 is in doubt"):
        ehdg.solve(rod(2, equation=heated, boundary=CLOSED, time={"end": 1, "steps": 3}))


def test_neumanns_melting_front():
    stefan = brentq(lambda s: s * np.exp(s**2) * erf(s) - 0.5 / np.sqrt(np.pi), 0.01, 2)
    problem = rod(
        60,
        1.5,
        equation={"diffusion": 1, "capacity": "1 + where(abs(u + 0.005) < 0.005, 2/0.01, 0)", "initial": -0.01},
        boundary={"xmin": {"value": 1}, "xmax": {"flux": 0}},
        time={"end": 1, "steps": 200, "scheme": "bdf2"},
        probes={"melt": [0.4]},
    )
    result = ehdg.solve(problem, history=True)
    assert_allclose(result.outputs["melt"], 1 - erf(0.2) / erf(stefan), atol=5e-3)
    assert closes(result.balance, 1e-9)


def test_a_front_enters_cells_that_hardly_conduct():
    problem = rod(
        50,
        equation={"diffusion": "1e-8 + max(u, 0)"},
        boundary={"xmin": {"value": "t"}, "xmax": {"flux": 0}},
        time={"end": 0.8, "steps": 80, "scheme": "bdf2"},
        probes={"behind": [0.5]},
    )
    outputs = ehdg.solve(problem).outputs  # u = max(t - x, 0)
    assert_allclose([outputs["behind"], outputs["integral"]], [[0.3], [0.32]], atol=2e-3)


def test_a_conductivity_that_jumps_with_u():
    layered = {"diffusion": "where(u < 0.5, a, 1)"}
    ends = {"xmin": {"value": 0}, "xmax": {"value": 1}}
    problem = rod(100, equation=layered, members={"a": [2, 3, 0.3]}, boundary=ends, time=STEADY)
    for time in (STEADY, {"end": 20, "steps": 10, "growth": 2}):
        assert_allclose(ehdg.solve(problem.replace(time=time)).flows["xmin"], [1.5, 2, 0.65], rtol=0.01)


@pytest.mark.parametrize("cells", [5, 8, 20])
@pytest.mark.parametrize("level", [1.003, 1])  # steps end on the second to rounding
def test_a_thermostat_holds_its_level_and_the_balance(cells, level):
    heated = {"diffusion": 1, "source": f"where(u < {level}, 5, 0) - 1"}
    result = ehdg.solve(rod(cells, equation=heated, boundary=CLOSED, time={"end": 1, "steps": 100}), history=True)
    assert_allclose(result.history.outputs["integral"][30:], 1, atol=0.05)
    assert closes(result.balance)


def test_a_conductivity_may_vanish_on_the_boundary():
    ends = {"xmin": {"value": 0}, "xmax": {"value": 1}}
    result = ehdg.solve(rod(50, equation={"diffusion": "u"}, boundary=ends, time=STEADY, probes={"p": [0.49]}))
    assert_allclose([result.outputs["p"], result.flows["xmin"]], [[0.7], [0.5]], rtol=2e-3)


def test_a_dead_core_ends_where_the_rate_has_no_derivative():
    ends = {"xmin": {"value": 1}, "xmax": {"flux": 0}}
    problem = rod(50, equation={"diffusion": 1, "source": "-20*sqrt(max(u, 0))"}, boundary=ends, time=STEADY)
    assert_allclose(ehdg.solve(problem, history=True).outputs["integral"], np.sqrt(0.6) / 5, rtol=1e-5)


def test_stages_keep_the_order_that_theory_promises():
    equation = {"diffusion": 1, "capacity": "1 + u^2", "exact": "sin(x + 1)*cos(2*t)"}
    problem = rod(
        16, equation=equation, boundary={"default": {"flux": "exact"}}, time={"end": 1, "steps": 4, "scheme": "sdirk4"}
    )
    verification = ehdg.verify(problem, study="time", levels=2)
    assert verification.passed
    assert verification.rates["u"] > 2.4


def test_a_steady_start_is_nonlinear_too():
    problem = rod(
        equation={"diffusion": "1 + u", "initial": "steady"},
        boundary={"xmin": {"value": 0}, "xmax": {"value": 2}},
        time={"end": 0.01, "steps": 2},
        probes={"middle": [0.5]},
    )
    assert_allclose(ehdg.solve(problem).outputs["middle"], np.sqrt(5) - 1, atol=1e-4)


@pytest.mark.parametrize("length", [1e-6, 1e5])
def test_units_change_nothing(length):
    def middle(length, size):
        problem = rod(
            length=length,
            constants={"L": length, "U": size},
            equation={"diffusion": "L^2*(1 + (u/U)^2)", "reaction": "u/U", "capacity": "1 + u/U"},
            boundary={"xmin": {"value": "U"}, "xmax": {"flux": "L*u^2/U"}},
            time={"end": 0.3, "steps": 10},
            probes={"middle": [length / 2]},
        )
        return ehdg.solve(problem).outputs["middle"] / size

    assert_allclose(middle(length, 1 / length**2), middle(1, 1), rtol=1e-8)


ALL_KINDS = {
    "equation": {
        "diffusion": "1 + m*u^2",
        "velocity": [1, "x"],
        "capacity": "1 + u^2",
        "reaction": "u^2",
        "source": "sin(u)",
        "exact": "sin(x + m*y)*cos(2*t)",
    },
    "boundary": {"xmax": {"flux": "u^3"}, "ymax": {"transfer": "1 + u^2"}},
    "members": {"m": [1, 1.3]},
}


@pytest.mark.parametrize(("study", "scheme"), [("space", "bdf2"), ("time", "euler"), ("time", "bdf2")])
def test_the_orders_hold_with_every_kind_at_once(study, scheme):
    problem = Problem(mesh={"box": [[0, 1], [0, 1]], "cells": 2}, time={"end": 1, "steps": 4}, **ALL_KINDS)
    assert ehdg.verify(problem.replace(scheme=scheme), study=study).passed


@pytest.mark.parametrize(
    ("tables", "words"),
    [
        ({"equation": {"diffusion": 1, "velocity": "u"}}, "equation.velocity cannot use 'u'"),
        ({"equation": {"diffusion": 1, "initial": "u"}}, "equation.initial cannot use 'u'"),
        ({"boundary": {"default": {"value": "u"}}}, "default.value cannot use 'u'"),
        ({"equation": {"diffusion": "u"}}, "diffusion is not positive at the first u"),
        ({"equation": {"diffusion": 1, "capacity": "u - 1"}}, "capacity is not positive at the first u"),
        ({"equation": {"diffusion": 1, "initial": 1}, "time": STEADY}, "first guess"),
    ],
)
def test_refusals(tables, words):
    usual = {"equation": {"diffusion": 1}, "boundary": {"default": {"value": 0}}, "time": {"end": 1, "steps": 1}}
    with pytest.raises(InputError, match=words):
        ehdg.solve(rod(**usual | tables))


def test_lagging_is_refused_by_name():
    with pytest.warns(EhdgWarning, match='"lagged" cannot be used with .* data that depend on u'):
        result = ehdg.solve(bratu().replace(coupling="lagged"))
    assert_allclose(result.outputs["middle"], bratu_peaks(0, 4.8), rtol=1e-3)


def test_a_feature_thinner_than_a_cell_has_a_warning_in_a_term_with_u():
    spot = {"diffusion": 1, "source": "exp(-((x - 0.337)/0.001)^2)*(1 + u)"}
    with pytest.warns(EhdgWarning, match="equation.source has features thinner than a cell"):
        ehdg.solve(rod(equation=spot, boundary={"default": {"value": 0}}, time=STEADY))
