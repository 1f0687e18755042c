"""Files that appear whole or not at all."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from ..errors import OutputError

PARTIAL_FILES = (".*.[0-9]*.partial",)  # what a killed process may leave


@contextmanager
def writing(path: Path) -> Iterator[BinaryIO]:
    """A binary file that replaces `path` once it is complete and on the disk."""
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
