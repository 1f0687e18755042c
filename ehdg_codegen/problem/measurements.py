"""The table of measurements that a calibration fits."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import Floats
from ..compiler.arguments import real_array
from ..errors import InputError, suggestion
from ..inputs.section import Section, naming, shown
from ..inputs.table import read_table
from .dates import read_calendar
from .definition import Definition

_IN_ANY_CASE = "output", "value", "sd", "date"  # but not t, since T may be a temperature


@dataclass(frozen=True, eq=False)
class Measurements:
    """An entry for each row."""

    outputs: tuple[str, ...]
    times: Floats
    values: Floats
    deviations: Floats


def read_measurements(data: Any, problem: Definition) -> Measurements:
    """From a file, which may also lie beside the problem's, or from columns by name."""
    if isinstance(data, str | os.PathLike):
        path = (
            Path(data)
            if os.path.lexists(data) or not (problem.folder.path / data).exists()
            else problem.folder.path / data
        )
        table = read_table(path, ("t", "value", "sd", "Value", "SD"))
        with naming(str(path)):
            return _checked(table.numbers | table.labels, problem)
    if not hasattr(data, "keys"):
        raise InputError(f"data must be a file's path, or columns by name, not {shown(data)}")
    with naming("data"):
        return _checked({str(name): data[name] for name in data}, problem)


def _checked(columns: Mapping[str, Any], problem: Definition) -> Measurements:
    time, calendar = problem.time, read_calendar(Section("time", problem.tables["time"]))
    folded = {name.casefold(): column for name, column in columns.items() if name.casefold() in _IN_ANY_CASE}
    columns, needed = folded | dict(columns), ("output", *["t"] * (not time.steady), "value", "sd")
    if calendar and "date" in columns and "t" not in columns:
        columns = {**columns, "t": calendar.times(list(columns["date"]), None)}
    if missing := [f"'{name}'" for name in needed if name not in columns]:
        raise InputError(
            f"there is no column {' or '.join(missing)}. Give each measurement a row, with the columns "
            f"{', '.join(needed)}: `output` names a probe, and `sd` is the standard deviation of the value's error"
        )
    if time.steady and "t" in columns:
        raise InputError("it has the column t, but the problem is steady. Remove the column")
    outputs = tuple(name if isinstance(name, str) else f"{name:g}" for name in columns["output"])
    times, values, deviations = (
        real_array(f"the column {name}", columns.get(name, 0)) for name in ("t", "value", "sd")
    )
    if not outputs or any(column.shape not in ((), (len(outputs),)) for column in (times, values, deviations)):
        raise InputError("the columns must have the same number of rows, and at least one")
    times, values, deviations = (np.broadcast_to(column, len(outputs)) for column in (times, values, deviations))
    known = [*problem.outputs, *problem.flows]
    for row, name in enumerate(outputs):
        if name not in known:
            raise InputError(f"row {row + 1}: the problem has no output '{name}'. {suggestion(name, known)}")
        if not 0 <= times[row] <= time.end * (1 + 1e-12):
            raise InputError(f"row {row + 1}: t = {times[row]:g} lies outside the run, from 0 to {time.end:g}")
        if deviations[row] <= 0:
            raise InputError(f"row {row + 1}: sd must be positive, not {deviations[row]:g}")
    return Measurements(outputs, np.minimum(times, time.end), values, deviations)
