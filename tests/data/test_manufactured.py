"""Manufactured data, against derivatives that are taken numerically from plain Python."""

import mpmath
import numpy as np
import pytest
import sympy as sp
from mpmath import cos, exp, sin
from numpy.testing import assert_allclose

import ehdg_codegen as ehdg
from ehdg_codegen.data.equation_data import EquationData
from ehdg_codegen.data.manufactured import exact_flux, exact_source, time_difference
from ehdg_codegen.formulas.functions import AXES, DEFINITIONS, NORMAL, STEP, TIME, call, evaluate

X, Y, _ = AXES
AT = {X: 0.3, Y: 0.7, TIME: 0.5, STEP: 0.1, NORMAL[0]: 0.6, NORMAL[1]: -0.8}
EQUATION = {
    "exact": "exp(-t*x)*sin(x + 2*y)",
    "diffusion": [["2 + x*t", "y/2"], ["y/2", "3 + cos(x)"]],
    "velocity": ["x*y", "t"],
    "reaction": "1 + y",
    "capacity": "2 + x",
}


def u(x, y, t):
    return exp(-t * x) * sin(x + 2 * y)


def slope(function, axis, *point):
    return mpmath.diff(function, point, np.eye(3, dtype=int)[axis].tolist())


def q(i):
    def component(x, y, t):
        kappa = [[2 + x * t, y / 2], [y / 2, 3 + cos(x)]]
        return -sum(kappa[i][j] * slope(u, j, x, y, t) for j in range(2))

    return component


def definition(equation, scheme="euler", **tables):
    mesh, time = {"box": [[0, 1], [0, 1]], "cells": 2}, {"end": 1, "steps": 10, "scheme": scheme}
    return ehdg.Problem(mesh=mesh, equation=equation, time=time, **tables)._definition


def test_source_and_flux():
    [material], (x, y, t) = definition(EQUATION).equations[0].materials, (point := (0.3, 0.7, 0.5))
    divergence = slope(q(0), 0, *point) + slope(q(1), 1, *point)
    convection = x * y * slope(u, 0, *point) + t * slope(u, 1, *point)
    expected = (2 + x) * slope(u, 2, *point) + divergence + convection + (1 + y) * u(*point)
    assert_allclose(evaluate(exact_source(material), AT), float(expected), rtol=1e-12)
    assert_allclose([evaluate(part, AT) for part in exact_flux(material)], [float(q(i)(*point)) for i in range(2)])


def test_boundary_data():
    boundary = {"xmin": {"value": "exact"}, "xmax": {"flux": "exact"}, "default": {"transfer": 5, "ambient": "exact"}}
    problem = definition(EQUATION, boundary=boundary)
    data, point = EquationData(*problem.subproblems), (0.3, 0.7, 0.5)
    value, outward = float(u(*point)), float(0.6 * q(0)(*point) - 0.8 * q(1)(*point))
    found = {
        zone.condition.name: evaluate(formula.components[0], problem.constants | AT)
        for zone, formula in zip(data.side_zones, data.side_data.formulas, strict=True)
    }
    # The right side gains transfer × ambient − flux, and q·n = transfer × (u − ambient).
    assert found == pytest.approx({"xmin": value, "xmax": -outward, "default": 5 * value - outward})


def test_time_differences():
    euler, bdf2 = (time_difference(TIME**2, definition(EQUATION, scheme).time) for scheme in ("euler", "bdf2"))
    assert_allclose(evaluate(euler, AT), (0.25 - 0.16) / 0.1)
    assert_allclose(evaluate(bdf2, AT), 1)  # exact on a parabola
    assert_allclose(evaluate(bdf2, AT | {TIME: 0.1}), 0.1)  # the first step is Euler's


@pytest.mark.parametrize("name", DEFINITIONS)
def test_every_function_has_the_right_derivative(name):
    count = {"where": 3, "atan2": 2, "mod": 2, "min": 2, "max": 2, "less": 2, "equal": 2}.get(name, 1)
    formula = call(name, *[X**3 + (name == "acosh") * sp.Integer(2), 0.3 + X / 7, X**2][:count])
    x = np.array([0.2, 0.9] if name == "log" else [-0.7, 0.2, 0.9])
    centred = (evaluate(formula, {X: x + 1e-6}) - evaluate(formula, {X: x - 1e-6})) / 2e-6
    assert np.isfinite(centred).all()
    assert_allclose(evaluate(formula.diff(X), {X: x}), centred, rtol=1e-6, atol=1e-9)


def test_a_variable_power_has_a_source_at_zero():
    problem = definition({"exact": "x^n", "diffusion": 1}, members={"n": [2, 3]})
    at = problem.constants | {X: 0.0, sp.Symbol("n"): np.array([2.0, 3.0])}
    assert_allclose(evaluate(exact_source(problem.equations[0].materials[0]), at), [-2, 0])


@pytest.mark.parametrize(("exact", "message"), [("x < 0.4", "exact jumps"), ("abs(x - 0.4)", "the flux of .* jumps")])
def test_a_solution_that_is_not_one_is_refused(exact, message):
    with pytest.raises(ehdg.InputError, match=message):
        EquationData(*definition({"exact": exact, "diffusion": 1}).subproblems)
