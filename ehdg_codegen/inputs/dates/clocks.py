"""Reading the columns beside a table's dates that hold the time of day, AM or PM, or the time zone."""

import re
from collections.abc import Callable, Mapping, Sequence
from typing import TypeVar

import numpy as np

from ...errors import InputError
from ..table.numerals import parse_column
from .stamps import DAY, Stamp, on_24_hour_clock, split_time_of_day
from .zones import ZONE_PATTERN, is_plainly_a_zone, zone_in_column_name

T = TypeVar("T")
Columns = Mapping[str, Sequence[str]]

_TIME = r"time|zeit|uhrzeit|heure|hora|ora|tijd|tid|czas|clock|tod"
_HOUR = r"hour|hr|hh|stunde|uur|hour(?:ofday|ending|beginning)"
_HOUR_AND_MINUTE = r"hh?mm(?:ss)?|hrmn|hrmin|hourmin(?:ute)?"
_NOT_THE_ROWS_TIME = r"sunrise|sunset|duration|length|elapsed|travel|residence|sunshine|(?:max|min)(?:imum)?|peak"
_ZONE_NAME = r"tz|tzcd|tzone|timezone|zeitzone|(?:utc|gmt|tz|timezone)offset"
# Spreadsheets and pandas put a dummy day before a bare time.
_DUMMY_DAY = re.compile(r"(?:1899-12-3[01]|1900-01-0[01]|1970-01-01|12/3[01]/1899|1/0/1900|0 days)[ T](?=\d)")


def bare_name(name: str) -> str:
    """Return a column's name in lower case, without its unit, its zone, or anything but letters."""
    name = re.sub(r"[(\[].*[)\]]|\b(?:local|lst)\b", "", name.lower().replace("_", " "))
    return re.sub(r"[\W\d]", "", name.replace(zone_in_column_name(name), "") if "offset" not in name else name)


def mostly(test: Callable[[str], object], cells: Sequence[str]) -> bool:
    """Return whether over half of a column's first filled cells pass a test."""
    sample = [cell for cell in cells[:200] if cell][:20]
    return 2 * sum(bool(test(cell)) for cell in sample) > len(sample)


def read_cells(name: str, cells: Sequence[str], read: Callable[[str], T | None], expected: str) -> list[T]:
    """Return what `read` makes of each cell of a column, and refuse a cell for which it returns None."""
    known = {cell: read(cell) for cell in dict.fromkeys(cells)}
    for cell in (cell for cell, value in known.items() if value is None):
        raise InputError(f"row {cells.index(cell) + 1}, column '{name}': '{cell[:60]}' is not {expected}")
    return [value for cell in cells if (value := known[cell]) is not None]


def is_written_as_clock(cell: str) -> bool:
    """Return whether a cell is a time of day with a colon or a letter, which no plain number could be taken for."""
    return bool(re.search(r"[:a-z]|\..*\.", cell, re.I) and split_time_of_day(_DUMMY_DAY.sub("", cell)))


def with_clock_and_zone(stamps: list[Stamp], columns: Columns, date_names: Sequence[str]) -> list[Stamp]:
    """Return the dates, completed by the times of day and the zones that stand in other columns or in their names."""
    has_own_times = any(stamp.seconds for stamp in stamps)
    clock = _clock_column(columns, date_names, has_own_times)
    if clock is not None:
        times = _times_of_day(clock, columns)
        _refuse_bare_a_and_p(clock, times, columns)
        times = _with_am_and_pm(times, columns)
        if not has_own_times:
            stamps = [
                Stamp(f"{stamp.text} {cell}", stamp.day, seconds, zone or stamp.zone)
                for stamp, cell, (seconds, zone) in zip(stamps, columns[clock], times, strict=True)
            ]
        for stamp, cell, (seconds, _) in zip(stamps, columns[clock], times, strict=True):
            if abs(stamp.seconds - seconds) % DAY >= 3600:
                raise InputError(
                    f"the date '{stamp.text}' has a time of day, and the column '{clock}' gives another, '{cell}'. "
                    "Remove the one that is wrong"
                )
    elif has_own_times:
        times = _with_am_and_pm([(stamp.seconds, stamp.zone) for stamp in stamps], columns)
        stamps = [stamp._replace(seconds=seconds) for stamp, (seconds, _) in zip(stamps, times, strict=True)]
    elif (half := _am_pm_column(columns)) is not None:
        raise InputError(f"the column '{half}' says AM or PM, but the dates have no time of day. Add a column `time`")
    stated = next(filter(None, map(zone_in_column_name, [clock or "", *date_names])), "")
    zones = _zones(columns) or [stated] * len(stamps)
    return [stamp._replace(zone=stamp.zone or zone) for stamp, zone in zip(stamps, zones, strict=True)]


def _clock_column(columns: Columns, date_names: Sequence[str], has_own_times: bool) -> str | None:
    """Return the name of the column that holds the time of day, if there is one. Refuse one that only might."""
    names = list(columns)
    beside_date = names[max(map(names.index, date_names)) + 1 :][:1]
    named: list[str] = []
    likely: list[str] = []
    doubtful: list[str] = []
    for name, cells in columns.items():
        bare, words = bare_name(name), re.findall("[a-z]+", re.sub("(?<=[a-z])(?=[A-Z])", " ", name).lower())
        if name in date_names or not any(cells) or any(re.fullmatch(_NOT_THE_ROWS_TIME, word) for word in words):
            continue
        if re.fullmatch(_ZONE_NAME, bare):
            continue
        is_written, is_time = mostly(is_written_as_clock, cells), re.fullmatch(rf"{_TIME}|timeofday|hours", bare)
        hints_at_time = any(re.fullmatch(f"{_TIME}|{_HOUR}|{_HOUR_AND_MINUTE}", word) for word in words)
        looks_like_clock = name in beside_date and _could_be_unnamed_clock(bare, cells)
        if re.fullmatch(f"{_HOUR}|{_HOUR_AND_MINUTE}", bare) or (is_time and (is_written or _shows_hhmm(cells))):
            named.append(name)
        elif is_written and (hints_at_time or mostly(re.compile(r"\d:\d|\d ?[ap]\.?m", re.I).search, cells)):
            (likely if hints_at_time or name in beside_date else doubtful).append(name)
        elif hints_at_time and _shows_hhmm(cells):
            likely.append(name)
        elif is_time or (mostly(split_time_of_day, cells) if hints_at_time else looks_like_clock):
            doubtful.append(name)
    written = [name for name in named if mostly(is_written_as_clock, columns[name])]
    found = written or named or ([] if has_own_times else likely)
    if len(found) == 1 or has_own_times:
        return found[0] if len(found) == 1 else None
    if found:
        raise InputError(f"the columns '{found[0]}' and '{found[1]}' could both be the time of day. Remove one")
    if doubtful:
        raise InputError(
            f"it is not clear whether the column '{doubtful[0]}' is the time of day of each date. If so, write it as "
            "06:30 under the name `time`, or name it `hour` or `hhmm` for numbers such as 6.5 or 630. If not, remove it"
        )
    return None


def _shows_hhmm(cells: Sequence[str]) -> bool:
    """Return whether whole numbers are times such as 0630, and cannot be hours or a count that keeps rising."""
    if not all(cell.isdecimal() and len(cell) <= 6 for cell in cells):
        return False
    width = max(map(len, cells))
    if width < 3 or not all(split_time_of_day(cell.zfill(width + width % 2)) for cell in set(cells)):
        return False
    is_padded = any(cell[0] == "0" and len(cell) > 3 for cell in cells)
    return is_padded or (width < 5 and bool((np.diff([int(cell) for cell in cells]) <= 0).any()))


def _could_be_unnamed_clock(bare: str, cells: Sequence[str]) -> bool:
    """Return whether a column's numbers look like times of day, although its name does not say so."""
    if re.fullmatch("(?:minute|second)s?(?:ofday)?", bare):
        return True
    if bare in ("h", "he", "hrs", ""):
        return all(cell.isdecimal() and split_time_of_day(cell) for cell in cells)
    is_padded = all(len(cell) == 4 for cell in cells) and any(cell[0] == "0" for cell in cells)
    return is_padded and _shows_hhmm(cells) and not re.search("id$|no$|code|stat|site|stn|well", bare)


def _times_of_day(name: str, columns: Columns) -> list[tuple[float, str]]:
    """Return the seconds since midnight and the zone for each row, with minutes and seconds from further columns."""
    cells, expected = columns[name], "a time of day such as 06:30"
    if mostly(is_written_as_clock, cells):
        return read_cells(name, cells, lambda cell: split_time_of_day(_DUMMY_DAY.sub("", cell)), expected)
    is_hour = re.fullmatch(_HOUR, bare_name(name))
    if not is_hour or (_shows_hhmm(cells) or all(re.fullmatch(r"0|\d\d?00", cell) for cell in cells)):
        width = 6 if "ss" in name.lower() or max(map(len, cells)) > 4 else 4
        return read_cells(name, cells, lambda cell: split_time_of_day(cell and cell.zfill(width)), expected)
    seconds = np.array(read_cells(name, cells, lambda cell: _number_up_to(24, cell), "an hour from 0 to 24")) * 3600
    if all(re.fullmatch(r"\d+[.,][0-5]\d", cell) for cell in cells) and (seconds % 1800).any():
        raise InputError(f"the column '{name}' could hold decimal hours, or hours and minutes. Write times as 06:30")
    previous, names = name, list(columns)
    for full, short, length in (("minutes?", "min|mi|mn|mm", 60), ("seconds?", "secs?|ss", 1)):
        following = names[names.index(previous) + 1 :]
        is_next = following and re.fullmatch(short, bare_name(following[0])) and "max" not in map(bare_name, following)
        for part in following[:1] if is_next else [n for n in names if re.fullmatch(full, bare_name(n))][:1]:
            counts = read_cells(part, columns[part], lambda cell: _number_up_to(60, cell), "a number from 0 to 60")
            seconds, previous = seconds + length * np.array(counts), part
    return [(float(each), "") for each in seconds]


def _number_up_to(highest: int, cell: str) -> float | None:
    (value,) = parse_column([cell])
    return float(value) if 0 <= value <= highest else None


def _am_pm_column(columns: Columns) -> str | None:
    is_half = re.compile(r"[ap]\.? ?m\.?", re.I).fullmatch
    return next((name for name, cells in columns.items() if bare_name(name) == "ampm" or mostly(is_half, cells)), None)


def _refuse_bare_a_and_p(clock: str, times: list[tuple[float, str]], columns: Columns) -> None:
    """Refuse a column of A and P right after times that could be on a 12-hour clock, as it may also hold flags."""
    for name in list(columns)[list(columns).index(clock) + 1 :][:1]:
        is_12_hour = all(3600 <= seconds < 13 * 3600 for seconds, _ in times)
        if is_12_hour and set(columns[name]) <= set("AaPp") and name != _am_pm_column(columns):
            raise InputError(f"the column '{name}' could mean AM and PM. If so, name it ampm; if not, remove it")


def _with_am_and_pm(times: list[tuple[float, str]], columns: Columns) -> list[tuple[float, str]]:
    """Return times of day on the 24-hour clock, if a column says AM or PM, and otherwise as they are."""
    if (name := _am_pm_column(columns)) is None:
        return times
    halves = read_cells(name, columns[name], re.compile(r"[ap]\.? ?m?\.?", re.I).fullmatch, "AM or PM")
    converted = []
    for row, ((seconds, zone), half) in enumerate(zip(times, halves, strict=True), 1):
        if (in_day := on_24_hour_clock(seconds, half[0])) is None and half[0][0] in "aA":
            raise InputError(f"row {row}: the column '{name}' says AM, but the hour is over 12. Correct one of them")
        converted.append((seconds if in_day is None else in_day, zone))
    return converted


def _zones(columns: Columns) -> list[str] | None:
    """Return each row's time zone, if a column holds them."""
    for name, cells in columns.items():
        is_named = re.fullmatch(_ZONE_NAME, bare_name(name)) and any(cells)
        is_place = bare_name(name) == "zone" and mostly(re.compile(r"[A-Z][a-z]+/[A-Z]\w+|Z").fullmatch, cells)
        if is_named or is_place or mostly(is_plainly_a_zone, cells):
            return read_cells(name, cells, _zone, "a time zone such as UTC or +01:00")
    return None


def _zone(cell: str) -> str | None:
    """Return a cell as the text of a time zone, or None if it is no zone."""
    if re.fullmatch(r"[+-]?\d\d?(?:\.\d+)?", cell):  # hours east of Greenwich
        return "{}{:02}:{:02}".format("-" if cell[0] == "-" else "+", *divmod(round(abs(float(cell)) * 60), 60))
    return cell if re.fullmatch(ZONE_PATTERN, cell, re.I) else None
