"""The report's tables. Each is a list of rows, with the headings first; an empty one is left out of the page."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ...arrays import Floats
from ...study.solution import Solution
from ...study.statistics import describe

Table = list[list[object]]

_MOST_ROWS = 12  # of members or groups
_HEADINGS = {"mean_error": "error of the mean", "std": "std. dev.", "q05": "5%", "q95": "95%"}
_TERMS = ("stored", "reacted", "outflow", "source", "divergence")


def outputs(solution: Solution) -> Table:
    """Return the table of each output's statistics, or of its value if there is one member."""
    if len(solution.group) == 1:
        return spread("output", solution.outputs)
    keys = ["mean", *(["mean_error"] if solution.problem.sampling else []), "std", "min", "q05", "median", "q95", "max"]
    return _statistics("output", solution.statistics, keys)


def spread(heading: str, series: Mapping[str, Floats]) -> Table:
    """Return a table of the mean and the range of some quantities, or of their values if there is one member."""
    if not series:
        return []
    if all(len(values) == 1 for values in series.values()):
        return [[heading, "value"], *([name, values[0]] for name, values in series.items())]
    found = {name: describe(values, None) for name, values in series.items()}
    return _statistics(heading, found, ["mean", "std", "min", "median", "max"])


def _statistics(heading: str, found: Mapping[str, Mapping[str, float | None]], keys: list[str]) -> Table:
    """Return a table of the chosen statistics by name, with enough digits to tell the members apart."""
    rows: Table = [[heading, *(_HEADINGS.get(key, key) for key in keys)]]
    for name, entries in found.items():
        size, deviation = abs(entries["mean"] or 0), entries["std"] or 0
        # Enough digits to tell the members apart.
        digits = 4 + max(0, int(np.log10(size / deviation + 1))) if deviation > 1e-9 * size else 6
        own = {"std": 3, "mean_error": 2}
        rows.append([name, *(_rounded(entries[key], own.get(key, digits)) for key in keys)])
    return rows


def _rounded(value: float | None, digits: int) -> str:
    return "" if value is None else f"{value:.{digits}g}"


def parameters(solution: Solution) -> dict[str, Floats]:
    """Return the members' parameters by name."""
    return dict(zip(solution.problem.members.names, solution.problem.members.values, strict=True))


def members(solution: Solution) -> Table:
    """Return the table of each member's labels, parameters and outputs, which is empty unless they are few."""
    count = len(solution.group)
    if not 1 < count <= _MOST_ROWS:
        return []
    kinds: list[Mapping[str, Any]] = [solution.problem.members.labels, parameters(solution), solution.outputs]
    columns = [column for kind in kinds for column in kind.items()]
    rows: Table = [[j + 1, *(values[j] for _, values in columns)] for j in range(count)]
    return [["member", *(name for name, _ in columns)], *rows]


def balance(solution: Solution) -> Table:
    """Return the table of the terms of the mass balance, and of the imbalance that is left."""
    names = [equation.prefix + name for equation in solution.problem.equations for name in (*_TERMS, "imbalance")]
    return spread("term", {name: solution.balance[name] for name in names} if solution.balance else {})


def relative_imbalance(solution: Solution) -> float | None:
    """Return the greatest imbalance of any member and species, as a share of its greatest term or flow."""
    if not solution.balance:
        return None
    shares = []
    for prefix in (equation.prefix for equation in solution.problem.equations):
        terms = {name.removeprefix(prefix): v for name, v in solution.balance.items() if name.startswith(prefix)}
        imbalance, scale = terms.pop("imbalance"), np.abs(list(terms.values())).max(axis=0)
        shares.append(abs(imbalance) / np.where(scale > 0, scale, 1))
    return float(np.max(shares))


def groups(solution: Solution) -> Table:
    """Return the table of the groups that share a matrix: the largest one by one, and then the rest together."""
    sizes = np.bincount(solution.group)
    listed = np.sort(np.argsort(-sizes, kind="stable")[:_MOST_ROWS])
    parts = {str(number): solution.group == number for number in listed}
    if len(sizes) > len(listed):
        parts[f"{len(sizes) - len(listed):,} more"] = ~np.isin(solution.group, listed)
    rows: Table = [["group", "members", "iterated", "lag error at most"]]
    for name, chosen in parts.items():
        worst = solution.lag_error[chosen].max()
        error = f"{100 * worst:.2g}%" if worst < 0.99 else "unbounded"
        rows.append([name, f"{chosen.sum():,}", f"{solution.iterated[chosen].sum():,}", error])
    return rows
