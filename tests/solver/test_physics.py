"""Each term and condition against a closed form, under every coupling."""

import numpy as np
import pytest
from scipy.special import erfc

import ehdg_codegen as ehdg

COUPLINGS = ["auto", "converged", "separate"]
SQUARE = {"box": [[0, 1], [0, 1]], "cells": 4}
STEADY = {"steady": True}
INSULATED = {"default": {"flux": 0}}


@pytest.mark.parametrize("coupling", [*COUPLINGS, "lagged"])
def test_layers_conduct_in_series(coupling):
    clay = np.array([1e-9, 1e-4, 0.5, 1e5])
    problem = ehdg.Problem(
        mesh=SQUARE,
        equation={"diffusion": 1},
        region={"clay": {"where": "x > 0.5", "diffusion": "k"}},
        boundary={"xmin": {"value": 1}, "xmax": {"value": 0}} | INSULATED,
        members={"k": clay},
        time=STEADY,
        method={"coupling": coupling},
        probes={"interface": [0.5, 0.3]},
    )
    result = ehdg.solve(problem)
    np.testing.assert_allclose(result.flows["xmax"], 2 * clay / (1 + clay), 1e-7)
    np.testing.assert_allclose(result.outputs["interface"], 1 / (1 + clay), 1e-7)


def test_the_later_region_wins_key_by_key():
    regions = {"left": {"where": "x < 0.5", "source": 2, "initial": 8}, "low": {"where": "y < 0.5", "source": 6}}
    problem = ehdg.Problem(
        mesh=SQUARE, equation={"diffusion": 1}, region=regions, boundary=INSULATED, time={"end": 1, "steps": 2}
    )
    assert ehdg.solve(problem).outputs["integral"] == pytest.approx(8 / 2 + 6 / 2 + 2 / 4)


@pytest.mark.parametrize("coupling", COUPLINGS)
def test_a_transfer_lets_in_a_known_total_flux(coupling):
    """With transfer = the inflow speed, β u + q = β ambient at the inlet: the third-type solution of a column."""
    speed, kappa, x, t = np.array([1.0, 1.2]), 0.02, 0.4, 0.4
    problem = ehdg.Problem(
        mesh={"box": [[0, 2]], "cells": 80},
        equation={"diffusion": kappa, "velocity": ["v"]},
        boundary={"xmin": {"transfer": "v", "ambient": 1}, "xmax": {"flux": 0}},
        members={"v": speed},
        time={"end": t, "steps": 400, "scheme": "bdf2"},
        method={"degree": 2, "coupling": coupling},
        probes={"p": [x]},
    )
    result = ehdg.solve(problem)
    ahead, behind = ((x + sign * speed * t) / np.sqrt(4 * kappa * t) for sign in (-1, 1))
    exact = erfc(ahead) / 2 + np.sqrt(speed**2 * t / np.pi / kappa) * np.exp(-(ahead**2))
    exact -= (1 + speed * x / kappa + speed**2 * t / kappa) * np.exp(speed * x / kappa) * erfc(behind) / 2
    np.testing.assert_allclose(result.outputs["p"], exact, atol=3e-4)
    np.testing.assert_allclose(result.outputs["integral"], speed * t, 2e-3)


@pytest.mark.parametrize("coupling", [*COUPLINGS, "lagged"])
@pytest.mark.filterwarnings("ignore::ehdg_codegen.EhdgWarning")
def test_each_member_keeps_its_own_capacity(coupling):
    capacity = np.array([1, 1.2, 3, 400])
    problem = ehdg.Problem(
        mesh=SQUARE,
        equation={"diffusion": 1, "capacity": "s", "source": 1},
        boundary=INSULATED,
        members={"s": capacity},
        time={"end": 1, "steps": 3},
        method={"coupling": coupling},
    )
    np.testing.assert_allclose(ehdg.solve(problem).outputs["integral"], 1 / capacity, 1e-3)


@pytest.mark.parametrize("place", [[0.5, 0.5], [0.3, 0.5], [0.31, 0.62], [0, 0]])
def test_a_point_source_adds_its_rate_wherever_it_lies(place):
    problem = ehdg.Problem(
        mesh=SQUARE,
        equation={"diffusion": 1},
        boundary=INSULATED,
        point_sources={"pump": {"at": place, "rate": "share*rain"}},
        series={"rain": {"t": [0, 1, 3], "values": [0, 2, 4]}},
        members={"share": [1, -2]},
        time={"end": 2, "steps": 4},
    )
    np.testing.assert_allclose(ehdg.solve(problem).outputs["integral"], np.array([1, -2]) * (1 + 2.5))


@pytest.mark.parametrize("coupling", COUPLINGS)
def test_a_random_conductivity_in_a_rod_gives_the_harmonic_mean(coupling, tmp_path):
    log_k = np.random.default_rng(0).normal(size=(11, 20))
    np.save(tmp_path / "k.npy", log_k.astype(">f4"))
    problem = ehdg.Problem(
        mesh={"box": [[0, 1]], "cells": 20},
        equation={"diffusion": "exp(logk)"},
        boundary={"xmin": {"value": 1}, "xmax": {"value": 0}},
        fields={"logk": {"file": tmp_path / "k.npy", "on": "cells"}},
        time=STEADY,
        method={"coupling": coupling},
    )
    np.testing.assert_allclose(ehdg.solve(problem).flows["xmax"], 1 / np.exp(-log_k).mean(axis=1), 1e-6)


def test_a_field_on_points_is_linear_in_each_cell(unstructured):
    mesh = unstructured(2, 4)
    x, y = mesh["points"].T
    problem = ehdg.Problem(
        mesh=mesh,
        equation={"diffusion": 1, "source": "a*b"},
        boundary=INSULATED,
        fields={"a": {"values": [x, 3 * x], "on": "points"}, "b": {"values": x + y, "on": "points"}},
        time={"end": 1, "steps": 1},
    )
    for cells in (1, 2):
        integrals = ehdg.solve(problem.replace(cells=cells)).outputs["integral"]
        np.testing.assert_allclose(integrals, [7 / 12, 7 / 4])


@pytest.mark.parametrize("coupling", [*COUPLINGS, "lagged"])
def test_a_velocity_that_jumps_keeps_a_constant_and_warns(coupling, unstructured):
    mesh = unstructured(2, 4)
    bx, by = 1 + 0.3 * np.random.default_rng(0).normal(size=(2, 3, len(mesh["cells"])))
    problem = ehdg.Problem(
        mesh=mesh,
        equation={"diffusion": 0.05, "velocity": ["bx", "by"], "initial": 1},
        boundary={"default": {"value": 1}},
        fields={"bx": {"values": bx, "on": "cells"}, "by": {"values": by, "on": "cells"}},
        time={"end": 0.1, "steps": 10},
        method={"coupling": coupling},
    )
    with pytest.warns(ehdg.EhdgWarning, match="divergence"):
        outputs = ehdg.solve(problem).outputs
    np.testing.assert_allclose([outputs["u_min"], outputs["u_max"]], 1, 1e-10)


@pytest.mark.parametrize("coupling", COUPLINGS)
@pytest.mark.parametrize("scheme", ["euler", "bdf2"])
def test_exact_manufactures_every_kind_of_data(scheme, coupling):
    """u is linear in time and lies in the space, so the scheme must return it."""
    problem = ehdg.Problem(
        mesh=SQUARE,
        equation={
            "diffusion": [["a", 0.25], [0.25, 1]],
            "velocity": ["a*y", "t"],
            "capacity": "a + x",
            "reaction": "a - 1",
            "exact": "(1 + t)*(x^2 + a*x*y) + y",
        },
        region={"rock": {"where": "x > 0.5", "diffusion": "100*a", "capacity": 7}},
        boundary={"xmin": {"flux": "exact"}, "ymin": {"transfer": "3*a"}},
        members={"a": [1, 1.3, 9]},
        time={"end": 1, "steps": 3, "scheme": scheme},
        method={"degree": 2, "coupling": coupling},
    )
    errors = ehdg.solve(problem).errors
    assert errors["u"].max() < {"auto": 1e-3, "converged": 1e-7, "separate": 1e-10}[coupling]
