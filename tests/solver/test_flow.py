"""A solved flow, its sources, and dispersion: against closed forms and conservation."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import erfc

import ehdg_codegen as ehdg
from ehdg_codegen import EhdgWarning, InputError, Problem

CARRIED = {"velocity": "darcy", "diffusion": 0, "dispersivity": [1, 0.1]}
ALONG_X = {"xmin": {"value": 1}, "xmax": {"value": 0}, "default": {"flux": 0}}


def rough(mesh, **tables):
    usual = {
        "fields": {"g": {"covariance": "exponential", "length": 0.3, "std": 2}},
        "sampling": {"count": 5},
        "darcy": {"conductivity": "exp(g)", "boundary": ALONG_X},
        "equation": CARRIED | {"dispersivity": [0.05, 0.005], "initial": "where(x < 0.5, 1, 0)"},
        "boundary": {"xmax": {"flux": 0}, "default": {"total_flux": 0}},
        "time": {"end": 0.3, "steps": 6, "scheme": "bdf2"},
    }
    return Problem(mesh=mesh, **usual | tables)


@pytest.mark.filterwarnings("ignore:u of member")
@pytest.mark.parametrize(("dim", "degree"), [(1, 2), (2, 0), (2, 1), (2, 2), (3, 1)])
def test_no_mass_is_made_in_a_field_of_variance_4(dim, degree):
    mesh = {"box": [[0, 1]] * dim, "cells": [40, 12, 4][dim - 1]}
    result = ehdg.solve(rough(mesh, method={"degree": degree}), history=True)
    balance = result.balance
    assert_allclose([balance["divergence"], balance["imbalance"]], 0, atol=1e-11)
    assert_allclose(result.outputs["integral"] + balance["outflow.xmax"], 0.5, rtol=1e-10)
    assert_allclose(result.outputs["darcy.xmin"], -result.flows["darcy.xmax"], rtol=1e-10)


def test_a_member_depends_neither_on_its_batch_nor_on_the_numbering(unstructured):
    mesh, sides = unstructured(2, 6), {"xmin": {"where": "x < 1e-9"}, "xmax": {"where": "x > 1 - 1e-9"}}
    heads = {name: sides.get(name, {}) | condition for name, condition in ALONG_X.items()}
    tables = {
        "darcy": {
            "conductivity": "exp(g)",
            "boundary": heads,
            "point_sources": {"well": {"at": [0.3, 0.41], "rate": 1, "carries": 2}},
        },
        "boundary": {"default": {"value": 0}},
        "probes": {"p": [0.6, 0.47]},
    }
    order = np.random.default_rng(1).permutation(len(mesh["points"]))
    other = {"points": mesh["points"][order], "cells": np.argsort(order)[mesh["cells"]][::-1]}
    many, one = (
        ehdg.solve(rough(mesh, sampling={"count": 9}, **tables)),
        ehdg.solve(rough(other, sampling={"count": 1}, **tables)),
    )
    for name in ("p", "head.p", "darcy.xmax", "integral"):
        assert_allclose(one.outputs[name], many.outputs[name][0], rtol=2e-4)


def test_layers_in_series_and_ogata_and_banks():
    k, v = np.array([1, 4, 20]), 1 / (50 / 10 + 50 / np.array([1, 4, 20])) * 10 / 0.25
    problem = Problem(
        mesh={"box": [[0, 100]], "cells": 100},
        darcy={
            "conductivity": 10,
            "region": {"far": {"where": "x > 50", "conductivity": "k"}},
            "boundary": ALONG_X | {"xmin": {"value": 10}},
        },
        members={"k": k},
        equation=CARRIED | {"capacity": 0.25, "dispersivity": 2},
        boundary={"xmin": {"value": 1}, "xmax": {"flux": 0}},
        time={"end": 8, "steps": 40, "scheme": "sdirk4"},
        method={"degree": 2},
        probes={"p": [10.4]},
    )
    outputs, width = ehdg.solve(problem).outputs, np.sqrt(4 * 2 * v * 8)
    assert_allclose(outputs["darcy.xmax"], 0.25 * v, rtol=1e-10)
    assert_allclose(outputs["head.p"], 10 - 0.25 * v * 1.04, rtol=1e-10)
    assert_allclose(
        outputs["p"], (erfc((10.4 - 8 * v) / width) + np.exp(5.2) * erfc((10.4 + 8 * v) / width)) / 2, atol=1e-4
    )


@pytest.mark.parametrize("velocity", ["darcy", [0.6, 0.8], ["0.6 + 1e-30*y", 0.8]])
def test_a_plume_spreads_by_each_dispersivity_along_and_across_a_slanted_flow(velocity):
    darcy = {"conductivity": [[3, 0.8], [0.8, 1]], "boundary": {"default": {"value": "-(-0.04*x + 1.92*y)/2.36"}}}
    along, across = "(0.6*x + 0.8*y - 2)", "(0.8*x - 0.6*y)"
    problem = Problem(
        mesh={"box": [[-5, 7.5], [-5, 8.5]], "cells": 20},
        **{"darcy": darcy} if velocity == "darcy" else {},
        members={"aL": [0.2, 0.15, 0.1]},
        equation={
            "velocity": velocity,
            "diffusion": 0.01,
            "dispersivity": ["aL", 0.02],
            "initial": "exp(-x^2 - y^2)/pi",
        },
        boundary={"default": {"value": 0}},
        time={"end": 2, "steps": 10, "scheme": "sdirk4"},
        method={"degree": 2},
        quantities={"along": {"integral": f"{along}^2*u"}, "across": {"integral": f"{across}^2*u"}},
    )
    outputs = ehdg.solve(problem).outputs
    assert_allclose(outputs["along"], 0.5 + 4 * (np.array([0.2, 0.15, 0.1]) + 0.01), rtol=1e-3)
    assert_allclose(outputs["across"], 0.5 + 4 * 0.03, rtol=1e-3)


def square(darcy, **tables):
    usual = {
        "mesh": {"box": [[-5, 5], [-5, 5]], "cells": 10},
        "equation": CARRIED | {"capacity": 0.25},
        "boundary": {"default": {"flux": 0}},
        "time": {"end": 1, "steps": 10},
    }
    return Problem(darcy={"conductivity": 3, "boundary": {"default": {"value": 0}}} | darcy, **usual | tables)


def test_still_water_moves_nothing():
    problem = square({}, equation=CARRIED | {"initial": "x + 2*y", "source": 1}, probes={"p": [1.2, 0.3]})
    assert_allclose(ehdg.solve(problem).outputs["p"], 2.8, rtol=1e-9)


def test_wells_add_what_they_carry_and_take_what_is_there():
    wells = {
        "in": {"at": ["x0", 0], "rate": "Q", "carries": "where(t < 0.45, 2, 0)"},
        "out": {"at": [1.3, 0.4], "rate": "-Q/2"},
    }
    members = {"Q": [1, 2, 3, 4, -1], "x0": [0, -0.4, -1, 0.3, 0]}
    result = ehdg.solve(
        square({"point_sources": wells}, members=members, boundary={"default": {"total_flux": 0}}), history=True
    )
    balance, added = result.balance, 0.9 * np.array([1, 2, 3, 4, 0])
    assert_allclose(result.outputs["darcy.default"], np.array(members["Q"]) / 2, rtol=1e-10)
    assert_allclose([balance["reacted"], balance["divergence"], balance["imbalance"]], 0, atol=1e-11)
    assert (balance["source"][:4] < 0.99 * added[:4]).all()
    del wells["out"]
    alone = ehdg.solve(square({"point_sources": wells}, members=members), history=True)
    assert_allclose(alone.outputs["integral"] / 4 + alone.balance["outflow"], added, atol=1e-10)


def test_water_that_carries_the_u_of_its_place_changes_nothing():
    darcy = {
        "source": "0.1*x",
        "carries": 7,
        "region": {"pond": {"where": "y > 3", "source": 0.5}},
        "point_sources": {"in": {"at": [0.2, 0], "rate": 2, "carries": 7}, "out": {"at": [1, 1], "rate": -5}},
    }
    outputs = ehdg.solve(square(darcy, equation=CARRIED | {"initial": 7}, boundary={"default": {"value": 7}})).outputs
    assert_allclose([outputs["u_min"], outputs["u_max"]], 7, rtol=1e-10)


def test_recharge_carries_each_species_in_its_region():
    ponds = {"field": {"where": "x < 0", "carries": {"a": 3, "b": 1}}}
    problem = square(
        {"source": 0.2, "carries": {"b": 2}, "region": ponds}, species={"a": {}, "b": {}}, time={"steady": True}
    )
    flows = ehdg.solve(problem).flows
    assert_allclose([flows["darcy.default"], flows["a.default"], flows["b.default"]], [[20], [30], [30]], rtol=1e-9)


def test_an_unconfined_aquifer_follows_dupuit():
    problem = Problem(
        mesh={"box": [[0, 100]], "cells": 20},
        darcy={"conductivity": "K*head", "source": 0.01, "boundary": {"xmin": {"value": 10}, "xmax": {"value": 5}}},
        members={"K": [1, 2]},
        equation=CARRIED | {"capacity": "0.3*head", "source": "0.3*head"},
        boundary={"default": {"total_flux": 0}},
        time={"end": 1, "steps": 1},
        method={"degree": 2},
        probes={"p": [50]},
        quantities={"top": {"max": "head"}},
    )
    outputs = ehdg.solve(problem).outputs
    assert_allclose(outputs["head.p"], np.sqrt(62.5 + 25 / np.array([1, 2])), rtol=1e-5)
    assert_allclose(outputs["top"], [np.sqrt(100 + 0.25**2 / 0.04), 10], rtol=1e-3)


def test_radial_flow_from_a_screen():
    problem = Problem(
        mesh={"box": [[0, 10], [0, 2]], "cells": [20, 2], "axisymmetric": True},
        darcy={
            "conductivity": 2,
            "region": {"screen": {"where": "x < 1", "source": 1, "carries": 3}},
            "boundary": {"xmax": {"value": 0}, "default": {"flux": 0}},
        },
        equation=CARRIED | {"dispersivity": [0.1, 0.01]},
        boundary={"default": {"flux": 0}},
        time={"end": 4, "steps": 20},
        probes={"p": [5.2, 1]},
    )
    result = ehdg.solve(problem, history=True)
    assert_allclose(result.outputs["head.p"], np.log(10 / 5.2) / 4, rtol=1e-3)
    assert_allclose(result.outputs["integral"], 3 * 2 * np.pi * 4, rtol=1e-6)
    assert_allclose([result.balance["divergence"], result.balance["reacted"]], 0, atol=1e-10)


def test_a_periodic_mesh_is_so_for_the_flow_too():
    problem = square(
        {"boundary": {"ymin": {"flux": "-1 - sin(pi*x/5)"}, "ymax": {"value": 0}}},
        boundary={"xmin": {"periodic": "xmax"}, "ymin": {"total_flux": "-2*(1 + sin(pi*x/5))"}, "ymax": {"flux": 0}},
        time={"steady": True},
        probes={"left": [-4.99, -4], "right": [4.99, -4]},
    )
    outputs = ehdg.solve(problem).outputs
    assert_allclose(outputs["head.left"], outputs["head.right"], atol=0.01)
    assert_allclose(outputs["integral"], 200, rtol=1e-3)


def test_a_flow_that_all_members_have_lets_them_share_a_matrix(sharing):
    darcy = {"boundary": ALONG_X | {"xmin": {"value": "5 + y/5"}}}
    problem = square(
        darcy,
        members={"k": [0.1, 0.2, 0.3]},
        equation=CARRIED | {"reaction": "k"},
        boundary={"default": {"value": "x < -4.9"}},
    )
    shared, own = (ehdg.solve(problem.replace(coupling=coupling)) for coupling in ("converged", "separate"))
    assert not shared.group.any()
    assert_allclose(shared.outputs["integral"], own.outputs["integral"], rtol=1e-7)


def test_the_orders_hold_with_dispersion_and_in_a_solved_flow():
    mesh, exact = {"box": [[0, 1], [0, 1]], "cells": 2}, {"exact": "sin(x + 2*y)", "diffusion": 0.5}
    turning = exact | {"velocity": ["1 + y", "2 - x"], "dispersivity": [1, 0.2]}
    darcy = {"conductivity": "1 + x*y", "source": "x - y", "boundary": {"default": {"value": "x"}}}
    for tables in ({"equation": turning}, {"equation": exact | {"velocity": "darcy"}, "darcy": darcy}):
        assert ehdg.verify(Problem(mesh=mesh, time={"steady": True}, **tables)).passed


@pytest.mark.parametrize(
    ("darcy", "tables", "words"),
    [
        ({"conductivity": "x"}, {}, "darcy.conductivity is not positive for member 1"),
        ({"conductivity": "1 + u"}, {}, "darcy.conductivity: .*The solution cannot be used here"),
        ({"conductivity": "1 + a"}, {"species": {"a": {}}}, "cannot use 'a': the flow is solved first"),
        ({"source": "t"}, {}, "darcy.source cannot use 't': the flow is steady"),
        ({"diffusion": 1}, {}, "darcy.diffusion: unknown key"),
        ({"boundary": {"xmin": {"value": 0}}}, {}, r"darcy.boundary: 30 facets have no condition"),
        ({"boundary": {"default": {"flux": 0}}}, {}, "darcy: member 1 has no unique steady solution.* level of head"),
        ({"carries": {"b": 1}}, {"species": {"a": {}}}, "darcy.carries: there is no species 'b'"),
        ({}, {"equation": CARRIED | {"dispersivity": [1, -1]}}, "equation.dispersivity is negative"),
        ({}, {"equation": CARRIED | {"dispersivity": [1]}}, "must be a list of 2 lengths"),
        ({}, {"equation": CARRIED | {"diffusion": -1e-9}}, "equation.diffusion is negative"),
        ({}, {"equation": {"velocity": "darcy", "diffusion": 0}}, "must be positive, not 0"),
        ({}, {"equation": CARRIED | {"exact": "x"}}, "depends on the flow of .darcy., which has no derivative"),
        (
            {},
            {"equation": CARRIED | {"source": 1}, "time": {"steady": True}, "boundary": {"default": {"value": 0}}},
            "stands still",
        ),
    ],
)
def test_refusals(darcy, tables, words):
    with pytest.raises(ehdg.EhdgError, match=words):
        ehdg.solve(square(darcy, **tables))


def test_a_flow_and_its_use_need_each_other():
    with pytest.warns(EhdgWarning, match="carries nothing"):
        square({}, equation={"diffusion": 1})
    with pytest.raises(InputError, match=r"there is no \[darcy\] table"):
        Problem(mesh={"box": [[0, 1]], "cells": 2}, equation=CARRIED, time={"steady": True})
