"""Splitting a table's text into rows of cells, at the delimiter that fits it best."""

import csv
import re
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

from ...errors import InputError
from .numerals import is_number

SAMPLE_ROWS = 200

_DELIMITERS = "\t;|,"
_INVISIBLE = re.compile("[\u00ad\u200b-\u200f\u202a-\u202e\u2060]")
_ODD_SPACE = re.compile("[\u00a0\u2000-\u200a\u202f\u3000]")
_DECLARATION = re.compile(r'"?sep ?=(.)"?[,;\s]*', re.IGNORECASE)
# A spreadsheet's error, such as #N/A or #DIV/0!, is a value and not a comment.
_COMMENT = re.compile(r" *(?:#(?!N/?[AV]\b|[A-Z/0]+[!?])|//|```)")


class Row(NamedTuple):
    """A line's number and its stripped cells, without the empty ones at its end."""

    line: int
    cells: tuple[str, ...]


class Rows(NamedTuple):
    """A table's lines split into cells, with the comments kept apart from the content."""

    content: list[Row]
    comments: list[Row]
    delimiter: str
    quoted_blanks: list[int]  # the lines that hold only "", which is how a lone empty cell is saved


def split_rows(text: str) -> Rows:
    """Split text at its declared delimiter, or at the one that yields the most numbers."""
    if not text.isascii():
        text = _ODD_SPACE.sub(" ", _INVISIBLE.sub("", text))
    lines = text.split("\n")
    comments = {number: line for number, line in enumerate(lines, 1) if _COMMENT.match(line)}
    for number in comments:
        lines[number - 1] = ""
    first = next((index for index, line in enumerate(lines) if line.strip()), 0)
    if declared := _DECLARATION.fullmatch(lines[first]):
        lines[first] = ""
    delimiter = declared[1] if declared and declared[1] in _DELIMITERS + " :" else _detect_delimiter(lines)
    remarks = [
        Row(number, _trimmed(line.lstrip(" #/").replace('"', "").split(delimiter.strip(" ") or None)))
        for number, line in comments.items()
    ]
    blanks = [number for number, line in enumerate(lines, 1) if line == '""']
    return Rows(list(_split_lines(lines, delimiter)), remarks, delimiter, blanks)


def has_numbers(row: Row) -> bool:
    """Return whether any cell of a row is a number."""
    return any(map(is_number, row.cells))


def _trimmed(record: list[str]) -> tuple[str, ...]:
    """Return a line's cells stripped of spaces, and without the empty ones at its end."""
    while record and not record[-1].strip():
        record.pop()
    return tuple(map(str.strip, record))


def _split_lines(lines: list[str], delimiter: str) -> Iterator[Row]:
    """Yield the lines that are not empty, split into cells at a delimiter."""
    source = (line.replace("\t", " ") for line in lines) if delimiter == " " else lines
    reader = csv.reader((line + "\n" for line in source), delimiter=delimiter, skipinitialspace=True)
    start = 1
    try:
        for record in reader:
            if reader.line_num > start:
                # A cell may hold line breaks, but a stray quote must not swallow the rows below it.
                next(csv.reader(lines[start - 1 : reader.line_num], delimiter=delimiter, strict=True))
            if cells := _trimmed(record):
                yield Row(start, cells)
            start = reader.line_num + 1
    except csv.Error:
        raise InputError(f"line {start}: a quote is not closed, or a cell is too long. Close or remove it") from None


def _detect_delimiter(lines: list[str]) -> str:
    """Return the delimiter that splits the first lines into the most numbers."""
    scores = {delimiter: _delimiter_score(lines, delimiter) for delimiter in _DELIMITERS}
    best = max(scores, key=scores.__getitem__)
    # Spaces are padding wherever anything else separates the columns.
    if scores[best][1] <= 1 and (spaced := _delimiter_score(lines, " ")) > scores[best] and spaced[0]:
        return " "
    return best


def _delimiter_score(lines: list[str], delimiter: str) -> tuple[int, int]:
    """Return a delimiter's score: the digits that then stand in numbers, and the columns with a name and a value."""
    sample: list[Row] = []
    try:
        sample.extend(islice(_split_lines(lines, delimiter), SAMPLE_ROWS))
    except InputError:
        if not sample:
            return 0, 0
    digits = [sum(sum(map(str.isdigit, cell)) for cell in row.cells if is_number(cell)) for row in sample]
    widths = [
        min(len(sample[index - 1].cells) if index else len(row.cells), len(row.cells))
        for index, row in enumerate(sample)
        if digits[index] and not (index and digits[index - 1])
    ]
    return sum(digits), max(widths, default=len(sample[-1].cells) if sample else 0)
