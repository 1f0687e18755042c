"""Reading the [series] tables, which give values that change in time."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from ...arrays import Floats, Ints
from ...errors import InputError, suggestion
from ...formulas.scope import Scope
from ...inputs.dates import ORDERS, Calendar, check_single_record, read_row_times
from ...inputs.folder import Folder
from ...inputs.section import Section, is_list, naming
from ...inputs.table import Table, TableFile

SERIES_KEYS = ("file", "t", "values", "between", "dates")

_ROUNDING = 1e-14


@dataclass(frozen=True, eq=False)
class Series:
    """A Series holds values that are linear between rising times. A time that stands twice is a jump."""

    times: Floats
    values: Floats

    def at(self, time: float | Floats) -> Floats:
        """Return the series' value at a time; at a jump, return the value before it.

        That is the value which acted on a step that ends there. Only a jump at t = 0 gives the value after it.
        """
        return self._interpolate(time, np.where(time == 0, self._end_row(time, "right"), self._end_row(time, "left")))

    def after(self, time: float | Floats) -> Floats:
        """Return the series' value at a time; at a jump, return the value after it."""
        return self._interpolate(time, self._end_row(time, "right"))

    def _end_row(self, time: float | Floats, side: Literal["left", "right"]) -> Ints:
        """Return the row that ends the piece which holds a time; `side` picks the piece where two meet."""
        nudged = time * (1 + (_ROUNDING if side == "right" else -_ROUNDING))
        return np.clip(np.searchsorted(self.times, nudged, side), 1, len(self.times) - 1)

    def _interpolate(self, time: float | Floats, row: Ints) -> Floats:
        """Return the value at a time on the straight piece that ends in the given row."""
        start, length = self.times[row - 1], self.times[row] - self.times[row - 1]
        share = np.clip((time - start) / np.where(length > 0, length, np.inf), 0, 1)
        return np.where(
            share == 1, self.values[row], self.values[row - 1] + share * (self.values[row] - self.values[row - 1])
        )


def read_series(section: Section, name: str, scope: Scope, folder: Folder, end: float) -> Series:
    """Read a series, which must cover the run from 0 to `end`."""
    order = section.choice("dates", ORDERS) if "dates" in section else None
    if section.one_of("file", "values") == "file":
        section.refuse(["t"], "cannot be used with a file")
        origin = f"{section.name}: {folder.file(section, 'file')}"
        with naming(section.name):
            table = folder.read(section, "file", TableFile).table((name,))
        with naming(origin):
            times, values, is_dated = _from_table(table, name, scope.calendar, order)
    else:
        origin, (times, is_dated) = section.name, _listed_times(section, scope, order)
        values = scope.numbers(section["values"], section.path("values"), len(times))
    if not is_dated:
        section.refuse(["dates"], "is only for a series that has dates")
    elif (np.diff(times) < 0).all():  # the newest first
        times, values = times[::-1], values[::-1]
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


def _listed_times(section: Section, scope: Scope, order: str | None) -> tuple[Floats, bool]:
    """Return the times in the key `t`, and whether they were given as dates."""
    listed, key = section["t"], section.path("t")
    with naming(key):
        if is_list(listed) and len(listed) and all(map(scope.calendar.is_date_or_duration, listed)):
            return scope.calendar.times(list(listed), order), True
    return scope.times(listed, key), False


def _from_table(table: Table, name: str, calendar: Calendar, order: str | None) -> tuple[Floats, Floats, bool]:
    """Return the times and the values of a series in a table, and whether the times were given as dates."""
    in_other_case = [column for column in table.numbers if column.casefold() == name.casefold()]
    if name not in table.cells and len(name) > 1 and len(in_other_case) == 1:  # but q and Q, or t and T, differ
        (name,) = in_other_case
    others = {column: cells for column, cells in table.cells.items() if column != name}
    rows = read_row_times(others, table.numbers.get("t"), calendar, order)
    if rows is None:
        raise InputError(f"there is no column 't', nor one of dates. {suggestion('t', table.numbers)}")
    if name not in table.numbers:
        raise InputError(f"there is no column '{name}'. {suggestion(name, table.numbers)}")
    check_single_record(rows, table.numbers[name], others, table.labels)
    return rows.times, table.numbers[name], bool(rows.dates)
