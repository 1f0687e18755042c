"""An Outcome as the named arrays of a checkpoint file, and back. The names are part of the format.

The arrays of one equation have a plain name if the problem has only that one, and otherwise end in "@0", "@1" and so
on, or in "@flow". The history alone is one array for all equations. What an earlier format did not keep counts as 0.
"""

from collections.abc import Mapping

import numpy as np

from ...problem.definition import Definition
from ...problem.subproblem import Subproblem
from ...solver.moments import Moments
from ...solver.outcome import Balance, EquationResult, Errors, FlowResult, Outcome, Rows, Scales

Arrays = Mapping[str, np.ndarray]


def outcome_arrays(outcome: Outcome, problem: Definition) -> Arrays:
    """Return the arrays that hold an outcome."""
    arrays = {"way": outcome.strategy, "lag_error": outcome.lag_error}
    for number, (result, subproblem) in enumerate(zip(outcome.equations, problem.subproblems, strict=True)):
        arrays |= _equation_arrays(result, subproblem, _ending(problem, number))
    if outcome.flow and (head := problem.flow_subproblem):
        arrays |= _equation_arrays(outcome.flow.head, head, "@flow")
        arrays["diffusion@flow"] = np.array([outcome.flow.least_conductivity, outcome.flow.greatest_conductivity])
    if history := outcome.history(problem):
        arrays["history"] = history.array
    moments = {"mean": outcome.moments.mean, "squares": outcome.moments.squares} if outcome.moments else {}
    return {f"array.{name}": values for name, values in arrays.items()} | {"index": outcome.index} | moments


def read_outcome(saved: Arrays, problem: Definition) -> Outcome:
    """Return the outcome that some arrays hold."""
    arrays = {name.removeprefix("array."): values for name, values in saved.items() if name.startswith("array.")}
    history = Rows([*problem.outputs_of_a_step, *problem.flows], arrays["history"]) if "history" in arrays else None
    equations = tuple(
        _read_equation(arrays, subproblem, _ending(problem, number), history)
        for number, subproblem in enumerate(problem.subproblems)
    )
    head, index = problem.flow_subproblem, saved["index"]
    flow = FlowResult(_read_equation(arrays, head, "@flow", None), *arrays["diffusion@flow"]) if head else None
    moments = Moments(len(index), saved["mean"], saved["squares"]) if "mean" in saved else None
    return Outcome(index, arrays["way"], arrays["lag_error"], equations, flow, moments)


def _ending(problem: Definition, equation: int) -> str:
    """Return what follows the names of an equation's arrays, such as "@1"."""
    return f"@{equation}" if problem.darcy or len(problem.equations) > 1 else ""


def _equation_arrays(result: EquationResult, problem: Subproblem, ending: str) -> dict[str, np.ndarray]:
    outputs, flows = np.split(result.values.array, [len(problem.outputs)])
    arrays = {"outputs": outputs, "flows": flows, "snapshots": result.snapshots, "roughness": result.roughness}
    arrays |= {"peak_norm": result.peak_norm, "imbalance": result.imbalance, "iterations": result.iterations}
    stacked = {"errors": result.errors, "amounts": result.amounts, "scales": result.scales}
    arrays |= {name: np.vstack(parts) for name, parts in stacked.items() if parts}
    return {name + ending: values for name, values in arrays.items() if values is not None}


def _read_equation(arrays: Arrays, problem: Subproblem, ending: str, history: Rows | None) -> EquationResult:
    own = {name.removesuffix(ending): values for name, values in arrays.items() if name.endswith(ending)}
    zeros = np.zeros(own["outputs"].shape[-1])
    return EquationResult(
        Rows([*problem.outputs, *problem.flows], np.vstack([own["outputs"], own["flows"]])),
        own.get("peak_norm", zeros),
        own.get("imbalance", zeros),
        own.get("iterations", zeros),
        own.get("roughness", zeros),
        history=history and Rows.gather([*problem.outputs_of_a_step, *problem.flows], [history]),
        errors=Errors(*own["errors"]) if "errors" in own else None,
        amounts=Balance.from_stack(own["amounts"]) if "amounts" in own else None,
        snapshots=own.get("snapshots"),
        scales=Scales(own["scales"][0], own["scales"][1], own["scales"][2:]) if "scales" in own else None,
    )
