"""Reading one TOML table of a problem key by key, with errors that name the key."""

import numbers
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError, suggestion


@contextmanager
def naming(place: str) -> Iterator[None]:
    """Put the name of a file or a key before the message of any InputError that the block raises."""
    try:
        yield
    except InputError as error:
        if not place or str(error).startswith(f"{place}: "):
            raise
        error.args = (f"{place}: {error}",)
        raise error from None


def is_list(value: object) -> bool:
    """Return whether a value is a TOML array, or a Python sequence or NumPy array that stands for one."""
    return isinstance(value, list | tuple | range) or (isinstance(value, np.ndarray) and value.ndim > 0)


def is_number(value: object) -> bool:
    """Return whether a value is a real number of Python or NumPy; booleans and durations are not."""
    return isinstance(value, numbers.Real) and not isinstance(value, bool | np.timedelta64)


def shown(value: object) -> str:
    """Return a value's repr, cut to the length that an error message can quote."""
    text = repr(value)
    return text if len(text) <= 80 else text[:77] + "..."


def whole_number(value: Any, low: int, high: int) -> int:
    """Return a value as an int, and refuse it unless it is a whole number from `low` to `high`."""
    if not is_number(value) or not low <= value <= high or value != int(value):
        raise InputError(f"must be a whole number from {low} to {high:,}, not {shown(value)}")
    return int(value)


class Section:
    """One TOML table of a problem, whose methods read its keys and name them in errors.

    Keys that are not in `known` are refused. `known` is None where users choose the keys.
    """

    def __init__(self, name: str, table: object, known: Sequence[str] | None = None) -> None:
        if not isinstance(table, Mapping):
            raise InputError(f"{name} must be a table, [{name}], not {shown(table)}")
        self.name = name
        self._paths: dict[str, str] = {}  # of keys that were written elsewhere
        self.table: dict[str, Any] = {str(key): value for key, value in table.items()}
        for key in self.table if known is not None else ():
            if key not in (known or ()):
                raise InputError(f"{self.path(key)}: unknown key. {suggestion(key, known or ())}")

    def __contains__(self, key: str) -> bool:
        return key in self.table

    def __getitem__(self, key: str) -> Any:
        if key not in self.table:
            raise InputError(f"{self.path(key)} is missing")
        return self.table[key]

    def get(self, key: str, default: Any) -> Any:
        return self.table.get(key, default)

    def path(self, key: str) -> str:
        """Return a key's full name, such as time.end, as error messages give it."""
        return self._paths.get(key) or (f"{self.name}.{key}" if self.name else key)

    def over(self, base: "Section", but: Sequence[str] = ()) -> "Section":
        """Return this table completed by the keys of `base` that it lacks, except those in `but`."""
        inherited = [key for key in base.table if key not in self and key not in but]
        merged = Section(self.name, {key: base[key] for key in inherited} | self.table)
        merged._paths = {key: base.path(key) for key in inherited} | self._paths
        return merged

    def renamed(self, names: Mapping[str, str]) -> "Section":
        """Return this table with some keys renamed; error messages still give the names that the user wrote."""
        other = Section(self.name, {names.get(key, key): value for key, value in self.table.items()})
        other._paths = {new: self.path(old) for old, new in names.items()}
        return other

    def section(self, key: str, known: Sequence[str] | None = None) -> "Section":
        """Return the table under a key, or an empty one if the key is missing."""
        return Section(self.path(key), self.table.get(key, {}), known)

    def sections(self, known: Sequence[str]) -> dict[str, "Section"]:
        """Return all the tables inside this one, by the names that the user gave them."""
        for key, value in self.table.items():
            if not isinstance(value, Mapping):
                raise InputError(f"{self.path(key)} must stand in a named table, such as [{self.name}.NAME]")
        return {key: self.section(key, known) for key in self.table}

    def one_of(self, *keys: str) -> str:
        """Return which of these keys is given, and refuse the table unless exactly one is."""
        given = [key for key in keys if key in self]
        if len(given) != 1:
            found = f"it has {' and '.join(given)}" if given else "it has none"
            raise InputError(f"{self.name} needs exactly one of the keys {', '.join(keys)}; {found}")
        return given[0]

    def refuse(self, keys: Sequence[str], reason: str) -> None:
        """Raise an InputError with this reason if any of these keys is given."""
        for key in keys:
            if key in self:
                raise InputError(f"{self.path(key)} {reason}")

    def choice(self, key: str, choices: Sequence[str]) -> str:
        """Return a key's value, which must be one of the choices; the first choice is the default."""
        value = self.get(key, choices[0])
        if not isinstance(value, str) or value not in choices:
            raise InputError(f"{self.path(key)}: {shown(value)} is not a choice. {suggestion(str(value), choices)}")
        return value

    def count(self, key: str, low: int, high: int, default: int | None = None) -> int:
        """Return a key's value, which must be a whole number from `low` to `high`."""
        value = self[key] if default is None else self.get(key, default)
        with naming(self.path(key)):
            return whole_number(value, low, high)

    def flag(self, key: str) -> bool:
        """Return a key's value, which must be true or false; a missing key is false."""
        value = self.get(key, False)
        if not isinstance(value, bool):
            raise InputError(f"{self.path(key)} must be true or false, not {shown(value)}")
        return value

    def text(self, key: str) -> str:
        """Return a key's value, which must be a string."""
        if not isinstance(self[key], str):
            raise InputError(f"{self.path(key)} must be a name in quotes, not {shown(self[key])}")
        return str(self[key])

    def file(self, key: str, folder: Path) -> Path:
        """Return the path that a key names, relative to `folder` and written with either kind of slash."""
        name = os.fspath(self[key]) if isinstance(self[key], os.PathLike) else self.text(key)
        return folder / os.path.expanduser(name.replace("\\", "/").replace("\0", ""))
