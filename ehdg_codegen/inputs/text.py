"""Opening users' text files, and decoding them in whichever encoding they were saved."""

import codecs
import re
from collections.abc import Iterator
from contextlib import contextmanager
from difflib import get_close_matches
from pathlib import Path

from ..errors import InputError, warn

# UTF-32 comes first, because its little-endian mark starts with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}
_OTHER_FORMATS = {
    b"PK\x03\x04": "a spreadsheet, a document or a zip archive",
    b"\xd0\xcf\x11\xe0": "an Excel or Word file",
    b"\x1f\x8b": "a compressed file",
    b"\x93NUMPY": "a NumPy array",
    b"%PDF-": "a PDF document",
    b"{\\rtf": "rich text",
}
_STRAY_BYTES = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}
_CONTROL = re.compile("[\x00-\x08\x0e-\x1a\x1c-\x1f]")


def read_text(path: Path, limit: int) -> str:
    """Return the text of a file of at most `limit` bytes, with Unix line ends and no byte-order mark."""
    with reading(path, limit), path.open("rb") as file:
        data = bytearray()
        # In pieces, because a pipe does not know its size.
        while piece := file.read(2**20):
            data += piece
            _check_size(path, len(data), limit)
    for start, kind in _OTHER_FORMATS.items():
        if data.startswith(start):
            raise InputError(f"{path}: this is {kind}, not plain text. Save it as UTF-8 text (CSV for a table)")
    text = _decode(path, bytes(data)).replace("\ufeff", "").rstrip("\x1a")
    if _CONTROL.search(text):
        raise InputError(f"{path}: this is a binary file, not plain text. Save it as UTF-8 text (CSV for a table)")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


@contextmanager
def reading(path: Path, limit: int) -> Iterator[None]:
    """Refuse a missing or oversized file, and turn the system's errors while it is read into InputError."""
    if "\0" in str(path):
        raise InputError(f"{str(path)!r} is not a file name")
    try:
        if path.is_dir():
            raise InputError(f"{path}: this is a folder. Name a file in it")
        _check_size(path, path.stat().st_size, limit)
        yield
    except (FileNotFoundError, NotADirectoryError):
        raise InputError(f"{path}: there is no such file. {_missing_file_hint(path)}") from None
    except OSError as error:
        raise InputError(f"{path}: the file cannot be read: {error.strerror or error}") from None


def _check_size(path: Path, size: int, limit: int) -> None:
    if size > limit:
        raise InputError(f"{path}: the file is larger than the limit of {limit:,} bytes")


def _missing_file_hint(path: Path) -> str:
    """Return a sentence that suggests which file was meant by a path that does not exist."""
    if "\\" in path.name:
        return "Separate folders with /, not \\."
    try:
        names = {entry.name.casefold(): entry.name for entry in path.parent.iterdir()}
    except OSError:
        return f"Check the folder {path.parent}."
    nearest = get_close_matches(path.name.casefold(), names, n=1, cutoff=0.7)
    return f"Did you mean '{names[nearest[0]]}'?" if nearest else "Check its name and its folder."


def _decode(path: Path, data: bytes) -> str:
    """Return a file's bytes as text, with a warning if its encoding had to be guessed."""
    encoding = _wide_encoding(data)
    try:
        return data.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        if encoding:
            raise InputError(f"{path}: the file is binary, or damaged {encoding.upper()}. Save it as UTF-8") from None
    text = decode_loosely(data)
    # Numbers and formulas are the same in every code page, but the file does not say which letters it means.
    if not _CONTROL.search(text.rstrip("\x1a")):
        warn(f"{path}: the file is not UTF-8, so it is read as Windows-1252. If names look wrong, save it as UTF-8")
    return text


def decode_loosely(data: bytes) -> str:
    """Return bytes decoded as UTF-8 where that is valid, and as Windows-1252 elsewhere."""
    return data.decode("utf-8", "surrogateescape").translate(_STRAY_BYTES)


def _wide_encoding(data: bytes) -> str | None:
    """Return the name of the data's UTF-16 or UTF-32 encoding, or None if it has neither.

    The encoding shows in the byte-order mark, or in where the zero bytes of ASCII characters fall.
    """
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if data.startswith(mark):
            return encoding
    head = data[:4096]
    zeros = [head[place::4].count(0) for place in range(4)]
    if sum(zeros) <= len(head) / 16:
        return None
    if min(zeros[2:]) > 0.9 * (len(head) // 4):
        return "utf-32-le"
    if min(zeros[:2]) > 0.9 * (len(head) // 4):
        return "utf-32-be"
    return "utf-16-le" if sum(zeros[1::2]) > sum(zeros[::2]) else "utf-16-be"
