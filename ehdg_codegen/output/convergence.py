"""The table of a verification's errors and rates: for the terminal, and as LaTeX, CSV or Markdown."""

import csv
import io
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from ..study.convergence import RATED, Convergence, Level
from .atomic import check_target, writing
from .terminal import TITLES, table

_MOST_LISTED = 5  # members; of more, a table to be read shows only the worst


class _Row(NamedTuple):
    """One level of a study, for one member or for the worst of all."""

    member: str
    level: Level
    errors: dict[str, float]
    rates: dict[str, float | None]  # empty at the first level; None where the error is at rounding level


class _Notation(NamedTuple):
    """How a kind of table writes its headings and its errors."""

    h: str
    step: str
    error_titles: Mapping[str, str]
    error: Callable[[float], str]


def convergence_text(study: Convergence) -> str:
    """Return a study's errors and rates by level, and its verdict, for the terminal."""
    notation = _Notation("h", "Δt", {name: f"error {TITLES[name]}" for name in RATED}, "{:.4e}".format)
    head, blocks, expected = _entries(study, notation, with_counts=True)
    short = [
        f"{TITLES[name]} (member {members.argmax() + 1})" for name, members in study.short_of().items() if members.any()
    ]
    verdict = f"FAILED: the rate falls short for {', '.join(short)}" if short else "passed"
    return f"{_heading(study)}\n\n{table([head, *(row for block in blocks for row in block), expected])}\n{verdict}"


def check_table_path(path: Path) -> None:
    """Refuse a path that no table can be written to."""
    check_target(path, tuple(_WRITERS), "write the table to")


def save_table(studies: Sequence[Convergence], path: Path) -> None:
    """Write the errors and rates in the format that the path's ending names."""
    check_table_path(path)
    with writing(path) as file:
        file.write(_WRITERS[path.suffix.lower()](studies).encode())


def _heading(study: Convergence) -> str:
    scheme = "" if study.method == "steady" else f"{study.scheme}, "
    return f"Order in {study.study} at degree {study.degree}: {scheme}coupling {study.coupling}; {study.method}"


def _rows(study: Convergence, label: str, members: slice) -> Iterator[_Row]:
    """Yield for each level the greatest errors and the least rates of some members."""
    for index, level in enumerate(study.levels):
        rates: dict[str, float | None] = {}
        for name in RATED if index else ():
            above_rounding = study.rates_at(index)[name][members][~study.at_rounding(name, index)[members]]
            rates[name] = float(above_rounding.min()) if len(above_rounding) else None
        yield _Row(label, level, {name: float(level.errors[name][members].max()) for name in RATED}, rates)


def _rows_by_member(study: Convergence) -> list[list[_Row]]:
    """Return the rows of every level, in a list for each member."""
    return [list(_rows(study, str(j + 1), slice(j, j + 1))) for j in range(study.member_count)]


def _entries(
    study: Convergence, notation: _Notation, with_counts: bool = False
) -> tuple[list[str], list[list[list[str]]], list[str]]:
    """Return the text of the heading row, of each member's rows, and of the row of expected rates."""
    columns: dict[str, Callable[[_Row], str]] = {}
    if with_counts or study.member_count > 1:
        columns["member"] = lambda row: "" if row.rates else row.member
    if with_counts:
        columns |= {"cells": lambda row: str(row.level.cells), "steps": lambda row: str(row.level.steps)}
    columns[notation.h] = lambda row: f"{row.level.h:.4g}"
    if study.study == "time":
        columns[notation.step] = lambda row: f"{row.level.dt:.4g}"
    columns["unknowns"] = lambda row: str(row.level.unknowns)

    def entries(row: _Row) -> list[str]:
        rates = {name: "rounding" if rate is None else f"{rate:.2f}" for name, rate in row.rates.items()}
        measured = (text for name in RATED for text in (notation.error(row.errors[name]), rates.get(name, "")))
        return [*(column(row) for column in columns.values()), *measured]

    is_few = study.member_count <= _MOST_LISTED
    blocks = _rows_by_member(study) if is_few else [list(_rows(study, "worst", slice(None)))]
    head = [*columns, *(text for name in RATED for text in (notation.error_titles[name], "rate"))]
    expected = ["expected" if study.given_rates else "theory", *[""] * (len(columns) - 1)]
    expected += [text for name in RATED for text in ("", f"{study.expected[name]:.3g}")]
    return head, [[entries(row) for row in block] for block in blocks], expected


def _latex(studies: Sequence[Convergence]) -> str:
    """Return a tabular for each study. It is ASCII and needs no package, so any paper can input it."""

    def error(value: float) -> str:
        digits, _, power = f"{value:.2e}".partition("e")
        return rf"${digits} \times 10^{{{int(power)}}}$" if value and power else f"{value:g}"

    def line(entries: Sequence[str]) -> str:
        return " & ".join(entries) + r" \\"

    titles = {"u": r"$\|u - u_h\|$", "q": r"$\|q - q_h\|$", "u_star": r"$\|u - u_h^\star\|$"}
    in_time = {"u": "error of $u_h$", "q": "error of $q_h$", "u_star": r"error of $u_h^\star$"}
    tabulars = []
    for study in studies:
        notation = _Notation("$h$", r"$\Delta t$", titles if study.study == "space" else in_time, error)
        head, blocks, expected = _entries(study, notation)
        lines = [rf"\begin{{tabular}}{{{'r' * len(head)}}}"]
        lines.append(line([rf"\multicolumn{{{len(head)}}}{{c}}{{degree $k = {study.degree}$}}"]))
        for block in ([head], *blocks, [expected]):
            lines += [r"\hline", *map(line, block)]
        tabulars.append("\n".join([*lines, r"\hline", r"\end{tabular}", ""]))
    return "\n\\medskip\n".join(tabulars)


def _markdown(studies: Sequence[Convergence]) -> str:
    """Return a table for each study, under a line that says what it is."""
    titles = {name: f"error of {TITLES[name]}".replace("*", r"\*") for name in RATED}
    tables = []
    for study in studies:
        head, blocks, expected = _entries(study, _Notation("h", "Δt", titles, "{:.2e}".format))
        rows = [head, ["---:"] * len(head), *(row for block in blocks for row in block), expected]
        tables.append(f"{_heading(study)}.\n\n" + "".join(f"| {' | '.join(row)} |\n" for row in rows))
    return "\n".join(tables)


def _csv(studies: Sequence[Convergence]) -> str:
    """Return one table of all studies, members and levels, with every digit. A rate that means nothing is empty."""
    text, sizes = io.StringIO(), ("cells", "steps", "h", "dt", "unknowns")
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(["degree", "member", *sizes, *(f"{kind}_{name}" for name in RATED for kind in ("error", "rate"))])
    for study in studies:
        for row in (row for block in _rows_by_member(study) for row in block):
            measured = (value for name in RATED for value in (row.errors[name], row.rates.get(name)))
            writer.writerow([study.degree, row.member, *(getattr(row.level, size) for size in sizes), *measured])
    return text.getvalue()


_WRITERS = {".tex": _latex, ".csv": _csv, ".md": _markdown}
