"""A water table that falls over steps in its base, so that the diffusion vanishes at each brink."""

import numpy as np
import pytest

import ehdg_codegen as ehdg


@pytest.mark.parametrize(("cells", "halvings"), [(800, 0), (200, 3)])
def test_a_water_table_over_steps(cells, halvings):
    beside_brinks = np.arange(200, 1000, 200)[:, None] - 1000 / cells / 2.0 ** np.arange(1, halvings + 1)
    points = np.union1d(np.linspace(0, 1000, cells + 1), beside_brinks)
    inlets = np.array([23, 22, 24.5])
    made = ehdg.Problem(
        mesh={"points": points[:, None], "cells": np.arange(len(points) - 1)[:, None] + [0, 1]},
        equation={"diffusion": "1e-4*max(u - (20 - 5*floor(x/200)), 1e-6)", "initial": 23},
        boundary={"inlet": {"where": "x < 1", "value": "h"}, "outlet": {"where": "x > 999", "value": 1}},
        members={"h": inlets},
        probes={"top": [100], "middle": [500]},
        time={"steady": True},
        method={"degree": 3},
    )
    found, depth = ehdg.solve(made).outputs, (inlets - 20) / 2**0.5  # Dupuit's parabola on each step
    np.testing.assert_allclose([found["top"], found["middle"]], [20 + depth, 10 + depth], atol=0.05)
