"""A result as an xarray Dataset."""

from typing import Any

import numpy as np

from ...errors import InputError
from ...study.solution import Solution


def as_dataset(solution: Solution) -> Any:
    """Outputs, flows and histories are the variables, and the parameters are coordinates along `member`."""
    try:
        import xarray
    except ImportError:
        raise InputError("to_xarray needs xarray. Install it: pip install xarray") from None
    members, history = solution.problem.members, solution.history
    final = solution.outputs | solution.as_outputs(solution.flows)
    final |= {f"balance.{name}": values for name, values in (solution.balance or {}).items()}
    variables: dict[str, Any] = {
        _free(name, "output", {"member", "time"}): ("member", values) for name, values in final.items()
    }
    coordinates: dict[str, Any] = {"member": np.arange(1, len(members) + 1)}
    if history:
        courses = history.outputs | solution.as_outputs(history.flows)
        variables |= {f"history.{name}": (("time", "member"), values) for name, values in courses.items()}
        coordinates["time"] = history.times
    for name, values in [*zip(members.names, members.values, strict=True), *members.labels.items()]:
        coordinates[_free(name, "parameter", {"time", *variables, *coordinates})] = "member", np.array(values)
    return xarray.Dataset(variables, coordinates)


def _free(name: str, kind: str, taken: set[str]) -> str:
    return f"{kind}.{name}" if name in taken else name
