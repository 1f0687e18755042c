"""A result goes through netCDF whatever its names, and the terminal shows all of it."""

import pytest
from numpy.testing import assert_allclose

import ehdg_codegen as ehdg

NAMES = ["MW-1/a", "MW-1_a", "MW/1/a", "MW_1/a", "-5 m", "deep ", "tab\there", "é", "e\u0301", "ü" * 200, "ü" * 201]
NAMES += ["time", "output.time", "history.time"]


@pytest.mark.filterwarnings("ignore:numpy.ndarray size changed")
def test_every_probe_reaches_a_netcdf_file_under_a_name_of_its_own(tmp_path):
    xarray, _ = pytest.importorskip("xarray"), pytest.importorskip("netCDF4")
    places = {name: (number + 1) / 16 for number, name in enumerate(NAMES)}
    problem = ehdg.Problem(
        mesh={"box": [[0, 1]], "cells": 2},
        equation={"diffusion": 1, "initial": "x"},
        boundary={"in/out": {"where": "x < 0.5", "value": 0}, "default": {"value": 1}},
        time={"end": 1, "steps": 2},
        probes={name: [x] for name, x in places.items()},
    )
    result = ehdg.solve(problem, history=True)
    result.to_xarray().to_netcdf(tmp_path / "result.nc")
    with xarray.open_dataset(tmp_path / "result.nc") as saved:
        assert_allclose([saved[name][0] for name in ("MW-1_a", "MW-1_a_2", "flow.in_out")], [2 / 16, 1 / 16, 1])
        assert saved["MW-1_a_2"].long_name == "MW-1/a"
        for dims in (("member",), ("time", "member")):
            last = [float(values.values.flat[-1]) for values in saved.values() if values.dims == dims]
            assert all(pytest.approx(x) in last for x in places.values())


def test_a_run_of_one_member_prints_its_flows(cli, tmp_path):
    (tmp_path / "wall.toml").write_text(
        "mesh = { box = [[0, 2]], cells = 2 }\nequation.diffusion = 3\ntime.steady = true\n"
        "boundary = { xmin.value = 1, xmax.value = 0 }"
    )
    rows = [line.split() for line in cli("run", tmp_path / "wall.toml").out.splitlines()]
    assert ["flow.xmin", "-1.5"] in rows and ["flow.xmax", "1.5"] in rows
