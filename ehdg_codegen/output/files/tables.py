"""Results as CSV files."""

import csv
import io
import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np

from ...study.solution import History, Solution
from ..atomic import writing

Column = np.ndarray | Sequence[str]

_BLOCK = 4096  # rows that are text at one time
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)


def write_tables(solution: Solution, folder: Path) -> None:
    """Write outputs.csv, with a row per member, and history.csv, with a row per recorded time and member."""
    names, columns = _member_columns(solution)
    write_table(folder / "outputs.csv", names, [columns])
    if history := solution.history:
        kinds = {"": ["time", "member"], "flow": solution.problem.flows, "output": list(history.outputs)}
        headings = _headings(kinds)
        write_table(
            folder / "history.csv", [*headings[""], *headings["output"], *headings["flow"]], _history_columns(history)
        )


def _member_columns(solution: Solution) -> tuple[list[str], list[Column]]:
    """Return the headings and the columns of outputs.csv."""
    members = solution.problem.members
    kinds: dict[str, dict[str, Column]] = {
        "member": {"member": members.index + 1},
        "method": {"group": solution.group, "lag_error": solution.lag_error, "iterated": solution.iterated.astype(int)},
        "flow": dict(solution.as_outputs(solution.flows)),
        "error": {f"error.{name}": values for name, values in (solution.errors or {}).items()},
        "output": dict(solution.outputs),
        "parameter": dict(zip(members.names, members.values, strict=True)),
        "label": dict(members.labels),
    }
    headings = _headings({kind: list(columns) for kind, columns in kinds.items()})
    order = ("member", "label", "parameter", "output", "flow", "error", "method")
    return [name for kind in order for name in headings[kind]], [c for kind in order for c in kinds[kind].values()]


def _headings(kinds: dict[str, list[str]]) -> dict[str, list[str]]:
    """Return distinct headings by kind. A name that an earlier kind has taken gets its own kind in front."""
    taken: set[str] = set()

    def claim(kind: str, name: str) -> str:
        while _spreadsheet_safe(name) in taken:
            name = f"{kind}.{name}"
        taken.add(_spreadsheet_safe(name))
        return _spreadsheet_safe(name)

    return {kind: [claim(kind, name) for name in names] for kind, names in kinds.items()}


def _history_columns(history: History) -> Iterator[list[Column]]:
    """Yield the columns of history.csv for one recorded time after another."""
    series = [*history.outputs.values(), *history.flows.values()]
    numbers = np.arange(1, series[0].shape[1] + 1)
    for row, time in enumerate(history.times):
        yield [np.full(len(numbers), time), numbers, *(values[row] for values in series)]


def _spreadsheet_safe(text: str) -> str:
    """Return text that a spreadsheet will not run as a formula."""
    is_formula = text.startswith(("\t", "\r")) or text.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{text}" if is_formula and not _NUMBER.fullmatch(text) else text


def write_table(path: Path, headings: list[str], parts: Iterable[list[Column]]) -> None:
    """Write a CSV file from its headings and from parts, each of which holds the columns of some rows."""
    with writing(path) as file:
        file.write(_csv_bytes([headings]))
        for columns in parts:
            for first in range(0, len(columns[0]), _BLOCK):
                block = (column[first : first + _BLOCK] for column in columns)
                # Python's floats print as the shortest text that reads back exactly.
                cells = (
                    _numbers(part) if isinstance(part, np.ndarray) else map(_spreadsheet_safe, part) for part in block
                )
                file.write(_csv_bytes(zip(*cells, strict=True)))


def _numbers(values: np.ndarray) -> list[object]:
    """Return a column's numbers, with "never" for the NaN of a level that is never reached."""
    return (
        [value if value == value else "never" for value in values.tolist()]
        if np.isnan(values).any()
        else values.tolist()
    )


def _csv_bytes(rows: Iterable[Iterable[object]]) -> bytes:
    text = io.StringIO()
    csv.writer(text).writerows(rows)
    return text.getvalue().encode(errors="replace")
