"""Dates, as loggers and spreadsheets write them, and the times of the run that they stand for."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date, datetime, timedelta, timezone
from typing import Any

import numpy as np

from ..arrays import Floats
from ..errors import InputError
from ..inputs.section import Section, naming

ORDERS = ("day first", "month first")

_SECONDS = {"seconds": 1, "minutes": 60, "hours": 3600, "days": 86400, "weeks": 7 * 86400, "years": 365.25 * 86400}
_MONTHS = ["january", "february", "march", "april", "may", "june", "july", "august",
           "september", "october", "november", "december"]  # fmt: skip
_STAMP = re.compile(
    r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?(?P<day>\d{8}|\w+[-/., ]+\w+[-/., ]+\d+?)\.?"
    r"(?:(?:,? +|t|_)(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))? ?(?P<half>[ap])?(?:\.?m\.?)?)?"
    r" ?(?:(?P<utc>z|utc|gmt)|(?:utc|gmt)?(?P<sign>[+-])(?P<hours>\d\d):?(?P<minutes>\d\d)?)?"
)


@dataclass(frozen=True)
class Calendar:
    """The date of t = 0, and the seconds in a unit of t."""

    start: datetime
    unit: float

    def times(self, stamps: Sequence[Any], order: str | None) -> Floats:
        """A start or a date with no time zone is in the zone of the other."""
        moments, start = _moments([str(stamp) for stamp in stamps], order, self.start.year), self.start
        if len({moment.tzinfo is None for moment in moments}) > 1:
            raise InputError("some dates have a time zone, and some have none. Write them alike")
        if moments[0].tzinfo is None:
            start = start.replace(tzinfo=None)
        elif start.tzinfo is None:
            nearest = min(moments, key=lambda moment: abs(moment.replace(tzinfo=None) - start))
            start = start.replace(tzinfo=nearest.tzinfo)
        return np.array([(moment - start).total_seconds() for moment in moments]) / self.unit


def read_calendar(section: Section) -> Calendar | None:
    """From the [time] table."""
    if "start" not in section:
        if "unit" in section:
            section.choice("unit", tuple(_SECONDS))
        return None
    if "unit" not in section:
        raise InputError(f"time.start needs time.unit beside it: {', '.join(_SECONDS)}")
    with naming(section.path("start")):
        (start,) = _moments([str(section["start"])], None, 2000)
    return Calendar(start, _SECONDS[section.choice("unit", tuple(_SECONDS))])


def is_date(value: Any) -> bool:
    return isinstance(value, date | np.datetime64) or (isinstance(value, str) and bool(_matched(value)))


def _matched(text: str) -> re.Match[str] | None:
    return _STAMP.fullmatch(" ".join(text.lower().strip("' ").split()))


def _moments(texts: list[str], order: str | None, near_year: int) -> list[datetime]:
    readings, faults = [], []
    for each in [order] if order else ORDERS:
        try:
            readings.append([_moment(text, each, near_year) for text in texts])
        except InputError as error:
            faults.append(error)
    if not readings:
        raise faults[0] if len({str(fault) for fault in faults}) == 1 else InputError(". ".join(map(str, faults)))
    for text, first, second in zip(texts, readings[0], readings[-1], strict=True):
        if first != second:
            raise InputError(
                f"in '{text}' the day and the month could be swapped. Write the year first, as in {first:%Y-%m-%d}, "
                'or give the series dates = "day first" or "month first"'
            )
    return readings[0]


def _moment(text: str, order: str, near_year: int) -> datetime:
    try:
        if not (found := _matched(text)):
            raise ValueError
        hour, minute = int(found["hour"] or 0), int(found["minute"] or 0)
        second = float((found["second"] or "0").replace(",", "."))
        if minute > 59 or second > 60 or 3600 * hour + 60 * minute + second > (46799 if found["half"] else 86400):
            raise ValueError
        hour = hour % 12 + 12 * (found["half"] == "p") if found["half"] else hour
        shift = timedelta(hours=int(found["hours"] or 0), minutes=int(found["minutes"] or 0))
        zone = timezone(-shift if found["sign"] == "-" else shift) if found["sign"] or found["utc"] else None
        day = datetime(*_day(found["day"], order, near_year), tzinfo=zone)
        return day + timedelta(hours=hour, minutes=minute, seconds=second)
    except (ValueError, OverflowError):
        raise InputError(f"'{text[:60]}' is not a date such as 2024-02-28 or 2024-02-28 06:30") from None


def _day(text: str, order: str, near_year: int) -> tuple[int, int, int]:
    first, second, third = (text[:4], text[4:6], text[6:]) if text.isdigit() else re.split(r"[-/., ]+", text)
    if len(first) == 4 and first.isdigit():
        year, month, day = first, second, third
    elif first.isalpha() or (order == "month first" and not second.isalpha()):
        month, day, year = first, second, third
    else:
        day, month, year = first, second, third
    if len(year) not in (2, 4) or (len(year) == 2 and not -40 <= (int(year) - near_year + 50) % 100 - 50 <= 40):
        raise ValueError
    named = [number for number, name in enumerate(_MONTHS, 1) if len(month) > 2 and name.startswith(month)]
    whole_year = int(year) if len(year) == 4 else near_year + (int(year) - near_year + 50) % 100 - 50
    return whole_year, named[0] if named else int(month), int(day)
