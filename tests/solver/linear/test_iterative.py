"""The iterative solver, against the direct one and closed forms."""

import numpy as np
import pytest

import ehdg_codegen as ehdg
from ehdg_codegen.compiler.libraries import C
from ehdg_codegen.inputs import limits
from ehdg_codegen.solver.discrete import discretise
from ehdg_codegen.solver.linear.krylov import Krylov
from ehdg_codegen.solver.march.newton.block import NewtonBlock
from ehdg_codegen.solver.policy import memory, solvers
from ehdg_codegen.solver.threads import ThreadPool

STEPS = {"end": 0.2, "steps": 6, "scheme": "bdf2"}
CASES = {
    "variance 4": {},
    "flat": {"height": 0.01},
    "layers": {"equation": {"diffusion": "exp(g)*where(mod(x, 0.5) < 0.25, 1, 1e-6)"}},
    "wind": {"equation": {"diffusion": "1e-4*exp(g)", "velocity": [1, 0.3, 0], "source": 1}},
    "steps": {"time": STEPS},
    "one matrix": {"equation": {"diffusion": 1, "source": "g"}, "time": STEPS},
    "a matrix that changes": {"equation": {"diffusion": "exp(g)*(1 + t)"}, "time": STEPS | {"scheme": "sdirk4"}},
    "nonlinear": {"equation": {"diffusion": "exp(g/2)*(1 + u^2)"}},
    "small units": {"equation": {"diffusion": "1e-40*exp(g)"}},
}


def block(solver, cells=4, dim=3, height=1, degree=1, count=3, **tables):
    size = [1] * (dim - 1) + [height]
    given = {
        "mesh": {"box": [[0, edge] for edge in size], "cells": cells},
        "equation": {"diffusion": "exp(g)"},
        "boundary": {"xmin": {"value": 1}, "xmax": {"value": 0}, "default": {"flux": 0}},
        "fields": {"g": {"covariance": "exponential", "length": [0.2 * edge for edge in size], "std": 2}},
        "sampling": {"count": count},
        "time": {"steady": True},
        "probes": {"a": [0.3 * edge for edge in size]},
        "method": {"degree": degree, "solver": solver},
    }
    return ehdg.Problem(**given | tables)


def assert_agree(got, wanted, tolerance=2e-8):
    for name in ("a", "integral", "l2_norm"):
        np.testing.assert_allclose(got.outputs[name], wanted.outputs[name], 0, tolerance * wanted.outputs[name].max())
    np.testing.assert_allclose(got.flows["xmax"], wanted.flows["xmax"], 0, tolerance * wanted.flows["xmax"].max())


def direct(**changes):
    return ehdg.solve(block("direct", **changes).replace(coupling="separate"), history=True)


@pytest.mark.filterwarnings("ignore:.*its data allow")
@pytest.mark.parametrize("case", CASES)
def test_it_equals_the_direct_solver_and_closes_the_balance(case):
    got = ehdg.solve(block("iterative", count=11, **CASES[case]), history=True)
    assert got.iterations.all()
    assert_agree(got, wanted := direct(count=11, **CASES[case]))
    rounding = 10 * np.abs(wanted.balance["imbalance"]).max()
    assert (np.abs(got.balance["imbalance"]) < 1e-8 * np.abs(got.balance["outflow.xmin"]) + rounding).all()


@pytest.mark.parametrize(("dim", "degree", "cells"), [(1, 2, 200), (2, 0, 12), (2, 2, 12), (3, 0, 5)])
def test_other_degrees_and_dimensions(dim, degree, cells):
    got = ehdg.solve(block("iterative", cells, dim, degree=degree))
    assert 0 < got.iterations.min() <= got.iterations.max() < 50
    assert_agree(got, direct(cells=cells, dim=dim, degree=degree))


@pytest.mark.parametrize("case", ["variance 4", "flat", "layers"])
def test_the_iterations_hardly_grow_with_the_mesh(case):
    coarse, fine = (ehdg.solve(block("iterative", cells, **CASES[case])).iterations.mean() for cells in (8, 16))
    assert fine < min(1.3 * coarse, 40)


def test_layers_in_series():
    members = {"members": {"k": [1e-6, 1, 1e6]}, "equation": {"diffusion": "where(x < 0.5, 1, k)"}}
    result = ehdg.solve(block("iterative", 6, **members))
    k = result.members["k"]
    np.testing.assert_allclose(result.flows["xmax"], 2 * k / (1 + k), 1e-7)


def test_a_member_does_not_feel_the_others():
    few, many = (ehdg.solve(block("iterative", count=count)).outputs["a"] for count in (1, 9))
    assert few[0] == pytest.approx(many[0], abs=1e-8)


def test_steps_start_from_their_guess():
    settling = {"equation": {"diffusion": "exp(g)", "initial": "steady", "source": "t"}}
    stepped = ehdg.solve(block("iterative", time=STEPS | {"steps": 40}, **settling))
    assert stepped.iterations.mean() < 0.6 * ehdg.solve(block("iterative")).iterations.mean()


@pytest.fixture
def stalling(monkeypatch):
    monkeypatch.setattr("ehdg_codegen.solver.policy.solvers._GREATEST_LIMIT", 3)


@pytest.mark.parametrize("case", ["variance 4", "steps", "nonlinear"])
def test_after_a_stall_the_direct_solver_takes_over(stalling, case):
    with pytest.warns(ehdg.EhdgWarning, match="stalls for member 1, so the direct"):
        got = ehdg.solve(block("iterative", **CASES[case]))
    assert_agree(got, direct(**CASES[case]))


@pytest.mark.parametrize("case", ["variance 4", "nonlinear"])
def test_a_stall_with_no_room_for_factors_stops_the_run(stalling, monkeypatch, case):
    monkeypatch.setattr(solvers, "_SAFE_SHARE", 0)
    with pytest.raises(ehdg.SolveError, match=r"stalls for member 1, and the direct one would need .* Look for"):
        ehdg.solve(block("auto", **CASES[case]))


@pytest.mark.filterwarnings("error")
def test_a_member_that_has_converged_may_stall_beside_one_that_has_not(monkeypatch):
    correct, iterate, is_done = NewtonBlock.correct, Krylov.iterate, []

    def correcting(self, members, *arguments):
        is_done.append(~members)
        return correct(self, members, *arguments)

    def iterating(self, *arguments):
        status, iterations = iterate(self, *arguments)
        return np.where(is_done[-1], C.STALLED, status), iterations

    changes = {"equation": {"diffusion": "exp(g/2)*(1 + a*u^2)"}, "members": {"a": [0, 5, 1]}, "sampling": {}, "dim": 2}
    wanted = direct(**changes)
    monkeypatch.setattr(NewtonBlock, "correct", correcting)
    monkeypatch.setattr(Krylov, "iterate", iterating)
    assert_agree(ehdg.solve(block("iterative", **changes), threads=1), wanted)
    assert any(lanes[0] for lanes in is_done)


def chosen(problem):
    return discretise(problem._definition, ThreadPool()).policy


def test_auto_goes_by_work():
    one_matrix = {"equation": {"diffusion": 1, "source": "g"}, "time": STEPS | {"steps": 200}, "count": 64}
    assert chosen(block("auto", 18)).uses_krylov
    assert not any(
        chosen(each).uses_krylov for each in (block("auto", 5), block("auto", 100, 2), block("auto", 18, **one_matrix))
    )


def test_scarce_memory_picks_the_iterative_solver_and_narrow_vectors(monkeypatch):
    changes = {"cells": 12, "count": 5, "equation": {"diffusion": 1, "source": "g"}}
    wanted, wide = direct(**changes), chosen(block("iterative", **changes)).system
    monkeypatch.setattr(limits, "memory_limit", lambda: 3 * memory.krylov_bytes(wide) / wide.first.lanes * 2)
    monkeypatch.setattr(memory, "MOST_KEPT_BYTES", 0)
    got = ehdg.solve(block("auto", **changes))
    assert got.iterations.all() and chosen(block("auto", **changes)).system.first.lanes == 2
    assert_agree(got, wanted)


def test_what_it_cannot_be_used_with():
    with pytest.raises(ehdg.InputError, match='"iterative" cannot be used with coupling = "lagged"'):
        ehdg.solve(block("iterative", time=STEPS).replace(coupling="lagged"))
    both_ways = {"one": {"source": "other"}, "other": {"source": "-one"}}
    with pytest.raises(ehdg.InputError, match='"iterative" cannot be used with species that depend on each other'):
        ehdg.solve(block("iterative", species=both_ways))
