"""The files that a problem names. Each is read once, so a problem and its copies never change with the disk."""

from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any, TypeVar

from .section import Section, naming

T = TypeVar("T")


class Folder:
    """Where relative paths start, and what has been read."""

    def __init__(self, path: Path, read: dict[tuple[Any, ...], Any] | None = None) -> None:
        self.path, self._read = path, read or {}

    def file(self, section: Section, key: str) -> Path:
        return section.file(key, self.path)

    def read(self, section: Section, key: str, reader: Callable[..., T], *arguments: Any) -> T:
        """reader(path, *arguments), for the file that a key names."""
        entry = section.path(key), self.file(section, key), *arguments
        if entry not in self._read:
            with naming(section.path(key)):
                self._read[entry] = reader(*entry[1:])
        return self._read[entry]

    def without(self, tables: Collection[str]) -> "Folder":
        """For a copy of the problem that gives these tables anew."""
        return Folder(self.path, {k: value for k, value in self._read.items() if k[0].partition(".")[0] not in tables})
