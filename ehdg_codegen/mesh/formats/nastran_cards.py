"""Splitting a Nastran deck, with the files that it includes, into cards of small, large or free fields."""

import re
from collections.abc import Iterator
from pathlib import Path

from ...inputs.limits import MAX_MESH_BYTES
from ...inputs.text import decode_loosely, reading
from .includes import with_included_files

_FLAGS = re.MULTILINE | re.IGNORECASE
_INCLUDE = re.compile(r"""^[ \t]*INCLUDE\b[ \t,]*(?:'([^']*)'|"([^"]*)"|([^\s$]+)).*""", _FLAGS)
_BEGIN = re.compile(r"^[ \t]*BEGIN\b([^$\n]*).*", _FLAGS)
_AFTER_END = re.compile(r"^[ \t]*ENDDATA(?s:.*?)(?=^[ \t]*BEGIN[ \t]+(?:BULK|SUPER)|\Z)", _FLAGS)
_GRID = re.compile(r"^GRID[ \t*,]+\d", _FLAGS)


def read_sections(data: bytes, path: Path) -> Iterator[tuple[str, Iterator[list[str]]]]:
    """Yield each section's label, such as SUPER=1 or nothing for the main bulk data, and its cards."""

    def load(file: Path) -> str:
        with reading(file, MAX_MESH_BYTES):
            return _bulk_data(decode_loosely(data if file is path else file.read_bytes()))

    parts = ["", *_BEGIN.split(with_included_files(path, path.parent, _INCLUDE, load))]
    for words, text in zip(parts[::2], parts[1::2], strict=True):
        label = "".join(words.upper().split()).removeprefix("BULK")
        superelement = re.match(r"SUPE?R?=?(\d+)", label)
        yield (f"SUPER={int(superelement[1])}".removesuffix("SUPER=0") if superelement else label), _cards(text)


def _bulk_data(text: str) -> str:
    """Return a file's text without the control statements before BEGIN BULK, and without what follows ENDDATA."""
    text = text.removeprefix("\ufeff").replace("\r\n", "\n").replace("\r", "\n")
    begin = _BEGIN.search(text)
    if begin and begin[1].strip().upper() == "BULK" and not _GRID.search(text, 0, begin.start()):
        text = text[begin.start() :]
    return _AFTER_END.sub("", text)


def _cards(text: str) -> Iterator[list[str]]:
    """Yield each card's name and fields, with those of its continuation lines."""
    card: list[str] = []
    for line in text.upper().splitlines():
        line = line.partition("$")[0].expandtabs(8).rstrip()
        if not line:
            continue
        head = (line.partition(",")[0] if "," in line else line[:8]).strip()
        count = 4 if "*" in head else 8
        if "," in line:
            fields = line.split(",")[1:]
            fields = fields[:-1] if len(fields) == count + 1 and not fields[-1].strip().isdigit() else fields
        else:
            fields = [line[start : start + 64 // count] for start in range(8, 72, 64 // count)]
        fields = [field.strip() for field in fields] + [""] * (count - len(fields))
        if card and head[:1] in ("", "+", "*"):
            card += fields
            continue
        if card:
            yield card
        card = [head.rstrip("*"), *fields]
    if card:
        yield card


def real_number(field: str) -> float:
    """Return the real number in a field, whose exponent may lack its letter, as in 1.5-3."""
    return float(re.sub(r"(?<=[\d.])([+-])", r"E\1", field.replace("D", "E")) or 0)
