"""Reading each file that a problem names only once, so that a problem never changes with the disk."""

from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any, TypeVar

from .section import Section, naming

T = TypeVar("T")


class Folder:
    """The directory in which a problem's relative paths start, with the files read from it so far."""

    def __init__(self, path: Path, read: dict[tuple[Any, ...], Any] | None = None) -> None:
        self.path, self._contents = path, read or {}

    def file(self, section: Section, key: str) -> Path:
        """Return the path of the file that a key names."""
        return section.file(key, self.path)

    def read(self, section: Section, key: str, reader: Callable[..., T], *arguments: Any) -> T:
        """Return `reader(path, *arguments)` for the file that a key names, calling it only the first time."""
        entry = section.path(key), self.file(section, key), *arguments
        if entry not in self._contents:
            with naming(section.path(key)):
                self._contents[entry] = reader(*entry[1:])
        return self._contents[entry]

    def without(self, tables: Collection[str]) -> "Folder":
        """Return a copy that has forgotten the files of these tables, so that it reads them again."""
        return Folder(
            self.path, {k: value for k, value in self._contents.items() if k[0].partition(".")[0] not in tables}
        )
