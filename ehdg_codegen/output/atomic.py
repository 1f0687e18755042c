"""Writing files so that each appears whole or not at all."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from ..errors import InputError, OutputError

PARTIAL_FILES = (".*.[0-9]*.partial",)  # what a killed process may leave


def check_target(path: Path, endings: Sequence[str], action: str) -> None:
    """Refuse a file's path if it has none of these endings, or if no file can be written there."""
    if path.suffix.lower() not in endings:
        raise InputError(f"cannot {action} {path}: end the name with {', '.join(endings[:-1])} or {endings[-1]}")
    try:
        if path.is_dir():
            raise InputError(f"cannot {action} {path}: it is a folder. Name a file")
        nearest = next(parent for parent in path.absolute().parents if parent.exists())
    except OSError as error:
        raise InputError(f"cannot {action} {path}: {error.strerror}. Choose another path") from None
    if not nearest.is_dir():
        raise InputError(f"cannot {action} {path}: {nearest} is not a folder. Choose another path")


@contextmanager
def writing(path: Path) -> Iterator[BinaryIO]:
    """Yield a binary file that replaces `path` once it is complete and on the disk."""
    partial = path.with_name(f".{path.name}.{os.getpid()}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with partial.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        raise OutputError(
            f"cannot write {path}: {error.strerror or error}. What was saved before is unharmed"
        ) from None
    finally:
        with suppress(OSError):
            partial.unlink()
