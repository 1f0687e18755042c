"""Reading the table of measurements that a calibration fits."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import timedelta
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import Floats
from ..compiler.arguments import real_array
from ..errors import InputError, suggestion
from ..inputs.dates import Calendar, cell_texts, read_row_times
from ..inputs.section import is_number, naming, shown
from ..inputs.table import read_table
from .definition import Definition

_NAMES_IN_ANY_CASE = "output", "value", "sd"  # but not t, since T may be a temperature


@dataclass(frozen=True, eq=False)
class Measurements:
    """Measurements holds the output, the time, the value and the standard deviation of each measurement."""

    outputs: tuple[str, ...]
    times: Floats
    values: Floats
    deviations: Floats


def read_measurements(data: Any, problem: Definition) -> Measurements:
    """Read measurements from named columns, or from a file, which may also lie beside the problem file."""
    if isinstance(data, str | os.PathLike):
        path = (
            Path(data)
            if os.path.lexists(data) or not (problem.folder.path / data).exists()
            else problem.folder.path / data
        )
        table = read_table(path, ("value", "sd", "Value", "SD"))
        with naming(str(path)):
            return _checked_measurements(table.numbers | table.labels, table.cells, problem)
    if not hasattr(data, "keys"):
        raise InputError(f"data must be a file's path, or columns by name, not {shown(data)}")
    with naming("data"):
        columns = _index_columns(data) | {str(name): data[name] for name in data}
        cells = {name: cell_texts(column) for name, column in columns.items()}
        rows = max(map(len, cells.values()), default=0)
        cells = {name: texts * rows if len(texts) == 1 else texts for name, texts in cells.items()}
        if any(len(texts) != rows for texts in cells.values()) or not rows:
            raise InputError("the columns must have the same number of rows, and at least one")
        return _checked_measurements(columns, cells, problem)


def _index_columns(data: Any) -> dict[str, Any]:
    """Return the levels of a data frame's index as columns, since dates often stand there."""
    names = getattr(getattr(data, "index", None), "names", ())
    return {str(name or ""): data.index.get_level_values(level) for level, name in enumerate(names)}


def _row_times(columns: Mapping[str, Any], cells: Mapping[str, Sequence[str]], calendar: Calendar) -> Floats | None:
    """Return the time of each measurement, or None if no column gives it."""
    given, t = np.ravel(np.asarray(columns.get("t", ()), object if isinstance(columns.get("t"), list) else None)), None
    if len(given) and all(isinstance(entry, timedelta | np.timedelta64) for entry in given):
        t = calendar.times(list(given))
    elif len(given) and all(map(is_number, given)):
        t = real_array("the column t", columns["t"]).ravel()
    others = {name: texts for name, texts in cells.items() if name.casefold() not in _NAMES_IN_ANY_CASE}
    rows = read_row_times(others, None if t is None else np.broadcast_to(t, len(cells["t"])), calendar)
    return rows.times if rows else None


def _checked_measurements(
    columns: Mapping[str, Any], cells: Mapping[str, Sequence[str]], problem: Definition
) -> Measurements:
    """Return the measurements in these columns, checked against the problem. `cells` are the columns as text."""
    time = problem.time
    folded = {name.casefold(): column for name, column in columns.items() if name.casefold() in _NAMES_IN_ANY_CASE}
    columns, needed = folded | dict(columns), ("output", *["t"] * (not time.steady), "value", "sd")
    # The calendar is copied, because it remembers the time zone of what it reads.
    if not time.steady and (row_times := _row_times(columns, cells, replace(problem.calendar))) is not None:
        columns["t"] = row_times
    if missing := [f"'{name}'" for name in needed if name not in columns]:
        raise InputError(
            f"there is no column {' or '.join(missing)}. Give each measurement a row, with the columns "
            f"{', '.join(needed)}: `output` names a probe, and `sd` is the standard deviation of the value's error"
            + (". With time.start and time.unit, dates may stand in the place of t" if "'t'" in missing else "")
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
