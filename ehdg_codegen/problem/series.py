"""The [series] table: measured data in time."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from ..arrays import Floats, Ints
from ..errors import InputError, suggestion
from ..formulas.scope import Scope
from ..inputs.folder import Folder
from ..inputs.section import Section
from ..inputs.table import read_table

SERIES_KEYS = ("file", "t", "values", "between")

_ROUNDING = 1e-14


@dataclass(frozen=True, eq=False)
class Series:
    """Values that are linear between rising times. A time that stands twice is a jump."""

    times: Floats
    values: Floats

    def at(self, time: float | Floats) -> Floats:
        """At a jump, the value before it, which acted on a step that ends there. At 0, the one after."""
        return self._along(time, np.where(time == 0, self._row(time, "right"), self._row(time, "left")))

    def after(self, time: float | Floats) -> Floats:
        """At a jump, the value after it."""
        return self._along(time, self._row(time, "right"))

    def _row(self, time: float | Floats, side: Literal["left", "right"]) -> Ints:
        nudged = time * (1 + (_ROUNDING if side == "right" else -_ROUNDING))
        return np.clip(np.searchsorted(self.times, nudged, side), 1, len(self.times) - 1)

    def _along(self, time: float | Floats, row: Ints) -> Floats:
        """On the line that ends in a row."""
        start, length = self.times[row - 1], self.times[row] - self.times[row - 1]
        share = np.clip((time - start) / np.where(length > 0, length, np.inf), 0, 1)
        return np.where(
            share == 1, self.values[row], self.values[row - 1] + share * (self.values[row] - self.values[row - 1])
        )


def read_series(section: Section, name: str, scope: Scope, folder: Folder, end: float) -> Series:
    """Read a series, which must cover the run from 0 to `end`."""
    if section.one_of("file", "values") == "file":
        section.refuse(["t"], "cannot be used with a file")
        path = folder.file(section, "file")
        origin = f"{section.name}: {path}"
        columns = folder.read(section, "file", read_table, ("t", name)).numbers
        for wanted in ("t", name):
            if wanted not in columns:
                raise InputError(f"{origin} has no column '{wanted}'. {suggestion(wanted, columns)}")
        times, values = columns["t"], columns[name]
    else:
        origin, times = section.name, scope.numbers(section["t"], section.path("t"))
        values = scope.numbers(section["values"], section.path("values"), len(times))
    gaps = np.diff(times)
    for row in np.flatnonzero(gaps < 0):
        raise InputError(f"{origin}: t must rise from row to row, but {times[row + 1]:g} follows {times[row]:g}")
    for row in np.flatnonzero((gaps[1:] == 0) & (gaps[:-1] == 0)):
        raise InputError(f"{origin}: t = {times[row]:g} stands three times or more. A jump takes two rows")
    if times[0] > 0 or times[-1] < end * (1 - 1e-12):
        raise InputError(
            f"{origin} covers t from {times[0]:g} to {times[-1]:g}, and the run goes from 0 to {end:g}. "
            "Extend the series or shorten the run"
        )
    if section.choice("between", ("linear", "held")) == "held":
        return Series(np.repeat(times, 2)[1:], np.repeat(values, 2)[:-1])
    return Series(times, values)
