"""Results as JSON: what `--json` prints and `result.json` holds."""

import math
import platform
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import Any

import mpmath
import numpy as np
import sympy as sp

from ... import __version__
from ...compiler.toolchain import find_toolchain
from ...problem.definition import Definition
from ...study.calibration import Calibrated
from ...study.convergence import Convergence
from ...study.sensitivity import Indices
from ...study.solution import History, Solution

FORMAT = 2

_LARGEST_LISTED = 10_000  # entries of an array in the problem's tables


def as_json(value: Any) -> Any:
    """Return a value in JSON's types. JSON has no NaN, so what is not finite becomes None."""
    if isinstance(value, Mapping):
        return {str(key): as_json(entry) for key, entry in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        is_plain = value.dtype.kind in "iub" or (value.dtype == float and np.isfinite(value).all())
        return value.tolist() if is_plain else as_json(value.tolist())
    if isinstance(value, list | tuple | range):
        return [as_json(entry) for entry in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if isinstance(value, str | int | None) else str(value)


def solution_record(solution: Solution) -> dict[str, Any]:
    """Return a run's results as a JSON object, with what is needed to repeat it."""
    problem, members, budget = solution.problem, solution.problem.members, solution.budget
    record = {
        "format": FORMAT,
        "outputs": solution.outputs,
        "errors": solution.errors,
        "statistics": solution.statistics,
        "flows": solution.flows,
        "balance": solution.balance,
        "group": solution.group,
        "lag_error": solution.lag_error,
        "iterated": solution.iterated,
        "iterations": solution.iterations,
        "members": dict(zip(members.names, members.values, strict=True)),
        "labels": members.labels,
        "history": solution.history and _history_bands(solution.history),
        "seconds": solution.seconds,
        "error_budget": budget and budget.by_output,
        "chosen": budget and budget.chosen,
        "warnings": solution.warnings,
    }
    given = {key: value for key, value in record.items() if value is not None}
    return as_json(given | provenance(problem, solution.asked))


def provenance(problem: Definition, asked: Definition | None = None) -> dict[str, Any]:
    """Return what is needed to repeat a run: the problem's tables, the settings, the seed and the versions."""
    sampling, time, asked = problem.sampling, problem.time, asked or problem
    return {
        "problem": _described(asked.tables),
        "settings": asdict(problem.method)
        | {"accuracy": asked.method.accuracy}
        | {"end": time.end, "steps": time.steps, "scheme": time.scheme.name, "steady": time.steady}
        | {"dim": problem.dim, "cells": len(problem.mesh.cells)},
        "sampling": sampling and {"count": sampling.count, "method": sampling.method, "seed": sampling.seed},
        "versions": versions(),
    }


def versions() -> dict[str, str]:
    """Return the versions of everything that a result's last digits depend on."""
    import scipy

    toolchain = find_toolchain()
    modules = {module.__name__: module.__version__ for module in (np, scipy, sp, mpmath)}
    system = {
        "compiler": toolchain.version,
        "lanes": str(toolchain.lanes),
        "platform": f"{platform.system()} {platform.machine()}",
    }
    return {"ehdg-codegen": __version__, "python": platform.python_version()} | modules | system


def convergence_record(studies: Sequence[Convergence]) -> dict[str, Any]:
    """Return a verification as a JSON object: the last study's keys, the verdict, and all the `studies`."""
    of_level = "cells", "steps", "h", "dt", "unknowns", "errors"
    records = [
        {
            key: getattr(study, key)
            for key in ("study", "degree", "scheme", "coupling", "method", "expected", "rates", "passed")
        }
        | {"levels": [{key: getattr(level, key) for key in of_level} for level in study.levels]}
        for study in studies
    ]
    return as_json(
        {"format": FORMAT} | records[-1] | {"passed": all(study.passed for study in studies), "studies": records}
    )


def indices_record(indices: Indices, problem: Definition) -> dict[str, Any]:
    """Return a sensitivity study as a JSON object, with what is needed to repeat it."""
    return as_json(
        {"format": FORMAT}
        | {key: value for key, value in vars(indices).items() if value is not None}
        | provenance(problem)
    )


def calibration_record(found: Calibrated) -> dict[str, Any]:
    """Return a calibration as a JSON object, with what is needed to repeat it."""
    record = {
        key: getattr(found, key) for key in ("posterior", "prior", "misfit", "rounds", "fits", "collapsed", "members")
    }
    record["warnings"] = found.warnings
    if found.budget:
        record |= {"error_budget": found.budget.by_output, "chosen": found.budget.chosen}
    data = {
        "output": found.data.outputs,
        "t": found.data.times,
        "value": found.data.values,
        "sd": found.data.deviations,
    }
    data |= {f"{name}_mean": values.mean(axis=1) for name, values in found.predicted.items()}
    return as_json({"format": FORMAT} | record | {"data": data} | provenance(found.problem))


def _history_bands(history: History) -> dict[str, Any]:
    """Return the mean and the quantiles over the members of each output and flow, at each recorded time."""

    def band(values: np.ndarray) -> dict[str, np.ndarray]:
        low, median, high = np.transpose([np.quantile(row, [0.05, 0.5, 0.95]) for row in values])
        return {"mean": values.mean(axis=1), "q05": low, "median": median, "q95": high}

    return {
        "times": history.times,
        "outputs": {name: band(values) for name, values in history.outputs.items()},
        "flows": {name: band(values) for name, values in history.flows.items()},
    }


def _described(value: Any) -> Any:
    """Return a problem's tables with each distribution, and each large array, replaced by a description."""
    if isinstance(value, Mapping):
        return {key: _described(entry) for key, entry in value.items()}
    if isinstance(value, np.ndarray):
        return value.tolist() if value.size <= _LARGEST_LISTED else f"an array of shape {value.shape}"
    if hasattr(value, "icdf"):
        return repr(value)
    if hasattr(value, "ppf"):
        arguments = [
            *map(str, getattr(value, "args", ())),
            *(f"{k}={v}" for k, v in getattr(value, "kwds", {}).items()),
        ]
        family = getattr(getattr(value, "dist", value), "name", type(value).__name__)
        return f"scipy.stats.{family}({', '.join(arguments)})"
    return value.tolist() if isinstance(value, sp.MatrixBase) else value
