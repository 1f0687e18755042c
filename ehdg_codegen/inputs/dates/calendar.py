"""Turning dates and durations into the times of a run."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import date, datetime, timedelta, tzinfo
from typing import Any

import numpy as np

from ...arrays import Floats
from ...errors import InputError
from ..section import Section, naming
from .stamps import DAY, ORDERS, Stamp, cell_texts, date_in_formula, not_a_date, split_stamp, to_datetimes

CALENDAR_KEYS = ("start", "unit", "dates")  # of [time]
UNITS = {"seconds": 1, "minutes": 60, "hours": 3600, "days": DAY, "weeks": 7 * DAY, "years": 365.25 * DAY}

_ARITHMETIC = re.compile(r"\d+(?:\.\d*)?(?: *[-+/] *(?:\d+(?:\.\d*)?|\.\d+))*")
_DATE_OR_ARITHMETIC = re.compile(r"\d+|\d{4}-\d\d|\d\d?/\d\d?/\d\d")  # 20240301, 2024-12 and 12/25/24


@dataclass
class Calendar:
    """The date of t = 0, the seconds in a unit of t, and the order of a date's parts, as far as they are given."""

    start: datetime | None = None
    unit: float | None = None
    order: str | None = None
    assumed_zone: tzinfo | None = None  # for a start without one: that of the first dates which had one

    def is_date_or_duration(self, value: Any) -> bool:
        """Return whether the value of a key that takes a time is for the calendar to read, and is no formula."""
        if isinstance(value, date | timedelta | np.datetime64 | np.timedelta64):
            return True
        text = str(value).strip()
        if not isinstance(value, str | int) or not (stamp := split_stamp(text)):
            return False
        if date_in_formula(text) or not _ARITHMETIC.fullmatch(text):
            return True
        if not (_DATE_OR_ARITHMETIC.fullmatch(text) and self._is_day_near_start(stamp)):
            return False
        if isinstance(value, int) or "/" in text:
            number = f"{text}.0" if isinstance(value, int) else text.replace("/", " / ")
            raise InputError(f"{text} could be a date or a number. Write a date as 2024-02-28, or else {number}")
        return True

    def _is_day_near_start(self, stamp: Stamp) -> bool:
        for order in ORDERS:
            with suppress(InputError):
                if self.start and abs(to_datetimes([stamp], order, self.start)[0].year - self.start.year) < 200:
                    return True
        return False

    def times(self, values: Sequence[Any], order: str | None = None) -> Floats:
        """Return the run's times for some dates, as text or as objects, or for some durations."""
        if all(isinstance(value, timedelta | np.timedelta64) for value in values):
            return self._durations(values)
        return self.times_of(self.datetimes(_stamps(values), order))

    def datetimes(self, stamps: Sequence[Stamp], order: str | None = None) -> list[datetime]:
        """Return the moments that some dates stand for. An `order` overrides the calendar's own."""
        if self.start is None:
            raise InputError(
                f"'{stamps[0].text}' is a date, and dates need time.start and time.unit, "
                'as in start = 2024-02-28, unit = "days"'
            )
        return to_datetimes(stamps, order or self.order, self.start)

    def times_of(self, moments: Sequence[datetime]) -> Floats:
        """Return the run's times at some moments. If they or the start have no zone, they take that of the other."""
        assert self.start
        assert self.unit
        start = self.start
        if moments[0].tzinfo is None:
            start = start.replace(tzinfo=None)
        elif start.tzinfo is None:
            zone = min(moments, key=lambda moment: abs(moment.replace(tzinfo=None) - start)).tzinfo
            if self.assumed_zone not in (None, zone):
                raise InputError(
                    f"these dates are in the time zone {zone}, others are in {self.assumed_zone}, and time.start has "
                    f"no zone. Give it one, as in start = {start.replace(tzinfo=self.assumed_zone).isoformat()}"
                )
            start, self.assumed_zone = start.replace(tzinfo=zone), zone
        return np.array([(moment - start).total_seconds() for moment in moments]) / self.unit

    def _durations(self, values: Sequence[Any]) -> Floats:
        if self.unit is None:
            raise InputError(f"the duration {values[0]} needs time.unit: {', '.join(UNITS)}")
        spans = np.array([np.timedelta64(value) for value in values])
        if np.isnat(spans).any() or np.datetime_data(spans.dtype)[0] in ("Y", "M", "generic"):
            raise InputError("a duration must have a fixed length. Give it in days, or in a shorter unit")
        return np.asarray(spans / np.timedelta64(1, "s") / self.unit)


def read_calendar(section: Section) -> Calendar:
    """Read the keys `start`, `unit` and `dates` of the [time] table."""
    unit = UNITS[section.choice("unit", tuple(UNITS))] if "unit" in section else None
    order = section.choice("dates", ORDERS) if "dates" in section else None
    if "start" not in section:
        section.refuse(["dates"], "needs time.start and time.unit beside it")
        return Calendar(None, unit)
    if unit is None:
        raise InputError(f"time.start needs time.unit beside it: {', '.join(UNITS)}")
    with naming(section.path("start")):
        (start,) = to_datetimes(_stamps([section["start"]]), order, None)
    return Calendar(start, unit, order)


def _stamps(values: Sequence[Any]) -> list[Stamp]:
    stamps = []
    for text in cell_texts(values):
        if not (stamp := split_stamp(text)):
            raise not_a_date(text)
        stamps.append(stamp)
    return stamps
