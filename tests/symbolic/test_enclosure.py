"""Interval arithmetic: the bounds hold every sample, and a piece that hides a jump is never called smooth."""

import numpy as np
import pytest
import sympy as sp

import ehdg_codegen as ehdg
from ehdg_codegen.formulas.functions import AXES, evaluate
from ehdg_codegen.symbolic.enclosure import JUMP, Enclosure

X = AXES[0]
SMOOTH = [
    "exp(-((x - 0.3)/0.05)^2)", "x*sin(7*x) - cos(3*x)^2", "1/(1 + 25*x^2)", "x^9", "x^3 - x", "1/cosh(4*x)", "2^x",
    "sinh(x)*tanh(5*x)", "erf(3*x) + erfc(x) + atan(x) + asinh(x)", "tan(x/2)", "sqrt(x + 3)*log(x + 3)",
    "asin(x/3) - acos(x/3) + atanh(x/3) + acosh(x + 4)", "sqrt(exp(x))",
]  # fmt: skip
SWITCHED = [
    "where(x < 0.3, 2, x)", "sign(x - 0.1)", "floor(3*x)", "mod(x, 0.7)", "(x > 0.2 and x < 0.21)", "atan2(x, -1)",
    "abs(x) + min(x, 0.5) + max(x^2, 0.3)", "(floor(x) == 1)", "(not x < 0.4 or x < -1)",
]  # fmt: skip


def parsed(text):
    problem = ehdg.Problem(
        mesh={"box": [[-2, 2]], "cells": 2},
        equation={"diffusion": 1, "source": text},
        boundary={"default": {"value": 0}},
        time={"steady": True},
    )
    return sp.sympify(problem._definition.equations[0].materials[0].source.components[0])


@pytest.mark.parametrize("text", SMOOTH + SWITCHED)
def test_the_bounds_hold_every_sample(text):
    random, formula = np.random.default_rng(0), parsed(text)
    start = random.uniform(-2, 1, 2000)
    end = start + 10 ** random.uniform(-3, 0, len(start))
    span = Enclosure([{X: start}, {X: end}], linear=[X])(formula)
    values = evaluate(formula, {X: start + np.linspace(1e-9, 1 - 1e-9, 200)[:, None] * (end - start)})
    slack = 1e-12 * (1 + np.abs(values))
    assert (span.low <= values + slack).all() and (values - slack <= span.high).all()
    has_jump = np.abs(np.diff(values, axis=0)).max(axis=0) > 0.5
    is_flagged = np.broadcast_to(span.roughness, start.shape) > 0.75 * JUMP
    assert is_flagged[has_jump].all() if text in SWITCHED else not is_flagged.any()
    assert np.median((span.high - span.low)[end - start < 0.003]) < 0.1  # and they shrink with the piece
