"""An offset in u changes no decision and costs no digit."""

import numpy as np
import pytest

import ehdg_codegen as ehdg


def front(offset, coupling):
    return ehdg.Problem(
        mesh={"box": [[0, 1]], "cells": 30},
        equation={"diffusion": "k", "velocity": ["v"], "reaction": 0.1, "source": "0.1*T", "initial": "T"},
        boundary={"xmin": {"value": "T + 1 - exp(-5*t)"}, "xmax": {"transfer": 1, "ambient": "T"}},
        constants={"T": offset},
        members={"k": np.linspace(0.02, 0.03, 9), "v": np.linspace(0.3, 0.5, 9)},
        time={"end": 1, "steps": 60},
        method={"coupling": coupling},
        probes={"p": [0.4]},
    )


@pytest.mark.parametrize("coupling", ["auto", "converged"])
@pytest.mark.parametrize("offset", [293.15, 1e7])
def test_an_offset_changes_nothing_else(offset, coupling):
    plain, moved = (ehdg.solve(front(level, coupling), history=True) for level in (0, offset))
    if coupling == "auto":
        assert 0 < sum(plain.as_dict()["iterated"]) < 9  # so there is a decision to change
    assert moved.as_dict()["iterated"] == plain.as_dict()["iterated"]
    np.testing.assert_allclose(moved.lag_error, plain.lag_error, 1e-4, 1e-12)
    np.testing.assert_allclose(moved.outputs["p"] - offset, plain.outputs["p"], atol=1e-14 * offset)
    carried = offset * np.linspace(0.3, 0.5, 9)
    np.testing.assert_allclose(moved.flows["xmin"] + carried, plain.flows["xmin"], atol=1e-13 * offset)


def test_flows_that_rounding_swamps_get_a_warning():
    problem = ehdg.Problem(
        mesh={"box": [[0, 1]], "cells": 20},
        equation={"diffusion": "where(x < 0.5, k, 1)"},
        boundary={"xmin": {"value": 1}, "xmax": {"value": 0}},
        members={"k": [1e15]},
        time={"steady": True},
    )
    with pytest.warns(ehdg.EhdgWarning, match="lost in rounding"):
        ehdg.solve(problem)
