"""The public interface. Later versions may add to these lists, but must keep all that is in them."""

import inspect

import numpy as np
import pytest

import ehdg_codegen as ehdg
from ehdg_codegen.cli.arguments import make_parser

# "/" ends the arguments that may be given by position.
FORM = "corners / c tau velocity reaction"
SIGNATURES = {
    "load": "path / changes",
    "Problem": "/ tables",
    "Problem.replace": "/ changes",
    "solve": "problem / threads history out resume overwrite comm progress estimate",
    "Result.evaluate": "points member species /",
    "verify": "problem / study levels finest threads degree cells steps scheme coupling solver rates",
    "Verification.write_table": "path /",
    "sensitivity": "problem / threads comm progress history out overwrite",
    "calibrate": "problem data / threads out overwrite comm progress",
    "Model": "problem outputs / tolerance threads times",
    "assemble": "problem member t /",
    "AssembledSystem.outputs": "state /",
    "AssembledSystem.recover": "trace /",
    "kernels": "degree dim /",
    "reference_integrals": "degree dim /",
    "Kernels": "degree dim /",
    "Kernels.basis": "barycentric /",
    "Kernels.facet_basis": "barycentric /",
    "Kernels.quadrature": "corners /",
    "Kernels.local_matrices": FORM,
    "Kernels.condense": FORM,
    "Kernels.right_side": "factors source / guess lag_c lag_velocity lag_reaction",
    "Kernels.recover": "factors pending trace /",
    "Kernels.postprocess": "corners state / c",
    "Kernels.split": "state /",
}
ERRORS = "CompilerError InputError OutOfMemoryError OutputError SolveError"
COMMON = "problem --json --threads --degree --cells --steps --scheme --coupling --solver"
FLAGS = {
    "run": f"{COMMON} --accuracy --time-limit --estimate --out --resume --overwrite",
    "verify": f"{COMMON} --study --levels --finest --plot --rates --table",
    "sensitivity": f"{COMMON} --accuracy --time-limit --out --overwrite",
    "calibrate": f"{COMMON} --accuracy --time-limit --data --out --overwrite",
    "codegen": "--degree --dim --out",
    "example": "name",
    "mesh": "file --groups",
}
PROVENANCE = "format problem settings sampling versions"
INDICES = "first_order total_order first_order_interval total_order_interval"


def assert_names(found, expected):
    assert {name for name in found if not name.startswith("_")} == set(expected.split())


@pytest.fixture(scope="module")
def problem():
    return ehdg.Problem(
        mesh={"box": [[0, 1]], "cells": 4},
        equation={"diffusion": "k", "exact": "k*sin(t + x)"},
        members={"k": {"uniform": [1, 1.2]}},
        sampling={"count": 4},
        time={"end": 1, "steps": 2},
        probes={"middle": [0.5]},
    )


def test_the_package():
    functions = " ".join(name.partition(".")[0] for name in SIGNATURES)
    assert_names(ehdg.__all__, f"{functions} Calibration Sensitivity Verification EhdgError EhdgWarning {ERRORS}")
    assert all(issubclass(getattr(ehdg, name), ehdg.EhdgError) for name in ERRORS.split())
    assert issubclass(ehdg.InputError, ValueError)


@pytest.mark.parametrize("name", SIGNATURES)
def test_arguments(name):
    owner, _, method = name.partition(".")
    function = getattr(getattr(ehdg, owner), method) if method else getattr(ehdg, owner)
    parameters = [p for p in inspect.signature(function).parameters.values() if p.name != "self"]
    positional = [p.name for p in parameters if p.kind == p.POSITIONAL_OR_KEYWORD]
    assert " ".join([*positional, "/", *(p.name for p in parameters[len(positional) :])]) == SIGNATURES[name]
    assert function.__doc__


def test_flags():
    (commands,) = (action.choices for action in make_parser()._actions if action.dest == "command")
    assert commands.keys() == FLAGS.keys()
    for name, parser in commands.items():
        flags = [(action.option_strings or [action.dest])[-1] for action in parser._actions]
        assert_names(flags, f"--help {FLAGS[name]}")


def test_a_result(problem):
    assert_names(dir(problem), "replace members points cells")
    result = ehdg.solve(problem, history=True)
    shared = "outputs statistics errors flows balance history group lag_error iterated iterations members seconds"
    assert_names(dir(result), f"{shared} error_budget chosen evaluate plot as_dict to_xarray")
    assert_names(dir(result.history), "times outputs flows")
    assert all(hasattr(result.evaluate([[0.5]]), name) for name in ("u", "q", "u_star"))

    record = result.as_dict()
    assert_names(record, f"{shared} labels warnings {PROVENANCE}")
    assert_names(record["outputs"], "integral l2_norm u_min u_max middle")
    assert_names(record["errors"], "u q u_star q_final u_star_final")
    assert_names(
        record["statistics"]["middle"], "mean std min q05 q25 median q75 q95 max mean_error mean_low mean_high"
    )
    assert_names(record["balance"], "stored reacted outflow source divergence imbalance outflow.default")
    assert_names(record["history"], "times outputs flows")
    assert_names(record["history"]["outputs"]["middle"], "mean q05 median q95")
    assert_names(record["seconds"], "read kernels groups solve total")
    assert_names(
        record["settings"],
        "degree tau coupling tolerance accuracy probes precision solver accuracy_for time_limit "
        "end steps scheme steady dim cells",
    )
    assert_names(record["sampling"], "count method seed")
    assert_names(record["versions"], "ehdg-codegen python numpy scipy sympy mpmath compiler lanes platform")


def test_a_budget_and_what_was_chosen(problem):
    record = ehdg.solve(problem.replace(time={"end": 1}, accuracy=0.01, solver="direct", refine=1)).as_dict()
    assert_names(record["error_budget"]["middle"], "mesh steps coupling total")
    assert_names(record["chosen"], "mesh time method")


def test_the_outputs_of_species_a_solved_flow_and_quantities():
    record = ehdg.solve(
        ehdg.Problem(
            mesh={"box": [[0, 1]], "cells": 4},
            darcy={"conductivity": 1, "boundary": {"default": {"value": "1 - x"}}},
            equation={"velocity": "darcy", "diffusion": 1},
            species={"a": {"source": 1}},
            boundary={"default": {"value": 0}},
            time={"end": 1, "steps": 2},
            probes={"p": [0.5]},
            quantities={"late": {"of": "a.p", "reaches": 9}},
        ),
        history=True,
    ).as_dict()
    assert_names(record["outputs"], "a.integral a.l2_norm a.u_min a.u_max a.p late head.p darcy.default")
    assert_names(record["flows"], "a.default darcy.default")
    assert {"a.stored", "a.imbalance", "a.outflow.default"} <= record["balance"].keys()
    assert record["outputs"]["late"] == [None] and record["statistics"]["late"]["reached"] == 0
    assert "a.flow.default" in record["statistics"]


def test_a_verification(problem):
    verification = ehdg.verify(problem, levels=2)
    assert_names(dir(verification), "passed levels rates expected plot write_table as_dict")
    record = verification.as_dict()
    assert_names(record, "format levels rates passed expected study degree scheme coupling method studies")
    assert_names(record["levels"][0], "cells steps h dt unknowns errors")
    assert_names(record["rates"], "u q u_star")
    assert all(hasattr(verification.levels[0], name) for name in record["levels"][0])


def test_a_sensitivity_and_a_model(problem):
    indices = ehdg.sensitivity(problem)
    assert_names(dir(indices), f"{INDICES} over_time plot as_dict")
    assert_names(indices.as_dict(), f"{INDICES} count solves coupling {PROVENANCE}")
    assert_names(dir(ehdg.Model(problem)), "parameters outputs")


def test_a_calibration(problem):
    data = {"output": ["middle"], "t": [1], "value": [1.1], "sd": [0.1]}
    found = ehdg.calibrate(problem.replace(sampling={"count": 16}), data)
    shared = "posterior prior misfit rounds fits collapsed members"
    assert_names(dir(found), f"{shared} fields problem plot as_dict")
    assert_names(found.as_dict(), f"{shared} data warnings {PROVENANCE}")


def test_kernels():
    kernels = ehdg.kernels(1, 1)
    methods = " ".join(name.removeprefix("Kernels.") for name in SIGNATURES if name.startswith("Kernels."))
    sizes = "degree dim cell_size fine_size facet_size trace_size state_size"
    assert_names(dir(kernels), f"{methods} {sizes} cell_rule facet_rule")
    rule = kernels.quadrature(np.array([[[0.0], [1.0]]]))
    assert rule._fields == ("points", "weights", "facet_points", "facet_weights", "all_points")


def test_bundled_problems(cli):
    names = [line.split()[0] for line in cli("example").out.splitlines()]
    published = "example1 example2 example3 nafems_t2 nafems_t3 nafems_t4 smith_hutton"
    assert_names(names, f"{published} column decay_chain groundwater plume spill wells")
