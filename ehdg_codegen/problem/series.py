"""The [series] table: measured data in time."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import numpy as np

from ..arrays import Floats, Ints
from ..errors import InputError, suggestion
from ..formulas.scope import Scope
from ..inputs.folder import Folder
from ..inputs.section import Section, is_list, naming
from ..inputs.table import TableFile
from .dates import ORDERS, Calendar, is_date

SERIES_KEYS = ("file", "t", "values", "between", "dates")

_CLOCK = re.compile(r"\d\d?:\d\d.*")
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


def read_series(
    section: Section, name: str, scope: Scope, folder: Folder, end: float, calendar: Calendar | None
) -> Series:
    """Read a series, which must cover the run from 0 to `end`."""
    if section.one_of("file", "values") == "file":
        section.refuse(["t"], "cannot be used with a file")
        origin = f"{section.name}: {folder.file(section, 'file')}"
        with naming(section.name):
            stamps, values = _columns(folder.read(section, "file", TableFile), name, folder.file(section, "file"))
    else:
        origin, stamps = section.name, section["t"]
        if not (
            is_list(stamps)
            and len(stamps)
            and all(map(is_date, stamps))
            and (calendar or not isinstance(stamps[0], str))
        ):
            stamps = scope.numbers(stamps, section.path("t"))
        values = scope.numbers(section["values"], section.path("values"), len(stamps))
    if isinstance(stamps, np.ndarray) and stamps.dtype == float:
        section.refuse(["dates"], "is only for a series that has dates")
        times = stamps
    elif calendar is None:
        raise InputError(
            f'{origin} has dates, so it needs time.start and time.unit, as in start = 2024-02-28, unit = "days"'
        )
    else:
        with naming(origin):
            times = calendar.times(stamps, section.choice("dates", ORDERS) if "dates" in section else None)
        if (np.diff(times) < 0).all():  # the newest first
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


def _columns(file: TableFile, name: str, path: Path) -> tuple[Any, Floats]:
    """The times as numbers or the dates as text, and the values."""
    table = file.table((name,))
    dated = [column for column, cells in table.labels.items() if 2 * sum(map(is_date, cells[:20])) > len(cells[:20])]
    if "t" in table.numbers or not dated:
        table, dated = file.table(("t", name)), []
    numbered = {column: values for column, values in table.numbers.items() if column.lower() == "date"}
    compact = [column for column, values in numbered.items() if ((values > 1e7) & (values < 1e8)).all()]
    if not (dated or compact or "t" in table.numbers):
        if counted := [column for column in numbered if column != name]:
            raise InputError(
                f"{path}: the column '{counted[0]}' holds plain numbers. If they are a spreadsheet's count of days, "
                "format them as dates; if they are the run's times, name the column t"
            )
        raise InputError(f"{path} has no column 't', nor one of dates. {suggestion('t', table.numbers)}")
    if name not in table.numbers:
        raise InputError(f"{path} has no column '{name}'. {suggestion(name, table.numbers)}")
    if "t" in table.numbers:
        return table.numbers["t"], table.numbers[name]
    if len(dated) > 1:
        raise InputError(f"{path} has dates in the columns {' and '.join(dated)}. Keep one")
    days = table.labels[dated[0]] if dated else [f"{day:.0f}" for day in table.numbers[compact[0]]]
    clocks = [cells for cells in table.labels.values() if _CLOCK.fullmatch(cells[0])]
    hours = [column for column in table.numbers if column != name and column.lower() in ("time", "hour", "hours")]
    if ":" not in days[0] and (len(clocks) > 1 or (hours and not clocks)):
        raise InputError(f"{path}: it is not clear which time of day belongs to each date. Write both in one column")
    if clocks and ":" not in days[0]:
        days = [f"{day} {clock}" for day, clock in zip(days, clocks[0], strict=True)]
    return days, table.numbers[name]
