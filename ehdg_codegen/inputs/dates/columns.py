"""Finding the time of each row of a table, from its column t or from its dates."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import date, datetime, timedelta
from typing import NamedTuple

import numpy as np

from ...arrays import Floats
from ...errors import InputError
from .calendar import UNITS, Calendar
from .clocks import Columns, bare_name, is_written_as_clock, mostly, read_cells, with_clock_and_zone
from .stamps import DAY, ORDERS, Stamp, split_stamp

_DATE_NAME = r"date|datum|fecha|time|stamp|^day$|^tag$|^data$|ymd|yyyymmdd"
_COMPACT = re.compile(r"(?:1[89]|2[01])\d\d(?:0[1-9]|1[0-2])[0-3]\d(?:\d\d){0,3}")
_DAY_OF_MONTH = re.compile(r"0?[1-9]|[12]\d|3[01]")
_PART_NAMES = {
    "year": r"year|y|yr|yy|yyyy|jahr|année|annee|año|ano",
    "month": r"month|m|mon|mo|mm|monat|mois|mes",
    "day": r"day|dy|dd|da|dayofmonth|tag|jour|día|dia|d|date|datum",
    "day of the year": r"doy|dayofyear|yday|jday|julianday",
}


class RowTimes(NamedTuple):
    """The run's time for each row of a table, and the dates that these came from, if any."""

    times: Floats
    dates: Sequence[datetime] = ()


def read_row_times(columns: Columns, t: Floats | None, calendar: Calendar, order: str | None = None) -> RowTimes | None:
    """Return the time of each row, or None if the table has neither times nor dates.

    `columns` are the cells of all columns that have no other use, and `t` is the column t if it holds numbers.
    """
    columns = {name: cells for name, cells in columns.items() if name != "t" or t is None}
    date_names, stamps = _date_column(columns, t is not None) or _dates_from_parts(columns) or ([], [])
    if not stamps:
        if t is None:
            _refuse_unreadable_dates(columns)
        return None if t is None else RowTimes(t)
    if t is not None and _t_follows_dates(t, stamps, columns, date_names, calendar):
        return RowTimes(t)
    if t is not None and calendar.start is None:
        raise InputError(
            f"the column t does not follow the dates in '{date_names[0]}'. If the dates give the time, set time.start "
            "and time.unit and rename t; if t does, remove the dates"
        )
    stamps = with_clock_and_zone(stamps, columns, date_names)
    dates = calendar.datetimes(stamps, order)
    times = calendar.times_of(dates)
    if t is not None and _could_be_a_time(t, times, stamps):
        row = int(np.argmax(np.abs(t - times)))
        raise InputError(
            f"the column t and the dates in '{date_names[0]}' disagree: '{stamps[row].text}' is t = {times[row]:g}, "
            f"not {t[row]:g}. If t is something else, such as a temperature, rename it; if not, remove the dates"
        )
    return RowTimes(times, dates)


def _date_column(columns: Columns, beside_t: bool) -> tuple[list[str], list[Stamp]] | None:
    """Return the name and the dates of the column that dates the rows, if one holds whole dates."""
    dated = [name for name, cells in columns.items() if _holds_dates(name, cells, beside_t)]
    if not dated:
        return None
    plainly_named = [name for name in dated if bare_name(name) in ("t", "date", "datetime", "timestamp", "time")]
    name = (plainly_named or dated)[0]
    stamps = _read_stamps(name, columns[name])
    for other in (other for other in dated if other != name):
        others = [split_stamp(cell) for cell in columns[other]]
        pairs = [(one, two) for one, two in zip(stamps, others, strict=True) if two and one.day == two.day]
        adds_times = any(two and two.seconds for two in others) and not any(one.seconds for one in stamps)
        if len(pairs) == len(stamps) and adds_times and other in plainly_named:
            name, stamps = other, [two for _, two in pairs]
        elif len(pairs) == len(stamps) and all(two.seconds in (0, one.seconds) for one, two in pairs):
            continue
        elif adds_times or not plainly_named or other in plainly_named:
            raise InputError(f"there are dates in the columns '{name}' and '{other}'. Keep one")
    return [name], stamps


def _holds_dates(name: str, cells: Sequence[str], beside_t: bool) -> bool:
    """Return whether a column holds dates. Where its cells could be something else, its name decides."""
    is_named = bool(re.search(_DATE_NAME, bare_name(name)))
    if mostly(str.isdigit, cells):
        return is_named and mostly(_COMPACT.fullmatch, cells)
    if beside_t and not is_named and mostly(re.compile(r"\d\d?\W\d\d?\W\d\d?").fullmatch, cells):
        return False  # a label, such as the version 1.2.10
    is_date = mostly(lambda cell: not re.fullmatch(r"\d+[.,]\d+", cell) and split_stamp(cell), cells)
    return is_date and not all(map(is_written_as_clock, cells))


def _read_stamps(name: str, cells: Sequence[str]) -> list[Stamp]:
    return read_cells(name, cells, split_stamp, "a date such as 2024-02-28 or 2024-02-28 06:30")


def _dates_from_parts(columns: Columns) -> tuple[list[str], list[Stamp]] | None:
    """Return the names of the columns of the year, the month and the day, and the dates that they make up."""
    found = {
        part: min(names, key=lambda name: len(name) == 1)
        for part, pattern in _PART_NAMES.items()
        if (names := [name for name in columns if re.fullmatch(pattern, bare_name(name))])
    }
    if any(len(name) == 1 for name in found.values()) and not _are_y_m_d(found, columns):
        found = {part: name for part, name in found.items() if len(name) > 1}
    if {"year", "month", "day"} <= found.keys():
        names = [found["year"], found["month"], found["day"]]
        days = ["-".join(parts) for parts in zip(*(columns[name] for name in names), strict=True)]
    elif {"year", "day of the year"} <= found.keys():
        names = [found["year"], found["day of the year"]]
        days = [_day_of_year(*parts) for parts in zip(*(columns[name] for name in names), strict=True)]
    elif {"year", "month"} <= found.keys() and bare_name(found["month"]) != "mm":
        names = [found["year"], found["month"]]
        after_month = list(columns)[list(columns).index(found["month"]) + 1 :][:1]
        for name in (name for name in after_month if all(map(_DAY_OF_MONTH.fullmatch, columns[name]))):
            raise InputError(
                f"the column '{name}' could be the day of the month. If so, name it day; if not, remove it"
            )
        days = [f"{year}-{month}-1" for year, month in zip(*(columns[name] for name in names), strict=True)]
    else:
        return None
    for day in (day for day in days if not re.match(r"\d{4}-", day)):
        raise InputError(f"the column '{names[0]}' has '{day.partition('-')[0]}'. Write each year with four digits")
    return names, _read_stamps("', '".join(names), days)


def _are_y_m_d(found: dict[str, str], columns: Columns) -> bool:
    """Return whether columns that are named by single letters hold years, months and days, and not parameters."""
    shapes = {"year": r"(?:1[89]|2[01])\d\d", "month": r"\w+", "day": _DAY_OF_MONTH.pattern}
    return all(part in found and mostly(re.compile(shapes[part]).fullmatch, columns[found[part]]) for part in shapes)


def _day_of_year(year: str, day: str) -> str:
    """Return the ISO date of a year's nth day, or a text that is no date if there is no such day."""
    with suppress(ValueError, OverflowError):
        if len(year) == 4 and (found := date(int(year), 1, 1) + timedelta(int(day) - 1)).year == int(year):
            return str(found)
    return f"{year}-day {day}"


def _refuse_unreadable_dates(columns: Columns) -> None:
    """Refuse a column that is named as one of dates or times, but holds none."""
    for name, cells in columns.items():
        if name == "t":
            read_cells(name, cells, split_stamp, "a number, or a date such as 2024-02-28")
        elif re.fullmatch(r"date|datum|datetime|timestamp", bare_name(name)):
            if mostly(re.compile(r"[\d.,]+").fullmatch, cells):
                raise InputError(
                    f"the column '{name}' holds plain numbers. If they are a spreadsheet's count of days, or seconds "
                    "since 1970, format them as dates; if they are the run's times, name the column t"
                )
            _read_stamps(name, cells)


def _t_follows_dates(
    t: Floats, stamps: list[Stamp], columns: Columns, date_names: Sequence[str], calendar: Calendar
) -> bool:
    """Return whether t is the time that the dates show, in some reading of them, so that they only label the rows."""
    with suppress(InputError):
        stamps = with_clock_and_zone(stamps, columns, date_names)
    has_times_of_day = any(stamp.seconds for stamp in stamps)
    for order in ORDERS:
        with suppress(InputError):
            trial = replace(calendar, start=calendar.start or datetime(2000, 1, 1), unit=1)
            seconds = trial.times_of(trial.datetimes(stamps, order))
            rounding = 60 + 1e-3 * np.ptp(seconds)
            for unit in [calendar.unit] if calendar.unit else UNITS.values():
                late = t * unit - seconds
                late -= 0 if calendar.start else late.min()
                # A date without a time of day allows any t within it, where there is a start or rows share a day.
                is_loose = not has_times_of_day and (calendar.start or len(set(seconds)) < len(seconds))
                if late.min() >= -rounding and late.max() < (DAY if is_loose else rounding):
                    return True
    return False


def _could_be_a_time(t: Floats, times: Floats, stamps: Sequence[Stamp]) -> bool:
    """Return whether a column t that disagrees with the dates may count from another start, or be the hour."""
    rises_with_dates = (np.diff(t[np.lexsort((t, times))]) >= 0).all()
    fits_hours = ((t >= 0) & (t <= 24) & (t % 0.25 == 0)) | ((t >= 100) & (t <= 2400) & (t % 5 == 0) & (t % 100 < 60))
    return bool(rises_with_dates or (fits_hours.all() and not any(stamp.seconds for stamp in stamps)))
