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


def plain(value: Any) -> Any:
    """A value in JSON's types. JSON has no NaN, so what is not finite becomes null."""
    if isinstance(value, Mapping):
        return {str(key): plain(entry) for key, entry in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        is_plain = value.dtype.kind in "iub" or (value.dtype == float and np.isfinite(value).all())
        return value.tolist() if is_plain else plain(value.tolist())
    if isinstance(value, list | tuple | range):
        return [plain(entry) for entry in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if isinstance(value, str | int | None) else str(value)


def solution_record(solution: Solution) -> dict[str, Any]:
    """A run, with what is needed to repeat it."""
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
        "history": solution.history and _bands(solution.history),
        "seconds": solution.seconds,
        "error_budget": budget and budget.by_output,
        "chosen": budget and budget.chosen,
        "warnings": solution.warnings,
    }
    given = {key: value for key, value in record.items() if value is not None}
    return plain(given | provenance(problem, solution.asked))


def provenance(problem: Definition, asked: Definition | None = None) -> dict[str, Any]:
    """The problem's tables, the settings in force, the seed and the versions."""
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
    """Of everything that a result's last digits depend on."""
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
    """The last study's keys, the verdict of all, and each of them under `studies`."""
    of_level = "cells", "steps", "h", "dt", "unknowns", "errors"
    records = [
        {
            key: getattr(study, key)
            for key in ("study", "degree", "scheme", "coupling", "method", "expected", "rates", "passed")
        }
        | {"levels": [{key: getattr(level, key) for key in of_level} for level in study.levels]}
        for study in studies
    ]
    return plain(
        {"format": FORMAT} | records[-1] | {"passed": all(study.passed for study in studies), "studies": records}
    )


def indices_record(indices: Indices, problem: Definition) -> dict[str, Any]:
    """A sensitivity study, with what is needed to repeat it."""
    return plain(
        {"format": FORMAT}
        | {key: value for key, value in vars(indices).items() if value is not None}
        | provenance(problem)
    )


def calibration_record(found: Calibrated) -> dict[str, Any]:
    """A calibration, with what is needed to repeat it."""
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
    return plain({"format": FORMAT} | record | {"data": data} | provenance(found.problem))


def _bands(history: History) -> dict[str, Any]:
    def band(values: np.ndarray) -> dict[str, np.ndarray]:
        low, median, high = np.transpose([np.quantile(row, [0.05, 0.5, 0.95]) for row in values])
        return {"mean": values.mean(axis=1), "q05": low, "median": median, "q95": high}

    return {
        "times": history.times,
        "outputs": {name: band(values) for name, values in history.outputs.items()},
        "flows": {name: band(values) for name, values in history.flows.items()},
    }


def _described(value: Any) -> Any:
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
