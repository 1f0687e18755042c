"""The equation and the schemes, against what they must be."""

import numpy as np
import pytest
import sympy as sp

import ehdg_codegen as ehdg
from ehdg_codegen.symbolic import equation
from ehdg_codegen.symbolic.schemes import SCHEMES


def test_the_forms_coefficients_are_those_that_were_given():
    s, sigma, f, *beta = sp.symbols("s sigma f a b")
    found = equation.form_coefficients({"capacity": s, "reaction": sigma, "source": f, "velocity": beta}, 2)
    assert found == {"capacity": (s,), "reaction": (sigma,), "source": (f,), "velocity": tuple(beta)}


def test_a_new_term_needs_only_its_entry(monkeypatch):
    """u_t + k (u − 1) = 0, which Euler's steps solve in closed form."""
    term = equation.EquationTerm(
        "leak", equation.SCALAR, 0, equation.Sign.NOT_NEGATIVE, lambda k, u: k["leak"] * (u.value - 1)
    )
    for module in ("symbolic.equation", "problem.equations.materials", "data.bound_data", "solver.operator.bounds"):
        monkeypatch.setattr(f"ehdg_codegen.{module}.TERMS", (*equation.TERMS[:5], term))
    monkeypatch.setattr("ehdg_codegen.problem.equations.species.EQUATION_KEYS", ("diffusion", "leak"))

    def solved(rates):
        tables = {"mesh": {"box": [[0, 1]], "cells": 2}, "boundary": {"default": {"flux": 0}}, "members": {"k": rates}}
        tables |= {"time": {"end": 1, "steps": 4}, "method": {"coupling": "separate"}}
        return ehdg.solve(ehdg.Problem(equation={"diffusion": 1, "leak": "k"}, **tables))

    np.testing.assert_allclose(solved([1, 4]).outputs["integral"], [1 - 1.25**-4, 1 - 2.0**-4])
    with pytest.raises(ehdg.InputError, match=r"equation\.leak is negative for member 2"):
        solved([1, -1])


@pytest.mark.parametrize("name", ["euler", "bdf2"])
def test_a_backward_formula_differentiates_polynomials_of_its_order(name):
    for order, ((lead, past, *_),) in enumerate(SCHEMES[name].formulas, 1):
        for power in range(order + 1):
            found = lead * 7**power - sum(weight * (6 - back) ** power for back, weight in enumerate(past))
            assert found == pytest.approx(power * 7 ** (power - 1))
