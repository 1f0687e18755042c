"""`assemble`, against runs of the same problems and against closed forms."""

import numpy as np
import pytest
from scipy.sparse.linalg import eigs, spsolve

import ehdg_codegen as ehdg

SQUARE = {"box": [[0, 2], [0, 1]], "cells": [6, 4]}
STEADY = {
    "mesh": SQUARE,
    "equation": {"diffusion": "k*(1 + x)", "velocity": ["y", 0], "reaction": 0.1, "source": "30 + x*y"},
    "boundary": {"xmin": {"value": "300 + y"}, "xmax": {"transfer": 2, "ambient": 290}, "default": {"flux": 0.3}},
    "members": {"k": [0.5, 1, 4]},
    "time": {"steady": True},
    "method": {"degree": 2, "coupling": "separate"},
    "probes": {"p": [0.7, 0.4]},
    "quantities": {"hot": {"integral": "u^2"}},
}
VARIANTS = {
    "kelvin": {},
    "a point source": {"point_sources": {"well": {"at": [1.1, 0.3], "rate": "k"}}},
    "rings": {"mesh": SQUARE | {"box": [[1, 2], [0, 1]], "axisymmetric": True}, "probes": {"p": [1.7, 0.4]}},
    "periodic": {"boundary": STEADY["boundary"] | {"ymin": {"periodic": "ymax"}}},
    "a solved flow": {
        "darcy": {"conductivity": "k", "source": 0.1, "boundary": {"xmin": {"value": 1}, "default": {"value": 0}}},
        "equation": {"diffusion": 0.05, "dispersivity": [0.1, 0.02], "velocity": "darcy"},
    },
    "a line": {"mesh": {"box": [[0, 2]], "cells": 5}, "equation": {"diffusion": "k", "source": "x"}}
    | {"boundary": {"xmin": {"value": 1}, "xmax": {"total_flux": 2}}, "probes": {"p": [0.7]}},
    "a cube": {"mesh": {"box": [[0, 1]] * 3, "cells": 2}, "equation": {"diffusion": "k", "source": "z"}}
    | {"method": {"degree": 1, "coupling": "separate", "probes": "u_star"}, "probes": {"p": [0.7, 0.4, 0.2]}},
}


def assert_outputs(found, result, member):
    wanted = {name: values[member] for name, values in result.outputs.items()}
    wanted |= {f"flow.{name}": values[member] for name, values in result.flows.items() if "darcy" not in name}
    assert found == pytest.approx(wanted, rel=1e-8, abs=1e-8)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("variant", VARIANTS)
def test_both_systems_give_the_run(variant):
    problem = ehdg.Problem(**STEADY | VARIANTS[variant])
    system, result = ehdg.assemble(problem, member=2), ehdg.solve(problem)
    state, trace = spsolve(system.matrix, system.load), spsolve(system.trace_matrix, system.trace_load)
    assert_outputs(system.outputs(state), result, 2)
    assert_outputs(system.outputs(trace), result, 2)
    np.testing.assert_allclose(system.recover(trace), state, atol=1e-9 * np.abs(state).max())
    assert system.initial is None


@pytest.mark.filterwarnings("ignore")
def test_euler_steps_of_ones_own_give_the_run():
    equation = {"diffusion": "k*(1 + t)", "capacity": "2 + x", "initial": "300 + sin(x)", "source": "t*y"}
    problem = ehdg.Problem(**STEADY | {"equation": equation, "time": {"end": 1, "steps": 4}})
    state = ehdg.assemble(problem, 1).initial
    for t in (0.25, 0.5, 0.75, 1):
        system = ehdg.assemble(problem, 1, t)
        state = spsolve(system.matrix + 4 * system.mass, system.load + 4 * system.mass @ state)
    assert_outputs(system.outputs(state), ehdg.solve(problem), 1)


def test_the_modes_of_a_rectangle():
    tables = {"equation": {"diffusion": 3, "capacity": 2}, "boundary": {"default": {"value": 0}}, "members": {}}
    system = ehdg.assemble(ehdg.Problem(**STEADY | tables))
    rates = np.sort(eigs(system.matrix.tocsc(), 3, system.mass, sigma=0)[0].real)
    np.testing.assert_allclose(rates, 1.5 * np.pi**2 * np.array([1.25, 2, 3.25]), rtol=1e-3)
    assert abs(system.trace_matrix - system.trace_matrix.T).max() < 1e-11 * abs(system.trace_matrix).max()
    assert system.mass[system.parts["u"]].nnz == system.mass.nnz
    assert system.trace_matrix.shape[0] == len(system.load[system.parts["trace"]]) == 3 * (3 * 24 + 10)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("changes", "arguments", "message"),
    [
        ({}, {"member": 3}, "member"),
        ({}, {"t": 1}, "t must be 0, since the problem is steady"),
        ({"time": {"end": 2, "steps": 1}}, {"t": np.nan}, "t must be a number from 0 to 2"),
        ({"equation": {"diffusion": "k + u^2"}}, {}, "one linear equation.* depend on its unknown"),
        ({"time": {"end": 2, "steps": 1}, "equation": {"diffusion": "k*(t - 0.1)"}}, {"t": 0}, "diffusion.*t = 0"),
        ({"time": {"end": 2, "steps": 1}, "equation": {"diffusion": "t - x/10"}}, {"t": 0.01}, "diffusion.*t = 0.01"),
        ({"species": {"a": {}, "b": {}}}, {}, "several species"),
    ],
)
def test_refusals(changes, arguments, message):
    with pytest.raises(ehdg.InputError, match=message):
        ehdg.assemble(ehdg.Problem(**STEADY | changes), **arguments)


def test_a_state_of_another_size_is_refused():
    system = ehdg.assemble(ehdg.Problem(**STEADY))
    with pytest.raises(ehdg.InputError, match=r"state must be a vector of \d+ or \d+ entries"):
        system.outputs(np.zeros(5))
