"""Turning a table's rows into columns of numbers and of labels, and refusing what is ambiguous."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from operator import itemgetter
from pathlib import Path

import numpy as np

from ...arrays import Floats
from ...errors import InputError
from ..limits import MAX_TABLE_BYTES, MAX_TABLE_ROWS
from ..text import read_text
from .layout import column_name, header_and_body
from .numerals import Notation, parse_column
from .rows import Row, split_rows

_TOTAL = re.compile(r"(?:grand |sub-?)?(?:totals?|totale|totaal|sum|summe|somme|suma|gesamt|σ)\W*")
_MEAN = re.compile(r"(?:mean|average|avg|mittelwert|moyenne|media)\W*")


@dataclass(frozen=True, eq=False)
class Table:
    """A file's columns, all of one length, by name and in the file's order."""

    numbers: dict[str, Floats]
    labels: dict[str, tuple[str, ...]]
    cells: dict[str, tuple[str, ...]]  # every column as it was written, with an unnamed index under ""


class TableFile:
    """The text of a delimited file as it was first read, which is parsed on demand."""

    def __init__(self, path: Path) -> None:
        self._path, self._text = path, read_text(path, MAX_TABLE_BYTES)
        if (lines := self._text.count("\n")) > MAX_TABLE_ROWS + 1000:
            raise InputError(f"{path} has {lines:,} lines; the limit is {MAX_TABLE_ROWS:,} rows")
        self._tables: dict[Collection[str], Table] = {}

    def table(self, wanted: Collection[str] = ()) -> Table:
        """Return the parsed table, in which any column that has one of the `wanted` names must hold numbers."""
        if wanted not in self._tables:
            try:
                rows = split_rows(self._text)
                self._tables[wanted] = _parse_table(*header_and_body(rows, wanted), rows.delimiter, wanted)
            except InputError as error:
                raise InputError(f"{self._path}: {error}") from None
        return self._tables[wanted]


def read_table(path: Path, wanted: Collection[str] = ()) -> Table:
    """Read a delimited file, in which any column that has one of the `wanted` names must hold numbers."""
    return TableFile(path).table(tuple(wanted))


def _parse_table(header: Row, body: list[Row], delimiter: str, wanted: Collection[str]) -> Table:
    """Return the columns of these rows, sorted into numbers and labels and checked."""
    names = [column_name(cell) for cell in header.cells]
    _check_names(names, header, body, delimiter)
    padded = [row.cells + ("",) * (len(names) - len(row.cells)) for row in body]
    columns = [tuple(map(itemgetter(index), padded)) for index in range(len(names))]
    cells = {name: column for name, column in zip(names, columns, strict=True) if name}
    parsed = {name: parse_column(column) for name, column in cells.items()}
    numbers = {
        name: values for name, values in parsed.items() if name in wanted or _is_mostly_numbers(values, cells[name])
    }
    if not numbers:
        raise InputError(f"line {body[0].line}: no column holds numbers. Write plain numbers below the column names")
    _refuse_totals(body, columns[0], numbers)
    for name, values in numbers.items():
        _refuse_gaps(name, values, cells[name], body)
    notation = Notation((cells[name] for name in numbers), delimiter)
    for name, values in numbers.items():
        _settle_thousands(name, values, cells[name], body, notation)
    labels = {name: column for name, column in cells.items() if name not in numbers}
    return Table(numbers, labels, dict(zip(names, columns, strict=True)))


def _check_names(names: list[str], header: Row, body: list[Row], delimiter: str) -> None:
    """Refuse a header with repeated or missing names, and a row that has a value with no name above it."""
    seen = set()
    for name in filter(None, names):
        if name in seen:
            raise InputError(f"line {header.line}: two columns are named '{name}'. Rename or remove one")
        seen.add(name)
    if not seen:
        raise InputError(f"line {header.line}: the columns have no names. Name them")
    # Unnamed columns at the left are an index or a margin.
    unnamed = [index for index in range(names.index(next(filter(None, names))), len(names)) if not names[index]]
    for row in body:
        if len(row.cells) > len(names):
            hint = "; with decimal commas, separate the columns by semicolons" if delimiter == "," else ""
            raise InputError(
                f"line {row.line}: the row has {len(row.cells)} cells, ending in '{row.cells[-1]}', but the header on "
                f"line {header.line} has {len(names)}. Give each column one name and one value{hint}"
            )
        for index in unnamed:
            if index < len(row.cells) and row.cells[index]:
                raise InputError(
                    f"line {row.line}: '{row.cells[index]}' is in column {index + 1}, which has no name. "
                    f"Name it on line {header.line}, or remove it"
                )


def _is_mostly_numbers(values: Floats, cells: Sequence[str]) -> bool:
    """Return whether at least half of a column's filled cells are numbers, so that the rest are likely slips."""
    count = np.count_nonzero(~np.isnan(values))
    return bool(count and 2 * count >= len(cells) - cells.count(""))


def _refuse_totals(body: list[Row], first_column: Sequence[str], numbers: dict[str, Floats]) -> None:
    """Refuse a table that ends in a row of sums or means, which would be taken for data."""
    if len(body) < 2:
        return

    def last_row_is(share: float, tolerance: float) -> bool:
        with np.errstate(all="ignore"):
            return all(np.isclose(v[-1], share * v[:-1].sum(), rtol=tolerance, atol=0) for v in numbers.values())

    for row in body[-3:]:
        for cell in row.cells:
            word = cell.casefold()
            if _TOTAL.fullmatch(word) or (_MEAN.fullmatch(word) and last_row_is(1 / (len(body) - 1), 0.01)):
                raise InputError(
                    f"line {row.line}: '{cell}' looks like a row of totals. Delete the row, or give it another label"
                )
    if not first_column[-1] and all(first_column[:-1]) and last_row_is(1, 1e-6):
        raise InputError(f"line {body[-1].line}: this looks like a row of totals. Delete it, or give it a label")


def _refuse_gaps(name: str, values: Floats, cells: Sequence[str], body: list[Row]) -> None:
    """Refuse a column of numbers in which a cell is empty or is no finite number."""
    for row in np.flatnonzero(~np.isfinite(values))[:1]:
        place = f"line {body[row].line}, column '{name}'"
        if not cells[row]:
            raise InputError(f"{place}: the cell is empty. Fill it in, or delete the row")
        raise InputError(
            f"{place}: '{cells[row][:60]}' is not a finite number. "
            "Write a plain number such as 0.25, 2.5e-3 or 1/30, without a unit, or delete the row"
        )


def _settle_thousands(name: str, values: Floats, cells: Sequence[str], body: list[Row], notation: Notation) -> None:
    """Correct the values of cells like 1,234 whose mark separates thousands, and refuse ambiguous ones."""
    for row in notation.ambiguous(cells)[:1]:
        raise InputError(
            f"line {body[row].line}, column '{name}': '{cells[row]}' is ambiguous, as its mark may separate thousands "
            f"or decimals. Write {values[row] * 1000:.0f} or {cells[row]}0"
        )
    rows = notation.thousands(cells)
    values[rows] = np.round(values[rows] * 1000)
