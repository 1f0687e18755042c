"""A result as an xarray Dataset."""

import re
import unicodedata
from itertools import count
from typing import Any

import numpy as np

from ...errors import InputError
from ...study.solution import Solution

# The rules of netCDF: no slash or control character, no punctuation first, no space last, and a limit on the bytes.
_FORBIDDEN = re.compile(r"[/\x00-\x1f\x7f]|^[^\w\x80-\U0010ffff]| \Z|^\Z")
_MOST_BYTES = 240  # of 256, which leaves room for a number


def as_dataset(solution: Solution) -> Any:
    """Return a Dataset whose variables are the outputs, flows and histories, with the parameters as coordinates."""
    try:
        import xarray
    except ImportError:
        raise InputError("to_xarray needs xarray. Install it: pip install xarray") from None
    members, history = solution.problem.members, solution.history
    final = [*solution.outputs.items(), *solution.as_outputs(solution.flows).items()]
    final += [(f"balance.{name}", values) for name, values in (solution.balance or {}).items()]
    variables: dict[str, Any] = {}
    coordinates: dict[str, Any] = {"member": np.arange(1, len(members) + 1)}
    for name, values in final:
        variables[_unused_name(name, "output", {"member", "time", *variables})] = "member", values
    if history:
        for name, values in (history.outputs | solution.as_outputs(history.flows)).items():
            variables[_unused_name(f"history.{name}", "history", set(variables))] = ("time", "member"), values
        coordinates["time"] = history.times
    for name, column in [*zip(members.names, members.values, strict=True), *members.labels.items()]:
        coordinates[_unused_name(name, "parameter", {"time", *variables, *coordinates})] = "member", np.array(column)
    names = _netcdf_names([*coordinates, *variables])
    dataset = xarray.Dataset(variables, coordinates).rename_vars(names)
    for given, name in names.items():
        dataset[name].attrs["long_name"] = given
    return dataset


def _netcdf_names(names: list[str]) -> dict[str, str]:
    """Return a new name for each that netCDF would refuse or change. The others keep theirs, and no two are alike."""

    def allowed(name: str) -> str:
        short = unicodedata.normalize("NFC", name).encode(errors="replace")[:_MOST_BYTES].decode(errors="ignore")
        return _FORBIDDEN.sub("_", short)

    taken, renamed = {name for name in names if allowed(name) == name}, {}
    for name in [name for name in names if name not in taken]:
        candidates = (allowed(name) + f"_{number}" * (number > 1) for number in count(1))
        renamed[name] = next(candidate for candidate in candidates if candidate not in taken)
        taken.add(renamed[name])
    return renamed


def _unused_name(name: str, kind: str, taken: set[str]) -> str:
    """Return a name that is not taken, by putting its kind in front as often as that needs."""
    return _unused_name(f"{kind}.{name}", kind, taken) if name in taken else name
