"""A problem's tables as TOML text, for people to read and to paste."""

import json
import re
from collections.abc import Iterator, Mapping
from typing import Any

_MOST_ENTRIES = 24  # of a list


def listing(tables: Mapping[str, Any]) -> list[str]:
    """Return the TOML text of each of a problem's tables, with long lists cut short unless they are the steps."""
    return list(_sections((), tables))


def _sections(path: tuple[str, ...], table: Mapping[str, Any]) -> Iterator[str]:
    """Yield the TOML text of a table, and then that of each table within it."""
    is_inline = path == ("members",)  # distributions
    inner = {key: value for key, value in table.items() if isinstance(value, Mapping) and not is_inline}
    lines = [f"{_key(key)} = {_value(value, path == ('time',))}" for key, value in table.items() if key not in inner]
    if lines:
        yield "\n".join([f"[{'.'.join(map(_key, path))}]", *lines] if path else lines)
    for key, value in inner.items():
        yield from _sections((*path, key), value)


def _key(name: str) -> str:
    """Return a name as a TOML key, in quotes if it needs them."""
    return name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else _value(name)


def _value(value: Any, is_whole: bool = False) -> str:
    """Return a value as TOML text. A long list is cut short unless `is_whole`."""
    if isinstance(value, Mapping):
        return "{ " + ", ".join(f"{_key(key)} = {_value(entry)}" for key, entry in value.items()) + " }"
    if isinstance(value, list):
        rest = [f"… {len(value) - 4:,} more"] if len(value) > _MOST_ENTRIES and not is_whole else []
        return "[" + ", ".join([*map(_value, value[:4] if rest else value), *rest]) + "]"
    return json.dumps(value, ensure_ascii=False, default=lambda other: getattr(other, "tolist", other.__str__)())
