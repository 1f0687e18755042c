"""Reading dates and times of day as loggers, spreadsheets and programs spell them."""

import re
from collections.abc import Sequence
from datetime import datetime, timedelta
from typing import Any, NamedTuple

import numpy as np

from ...errors import InputError
from .zones import ZONE_PATTERN, in_zone

ORDERS = ("day first", "month first", "year first")
DAY = 86400  # seconds

_MONTHS = ["january", "february", "march", "april", "may", "june", "july", "august",
           "september", "october", "november", "december"]  # fmt: skip
_MONTH = rf"(?:{'|'.join(name[:3] for name in _MONTHS)})[a-z]*"
_YEAR = r"(?:1[89]|2[01])\d\d"  # where only its size shows that a number is a year
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? )?"
_DAY = (
    rf"\d{{8}}|(?:\d{{4}}|\d\d?)(?:[-/., ]+\d\d?[-/., ]+|[-/., ]*{_MONTH}[-/., ]*)(?:\d{{4}}|\d\d?)(?!\d)"
    rf"|{_MONTH}[-/., ]*\d\d?[-/., ]+(?:\d{{4}}|\d\d)(?!\d)|{_YEAR}-(?:0[1-9]|1[0-2])$"
)
_CLOCK = (
    r"(?P<hour>\d\d?)(?:[:.h]?(?P<minute>[0-5]\d)(?:[:.]?(?P<second>[0-6]\d(?:[.,]\d+)?))?)?"
    r"(?: ?(?:h|hrs|uhr))?(?: ?(?P<half>[ap])\.?(?: ?m\.?)?)?"
)
_ZONE = rf"(?: ?(?P<zone>{ZONE_PATTERN})(?: ?\([\w ]+\)| [a-z]{{3,4}}|\[.*\])?)?"
_STAMP = re.compile(rf"{_WEEKDAY}(?P<day>{_DAY})\.?(?:(?:,? (?:at |- )?|[t_:,]|-(?=\d\d[:\d])|){_CLOCK})?{_ZONE}", re.I)
_TIME_OF_DAY = re.compile(_CLOCK + _ZONE, re.I)
_YEAR_AFTER_CLOCK = re.compile(rf"({_WEEKDAY}{_MONTH} \d\d?) (\d\d:.*) (\d{{4}})", re.I)  # as C's ctime writes it
_THREE_NUMBERS = re.compile(r"(?<![\w./^])(\d{1,4})([-/])(\d\d?)\2(\d{1,4})(?![\d.^]|[eE][-+]?\d)")
_OTHER_MARKS = str.maketrans("−–‐‑年月日", "------ ")


class Stamp(NamedTuple):
    """A date as it was written, split into its day, its time of day and its zone."""

    text: str
    day: str
    seconds: float  # since midnight
    zone: str  # empty if none is given


def cell_texts(values: Any) -> list[str]:
    """Return the entries of a Python column, or a single value, as a table's cells would spell them."""
    entries = values if isinstance(values, list | tuple) else np.ravel(values)
    return [_cell_text(entry) for entry in entries]


def _cell_text(value: Any) -> str:
    if isinstance(value, np.datetime64):
        return str(value.astype("datetime64[us]")).removesuffix(".000000")
    if isinstance(value, np.timedelta64):
        return str(value.astype("timedelta64[us]").item())
    return str(value).removesuffix(".0") if isinstance(value, float | np.floating) else str(value).strip()


def split_stamp(text: str) -> Stamp | None:
    """Return the parts of a date, or None if the text does not have the form of one."""
    plain = _tidied(text)
    if not plain[:1].isdigit() and (late_year := _YEAR_AFTER_CLOCK.fullmatch(plain)):
        plain = late_year.expand(r"\1 \3 \2")
    found = _STAMP.fullmatch(plain)
    if not found or (seconds := _seconds(found)) is None:
        return None
    if not found["hour"] and re.fullmatch(r"[+-]\d\d?", found["zone"] or ""):  # 2024-03-01+1 may mean a day later
        return None
    return Stamp(text, found["day"].lower(), seconds, found["zone"] or "")


def split_time_of_day(text: str) -> tuple[float, str] | None:
    """Return the seconds since midnight and the zone of a time such as 6:30 PM or 1830Z, or None if it is no time."""
    found = _TIME_OF_DAY.fullmatch(_tidied(text))
    if not found or (seconds := _seconds(found)) is None:
        return None
    return seconds, found["zone"] or ""


def _tidied(text: str) -> str:
    """Return a date's text without quotes, brackets, extra spaces or endings such as "th"."""
    plain = " ".join((text if text.isascii() else text.translate(_OTHER_MARKS)).strip("'\"= ").split())
    plain = plain[1:-1] if plain[:1] + plain[-1:] == "()" else plain
    return re.sub(r"(?<=\d)(?:st|nd|rd|th)\b(?: of)?", "", plain)


def _seconds(found: re.Match[str]) -> float | None:
    """Return the seconds since midnight of a matched time of day, or None if there is no such time."""
    second = float((found["second"] or "0").replace(",", "."))
    seconds = 3600 * int(found["hour"] or 0) + 60 * int(found["minute"] or 0) + second
    if second >= 61 or seconds > DAY:
        return None
    return on_24_hour_clock(seconds, found["half"]) if found["half"] else seconds


def on_24_hour_clock(seconds: float, half: str) -> float | None:
    """Return the seconds since midnight of a time that is marked AM or PM, or None if its hour is over 12."""
    return seconds % (DAY / 2) + DAY / 2 * (half[0] in "pP") if seconds < 13 * 3600 else None


def date_in_formula(text: str) -> str | None:
    """Return a part of a formula that is surely a date, such as 2024-03-01, or None. 1/24/60 is arithmetic."""
    for found in _THREE_NUMBERS.finditer(text):
        parts = found.group(1, 3, 4)
        small = sorted(int(part) for part in parts if len(part) < 3)
        has_year = len(small) == 2 and any(re.fullmatch(_YEAR, part) for part in parts)
        if has_year and (found[2] == "-" or (small[0] <= 12 and small[1] <= 31)):
            return found[0]
        if any(re.fullmatch(r"0\d", part) for part in parts) or (found[2] == "-" and len(text) == len(found[0]) == 8):
            return found[0]
    return text if re.fullmatch(rf"{_YEAR}[-/]0[1-9]|0[1-9][-/]{_YEAR}", text) else None


def not_a_date(text: str) -> InputError:
    """Return the error for a text that should have been a date."""
    return InputError(f"'{text[:60]}' is not a date such as 2024-02-28 or 2024-02-28 06:30")


def to_datetimes(stamps: Sequence[Stamp], order: str | None, start: datetime | None) -> list[datetime]:
    """Return the moments that the dates of one column stand for, or refuse them if they can be read in two ways.

    `order` is one of ORDERS, if the user has given it. `start` is the run's, and gives a short year its century.
    """
    texts = {stamp.day: stamp.text for stamp in stamps}
    days = _read_days(texts, order, start.year if start else 2000) if order else _only_reading(texts, start)
    try:
        local = [days[stamp.day] + timedelta(seconds=stamp.seconds) for stamp in stamps]
    except OverflowError:
        raise not_a_date(texts[max(days, key=days.__getitem__)]) from None
    zones = {stamp.zone.lower() for stamp in stamps}
    if zones == {""}:
        return local
    if "" in zones:
        bare = next(stamp.text for stamp in stamps if not stamp.zone)
        raise InputError(f"some dates have a time zone, and some have none, such as '{bare}'. Write them alike")
    zoned = []
    for moment, stamp in zip(local, stamps, strict=True):
        if known := in_zone(moment, stamp.zone, zones):
            zoned.append(known)
        elif len(zones) == 1 and start and not start.tzinfo:  # the start is then in that zone too, whichever it is
            return local
        else:
            raise InputError(f"it is not clear which time zone '{stamp.zone}' is. Write its offset, such as -06:00")
    return zoned


def _only_reading(texts: dict[str, str], start: datetime | None) -> dict[str, datetime]:
    """Return the midnight of each day, provided that all orders which fit the days agree on it."""
    readings, faults = {}, []
    for order in ORDERS:
        try:
            readings[order] = _read_days(texts, order, start.year if start else 2000)
        except InputError as error:
            faults.append(str(error))
    year_first = readings.pop("year first", None)
    if year_first and (day := _short_year_may_lead(year_first, list(readings.values()), start)):
        if not readings and any(int(each[:2]) > 31 for each in texts if re.match(r"\d\d\D", each)):
            return year_first
        raise InputError(
            f"in '{texts[day]}' the year could stand first or last. Write it with four digits, "
            'or set time.dates = "year first", "day first" or "month first"'
        )
    if not readings:
        raise InputError(". ".join(dict.fromkeys(faults[:2])))
    first, *others = readings.values()
    for day in (day for other in others for day in texts if other[day] != first[day]):
        raise InputError(
            f"in '{texts[day]}' the day and the month could be swapped. Write the year first, as in "
            f'{first[day]:%Y-%m-%d}, or set time.dates = "day first" or "month first"'
        )
    return first


def _short_year_may_lead(
    year_first: dict[str, datetime], year_last: list[dict[str, datetime]], start: datetime | None
) -> str | None:
    """Return a day such as 24-02-01 whose first number could be its year, or None.

    The usual reading, with the year last, stands if it keeps the dates much nearer to the start of the run.
    """

    def reach(reading: dict[str, datetime], start: datetime) -> timedelta:
        return max(abs(midnight - start.replace(tzinfo=None)) for midnight in reading.values())

    if start and any(2 * reach(other, start) < reach(year_first, start) for other in year_last):
        return None
    if year_first in year_last:
        return None
    # With a month's name, as in 28-Feb-24, the year is last by custom.
    return next((day for day in year_first if re.fullmatch(r"\d\d\W+\d+\W+\d\d?", day)), None)


def _read_days(texts: dict[str, str], order: str, near_year: int) -> dict[str, datetime]:
    """Return the midnight of each day in one order. `texts` has the whole date to quote for each."""
    midnights = {}
    for day, text in texts.items():
        try:
            midnights[day] = _midnight(day, order, near_year)
        except ValueError:
            raise not_a_date(text) from None
    return midnights


def _midnight(text: str, order: str, near_year: int) -> datetime:
    """Return the start of a day that is written in this order, or raise a ValueError if there is no such day."""
    parts = [text[:4], text[4:6], text[6:]] if text.isdigit() else re.findall(r"\d+|[a-z]+", text)
    first, second, third = [*parts, "1"][:3]  # a month stands for its first day
    if first.isalpha():
        month, day, year = first, second, third
    elif len(first) == 4 or (order == "year first" and len(third) < 4):
        year, month, day = first, second, third
    elif order == "month first" and not second.isalpha():
        month, day, year = first, second, third
    elif order == "year first" and not second.isalpha():
        raise ValueError
    else:
        day, month, year = first, second, third
    years_on = (int(year) - near_year + 50) % 100 - 50
    if len(year) not in (2, 4) or (len(year) == 2 and abs(years_on) > 40):
        raise ValueError
    named = [number for number, name in enumerate(_MONTHS, 1) if name.startswith(month)]
    return datetime(int(year) if len(year) == 4 else near_year + years_on, named[0] if named else int(month), int(day))
