"""Sobol indices."""

import numpy as np
import pytest

import ehdg_codegen as ehdg

UNIT = {"uniform": [0, 1]}


def test_ishigami_within_the_intervals(tank):
    members = {name: {"uniform": ["-pi", "pi"]} for name in "abd"}
    found = ehdg.sensitivity(tank("sin(a) + 7*sin(b)^2 + 0.1*d^4*sin(a)", members, sampling={"count": 2048}))
    of_a, of_b, of_both = (1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 49 / 8, 0.01 * np.pi**8 * (1 / 18 - 1 / 50)
    for order, parts in (("first_order", (of_a, of_b, 0)), ("total_order", (of_a + of_both, of_b, of_both))):
        for name, part in zip("abd", parts, strict=True):
            index, (low, high) = part / (of_a + of_b + of_both), getattr(found, f"{order}_interval")["integral"][name]
            assert getattr(found, order)["integral"][name] == pytest.approx(index, abs=0.02)
            assert low <= index <= high < low + 0.2


def test_lagging_leaves_no_bias(tank):
    """One Euler step of u' = −a u from u = b gives b / (1 + a). A lagged step would be linear in a."""
    equation = {"diffusion": 1, "reaction": "a", "initial": "b"}
    members = {"a": {"uniform": [0, 4]}, "b": {"uniform": [1, 2]}}
    problem = tank(0, members, equation=equation, time={"end": 1, "steps": 1}, method={"coupling": "lagged"})
    found = ehdg.sensitivity(problem)
    mean, square = np.log(5) / 4, 1 / 5
    variance = square * 7 / 3 - (1.5 * mean) ** 2
    wanted = {"a": 1.5**2 * (square - mean**2) / variance, "b": mean**2 / 12 / variance}
    assert found.first_order["integral"] == pytest.approx(wanted, abs=0.005)
    assert found.as_dict()["coupling"] == "converged"


@pytest.mark.parametrize("content", [0, 1])
def test_an_output_that_is_conserved_depends_on_nothing(tank, content):
    equation = {"diffusion": "a", "initial": "level + cos(pi*x)"}
    problem = tank(0, {"a": {"uniform": [0.1, 0.2]}}, equation=equation, constants={"level": content})
    with pytest.warns(ehdg.EhdgWarning, match="indices of integral are given as 0"):
        found = ehdg.sensitivity(problem.replace(sampling={"count": 256}))
    assert found.total_order["integral"] == found.first_order["integral"] == {"a": 0}
    assert found.total_order["u_max"]["a"] == pytest.approx(1, abs=0.03)


def test_the_command_repeats_itself_and_raises_the_count(cli, stream):
    done = cli("sensitivity", stream, "--json", "--coupling", "lagged", "--steps", 3)
    assert "raised from 40 to 64" in done.err
    assert "bias" in done.err
    assert done.json["solves"] == 64 * 5
    assert set(done.json["first_order"]["well"]) == {"kappa", "speed", "rate"}
    low, high = done.json["total_order_interval"]["well"]["speed"]
    assert f"{low:.3f} to {high:.3f}" in cli("sensitivity", stream, "--steps", 3).out


@pytest.mark.parametrize(
    ("source", "members", "words"),
    [("a", {"a": [1, 2]}, "distribution"), ("a + b", {"a": UNIT, "b": [1, 2]}, "'b'"), ("a + j", {"a": UNIT}, "'j'")],
)
def test_members_may_differ_only_by_distributions(tank, source, members, words):
    with pytest.raises(ehdg.InputError, match=words):
        ehdg.sensitivity(tank(source, members))


def test_a_field_is_one_factor_and_the_indices_move_with_time(tmp_path):
    problem = ehdg.Problem(  # u = g + a t
        mesh={"box": [[0, 1]], "cells": 4},
        equation={"diffusion": 1e-9, "initial": "g", "source": "a"},
        fields={"g": {"covariance": "exponential", "length": 1}},
        boundary={"default": {"flux": 0}},
        members={"a": {"normal": [0, 1]}},
        sampling={"count": 4096},
        time={"end": 2, "steps": 4},
        probes={"well": [0.4]},
    )
    indices = ehdg.sensitivity(problem, out=tmp_path)
    times = np.array(indices.over_time["times"])
    assert indices.over_time["total_order"]["well"]["g"] == pytest.approx(1 / (1 + times**2), abs=0.05)
    assert indices.first_order["well"] == pytest.approx({"a": 0.8, "g": 0.2}, abs=0.05)
    assert "<img" in (tmp_path / "report.html").read_text()
