"""Bundled problems, against solutions that owe nothing to the solver."""

import numpy as np
import pytest
from scipy.interpolate import RegularGridInterpolator
from scipy.sparse import diags, eye, kron
from scipy.sparse.linalg import spsolve
from scipy.special import erfc

import ehdg_codegen as ehdg
from ehdg_codegen.api.problem import definition_of
from ehdg_codegen.problem.document.files import BUNDLED


def long_column(x, t, v, dispersion, retardation):
    """The share of the feed's concentration in a column without end, whose total inflow is fixed."""
    width = 2 * np.sqrt(dispersion * retardation * t)
    behind, ahead = (retardation * x - v * t) / width, (retardation * x + v * t) / width
    age = v**2 * t / (dispersion * retardation)
    mirror = (1 + v * x / dispersion + age) * np.exp(v * x / dispersion) * erfc(ahead)
    return erfc(behind) / 2 + np.sqrt(age / np.pi) * np.exp(-(behind**2)) - mirror / 2


def test_column_follows_the_closed_form():
    result = ehdg.solve("column", history=True, threads=1)
    times, members = result.history.times[:, None], result.members
    for name, x in {"inlet": 0, "port_20cm": 0.2, "port_40cm": 0.4}.items():
        exact = 2 * long_column(x, times, 0.25, 0.25 * members["dispersivity"], members["retardation"])
        np.testing.assert_allclose(result.outputs[name], exact[-1], atol=2e-4)
        np.testing.assert_allclose(result.history.outputs[name][50:], exact[50:], atol=2e-3)
    np.testing.assert_allclose(result.history.flows["xmin"], -0.25 * 2, rtol=1e-7)
    np.testing.assert_allclose(result.balance["stored"] + result.balance["outflow.xmax"], 0.25 * 2 * 1.6, rtol=1e-7)


def heads_by_finite_volumes(logk, places):
    """On squares of 10 m, one of which has the well at its centre."""
    x, y = np.arange(5, 1000, 10), np.arange(5, 600, 10)
    field = RegularGridInterpolator((np.linspace(0, 1000, 41), np.linspace(0, 600, 25)), logk.reshape(41, 25))

    def transmissivity(x, y):
        return 200 * np.exp(field(tuple(np.meshgrid(x, y, indexing="ij"))))

    across_x, across_y = transmissivity(np.arange(0, 1001, 10), y), transmissivity(x, y[1:] - 5)
    across_x[[0, -1]] *= 2  # the lake and the river are half a square away
    along_x, along_y = kron(eye(101, 100) - eye(101, 100, -1), eye(60)), kron(eye(100), eye(59, 60) - eye(59, 60, 1))
    matrix = along_x.T @ diags(across_x.ravel()) @ along_x + along_y.T @ diags(across_y.ravel()) @ along_y
    inflow = np.full((100, 60), 0.0005 * 100)
    inflow[61, 30] -= 600
    inflow[[0, -1]] += across_x[[0, -1]] * [[52], [50]]
    return RegularGridInterpolator((x, y), spsolve(matrix.tocsc(), inflow.ravel()).reshape(100, 60))(places)


def test_groundwater_agrees_with_finite_volumes():
    result = ehdg.solve("groundwater", threads=1)
    (field,) = definition_of("groundwater").fields.values()
    logk = field.rows(np.arange(64))
    assert (logk.mean(), logk.std()) == pytest.approx((0, 1), abs=0.1)
    np.testing.assert_allclose(sum(result.flows.values()), 0.0005 * 1000 * 600 - 600, rtol=1e-7)
    assert result.statistics["farm"]["std"] > 0.2
    for member in (0, 17, 63):
        heads = [result.outputs[name][member] for name in ("farm", "wetland")]
        assert heads == pytest.approx(heads_by_finite_volumes(logk[member], [[440, 380], [790, 190]]), abs=0.02)


@pytest.mark.parametrize("name", ["column", "groundwater"])
def test_a_printed_copy_loads_from_anywhere(cli, tmp_path, name):
    (tmp_path / "copy.toml").write_text(cli("example", name).out, "utf-8")
    assert repr(ehdg.load(tmp_path / "copy.toml")) == repr(ehdg.load(name))


def test_the_array_that_copies_of_the_first_groundwater_name_is_still_there():
    fields = {"logk": {"file": BUNDLED / "groundwater_logk.npy", "on": "points"}}
    assert len(ehdg.solve(ehdg.load("groundwater", fields=fields, sampling={})).group) == 64


def test_nafems_t2():
    assert ehdg.solve("nafems_t2").outputs["target"] == pytest.approx(927.0076, abs=1e-3)


def test_the_decay_chain_follows_the_steady_closed_form():
    """Each species is a sum of exponentials (Sun, Petersen and Clement, J. Contam. Hydrol. 35, 1999)."""
    result = ehdg.solve(ehdg.load("decay_chain", sampling={"count": 8}))
    k1, k2 = result.members["k1"], result.members["k2"]
    first, second = (np.exp(10 * (1 - np.sqrt(1 + 2 * k))) for k in (k1, k2))
    np.testing.assert_allclose(result.outputs["parent.well"], first, atol=1e-4)
    np.testing.assert_allclose(result.outputs["daughter.well"], k1 / (k1 - k2) * (second - first), atol=1e-4)


def test_the_spill_is_all_stored_or_discharged():
    outputs = ehdg.solve(ehdg.load("spill", sampling={"count": 4})).outputs
    np.testing.assert_allclose(0.25 * outputs["integral"] + outputs["discharged"], 0.2 * 16 * 20 * 100, rtol=1e-9)
