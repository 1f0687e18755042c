"""What makes two problems the same for a checkpoint."""

import shutil
import tomllib
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import sympy as sp
from scipy import stats

import ehdg_codegen as ehdg
from ehdg_codegen.output.checkpoints.fingerprint import fingerprint

FILE = Path(__file__).parents[1] / "fixtures/format1/problem.toml"
TABLES = tomllib.loads(FILE.read_text())


def of(problem):
    return fingerprint(problem._definition)


def edited(table, **entries):
    return ehdg.Problem(**TABLES | {table: TABLES.get(table, {}) | entries})


def test_every_change_that_reaches_the_results_counts():
    def field(last):
        return edited("fields", f={"values": [*range(23), last]})

    x, sand = sp.Symbol("x"), {"where": "x < 1", "reaction": 2}
    settings = {
        "end": 0.6,
        "steps": 11,
        "scheme": "euler",
        "degree": 2,
        "tau": 3,
        "coupling": "lagged",
        "tolerance": 1e-5,
    }
    problems = [
        ehdg.load(FILE),
        edited("mesh", cells=[3, 4]),
        edited("mesh", box=[[0, 2], [0, 1.001]]),
        edited("equation", source="rain*exp(-y)"),
        edited("equation", velocity=[0, "U*y"]),
        edited("equation", initial=x),
        edited("equation", initial=x**2),
        edited("region", clay={"where": "y < 0.6", "reaction": "decay"}),
        edited("region", sand=sand),
        ehdg.load(FILE, region={"sand": sand} | TABLES["region"]),
        edited("boundary", xmin={"flux": 1}),
        edited("boundary", xmin={"value": 1 + 1e-15}),
        edited("point_sources", pump={"at": [0.7, 0.56], "rate": "0.01*j"}),
        edited("series", rain={"t": [0, 0.2, 1], "values": [0, 1, 0.6]}),
        edited("constants", U=0.6),
        edited("members", decay=TABLES["members"]["decay"][::-1]),
        edited("members", decay={"uniform": [0, 1]}),
        edited("members", decay={"uniform": [0, 1 + 1e-13]}),
        edited("members", decay=stats.beta(2, 3)),
        edited("members", decay=stats.gamma(2, 3)),
        edited("members", decay={"uniform": [0, 1]}).replace(sampling={"seed": 1}),
        edited("members", decay={"uniform": [0, 1]}).replace(sampling={"method": "lhs"}),
        field(0),
        field(1),
        edited("probes", well=[1.3, 0.5]),
        edited("output", every=5),
        edited("output", fields="members"),
        *(ehdg.load(FILE, **{key: value}) for key, value in settings.items()),
    ]
    assert len(set(map(of, problems))) == len(problems)


def test_places_spellings_and_versions_do_not_count(tmp_path, monkeypatch):
    wanted = of(ehdg.load(FILE))
    (tmp_path / "rain.csv").write_text("t,rain\n0,0\n0.2,1\n1,0.5\n")
    monkeypatch.setattr(ehdg, "__version__", "99")
    monkeypatch.setattr(sp.printing.printer.Printer, "doprint", lambda *_: "0")
    for problem in (
        ehdg.load(shutil.copy(FILE, tmp_path / "renamed.toml")),
        ehdg.load(FILE, equation=dict(reversed(TABLES["equation"].items())), method={}),
        edited("series", rain={"file": tmp_path / "rain.csv"}),
        edited("boundary", xmin={"value": 1.0}),
        edited("probes", well=np.array([1.3, 0.4])),
        edited("members", decay=np.array(TABLES["members"]["decay"])),
    ):
        assert of(problem) == wanted


def test_the_last_digits_of_a_sample_do_not_count(stream):
    problem = ehdg.load(stream)
    wanted, members = of(problem), problem._definition.members

    def with_values(values):
        return fingerprint(replace(problem._definition, members=replace(members, values=values)))

    assert with_values(np.nextafter(members.values, np.inf)) == wanted
    assert with_values(members.values * (1 + 1e-6 * (members.index == 17))) != wanted


@pytest.mark.parametrize("table", ["region", "boundary"])
def test_the_groups_of_a_mesh_file_count(tmp_path, table):
    def with_groups(first, second):
        cell, point = (
            (first, second) if table == "region" else (1, 2),
            (first, second) if table == "boundary" else (1, 2),
        )
        (tmp_path / "rod.msh").write_text(
            "$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$Nodes\n3\n1 0 0 0\n2 1 0 0\n3 2 0 0\n$EndNodes\n$Elements\n4\n"
            f"1 15 2 {point[0]} 1 1\n2 15 2 {point[1]} 2 3\n"
            f"3 1 2 {cell[0]} 1 1 2\n4 1 2 {cell[1]} 2 2 3\n$EndElements\n"
        )
        return ehdg.Problem(
            mesh={"file": tmp_path / "rod.msh"},
            equation={"diffusion": 1},
            region={"1": {"source": 1}},
            boundary={"1": {"value": 0}, "default": {"flux": 0}},
            time={"steady": True},
        )

    assert of(with_groups(1, 2)) != of(with_groups(2, 1))
