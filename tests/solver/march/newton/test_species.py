"""Several unknowns, against the solutions of their rate equations and closed forms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import ehdg_codegen as ehdg
from ehdg_codegen import InputError, Problem, SolveError


def vessel(species, steps=40, scheme="sdirk4", end=1, **tables):
    """Closed and well mixed, so each integral follows the rate equations."""
    usual = {
        "mesh": {"box": [[0, 1]], "cells": 2},
        "method": {"degree": 2},
        "equation": {"diffusion": 1},
        "boundary": {"default": {"flux": 0}},
        "time": {"end": end, "steps": steps, "scheme": scheme},
    }
    return Problem(species=species, **usual | tables)


def amounts(result, names):
    return np.array([result.outputs[f"{name}.integral"] for name in names])


def test_a_long_chain_in_any_order_follows_bateman():
    rates = [3, 0.5, 1e6, 2, 1]
    species = {f"s{n}": {"reaction": k, "source": f"{rates[n - 1]}*s{n - 1}"} for n, k in enumerate(rates)}
    species["s0"] = {"reaction": rates[0], "initial": 1}
    result = ehdg.solve(vessel(dict(reversed(species.items()))), history=True)
    assert_allclose(amounts(result, species)[:, 0], expm(np.diag(rates[:-1], -1) - np.diag(rates))[:, 0], rtol=1e-5)
    for parent, daughter in zip(species, list(species)[1:], strict=False):
        assert_allclose(result.balance[f"{daughter}.source"], result.balance[f"{parent}.reacted"], rtol=1e-10)


def test_a_stiff_exchange_moves_as_one_retarded_solute():
    k = np.array([1e5, 1e8, 1e11])
    shared = {"mesh": {"box": [[0, 1]], "cells": 20}, "members": {"k": k}, "probes": {"p": [0.3]}}
    shared |= {"boundary": {"xmin": {"value": 1}, "xmax": {"flux": 0}}, "method": {"degree": 2}}
    shared |= {"time": {"end": 0.5, "steps": 30, "scheme": "bdf2"}}
    species = {
        "free": {"source": "k*(bound - 2*free)"},
        "bound": {"source": "k*(2*free - bound)", "diffusion": 0, "velocity": 0},
    }
    both = ehdg.solve(Problem(equation={"diffusion": 0.1, "velocity": 1}, species=species, **shared))
    one = ehdg.solve(Problem(equation={"diffusion": 0.1, "velocity": 1, "capacity": "3 + 1e-30*k"}, **shared))
    assert_allclose(both.outputs["free.p"], one.outputs["p"], atol=3e-5)
    assert_allclose(both.outputs["bound.p"], 2 * one.outputs["p"], atol=1e-4)


def test_robertsons_reactions():
    species = {
        "a": {"initial": 1, "source": "-0.04*a + 1e4*b*c"},
        "b": {"source": "0.04*a - 1e4*b*c - 3e7*b^2"},
        "c": {"source": "3e7*b^2"},
    }
    time = {"end": 40, "steps": 40, "growth": 1.3, "scheme": "sdirk4"}
    found = amounts(ehdg.solve(vessel(species, time=time)), species)[:, 0]
    assert_allclose(found, [0.7158270687, 9.185534765e-6, 0.2841637457], rtol=1e-5)  # Hairer and Wanner's problem
    assert_allclose(found.sum(), 1, rtol=1e-9)


def test_predators_and_prey_in_units_far_apart():
    species = {
        "prey": {"initial": 2e12, "source": "prey*(a - 1e9*foes)"},
        "foes": {"initial": 1e-9, "source": "u*(prey/1e12 - 1)"},
    }
    found = amounts(ehdg.solve(vessel(species, end=3, members={"a": [0.5, 1, 2]})), species) * [[1e-12], [1e9]]
    for a, own in zip([0.5, 1, 2], found.T, strict=True):
        rates = solve_ivp(
            lambda _, y, a=a: [y[0] * (a - y[1]), y[1] * (y[0] - 1)], (0, 3), [2, 1], rtol=1e-10, atol=1e-12
        )
        assert_allclose(own, rates.y[:, -1], rtol=1e-5)


def test_a_wall_turns_one_species_into_another():
    species = {
        "a": {"boundary": {"xmin": {"value": 1}, "xmax": {"flux": "2*a^2"}}},
        "b": {"boundary": {"xmax": {"flux": "-2*a^2"}}},
    }
    problem = vessel(species, time={"steady": True}, boundary={"xmin": {"value": 0}}, probes={"wall": [1]})
    result = ehdg.solve(problem)
    assert_allclose([result.outputs["a.wall"], result.outputs["b.wall"]], 0.5, rtol=1e-9)
    assert_allclose([result.flows["a.xmin"], result.flows["b.xmin"]], [[-0.5], [0.5]], rtol=1e-9)
    assert_allclose(result.evaluate([0.5], species="b").u, 0.25, rtol=1e-9)
    with pytest.raises(InputError, match=r"species must be given.*a, b"):
        result.evaluate([0.5])


def test_a_species_overrides_single_keys():
    problem = vessel(
        {
            "a": {},
            "b": {"capacity": 2, "point_sources": {"leak": {"rate": 6}}, "region": {"left": {"source": 10}}},
            "c": {"boundary": {"xmin": {"flux": -5}}, "c": 3},
        },
        region={"left": {"where": "x < 0.5", "source": 2}},
        point_sources={"leak": {"at": 0.2, "rate": 1}},
        steps=2,
    )
    assert_allclose(amounts(ehdg.solve(problem), "abc")[:, 0], [2, 5.5, 7], rtol=1e-9)


def test_a_quantity_in_u_is_of_each_species_and_one_in_their_names_stands_once():
    quantities = {
        "twice": {"integral": "2*u"},
        "total": {"integral": "a + b"},
        "top": {"of": "integral", "over_time": "max"},
        "half": {"of": "b.integral", "reaches": 0.5},
    }
    species = {"a": {"initial": 1, "reaction": 1}, "b": {"source": "a"}}
    outputs = ehdg.solve(vessel(species, quantities=quantities)).outputs
    expected = {"a.twice": 2 / np.e, "b.twice": 2 - 2 / np.e, "total": 1, "a.top": 1, "b.top": 1 - 1 / np.e}
    for name, value in (expected | {"half": np.log(2)}).items():
        assert_allclose(outputs[name], value, rtol=1e-5)


def test_the_orders_hold_when_every_term_couples():
    species = {
        "a": {
            "exact": "sin(x + y)*cos(t)",
            "diffusion": "1 + b^2",
            "source": "a*b",
            "boundary": {"xmax": {"flux": "a*b"}},
        },
        "b": {"exact": "cos(2*x - y + t)", "diffusion": 1, "capacity": "1 + a^2 + b^2", "reaction": "a^2"},
    }
    problem = Problem(
        mesh={"box": [[0, 1], [0, 1]], "cells": 2}, species=species, time={"end": 1, "steps": 4, "scheme": "bdf2"}
    )
    assert all(ehdg.verify(problem, study=study).passed for study in ("space", "time"))


def test_a_closed_exchange_has_no_unique_steady_state():
    with pytest.raises(SolveError, match="a and b of member 1 have no unique solution"):
        ehdg.solve(vessel({"a": {"source": "b - a"}, "b": {"source": "a - b"}}, time={"steady": True}))


@pytest.mark.parametrize(
    ("species", "tables", "words"),
    [
        ({"a": {"sorce": 1}}, {}, "species.a.sorce: unknown key. Did you mean 'source'"),
        ({"a": {"velocity": "b"}, "b": {}}, {}, "species.a.velocity cannot use 'b'"),
        ({"k": {}}, {"constants": {"k": 1}}, "species.k: 'k' is already declared"),
        ({"a": {"exact": "x"}, "b": {}}, {}, "must both have `exact`"),
        ({"a": {"initial": "steady", "reaction": 1}, "b": {}}, {}, 'must both have initial = "steady"'),
        ({"a": {"boundary": {"xmin": {"periodic": "xmax"}}}}, {}, "joined for all unknowns alike"),
        ({"a": {}}, {"boundary": {}}, "species.a.boundary: 2 facets have no condition"),
    ],
)
def test_refusals(species, tables, words):
    with pytest.raises(InputError, match=words):
        vessel(species, **tables)


def test_a_growth_that_outruns_the_step_has_a_warning():
    with pytest.warns(ehdg.EhdgWarning, match="a of member 1 grows faster than a step"):
        ehdg.solve(vessel({"a": {"initial": 1, "source": "3*a"}, "b": {}}, steps=2, scheme="euler"))
