"""Telling a series with jumps from a table that mixes stations or has lost its times of day."""

import re
from collections.abc import Collection, Sequence
from itertools import pairwise

import numpy as np

from ...arrays import Floats
from ...errors import InputError
from .clocks import Columns, bare_name
from .columns import RowTimes

_STATION = r"(?:stations?|site|stn|estacion|messstelle)(?:id|no|nr|number|name|code)?|(?:well|sensor|gauge|logger)id"
_STATION_IF_TEXT = r"(?:well|sensor|ga?uge|gage|logger|location|borehole|probe|variable|parameter)(?:name)?|id|name"


def check_single_record(rows: RowTimes, values: Floats, columns: Columns, text_names: Collection[str]) -> None:
    """Refuse a table whose rows are not one record in time. `columns` are all but that of the values."""
    for name, cells in columns.items():
        pattern = f"{_STATION}|{_STATION_IF_TEXT}" if name in text_names else _STATION
        if re.fullmatch(pattern, bare_name(name)):
            _refuse_overlapping_stations(name, cells, rows.times)
    gaps = np.diff(rows.times)
    jumps = np.flatnonzero((gaps == 0) & (np.diff(values) != 0))
    # From one true jump straight to the next, a record keeps its value, as a staircase does.
    is_no_stair = values[jumps[:-1] + 1] != values[jumps[1:]]
    takes_turns = 2 * len(jumps) == len(values) and any(map(_has_two_values_in_turn, columns.values()))
    for row in jumps[:-1][(np.diff(jumps) <= 2) & (is_no_stair | takes_turns)][:1].tolist():
        differing = [name for name, cells in columns.items() if name and cells[row] != cells[row + 1]]
        labels = [name for name in differing if name in text_names]
        if rows.dates or (labels and jumps[0] == 0):
            when = rows.dates[row] if rows.dates else f"t = {rows.times[row]:g}"
            hint = f", which differ in the column '{(labels or differing)[0]}'" if differing else ""
            raise InputError(
                f"{when} stands in several rows{hint}, and so does the next time. If they are several stations, keep "
                "one; if they are several readings a day, give the time of day in a column `time`; if they are jumps, "
                "give only the values and the times, as numbers in a column t"
            )
    if rows.dates and not (gaps < 0).all():
        _refuse_clock_changes(rows, gaps, values)


def _has_two_values_in_turn(cells: Sequence[str]) -> bool:
    return len(set(cells[::2])) == len(set(cells[1::2])) == 1 and cells[0] != cells[1]


def _refuse_overlapping_stations(name: str, cells: Sequence[str], times: Floats) -> None:
    """Refuse stations whose records overlap in time. One may take over from another."""
    spans: dict[str, tuple[float, float]] = {}
    for station, time in zip(cells, times.tolist(), strict=True):
        first, last = spans.get(station, (time, time))
        spans[station] = min(first, time), max(last, time)
    spans.pop("", None)
    if len(spans) == len(cells):  # the column names the rows
        return
    for one, other in pairwise(sorted(spans, key=spans.__getitem__)):
        if spans[other][0] < spans[one][1]:
            raise InputError(
                f"the column '{name}' shows that the table mixes several stations or records, '{one}' and '{other}'. "
                "Keep the rows of one, or give each a column of its own"
            )


def _refuse_clock_changes(rows: RowTimes, gaps: Floats, values: Floats) -> None:
    """Refuse dates that go back, and an hour that stands twice in a night in which summer time may end."""
    dates = rows.dates
    for row in np.flatnonzero((gaps < 0) | ((gaps == 0) & (np.diff(values) != 0))).tolist():
        moment = dates[row + 1]
        is_that_night = moment.weekday() == 6 and moment.month in (3, 4, 9, 10, 11) and 1 <= moment.hour <= 3
        is_hourly = row > 0 and abs(dates[row] - dates[row - 1]).total_seconds() <= 3600
        if is_that_night and is_hourly and not moment.tzinfo:
            raise InputError(
                f"{moment} comes twice, as when summer time ends. Give each date its time zone, such as +02:00, "
                "or write them all in standard time"
            )
        if gaps[row] < 0:
            raise InputError(f"the dates must rise from row to row, but {moment} follows {dates[row]}. Sort the rows")
