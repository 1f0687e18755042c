"""Putting the files that an input deck includes in their places."""

import re
from collections.abc import Callable
from pathlib import Path

from ...errors import InputError

_MAX_INCLUDED_FILES = 1000


def with_included_files(path: Path, folder: Path, statement: re.Pattern[str], load: Callable[[Path], str]) -> str:
    """Return the text that `load` gives for a file, with each include statement replaced by the text of its file.

    The last group that the statement matches is the file's name, relative to the including file or else to `folder`.
    """
    count = 0

    def expanded(file: Path, parents: tuple[Path, ...]) -> str:
        nonlocal count
        text, count = load(file), count + 1
        if file.resolve() in parents or count > _MAX_INCLUDED_FILES:
            raise InputError(f"INCLUDE returns to {file.name} again and again. Remove the loop")

        def included(match: re.Match[str]) -> str:
            written = match[match.lastindex or 0]
            name = "".join(line.strip() for line in written.splitlines()).strip('"').replace("\\", "/")
            target = file.parent / name if (file.parent / name).exists() else folder / name
            return expanded(target, (*parents, file.resolve()))

        return statement.sub(included, text)

    return expanded(path, ())
