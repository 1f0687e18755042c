"""Reading time zones, written as offsets, as abbreviations or as names such as Europe/Berlin."""

import re
from collections.abc import Collection
from datetime import datetime, timedelta, timezone
from functools import lru_cache
from zoneinfo import ZoneInfo

from ...errors import InputError

# Hours east of Greenwich. CST and IST are missing, as each stands for several zones.
_ABBREVIATIONS = {
    "z": 0, "ut": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "bst": 1, "cet": 1, "cest": 2, "mez": 1, "mesz": 2,
    "eet": 2, "eest": 3, "msk": 3, "jst": 9, "kst": 9, "awst": 8, "acst": 9.5, "acdt": 10.5, "aest": 10, "aedt": 11,
    "nzst": 12, "nzdt": 13, "est": -5, "edt": -4, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7, "akst": -9,
    "akdt": -8, "hst": -10,
}  # fmt: skip
_OFFSET = r"(?:(?:utc|gmt) ?)?[+-]\d\d?(?::?[0-5]\d)?"
_KNOWN = "|".join(sorted([*_ABBREVIATIONS, "cst"], key=len, reverse=True))

ZONE_PATTERN = rf"{_OFFSET}|{_KNOWN}|[a-z]{{1,2}}[sd]t|[a-z]{{3,}}/[a-z][\w/+-]*"


def zone_in_column_name(name: str) -> str:
    """Return the zone that a name such as "Date Time, GMT-07:00" or "time_utc" states, or else an empty string."""
    words = re.findall(rf"(?=utc|gmt){_OFFSET}|[a-z]+", name.lower())
    return next(filter(is_plainly_a_zone, words), "")


def is_plainly_a_zone(text: str) -> bool:
    """Return whether a cell can only be a time zone, whatever its column is called."""
    text = text.lower()
    is_abbreviation = text == "cst" or (text in _ABBREVIATIONS and text not in ("z", "ut", "wet", "west"))
    return is_abbreviation or bool(re.fullmatch(rf"(?=utc|gmt|.*:){_OFFSET}", text))


def in_zone(moment: datetime, zone: str, all_zones: Collection[str]) -> datetime | None:
    """Return a local time with its zone's offset attached, or None if the zone is not known.

    `all_zones` are those of the same column, in lower case.
    """
    if "/" in zone:
        return _in_named_zone(moment, zone)
    offset = _fixed_offset("-06" if zone.lower() == "cst" and "cdt" in all_zones else zone.lower())
    return moment.replace(tzinfo=offset) if offset else None


@lru_cache(64)
def _fixed_offset(zone: str) -> timezone | None:
    if zone in _ABBREVIATIONS:
        return timezone(timedelta(hours=_ABBREVIATIONS[zone]))
    found = re.fullmatch(r"(?:utc|gmt)? ?([+-])(\d\d??):?([0-5]\d)?", zone)
    if not found or int(found[2]) > 14:
        return None
    return timezone(int(f"{found[1]}1") * timedelta(hours=int(found[2]), minutes=int(found[3] or 0)))


def _in_named_zone(moment: datetime, name: str) -> datetime | None:
    try:
        zone = ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        return None
    offset = zone.utcoffset(moment) or timedelta()
    if offset != zone.utcoffset(moment.replace(fold=1)):
        raise InputError(f"the clocks of {name} skip or repeat {moment}. Write offsets, such as +01:00, instead")
    return moment.replace(tzinfo=timezone(offset))
