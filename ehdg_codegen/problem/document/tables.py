"""A problem's raw tables: copying, comparing and overriding them before they are read."""

import os
import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import sympy as sp

from ...errors import InputError
from ...formulas.parser import normal_name
from ...inputs.section import Section, is_list

TABLES = ("mesh", "equation", "region", "boundary", "point_sources", "series", "constants", "members", "sampling",
          "fields", "time", "method", "probes", "output", "format", "formulas", "quantities", "darcy",
          "species")  # fmt: skip
_TABLE_OF_SETTING = {"degree": "method", "coupling": "method", "tau": "method", "tolerance": "method", "cells": "mesh",
              "steps": "time", "scheme": "time", "end": "time", "accuracy": "method", "refine": "mesh",
              "solver": "method", "time_limit": "method"}  # fmt: skip


def overridden(tables: Mapping[str, Any], overrides: Mapping[str, Any]) -> dict[str, Any]:
    """Return the tables with single settings or whole tables replaced. An override of None changes nothing."""
    root = Section("", overrides, (*_TABLE_OF_SETTING, *TABLES))
    changed = dict(tables) | {key: value for key, value in overrides.items() if key in TABLES and value is not None}
    for key, name in _TABLE_OF_SETTING.items():
        if root.get(key, None) is None:
            continue
        table, value = Section(name, changed.get(name, {})).table, root[key]
        if key == "cells" and "box" not in table:
            key, value = "refine", root.count("cells", 1, 2**30).bit_length() - 1
            if 2**value != root["cells"]:
                raise InputError(
                    "cells must be 1, 2, 4, ... for a mesh that is no box: each edge is cut into that many"
                )
        if key == "steps" and "times" in table and is_list(table["times"]) and len(table["times"]):
            table = {"end": table["times"][-1]} | {other: entry for other, entry in table.items() if other != "times"}
        changed[name] = table | {key: value}
    method, time = (Section(name, changed.get(name, {})) for name in ("method", "time"))
    if "method" in overrides and not ({"steps", "times", "steady"} & time.table.keys()):  # nothing else gives the steps
        earlier = Section("method", tables.get("method", {})).table
        changed["method"] = {key: earlier[key] for key in earlier.keys() & {"accuracy"}} | method.table
    return changed


def copied(value: Any, key: str) -> Any:
    """Return a deep copy of a table or a value, which later changes to the caller's containers do not reach."""
    if isinstance(value, Mapping):
        return {str(name): copied(entry, f"{key}.{name}".lstrip(".")) for name, entry in value.items()}
    if isinstance(value, list | tuple):
        return [copied(entry, key) for entry in value]
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if np.ma.is_masked(value):
        raise InputError(f"{key} has masked entries. Fill them, as with its method `filled`")
    is_array = hasattr(value, "__array__") and not isinstance(value, sp.MatrixBase | np.generic)
    if is_array and np.asarray(value).dtype.kind == "M":  # finer dates would be recorded as counts of nanoseconds
        return np.array(value).astype("datetime64[us]")
    return np.array(value) if is_array else value


def are_equal(first: Any, second: Any) -> bool:
    """Return whether two tables or values, which may hold arrays, say the same."""
    if isinstance(first, Mapping) and isinstance(second, Mapping):
        return first.keys() == second.keys() and all(are_equal(first[key], second[key]) for key in first)
    if isinstance(first, np.ndarray) or isinstance(second, np.ndarray):
        return np.array_equal(first, second)
    if is_list(first) and is_list(second):
        return len(first) == len(second) and all(map(are_equal, first, second))
    return bool(first == second)


def words_in(value: Any) -> Iterator[str]:
    """Yield every word in a nested value that could be a name in a formula."""
    if isinstance(value, Mapping | list):
        for entry in value.values() if isinstance(value, Mapping) else value:
            yield from words_in(entry)
    else:
        yield from re.findall(r"[^\W\d]\w*", normal_name(str(value)))
