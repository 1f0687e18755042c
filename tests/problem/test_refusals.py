"""Each refusal of a problem's tables names its key and its cause."""

import numpy as np
import pytest
import sympy as sp

import ehdg_codegen as ehdg

TABLES = {
    "mesh": {"box": [[0, 1], [0, 1]], "cells": 2},
    "equation": {"diffusion": 1},
    "boundary": {"default": {"flux": 0}},
    "time": {"end": 1, "steps": 2},
}
SQUARE = {"points": [[0, 0], [1, 0], [1, 1], [0, 1]], "cells": [[0, 1, 2], [0, 2, 3]]}
X = sp.Symbol("x")


def equation(**keys):
    return {"equation": {"diffusion": 1} | keys}


def leak(**keys):
    return {"point_sources": {"leak": {"at": [0.5, 0.5], "rate": 1} | keys}}


REFUSED = [
    ({"format": 999}, "format 999 is newer"),
    ({"time": 3}, "time must be a table"),
    ({"time": {"steady": "yes"}}, "time.steady must be true or false"),
    ({"method": {"tau": "big"}}, 'tau is "auto", "paper" or a positive number'),
    ({"method": {"tolerance": 1}}, "method.tolerance must lie between"),
    ({"mesh": {"box": [0, 1], "cells": 2}}, "mesh.box must list 1, 2 or 3 intervals"),
    ({"mesh": {"box": [[0, 1]], "cells": [2, 2]}}, "one for each of the box's 1 axes"),
    ({"mesh": SQUARE | {"points": np.zeros((4, 4))}}, "1 to 3 columns"),
    ({"mesh": SQUARE | {"cells": [[0, 1, 2, 3, 0]]}}, "a row of 2, 3 or 4 point numbers"),
    ({"mesh": SQUARE | {"points": [[0], [1], [2], [3]]}}, "triangles need points with two coordinates"),
    ({"mesh": SQUARE | {"facet_groups": {"cut": [[0, 1, 2]]}}}, "'cut' must have a row of 2 point numbers"),
    ({"boundary": {"flux": 0}}, "boundary.flux must stand in a named table"),
    ({"boundary": {"default": {"value": "exact"}}}, "equation.exact is not given"),
    ({"equation": {"source": 1}}, "equation.diffusion is missing"),
    ({"region": {"a": {"where": "x < 0.5", "exact": "x"}}}, "equation.exact is missing"),
    ({"region": {"a": {"where": "x > 2", "source": 1}}}, "region.a picks no cell"),
    ({"region": {"a": {"where": "x", "source": 1}}}, "not true or false everywhere"),
    (equation(velocity=[1]), "equation.velocity must be a list of 2 formulas"),
    (equation(diffusion=[[1, 0]]), "symmetric 2 × 2 nested list"),
    (equation(diffusion=0), "equation.diffusion must be positive"),
    (equation(diffusion=[["x", "x"], ["x", "x"]]), "its determinant is 0"),
    (equation(source="x²"), r"write a power with \^"),
    (equation(source="(x"), r"ends where '\)' is expected"),
    (equation(source="x +"), "ends where a value is expected"),
    (equation(source="2*sin"), "'sin' is a function"),
    (equation(source="1e999"), "outside the range"),
    (equation(source="min(x)"), "min takes two arguments or more"),
    (equation(source="sin(x, y)"), "sin takes 1 argument, not 2"),
    (equation(source="(2*x)^(10^7)"), "the exponent 1e\\+07 is too large"),
    (equation(source=sp.Piecewise((1, X < 1))), "last piece of a Piecewise"),
    (equation(source=[1]), "must be a number or a formula in quotes"),
    (equation(exact="x") | leak(), "point_sources cannot be used with `exact`"),
    (leak(at=[0.5]), "point_sources.leak.at must be a list of 2 numbers"),
    (leak(at=["t", 0.5]), "uses 't', but a place may use only"),
    (leak(at=["1/a", 0.5]) | {"members": {"a": [2, 0]}}, "member 2.* is not finite"),
    (leak(rate="g") | {"fields": {"g": {"values": np.ones(8)}}}, "rate cannot use a field"),
    ({"fields": {f"g{i}": {"values": np.ones(8)} for i in range(33)}}, "the limit is 32"),
    ({"fields": {"g": {"values": [[1, 2], [3]]}}}, "fields.g.values must be a rectangular array"),
    ({"fields": {"g": {"values": ["a"] * 8}}}, "must hold real numbers"),
    ({"fields": {"g": {"data": 3}}}, "fields.g.data must be a name in quotes"),
    ({"fields": {"g": {"data": "k"}}}, "the mesh has no array 'k'"),
    ({"constants": {"2a": 1}}, "'2a' is not a name"),
    ({"constants": {"a": "x"}}, "only constants can be used here"),
    ({"sampling": {"seed": 4}}, "nothing to sample"),
    ({"series": {"s": {"t": [0, 1], "values": [1]}}}, "series.s.values must be a list of 2 numbers"),
    ({"series": {"s": {"t": [0, 2, 1], "values": [1, 1, 1]}}}, "t must rise from row to row"),
]


@pytest.mark.parametrize(("tables", "message"), REFUSED)
def test_bad_tables(tables, message):
    with pytest.raises(ehdg.InputError, match=message):
        ehdg.Problem(**TABLES | tables)


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        (equation(velocity=["1/(x - 0.5) + sqrt(-y)", 0]), "equation.velocity is not finite for member 1"),
        (equation(diffusion="sqrt(x - 0.5)", initial="x"), "equation.diffusion is not finite"),
        ({"equation": {"c": "1/(x > 0.5)"}}, "equation.c is not"),
        (equation(capacity="log(x - 0.5)"), "equation.capacity is not finite"),
        (equation(source="log(x - 0.5)"), "equation.source is not finite"),
        (equation(source="where(abs(x - 0.3) < 1e-3, log(x - 1), 0)"), "equation.source is not finite in a part"),
        (equation(exact="x") | {"region": {"a": {"where": "x < 0.5", "exact": "2*x"}}}, "jumps between regions"),
    ],
)
def test_values_that_only_a_run_can_see(tables, message):
    with pytest.raises(ehdg.InputError, match=message):
        ehdg.solve(ehdg.Problem(**TABLES | tables))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[equation]\nsource = “x”", "plain quotes"),
        ('[mesh]\nfile = "C:\\meshes\\a.msh"', "Write paths with /"),
        ("[equation]\nsource = 2*x", "Put a formula in quotes"),
    ],
)
def test_slips_of_toml_get_a_hint(tmp_path, text, message):
    (tmp_path / "a.toml").write_text(text, "utf-8")
    with pytest.raises(ehdg.InputError, match=message):
        ehdg.load(tmp_path / "a.toml")


def test_files_that_do_not_hold_what_they_should(tmp_path):
    (tmp_path / "g.npy").write_text("1,2")
    (tmp_path / "s.csv").write_text("t,rian\n0,1\n1,1\n")
    with pytest.raises(ehdg.InputError, match=r"not a whole \.npy file"):
        ehdg.Problem(**TABLES, fields={"g": {"file": tmp_path / "g.npy"}})
    with pytest.raises(ehdg.InputError, match=r"no column 'rain'\. Did you mean 'rian'"):
        ehdg.Problem(**TABLES, series={"rain": {"file": tmp_path / "s.csv"}})
    with pytest.raises(ehdg.InputError, match=r"neither a file nor a bundled problem\. Did you mean 'plume'"):
        ehdg.load("plum")


def test_an_array_of_the_mesh_file_is_a_field(tmp_path):
    import meshio

    data = {"cell_data": {"k": [[[1.0, 10], [2, 20]]], "both": [[1, 2]]}, "point_data": {"both": np.arange(4.0)}}
    points = np.pad(SQUARE["points"], ((0, 0), (0, 1))).astype(float)
    meshio.write_points_cells(tmp_path / "m.vtu", points, [("triangle", SQUARE["cells"])], **data)

    def integral(**field):
        tables = TABLES | equation(source="g") | {"mesh": {"file": tmp_path / "m.vtu"}, "fields": {"g": field}}
        return ehdg.solve(ehdg.Problem(**tables)).outputs["integral"][0]

    assert integral(data="k", component=2) == pytest.approx(15)
    assert integral(data="both", on="points") == pytest.approx(4 / 3)
    for field, message in (({"data": "k"}, "has 2 components"), ({"data": "both"}, "on both cells and points")):
        with pytest.raises(ehdg.InputError, match=message):
            integral(**field)
