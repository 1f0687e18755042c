"""A problem as a function."""

import runpy
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

import ehdg_codegen as ehdg
from ehdg_codegen.solver.linear.shared_factors import SharedFactors

EXAMPLES = Path(__file__).parents[2] / "docs" / "examples"
ROWS = np.array([[0.1, 0.5, 1], [0.12, 0.6, 2], [0.09, 0.45, -1]])
FAR = np.array([[1e-4, 0.5, 1], [300, 0.5, 1], [0.1, 40, 1], [0.1, 0, 1e6]])


def separately(stream, rows, **changes):
    members = dict(zip(("kappa", "speed", "rate"), rows.T, strict=True))
    result = ehdg.solve(ehdg.load(stream, members=members, sampling={}, coupling="separate", **changes))
    return np.column_stack(list(result.outputs.values()))


def test_rows_against_a_closed_form(tank):
    equation = {"diffusion": 1, "reaction": "a", "initial": "b"}
    model = ehdg.Model(tank(0, {"a": [1], "b": [1]}, equation=equation), ["u_max", "flow.default"])
    assert (model.parameters, model.outputs) == (("a", "b"), ("u_max", "flow.default"))
    assert model([[2, 8], [0, 3], [6, 16]]) == pytest.approx(np.array([[2, 0], [3, 0], [1, 0]]), abs=1e-11)
    assert model([2, 4]) == pytest.approx([1, 0], abs=1e-11)
    assert model(np.zeros((0, 2))).shape == (0, 2)


@pytest.mark.parametrize("scheme", ["euler", "bdf2"])
def test_a_row_depends_on_neither_its_batch_nor_earlier_calls(stream, scheme):
    rows = np.vstack([ROWS, FAR])
    wanted, model = separately(stream, rows, scheme=scheme), ehdg.Model(ehdg.load(stream, scheme=scheme))
    scale = np.abs(wanted).max(axis=1, keepdims=True)
    one_by_one = np.array([model(row) for row in rows])
    for got in (one_by_one, model(rows[::-1])[::-1], ehdg.Model(ehdg.load(stream, scheme=scheme))(rows)):
        assert np.abs((got - wanted) / scale).max() < 1e-10


@pytest.mark.parametrize("scheme", ["euler", "bdf2"])
def test_later_calls_build_and_factor_nothing(stream, monkeypatch, scheme):
    wanted, model = separately(stream, 1.05 * ROWS, scheme=scheme), ehdg.Model(ehdg.load(stream, scheme=scheme))
    model(ROWS)
    model(FAR[1])
    monkeypatch.delattr(SharedFactors, "compute")
    monkeypatch.delattr("ehdg_codegen.study.model.discretise")
    assert model(1.05 * ROWS) == pytest.approx(wanted, abs=1e-10)


def test_calls_from_several_threads_with_a_matrix_that_moves(tank):
    equation = {"diffusion": 1, "reaction": "a*t", "initial": 1}
    model = ehdg.Model(tank(0, {"a": [1]}, equation=equation, time={"end": 1, "steps": 10}), "integral", threads=1)
    rates = np.linspace(1, 2, 8)
    with ThreadPoolExecutor(4) as pool:
        got = list(pool.map(lambda a: model([a])[0], rates))
    assert got == pytest.approx(1 / np.prod(1 + np.outer(rates, np.arange(1, 11)) / 100, axis=1), rel=1e-10)


@pytest.mark.parametrize(
    ("rows", "words"),
    [
        ([[0.1, 0.5]], r"\(kappa, speed, rate\)"),
        (np.ones((2, 2, 3)), "shape"),
        ([[0.1, 0.5, 1], [0.1]], "real numbers"),
        (ROWS + 1e-20j, "real numbers"),
        ([["a", "b", "c"]], "real numbers"),
        ([ROWS[0], [0.1, np.nan, 1]], "speed is not finite in row 2"),
        ([ROWS[0], [-0.1, 0.5, 1]], "diffusion is not positive for member 2.*rows, counted from 1"),
    ],
)
def test_a_bad_row_is_named_and_does_no_harm(stream, rows, words):
    model = ehdg.Model(stream)
    before = model(ROWS)
    with pytest.raises(ehdg.InputError, match=words):
        model(rows)
    assert model(ROWS) == pytest.approx(before, abs=1e-11)


def test_problems_that_are_no_function_of_a_row(tank):
    with pytest.raises(ehdg.InputError, match="needs parameters"):
        ehdg.Model(tank(1, {}))
    with pytest.raises(ehdg.InputError, match="'j' differs"):
        ehdg.Model(tank("a + j", {"a": [1, 2]}))
    with pytest.raises(ehdg.InputError, match="Did you mean 'integral'"):
        ehdg.Model(tank("a", {"a": [1, 2]}), ["integrals"])


def test_the_example_recovers_the_diffusion_coefficient(capsys):
    example = runpy.run_path(str(EXAMPLES / "calibrate.py"), run_name="__main__")
    assert example["kappa"] == pytest.approx(0.03, rel=0.02)
    assert abs(example["kappa"] - 0.03) < 3 * example["error"] < 0.002
    assert f"{example['kappa']:.5f}" in capsys.readouterr().out


def test_the_example_with_emcee():
    pytest.importorskip("emcee")
    drawn, k = runpy.run_path(str(EXAMPLES / "sample_with_emcee.py"))["k"], np.linspace(0.5, 3, 2000)
    density = np.exp(-(((1 / k - 0.7) / 0.025) ** 2) / 2)
    mean, deviation = np.average(k, weights=density), np.cov(k, aweights=density) ** 0.5
    assert (drawn.mean(), drawn.std()) == pytest.approx((mean, deviation), abs=0.01)


def test_the_example_with_umbridge(stream, monkeypatch):
    umbridge = pytest.importorskip("umbridge")
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    command = sys.executable, "-u", EXAMPLES / "serve_umbridge.py", stream, str(port)
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server:
        try:
            assert f"http://127.0.0.1:{port}" in server.stdout.readline()
            served = umbridge.HTTPModel(f"http://127.0.0.1:{port}", "forward")([ROWS[0].tolist()])
        finally:
            server.kill()
    assert served == pytest.approx(separately(stream, ROWS[:1]), abs=1e-10)
