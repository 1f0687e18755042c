"""The [series] table: measured data in time."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..arrays import Floats
from ..errors import InputError, suggestion
from .scope import Scope
from .section import Section, naming
from .table import read_table

SERIES_KEYS = ("file", "t", "values")


@dataclass(frozen=True, eq=False)
class Series:
    """Values that are linear between rising times."""

    times: Floats
    values: Floats

    def at(self, time: float | Floats) -> Floats:
        return np.asarray(np.interp(time, self.times, self.values))


def read_series(section: Section, name: str, scope: Scope, folder: Path, end: float) -> Series:
    """Read a series, which must cover the run from 0 to `end`."""
    if section.one_of("file", "values") == "file":
        section.refuse(["t"], "cannot be used with a file")
        path = section.file("file", folder)
        origin = f"{section.name}: {path}"
        with naming(section.name):
            columns = read_table(path, ("t", name)).numbers
        for wanted in ("t", name):
            if wanted not in columns:
                raise InputError(f"{origin} has no column '{wanted}'. {suggestion(wanted, columns)}")
        times, values = columns["t"], columns[name]
    else:
        origin, times = section.name, scope.numbers(section["t"], section.path("t"))
        values = scope.numbers(section["values"], section.path("values"), len(times))
    backwards = np.flatnonzero(np.diff(times) <= 0)
    if len(backwards):
        raise InputError(
            f"{origin}: t must rise from row to row, but {times[backwards[0] + 1]:g} follows {times[backwards[0]]:g}"
        )
    if times[0] > 0 or times[-1] < end * (1 - 1e-12):
        raise InputError(
            f"{origin} covers t from {times[0]:g} to {times[-1]:g}, and the run goes from 0 to {end:g}. "
            "Extend the series or shorten the run"
        )
    return Series(times, values)
