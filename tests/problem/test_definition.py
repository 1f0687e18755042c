"""Problems from Python, and the messages for bad ones."""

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


def equation(**keys):
    return {"equation": {"diffusion": 1} | keys}


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"equations": {}}, "equations: unknown key. Did you mean 'equation'"),
        ({"method": {"coupling": "laged"}}, "method.coupling.*Did you mean 'lagged'"),
        ({"method": {"tau": -1}}, "method.tau must be"),
        ({"method": {"degree": 1.5}}, "method.degree: must be a whole number"),
        ({"time": {"steady": True, "end": 1}}, "time.end cannot be used with steady"),
        ({"time": {"end": 0, "steps": 1}}, "time.end must be positive"),
        ({"constants": {"a": "b", "b": "2*a"}}, "circle: a -> b -> a"),
        ({"constants": {"a": 1}, "members": {"a": [1]}}, "already declared"),
        ({"members": {"t": [1]}}, "'t' already has a meaning"),
        ({"members": {"a": [1, float("nan")]}}, "members.a, entry 2"),
        ({"mesh": {"box": [[1, 0]], "cells": 2}}, "mesh.box.*low to high"),
        ({"mesh": {"box": [[0, 1]] * 3, "cells": 150}}, "GB of memory"),
        ({"format": 2}, "format 2 is newer"),
        ({"probes": {"integral": [0, 0]}}, "built-in output"),
        ({"point_sources": {"pump": {"at": [2, 0], "rate": 1}}}, "point_sources.pump.at.*outside"),
        ({"series": {"rain": {"t": [0, 0.5], "values": [1, 2]}}}, "series.rain covers t from 0 to 0.5"),
        ({"fields": {"k": {"values": np.ones((8, 3))}}}, "fields.k.*Transpose"),
        ({"region": {"clay": {"diffusion": 2}}}, "no cell group 'clay'"),
        ({"boundary": {"default": {"value": 0, "flux": 0}}}, "exactly one of the keys"),
        ({"boundary": {"default": {"transfer": 1}}}, "boundary.default.ambient is missing"),
        ({"boundary": {"default": {"transfer": -1, "ambient": 0}}}, "transfer is negative"),
        ({"boundary": {"xmin": {"value": 0}, "low": {"where": "y < 0.5", "flux": 0}}}, "both hold on the facet"),
        (equation(diffusion=[[1, 2], [0, 1]]), "must be symmetric"),
        (equation(diffusion=[[1, 2], [2, 1]]), "not positive definite"),
        (equation(diffusion="x - 0.25"), "equation.diffusion is not positive for member 1 at"),
        (equation(diffusion="0.75 - t"), "equation.diffusion is not positive for member 1, t = 1"),
        (equation(capacity=0), "equation.capacity is not positive"),
        (equation(source="1/(1 - t)"), "equation.source is not finite for member 1, t = 1"),
        (equation(initial="log(x - 0.5)"), "equation.initial is not finite"),
        (equation(source="(" * 50 + "x" + ")" * 50), "nests more than 40"),
        (equation(source="x+" * 6000 + "x"), "the limit is 10,000"),
        (equation(source="__import__('os')"), "not a function"),
        (equation(exact="x", source=1), "cannot be given with `exact`"),
        (equation(exact="x > 0.4"), "jumps"),
        (equation(exact="x", diffusion="1 + (x > 0.5)"), r"the flux of equation.exact jumps.*\[region\]"),
        (equation(exact="x", diffusion="k") | {"fields": {"k": {"values": np.ones(8)}}}, "no derivative"),
    ],
)
def test_bad_input_names_its_cause(tables, message):
    with pytest.raises(ehdg.InputError, match=message):
        ehdg.solve(ehdg.Problem(**TABLES | tables))


def test_sympy_expressions_mean_what_strings_do():
    x, y, gamma = sp.symbols("x y gamma")
    source = sp.Piecewise((gamma * sp.sqrt(y + 1), x < 0.5), (sp.Abs(x - y), True))
    integrals = [
        ehdg.solve(ehdg.Problem(**TABLES | equation(source=f), members={"gamma": np.array([1, 2])})).outputs["integral"]
        for f in (source, "where(x < 0.5, gamma*sqrt(y + 1), abs(x - y))")
    ]
    np.testing.assert_allclose(integrals, [np.array([1, 2]) * (8**0.5 - 1) / 3 + 1 / 6] * 2, 1e-7)


def test_a_problem_does_not_change_with_its_input():
    rates, constants = np.array([1.0, 2.0]), {"b": 1}
    problem = ehdg.Problem(**TABLES | equation(source="a*b"), members={"a": rates}, constants=constants)
    rates[:], constants["b"], problem.members["a"][:] = 7, 7, 7
    np.testing.assert_allclose(ehdg.solve(problem.replace(steps=3)).outputs["integral"], [1, 2])


def test_a_hanging_node_is_warned_of():
    points = [[0, 0], [1, 0], [1, 1], [2, 0.5], [1, 0.3]]
    with pytest.warns(ehdg.EhdgWarning, match="at 3 facets.*hanging nodes"):
        ehdg.Problem(**TABLES | {"mesh": {"points": points, "cells": [[0, 1, 2], [1, 3, 4], [4, 3, 2]]}})
