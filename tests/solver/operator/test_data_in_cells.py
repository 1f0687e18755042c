"""Data that is finer than a cell has its true amount, or gets a warning."""

import numpy as np
import pytest

import ehdg_codegen as ehdg

pytestmark = pytest.mark.filterwarnings("error::ehdg_codegen.EhdgWarning")

PLACES = np.array([0.31, 0.4, 0.5, 0.637])


def box(dim, equation, **tables):
    given = {
        "mesh": {"box": [[0, 1]] * dim, "cells": 4},
        "boundary": {"default": {"flux": 0}},
        "members": {"a": PLACES},
        "time": {"end": 1, "steps": 1},
    }
    return ehdg.Problem(**given | tables, equation={"diffusion": 1} | equation)


def squared_distance(dim):
    return " + ".join(["(x - a)^2", "(y - 0.43)^2", "(z - 0.58)^2"][:dim])


@pytest.mark.parametrize("key", ["source", "initial"])
@pytest.mark.parametrize("dim", [1, 2, 3])
def test_a_narrow_bump_has_its_mass(dim, key):
    width = 0.04 if dim == 3 else 0.01
    result = ehdg.solve(box(dim, {key: f"exp(-({squared_distance(dim)})/{width}^2)"}))
    np.testing.assert_allclose(result.outputs["integral"], (width * np.pi**0.5) ** dim, 5e-3)


@pytest.mark.parametrize(("dim", "radius", "unit_ball"), [(1, 0.02, 2), (2, 0.02, np.pi), (3, 0.16, 4 / 3 * np.pi)])
def test_a_small_ball_has_its_mass(dim, radius, unit_ball):
    result = ehdg.solve(box(dim, {"source": f"{squared_distance(dim)} < {radius}^2"}))
    np.testing.assert_allclose(result.outputs["integral"], unit_ball * radius**dim, 1e-2)


def test_a_narrow_flux_has_its_mass():
    boundary = {"ymin": {"flux": "-(abs(x - a) < 0.003)"}, "default": {"flux": 0}}
    np.testing.assert_allclose(ehdg.solve(box(2, {}, boundary=boundary)).outputs["integral"], 0.006, 2e-3)


def test_a_thin_barrier_has_its_resistance_in_1d_and_a_warning_in_2d():
    boundary = {"xmin": {"value": 1}, "xmax": {"value": 0}, "default": {"flux": 0}}
    barrier = {"diffusion": "where(abs(x - a) < 0.005, 1e-3, 1)"}
    with pytest.warns(ehdg.EhdgWarning, match="allow nothing below 0"):  # the cell on the barrier cannot follow u
        result = ehdg.solve(box(1, barrier, boundary=boundary, time={"steady": True}))
    np.testing.assert_allclose(result.flows["xmax"], 1 / (0.99 + 10), 2e-3)
    with (
        pytest.warns(ehdg.EhdgWarning, match="allow nothing above 1"),
        pytest.warns(ehdg.EhdgWarning, match="equation.diffusion has a barrier.*in doubt by a factor.*Refine"),
    ):
        ehdg.solve(box(2, barrier, boundary=boundary, time={"steady": True}))


def test_a_thin_channel_of_flow_gets_a_warning():
    with pytest.warns(ehdg.EhdgWarning, match="equation.velocity has features thinner than a cell"):
        ehdg.solve(box(2, {"velocity": ["abs(y - a) < 0.001", 0]}, boundary={"default": {"value": 0}}))


def test_a_source_too_fine_to_integrate_gets_a_warning():
    with pytest.warns(ehdg.EhdgWarning, match="equation.source has features too fine.*in doubt by.*Refine"):
        ehdg.solve(box(2, {"source": "abs(x + 0.3*y - a) < 1e-6"}))


def test_a_point_source_follows_each_member():
    """In a rod held at 0, the share 1 - a of a source at a leaves at the left."""
    tables = {"boundary": {"default": {"value": 0}, "xmin": {"value": 0}}, "time": {"steady": True}}
    result = ehdg.solve(box(1, {}, point_sources={"leak": {"at": ["a"], "rate": 1}}, **tables))
    np.testing.assert_allclose(result.flows["xmin"], 1 - PLACES, 1e-9)
    with pytest.raises(ehdg.InputError, match=r"point_sources.leak.*member 4"):
        ehdg.solve(box(1, {}, point_sources={"leak": {"at": ["1.9*a"], "rate": 1}}, **tables))
