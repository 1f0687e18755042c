"""Finding which row of a table names the columns, and which rows hold its values."""

import re
import unicodedata
from collections import Counter
from collections.abc import Collection

from ...errors import InputError
from .numerals import is_number
from .rows import SAMPLE_ROWS, Row, Rows, has_numbers

_UNIT_OR_RULE = re.compile(r"\[.*\]|\(.*\)|:?[-=_]*:?")
_COLUMN_FORMAT = re.compile(r"\d+[sdn]")  # the width and type that USGS files give below each name
_NOTE = re.compile(r"\W*[^\W\d].*\s.*")


def column_name(cell: str) -> str:
    """Return a header's cell without quotes and in normal Unicode form, as a formula would spell it."""
    return unicodedata.normalize("NFKC", cell).strip(" '‘’“”")


def header_and_body(rows: Rows, wanted: Collection[str]) -> tuple[Row, list[Row]]:
    """Return the row of names and the rows of values, without titles, units, repeated headers or notes."""
    if not rows.content:
        raise InputError("the table is empty. Write a row of column names, and the numbers below it")
    if rows.content[0].cells[0] == "TOA5" and len(rows.content) > 2:
        # Campbell's loggers describe themselves above the names, and give units and kinds of sample below them.
        rows = rows._replace(content=[rows.content[1], *filter(has_numbers, rows.content[2:4]), *rows.content[4:]])
    header = _find_header(rows, wanted)
    body = [row for row in rows.content if row.line > header.line and row.cells != header.cells]
    while len(body) > 1 and _is_units(body[0]):
        del body[0]
    while len(body) > 1 and len(header.cells) > 1 and _is_note(body[-1], body):
        del body[-1]
    if not body:
        raise InputError(f"line {header.line}: no rows follow the column names. Write the numbers below them")
    if len(header.cells) == 1:
        body = sorted(body + [Row(line, ("",)) for line in rows.quoted_blanks if line > header.line])
    _refuse_rows_like_comments(rows.comments, header, body[0])
    return header, body


def _find_header(rows: Rows, wanted: Collection[str]) -> Row:
    """Return the row that names the columns, preferring the one with the most `wanted` names."""

    def names_wanted(row: Row) -> int:
        return sum(column_name(cell) in wanted for cell in row.cells)

    sample = rows.content[:SAMPLE_ROWS]
    data = [row for row in sample if has_numbers(row)]
    if not data:
        return max(sample, key=names_wanted)
    # Narrower rows with numbers, such as "seed, 7", may belong to the title.
    width = Counter(len(row.cells) for row in reversed(data)).most_common(1)[0][0]
    first = next(row for row in data if len(row.cells) >= width)
    words = [row for row in sample if not has_numbers(row) and not _is_units(row)]
    above = [row for row in words if row.line < first.line]
    if not above or len(above[-1].cells) < width:
        # NumPy writes its header as a comment, and some weather services a second one of units.
        remarks = [row for row in rows.comments if row.line < first.line and not has_numbers(row)]
        if remarks and len(remarks[-1].cells) == width and not any(map(names_wanted, above)):
            return max((row for row in reversed(remarks[-2:]) if len(row.cells) == width), key=names_wanted)
        below = next((row for row in words if row.line > first.line and len(row.cells) >= width), None)
        if below and not any(map(names_wanted, above)) and _only_settings_above(below, data):
            return below
    if not above:
        raise InputError(
            f"line {first.line}: the table starts with numbers ('{next(filter(is_number, first.cells))}'). "
            "Put a row of column names above them"
        )
    return max(reversed(above), key=names_wanted)


def _only_settings_above(header: Row, data: list[Row]) -> bool:
    """Return whether values follow a header, and all numbers above it stand in pairs of a name and a value."""
    earlier = [row for row in data if row.line < header.line]
    return len(earlier) < len(data) and all(len(row.cells) == 2 and not is_number(row.cells[0]) for row in earlier)


def _is_units(row: Row) -> bool:
    """Return whether a row holds only units in brackets, rules of dashes, or the formats of a USGS file."""
    if len(row.cells) > 2 and all(map(_COLUMN_FORMAT.fullmatch, row.cells)):
        return True
    return row.cells != ("-",) and all(
        _UNIT_OR_RULE.fullmatch(cell) and not is_number(cell[1:-1]) for cell in row.cells
    )


def _is_note(row: Row, body: list[Row]) -> bool:
    """Return whether a row is a sentence below the table, and cannot be the label of a row that lacks its values."""
    if len(row.cells) > 1 or not _NOTE.fullmatch(row.cells[0]):
        return False
    last_full = next((other for other in reversed(body) if len(other.cells) > 1), None)
    if last_full is None:
        return False
    return is_number(body[0].cells[0]) or row.line - last_full.line > len(body) - 1 - body.index(last_full)


def _refuse_rows_like_comments(comments: list[Row], header: Row, first: Row) -> None:
    """Refuse a line like "#2, 0.5" in a table that starts with labels, as it may be a row or a comment."""
    if is_number(first.cells[0]):
        return
    for row in comments:
        if row.line > header.line and len(row.cells) == len(header.cells) and any(map(is_number, row.cells[1:])):
            raise InputError(
                f"line {row.line}: '#{row.cells[0]}' may start a comment or be a label. "
                "Delete the line, or put the label in quotes"
            )
