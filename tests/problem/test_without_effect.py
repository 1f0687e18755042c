"""A `carries` that has no effect, and a species that seems meant to rest, but moves."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm

import ehdg_codegen as ehdg

pytestmark = pytest.mark.filterwarnings("error::ehdg_codegen.EhdgWarning")

LEFT = {"where": "x < 50"}


def aquifer(darcy=(), equation=(), **tables):
    boundary = {"xmin": {"flux": -0.4}, "xmax": {"value": 10}}
    usual = {
        "mesh": {"box": [[0, 100]], "cells": 50},
        "darcy": {"conductivity": 5, "boundary": boundary} | dict(darcy),
        "equation": {"velocity": "darcy", "capacity": 0.3, "diffusion": 1e-4} | dict(equation),
        "boundary": {"xmin": {"total_flux": -0.8}, "xmax": {"flux": 0}},
        "time": {"steady": True},
        "probes": {"mid": [50]},
    }
    return ehdg.Problem(**usual | tables)


@pytest.mark.parametrize(
    ("darcy", "tables", "key"),
    [
        ({"source": -0.003, "carries": 0}, {}, "darcy"),
        ({"carries": 2}, {}, "darcy"),
        ({"source": "-e*max(head - 9, 0)", "carries": 0}, {"members": {"e": [0, 1e-4]}}, "darcy"),
        ({"source": "-e", "carries": 0}, {"fields": {"e": {"values": np.full(50, 1e-3), "on": "cells"}}}, "darcy"),
        ({"source": 1e-3, "region": {"a": LEFT | {"source": "1e-5*(x - 50)", "carries": 0}}}, {}, "darcy.region.a"),
        ({"point_sources": {"a": {"at": [31], "rate": -0.1, "carries": 0}}}, {}, "darcy.point_sources.a"),
    ],
)
def test_carries_where_no_water_is_added_has_a_warning(darcy, tables, key):
    with pytest.warns(ehdg.EhdgWarning, match=f"^{key}.carries has no effect"):
        ehdg.solve(aquifer(darcy, **tables))


@pytest.mark.parametrize(
    ("darcy", "tables"),
    [
        ({"source": "1e-5*(x - 50)"}, {}),
        ({"source": "e"}, {"members": {"e": [-1e-3, 1e-3]}}),
        ({"source": -1e-3, "region": {"a": LEFT | {"source": 1e-3}}}, {}),
    ],
)
def test_carries_counts_where_some_water_is_added(darcy, tables):
    assert_allclose(ehdg.solve(aquifer(darcy | {"carries": 2}, **tables)).outputs["mid"], 2, rtol=1e-6)


def test_a_negative_reaction_leaves_the_salt_behind():
    result = ehdg.solve(aquifer({"source": -0.003}, {"reaction": -0.003}))
    assert_allclose(result.outputs["mid"], 2 * 0.4 / (0.4 - 0.003 * 50), rtol=1e-3)


def two_species(still, **tables):
    species = {"m": {"source": "0.01*(im - m)"}, "im": {"capacity": 0.1, "source": "0.01*(m - im)"} | still}
    darcy = {"source": 0.002, "boundary": {"xmin": {"flux": 0}, "xmax": {"value": 10}}}
    usual = {"boundary": {"default": {"flux": 0}}, "time": {"end": 200, "steps": 20, "scheme": "sdirk4"}}
    return aquifer(darcy, {"dispersivity": 1, "initial": 1}, species=species, **usual | tables)


def test_the_manuals_species_does_not_move():
    outputs = ehdg.solve(two_species({"velocity": 0, "diffusion": 0})).outputs
    exact = expm(200 * np.array([[-0.012 / 0.3, 0.01 / 0.3], [0.1, -0.1]])).sum(axis=1)
    assert_allclose([*outputs["m.mid"], *outputs["im.mid"]], exact, rtol=1e-5)


@pytest.mark.parametrize("inlet", [{"value": 5}, {"flux": -2}, {"total_flux": -2}, {"transfer": 2, "ambient": 5}])
def test_no_shared_condition_changes_a_species_at_rest(inlet):
    problem = ehdg.Problem(
        mesh={"box": [[0, 1]], "cells": 10},
        equation={"diffusion": 0.1, "velocity": 1},
        species={"m": {}, "im": {"diffusion": 0, "velocity": 0, "initial": "1 + x"}},
        boundary={"xmin": inlet, "xmax": {"flux": 0}},
        time={"end": 1, "steps": 10},
    )
    outputs = ehdg.solve(problem).outputs
    assert_allclose([outputs[f"im.{name}"][0] for name in ("u_min", "integral", "u_max")], [1, 1.5, 2], rtol=1e-9)


@pytest.mark.parametrize(
    ("still", "region", "words"),
    [
        ({"diffusion": 0}, {}, "equation.velocity and equation.dispersivity"),
        ({"diffusion": 0, "dispersivity": 0}, {}, "equation.velocity that"),
        ({"diffusion": 0, "velocity": 0}, {"velocity": "darcy"}, "region.a.velocity"),
        ({"diffusion": 0, "velocity": 0}, {"diffusion": 1}, "region.a.diffusion"),
    ],
)
def test_a_species_that_inherits_its_motion_has_a_warning(still, region, words):
    with pytest.warns(ehdg.EhdgWarning, match=f"species.im has no diffusion .* {words}"):
        repr(two_species(still, region={"a": LEFT | region}))


@pytest.mark.parametrize("own", [{"velocity": "darcy"}, {"dispersivity": 2}])
def test_a_species_that_says_how_it_moves_has_no_warning(own):
    assert ehdg.solve(two_species({"diffusion": 0} | own)).outputs["im.mid"] < 1
