"""Any right side goes through every linear solver, and SciPy agrees on the assembled matrix."""

import numpy as np
import pytest
from scipy.sparse.linalg import spsolve

import ehdg_codegen as ehdg
from ehdg_codegen.solver.assembly import unknown_numbers
from ehdg_codegen.solver.discrete import discretise
from ehdg_codegen.solver.measure.recording import Recording
from ehdg_codegen.solver.operator.operator import Operator
from ehdg_codegen.solver.plan import separate_plan
from ehdg_codegen.solver.policy.steppers import Steppers
from ehdg_codegen.solver.threads import ThreadPool

TIME, MASS_WEIGHT = 0.3, 7.0
DIFFUSIONS = {"scalar": {"diffusion": "k*(1 + x)"}, "tensor": {"diffusion": [["k", 0.3], [0.3, "1 + y"]]}}
DIFFUSIONS["dispersion"] = {"diffusion": "k/100", "dispersivity": [0.2, 0.02]}


def problem(kind, count, solver):
    return ehdg.Problem(
        mesh={"box": [[0, 1], [0, 1]], "cells": [5, 4]},
        equation={"velocity": ["1 + y", "t"], "reaction": "x", "capacity": "1 + y"} | DIFFUSIONS[kind],
        boundary={"xmin": {"value": 0}, "ymin": {"transfer": "k", "ambient": 0}, "default": {"flux": 0}},
        members={"k": np.linspace(1, 3, count)},
        time={"end": 1, "steps": 2},
        method={"degree": 1, "solver": solver},
    )


def linear_solver(made, name):
    pool = ThreadPool()
    plan = separate_plan(discretise(made._definition, pool), made._definition.members, pool)
    steppers = Steppers(plan.discrete.policy, plan.discrete.batches(pool), Recording())
    (batch,), (bounds,) = steppers.batches.for_solving(plan.members), plan.bounds
    if name == "shared":
        return steppers.shared_solver(Operator(batch, bounds), steppers.new_group(batch.members, bounds))
    return steppers.lane_solver(Operator(batch, bounds), steppers.new_workspace())


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("kind", DIFFUSIONS)
@pytest.mark.parametrize(("name", "count"), [("shared", 1), ("direct", 11), ("iterative", 11)])
def test_every_solver_agrees_with_scipy(kind, name, count):
    made = problem(kind, count, "iterative" if name == "iterative" else "direct")
    solver, random = linear_solver(made, name), np.random.default_rng(0)
    numbers, lanes = unknown_numbers(solver.equation.space), solver.equation.lanes
    for _ in range(2):  # the second time on the factors of the first
        rows = random.normal(size=solver.batch.new_state().shape)
        state = solver.solve(rows, TIME, MASS_WEIGHT)
    assert solver.iterations.any() == (name == "iterative")
    applied = solver.operator.apply(state, TIME, MASS_WEIGHT)
    for member in {0, count - 1}:
        system, lane = ehdg.assemble(made, member, TIME), (slice(None), member // lanes, slice(None), member % lanes)
        given, found = (np.bincount(numbers.ravel(), each[lane].ravel()) for each in (rows, applied))
        np.testing.assert_allclose(found, given, atol=1e-7)
        # The assembled matrix has no columns for the values, so their share goes to the right side.
        has_value = np.diff(system.matrix.indptr) == 1
        values = solver.batch.new_state()
        values[lane] = (has_value * given)[numbers]
        lifted = np.bincount(numbers.ravel(), solver.operator.apply(values, TIME, MASS_WEIGHT)[lane].ravel())
        wanted = spsolve((system.matrix + MASS_WEIGHT * system.mass).tocsc(), given - ~has_value * lifted)
        np.testing.assert_allclose(state[lane], wanted[numbers], atol=1e-9 * np.abs(wanted).max())


def test_a_matrix_that_lanes_cannot_factor_is_refused():
    made = problem("scalar", 3, "direct").replace(equation={"diffusion": "k", "reaction": -200})
    solver = linear_solver(made, "direct")
    with pytest.raises(ehdg.SolveError, match="cannot solve the system of member 1"):
        solver.solve(solver.batch.new_state() + 1, 0, 0)
