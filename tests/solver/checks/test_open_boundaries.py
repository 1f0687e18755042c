"""Total fluxes, and flows that enter where nothing says what they bring."""

import numpy as np
import pytest

import ehdg_codegen as ehdg

pytestmark = pytest.mark.filterwarnings("error::ehdg_codegen.EhdgWarning")

SPEEDS = np.array([0.8, 1, 1.3])


def channel(boundary, time, **equation):
    return ehdg.Problem(
        mesh={"box": [[0, 1], [0, 1]], "cells": [16, 2]},
        equation={"diffusion": 0.2, "velocity": ["v", 0]} | equation,
        boundary=boundary,
        members={"v": SPEEDS},
        time=time,
        method={"degree": 2, "coupling": "converged"},
        probes={"end": [1, 0.3]},
    )


def test_a_closed_box_keeps_its_mass_and_piles_it_up():
    result = ehdg.solve(channel({"default": {"total_flux": 0}}, {"end": 100, "steps": 20}, initial=1))
    peclet = SPEEDS / 0.2
    np.testing.assert_allclose(result.outputs["integral"], 1, 1e-7)
    np.testing.assert_allclose(result.outputs["end"], peclet / (1 - np.exp(-peclet)), 2e-3)


def test_an_inlet_and_a_free_outlet_fix_a_steady_state():
    result = ehdg.solve(channel({"xmin": {"total_flux": -2}, "default": {"flux": 0}}, {"steady": True}))
    np.testing.assert_allclose(result.outputs["end"], 2 / SPEEDS, 1e-7)
    with pytest.raises(ehdg.InputError, match="no unique steady solution"):
        ehdg.solve(channel({"default": {"total_flux": 0}}, {"steady": True}))


def test_a_total_flux_may_be_manufactured():
    boundary = {"xmax": {"value": "exact"}, "default": {"total_flux": "exact"}}
    assert ehdg.solve(channel(boundary, {"steady": True}, exact="1 + x*y + x^2")).errors["u"].max() < 1e-7


def test_a_flow_that_enters_through_a_flux_gets_a_warning():
    problem = channel({"default": {"flux": 0}}, {"end": 0.1, "steps": 10}, diffusion=1e-3, initial=1)
    with pytest.warns(ehdg.EhdgWarning, match="enters through boundary.default.*a value, or a total_flux"):
        ehdg.solve(problem)


def test_a_u_that_the_data_do_not_allow_gets_a_warning():
    problem = channel({"default": {"flux": 0}}, {"end": 2, "steps": 100}, diffusion=1e-4, initial="1 + (x < 0.02)")
    with pytest.warns(ehdg.EhdgWarning) as caught:
        ehdg.solve(problem)
    assert any("its data allow nothing above 2" in str(warning.message) for warning in caught)
