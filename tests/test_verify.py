"""The orders of convergence, and the verdict on them."""

import csv
import json
import math

import numpy as np
import pytest

import ehdg_codegen as ehdg
from ehdg_codegen.cli.arguments import make_parser

EXACT = {1: "sin(3*x + t)", 2: "sin(3*x + t)*cos(2*y)", 3: "sin(2*x + t)*cos(y + z)"}


def smooth(dim, degree, mesh=None, time=None, exact=None):
    return ehdg.Problem(
        mesh=mesh or {"box": [[0, 1]] * dim, "cells": 2},
        equation={"diffusion": "k*(1 + x)", "velocity": ["k", 0.5, -0.3][:dim], "exact": exact or EXACT[dim]},
        members={"k": [1, 1.2]},
        time=time or {"end": 0.5, "steps": 8},
        method={"degree": degree},
    )


def assert_rates(verification, u, u_star, slack=0.25):
    assert verification.passed
    for name, order in {"u": u, "q": u, "u_star": u_star}.items():
        assert (verification.rates[name] > order - slack).all(), (name, verification.rates[name])


@pytest.mark.parametrize(("dim", "degree"), [(1, 0), (1, 1), (1, 2), (1, 4), (2, 0), (2, 1), (2, 4), (3, 0), (3, 1)])
def test_rates_on_boxes(dim, degree):
    assert_rates(ehdg.verify(smooth(dim, degree)), degree + 1, degree + 2 if degree else 1)


@pytest.mark.parametrize(("dim", "degree"), [(2, 1), (2, 2), (3, 1)])
def test_rates_on_unstructured_meshes(dim, degree, unstructured):
    verification = ehdg.verify(smooth(dim, degree, unstructured(dim, 2)))
    assert [level.cells for level in verification.levels][:3] == [1, 2, 4]
    assert_rates(verification, degree + 1, degree + 2)


@pytest.mark.parametrize("coupling", ["lagged", "auto", "converged", "separate"])
@pytest.mark.parametrize(("scheme", "order"), [("euler", 1), ("bdf2", 2)])
def test_order_in_time(scheme, order, coupling):
    verification = ehdg.verify(smooth(1, 2), study="time", scheme=scheme, coupling=coupling, cells=8)
    assert_rates(verification, order, order)
    assert (verification.rates["u"] < order + 0.3).all()


def test_a_steady_problem():
    assert_rates(ehdg.verify(smooth(2, 1, time={"steady": True}, exact="sin(3*x)*cos(2*y)")), 2, 3)


@pytest.mark.parametrize("study", ["space", "time"])
def test_errors_at_rounding_level_pass(study):
    verification = ehdg.verify(smooth(1, 2, exact="(1 + t)*x"), study=study)
    assert verification.passed
    assert verification.levels[-1].errors["u"].max() < 1e-10


def test_a_rough_solution_fails():
    verification = ehdg.verify(smooth(1, 2, exact="(1 + t)*x^1.6"))
    assert not verification.passed
    assert np.all(verification.rates["q"] < 1.5)


def test_the_default_is_the_papers_study(cli):
    report = cli("verify", "--json").json
    assert report["passed"]
    assert [study["degree"] for study in report["studies"]] == [0, 1]
    assert [level["steps"] for level in report["levels"]] == [3, 23, 182, 1449]
    assert min(report["rates"]["u_star"]) > 2.9


def test_a_study_with_a_lag_shortens_its_steps():
    verification = ehdg.verify(smooth(1, 1), coupling="lagged", scheme="bdf2")
    assert [level.steps for level in verification.levels][:3] == [8, 23, 64]
    assert_rates(verification, 2, 3, slack=0.3)


L_SHAPE = """
[mesh]
points = [[0, 0], [1, 0], [1, 1], [0, 1], [-1, 1], [-1, 0], [-1, -1], [0, -1]]
cells = [[0, 1, 2], [0, 2, 3], [0, 3, 4], [0, 4, 5], [0, 5, 6], [0, 6, 7]]
[equation]
diffusion = 1
exact = "(x^2 + y^2)^(1/3) * cos(2/3*atan2(x + y, y - x))"
[time]
steady = true
[method]
degree = 2
"""


@pytest.fixture
def l_shape(tmp_path):
    (tmp_path / "l.toml").write_text(L_SHAPE)
    return tmp_path / "l.toml"


def test_a_corner_passes_with_its_own_rates_only(l_shape):
    verification = ehdg.verify(l_shape, rates=[4 / 3, 2 / 3, 4 / 3], levels=5)
    assert verification.passed
    assert verification.rates["q"] == pytest.approx(2 / 3, abs=0.02)
    assert verification.rates["u_star"] == pytest.approx(4 / 3, abs=0.15)
    assert not ehdg.verify(l_shape, levels=4).passed
    assert not ehdg.verify(l_shape, rates=[4 / 3, 0.9, 4 / 3], levels=4).passed


def test_rates_on_the_command_line(cli, l_shape):
    assert cli("verify", l_shape, "--rates", "4/3,2/3,1.25", "--json").json["passed"]
    done = cli("verify", l_shape, "--rates", "q=2/3, u*=1.25", "--levels", "2", "--json")
    assert done.status == 1
    assert json.loads(done.out)["expected"] == {"u": 3, "q": 2 / 3, "u_star": 1.25}


@pytest.mark.parametrize("rates", [1.5, [1, 2], "abc", {"p": 1}, {"u": 0}, {"u": math.nan}, {"q": "1"}, [1, True, 1]])
def test_bad_rates(rates):
    with pytest.raises(ehdg.InputError, match=r"^rates"):
        ehdg.verify(rates=rates)


@pytest.mark.parametrize("text", ["", "1/0,1,1", "u=1,2", "u=1,u=2", "fast"])
def test_a_bad_list_of_rates(text, capsys):
    with pytest.raises(SystemExit, match="2"):
        make_parser().parse_args(["verify", "--rates", text])
    assert f"'{text}'" in capsys.readouterr().err


@pytest.mark.parametrize(("dim", "unknowns"), [(1, [3, 5]), (2, [2 * 16, 2 * 56]), (3, [3 * 120, 3 * 864])])
def test_the_sizes_of_the_levels(dim, unknowns):
    verification = ehdg.verify(smooth(dim, 1), levels=2, steps=5)
    assert [level.unknowns for level in verification.levels] == unknowns
    assert [level.h for level in verification.levels] == pytest.approx([math.sqrt(dim) / 2, math.sqrt(dim) / 4])
    assert [level["dt"] for level in verification.as_dict()["levels"]] == [0.1, 0.1]
    assert str(verification).splitlines()[3].split()[3:5] == [f"{math.sqrt(dim) / 2:.4g}", str(unknowns[0])]


@pytest.mark.parametrize("study", ["space", "time"])
def test_tables_hold_the_errors_and_rates(study, tmp_path):
    verification = ehdg.verify(smooth(1, 1), study=study, levels=3)
    for ending in ("csv", "md", "TEX"):
        verification.write_table(tmp_path / f"rates.{ending}")
    error, rate = verification.levels[-1].errors["u_star"][1], verification.rates["u_star"][1]

    rows = list(csv.DictReader((tmp_path / "rates.csv").read_text().splitlines()))
    assert [row["member"] + row["rate_u"][:1] for row in rows[::3]] == ["1", "2"]
    assert (float(rows[-1]["error_u_star"]), float(rows[-1]["rate_u_star"])) == (error, rate)

    rows = [line.split("|") for line in (tmp_path / "rates.md").read_text("utf-8").splitlines()[2:]]
    assert len(rows) == 9 and len(set(map(len, rows))) == 1
    assert list(map(float, rows[-2][-3:-1])) == pytest.approx([error, rate], rel=0.01)

    lines = (tmp_path / "rates.TEX").read_text("ascii").splitlines()
    rows = [line.removesuffix(r" \\").split(" & ") for line in lines if "&" in line]
    assert {rf"\begin{{tabular}}{{{'r' * len(row)}}}" for row in rows} == {lines[0]}
    assert float(rows[-2][-2].strip("$}").replace(r" \times 10^{", "e")) == pytest.approx(error, rel=0.01)
    assert (r"$\Delta t$" in rows[0]) == (study == "time")


def test_a_failed_study_still_writes_its_table(cli, l_shape, tmp_path):
    assert cli("verify", l_shape, "--levels", "2", "--table", tmp_path / "rates.csv").status == 1
    assert len((tmp_path / "rates.csv").read_text().splitlines()) == 3


@pytest.mark.parametrize("name", ["rates.xlsx", "rates", ""])
def test_another_kind_of_table_is_refused_before_the_problem_is_read(cli, name):
    done = cli("verify", "missing.toml", "--table", name)
    assert done.status == 2 and ".tex, .csv or .md" in done.err
