"""Reading numbers as they are spelt in a table's cells."""

import math
import re
from collections.abc import Iterable, Sequence
from contextlib import suppress

import numpy as np

from ...arrays import Floats

_SIGNS = str.maketrans("−–‒‐‑－＋．，’", "------+.,'")
_DECIMAL = re.compile(r"[+-]?(?:\d+(?:[.,]\d+|\.)?|[.,]\d+)(?:[eEdD][+-]?\d+)?")
_GROUPED = re.compile(r"([+-]?[1-9]\d{0,2}([ ',.])\d{3}(?:\2\d{3})*)(?:(?!\2)[.,](\d+))?")
_NOT_PLAIN = re.compile(r"[^0-9eE+\-.,\n]")
# 1,234 and 1.234: the mark may separate thousands or decimals.
_LIKE_THOUSANDS = r"[+-]?[1-9]\d{{0,2}}[{mark}]\d{{3}}$"


def parse_number(cell: str) -> float:
    """Return the number in a cell, or nan if there is none. A lone point or comma is the decimal mark."""
    if cell[:1].isalpha():
        return math.nan
    if not cell.isascii():
        cell = cell.translate(_SIGNS)
    if _DECIMAL.fullmatch(cell):
        return float(cell.lower().replace(",", ".").replace("d", "e"))
    if grouped := _GROUPED.fullmatch(cell):
        return float(f"{grouped[1].replace(grouped[2], '')}.{grouped[3] or 0}")
    if cell.count("/") == 1:
        above, below = (parse_number(part.strip()) for part in cell.split("/"))
        return above / below if below else math.nan
    return math.nan


def is_number(cell: str) -> bool:
    """Return whether a cell spells a number."""
    return not math.isnan(parse_number(cell))


def parse_column(cells: Sequence[str]) -> Floats:
    """Return the number in each cell of a column, with nan where there is none."""
    text = "\n".join(cells)
    if not _NOT_PLAIN.search(text):
        with suppress(ValueError):
            return np.array(text.replace(",", ".").split("\n") if "," in text else cells, float).reshape(len(cells))
    return np.fromiter(map(parse_number, cells), float, len(cells))


class Notation:
    """A table's use of points and commas in numbers: for decimals or for thousands."""

    def __init__(self, columns: Iterable[Sequence[str]], delimiter: str) -> None:
        text = "\n".join(map(_one_per_line, columns))
        self._decimal = {mark for mark in ".," if mark in text and _shows_decimals(mark, text)}
        self._grouping = {mark for mark in ".," if mark in text and _shows_thousands(mark, text)}
        # Semicolons are the habit of the countries that write a thousand as 1.000.
        if not self._decimal and not self._grouping and delimiter != ";":
            self._decimal = {"."}

    def thousands(self, cells: Sequence[str]) -> list[int]:
        """Return the rows of the cells like 1,234 whose mark separates thousands."""
        return _rows_like_thousands(self._grouping - self._decimal, cells)

    def ambiguous(self, cells: Sequence[str]) -> list[int]:
        """Return the rows of the cells like 1,234 whose mark could separate thousands or decimals."""
        settled = self._grouping ^ self._decimal
        if len(self._decimal) == 2:
            # The table mixes the two habits, so only a column that keeps to one can tell.
            own = {mark for mark in ".," if _shows_decimals(mark, _one_per_line(cells))}
            settled &= own if len(own) == 1 else set()
        return _rows_like_thousands({".", ","} - settled, cells)


def _one_per_line(cells: Iterable[str]) -> str:
    """Return the cells joined by line breaks, with their signs and marks in ASCII."""
    text = "\n".join(cells)
    return text if text.isascii() else text.translate(_SIGNS)


def _shows_decimals(mark: str, text: str) -> bool:
    """Return whether some number in the text can only be using this mark for decimals."""
    pattern = rf"^(?!{_LIKE_THOUSANDS.format(mark=mark)})[^{mark}\n]*[{mark}][^.,\n]*$"
    return re.search(pattern, text, re.MULTILINE) is not None


def _shows_thousands(mark: str, text: str) -> bool:
    """Return whether some number in the text can only be using this mark for thousands."""
    return re.search(rf"{re.escape(mark)}\d{{3}}[.,]", text) is not None


def _rows_like_thousands(marks: set[str], cells: Sequence[str]) -> list[int]:
    """Return the rows of the cells that have one of these marks before exactly three digits, as 1,234 has."""
    text = _one_per_line(cells)
    if not any(mark in text for mark in marks):
        return []
    pattern = re.compile(_LIKE_THOUSANDS.format(mark="".join(marks)))
    return [row for row, cell in enumerate(text.split("\n")) if pattern.match(cell)]
