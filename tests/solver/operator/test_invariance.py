"""Results do not depend on numbering, threads, batches or units."""

import numpy as np
import pytest

import ehdg_codegen as ehdg

pytestmark = pytest.mark.filterwarnings("ignore:lagging may have moved", "ignore:.*enters through")

MEMBERS = {"kappa": [0.05, 0.06, 0.045], "wind": [1, 1.1, 0.8]}


def transport(mesh, dim=2, degree=1, members=MEMBERS, **method):
    """Its data is polynomial, so that quadrature, which does depend on the order of vertices, is exact."""
    return ehdg.Problem(
        mesh=mesh,
        equation={
            "c": "(1 + x)/kappa",
            "velocity": ["wind*(1 + y)" if dim > 1 else "wind", "x", 0.3][:dim],
            "reaction": "wind*x",
            "source": "j*x^2*(1 + t)",
            "initial": "x*(1 - x)",
        },
        boundary={"in": {"where": "x < 1e-9", "value": "t"}, "default": {"transfer": 2, "ambient": "x"}},
        members=members,
        time={"end": 0.2, "steps": 5},
        method={"degree": degree, "coupling": "lagged"} | method,
        probes={"p": [0.43, 0.57, 0.51][:dim]},
    )


def assert_same(result, other, rtol=1e-11, names=("integral", "l2_norm", "p")):
    for name in names:
        np.testing.assert_allclose(result.outputs[name], other.outputs[name], rtol, err_msg=name)


@pytest.mark.parametrize(("dim", "degree"), [(1, 2), (2, 0), (2, 1), (2, 2), (3, 1)])
def test_order_of_points_cells_and_vertices(dim, degree, unstructured):
    mesh, random = unstructured(dim, 3), np.random.default_rng(1)
    order = random.permutation(len(mesh["points"]))
    cells = random.permuted(random.permutation(np.argsort(order)[mesh["cells"]]), axis=1)
    renumbered = {"points": mesh["points"][order], "cells": cells}
    assert_same(ehdg.solve(transport(mesh, dim, degree)), ehdg.solve(transport(renumbered, dim, degree)))


@pytest.mark.parametrize("coupling", ["lagged", "auto", "converged", "separate"])
def test_number_of_threads(coupling, unstructured):
    problem = transport(unstructured(2, 48), coupling=coupling)
    alone = ehdg.solve(problem, threads=1)
    for threads in (2, 5):
        assert_same(ehdg.solve(problem, threads=threads), alone, 1e-12)


@pytest.mark.parametrize("count", [1, 2, 7, 9, 17, 67])
def test_any_number_of_members(count, unstructured):
    """Equal coefficients leave nothing to lag, and the data is linear in the member's number."""
    members = {"kappa": [0.05] * count, "wind": [1] * count}
    integrals = ehdg.solve(transport(unstructured(2, 18), members=members)).outputs["integral"]
    pair = {"kappa": [0.05] * 2, "wind": [1] * 2}
    first, second = ehdg.solve(transport(unstructured(2, 18), members=pair, coupling="separate")).outputs["integral"]
    np.testing.assert_allclose(integrals, first + np.arange(count) * (second - first), 1e-10)


def in_units(metre, second, degree, coupling):
    return ehdg.Problem(
        mesh={"box": [[0, 2 * metre], [0, metre]], "cells": [8, 4]},
        equation={
            "diffusion": "kappa*m^2/s",
            "velocity": ["wind*m/s", "0.2*x/s"],
            "reaction": "0.3*wind/s",
            "source": "exp(-(x/m - 0.5)^2/0.1)/s",
        },
        boundary={"xmin": {"value": "t/s"}, "default": {"transfer": "kappa*m/s", "ambient": 0}},
        constants={"m": metre, "s": second},
        members={"kappa": [0.01, 0.012, 0.2, 0.011], "wind": [1, 1.1, 0.5, 0.4]},
        time={"end": second, "steps": 20},
        method={"degree": degree, "coupling": coupling},
        probes={"p": [0.9 * metre, 0.55 * metre]},
    )


@pytest.mark.parametrize("coupling", ["auto", "converged", "separate"])
@pytest.mark.parametrize("degree", [0, 1])
@pytest.mark.parametrize(("metre", "second"), [(1e3, 3.15e7), (1e-6, 1e-3), (1e5, 1e-4)])
def test_units_of_length_and_time(metre, second, degree, coupling):
    plain, scaled = (ehdg.solve(in_units(*units, degree, coupling)) for units in ((1, 1), (metre, second)))
    assert_same(scaled, plain, 1e-10, ["p"])
    np.testing.assert_allclose(scaled.outputs["integral"] / metre**2, plain.outputs["integral"], 1e-10)
    assert list(scaled.group) == list(plain.group)


def test_coordinates_in_the_millions(unstructured):
    mesh = unstructured(2, 6)

    def solved(east, north):
        problem = ehdg.Problem(
            mesh=mesh | {"points": 100 * mesh["points"] + [east, north]},
            equation={"diffusion": 30, "velocity": [1, 2], "source": "(x - east)*(y - north)"},
            boundary={"default": {"value": 0}},
            constants={"east": east, "north": north},
            time={"steady": True},
            probes={"p": [east + 43, north + 57]},
        )
        return ehdg.solve(problem)

    assert_same(solved(4.5e6, 5.6e6), solved(0, 0), 1e-8)


@pytest.mark.parametrize("scheme", ["euler", "bdf2"])
def test_coefficients_that_do_not_split_give_each_members_own_solution(scheme):
    """In one zone only, so that shared shapes and members' own stand side by side."""
    problem = ehdg.Problem(
        mesh={"box": [[0, 1], [0, 1]], "cells": 4},
        equation={"diffusion": "a*(1 + x)", "velocity": ["a + sin(a*y)", "cos(a*x)"], "source": 1},
        region={"top": {"where": "y > 0.5", "diffusion": "exp(a*x*y)"}},
        boundary={"xmax": {"transfer": "2 + sin(a*y)", "ambient": 0}, "default": {"value": 0}},
        members={"a": [1, 1.1, 1.25, 1.3, 1.4]},
        time={"end": 0.2, "steps": 4, "scheme": scheme},
    )
    shared, alone = (ehdg.solve(problem.replace(coupling=c), history=True) for c in ("converged", "separate"))
    assert not shared.group.any()
    np.testing.assert_allclose(shared.history.flows["xmax"], alone.history.flows["xmax"], rtol=1e-9)
    points = [[0.3, 0.2], [0.8, 0.7]]
    np.testing.assert_allclose(shared.evaluate(points, 4).u_star, alone.evaluate(points, 4).u_star, rtol=1e-9)
