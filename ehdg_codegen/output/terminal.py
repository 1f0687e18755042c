"""Results as short tables of text for the terminal."""

from collections.abc import Sequence

import numpy as np

from ..mesh.topology import Mesh, describe_point
from ..study.accuracy.budget import PARTS, Budget
from ..study.calibration import Calibrated
from ..study.convergence import RATED
from ..study.sensitivity import Indices
from ..study.solution import Solution
from .listing import listing

_MOST_LISTED = 12  # members
_CURES = {"mesh": "a finer mesh or a higher degree", "steps": "more steps", "coupling": 'coupling = "converged"'}
TITLES = {"u": "u", "q": "q", "u_star": "u*"}


def table(rows: Sequence[Sequence[object]]) -> str:
    """Return rows as columns of text, with the first column flush left and the others flush right."""
    cells = [[cell_text(entry) for entry in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    lines = (
        [row[0].ljust(widths[0]), *(c.rjust(w) for c, w in zip(row[1:], widths[1:], strict=True))] for row in cells
    )
    return "\n".join("  ".join(line).rstrip() for line in lines)


def counted(count: int, noun: str, plural: str = "") -> str:
    """Return a number with its noun in the singular or the plural, such as "3 members"."""
    return f"{count:,} {noun if count == 1 else plural or noun + 's'}"


def printable(text: str) -> str:
    """Return the text with a question mark for each control character."""
    return "".join(character if character.isprintable() else "?" for character in text)


def cell_text(entry: object) -> str:
    """Return a table's entry as text: a float to six digits, None as nothing, and NaN as "never"."""
    if entry != entry:  # only a level that is never reached has no number
        return "never"
    return printable(f"{entry:.6g}" if isinstance(entry, float) else "" if entry is None else str(entry))


def solution_text(solution: Solution) -> str:
    """Return a run's summary: the outputs of a few members, the statistics of many, and how they were solved."""
    problem, count = solution.problem, len(solution.group)
    time = (
        "steady"
        if problem.time.steady
        else f"{counted(problem.time.steps, problem.time.scheme.name + ' step')} to t = {problem.time.end:g}"
    )
    size = f"{counted(count, 'member')}, {counted(len(problem.mesh.cells), 'cell')}"
    parts = [f"{size}, degree {problem.method.degree}, {time}"]
    if count <= _MOST_LISTED:
        columns = solution.outputs | {
            f"error {TITLES[name]}": solution.errors[name] for name in RATED if solution.errors
        }
        parts.append(table([["member", *columns], *([j + 1, *(c[j] for c in columns.values())] for j in range(count))]))
    if count == 1:  # the statistics of several members list theirs
        flows = solution.as_outputs(solution.flows)
        parts += [table([["boundary", "outflow"], *([name, values[0]] for name, values in flows.items())])] * bool(
            flows
        )
    else:
        keys = ["mean", *(["mean_error"] if problem.sampling else []), "std", "min", "median", "max"]
        rows = ([name, *(found[key] for key in keys)] for name, found in solution.statistics.items())
        parts.append(table([["output", *keys], *rows]))
    parts += unreached(solution)
    if solution.errors and count > _MOST_LISTED:
        parts.append(
            "largest errors: " + ", ".join(f"{TITLES[name]} {solution.errors[name].max():.3g}" for name in RATED)
        )
    if solution.budget:
        parts.append(table(budget_rows(solution)))
    parts.append(budget_text(solution))
    if solution.budget and solution.budget.chosen:
        parts.append(
            "To repeat the run, put these in the place of `accuracy`:\n" + "\n".join(listing(solution.budget.chosen))
        )
    return "\n\n".join([*parts, f"{coupling_text(solution)}; {solution.seconds['total']:.2f} s"])


def unreached(solution: Solution) -> list[str]:
    """Return a sentence for each quantity whose level some members never reach."""
    counts = {name: int(np.isnan(values).sum()) for name, values in solution.outputs.items()}
    return [
        f"{printable(name)}: the level is never reached in {missing:,} of {counted(len(solution.group), 'member')}. "
        "The mean and the deviation are those of the others."
        for name, missing in counts.items()
        if missing
    ]


def budget_rows(solution: Solution) -> list[list[object]]:
    """Return the table of the worst member's errors by output, beside the standard error of the mean."""
    assert solution.budget
    is_sampled = bool(solution.problem.sampling) and len(solution.group) > 1
    rows: list[list[object]] = [["error of", *PARTS, "total", *["sample"] * is_sampled]]
    for name, errors in solution.budget.by_output.items():
        sample = [solution.statistics.get(name, {}).get("mean_error")] * is_sampled
        rows.append([name, *("" if error is None else f"{error:.1e}" for error in [*errors.values(), *sample])])
    return rows


def budget_text(solution: Solution) -> str:
    """Return a sentence on the greatest error and what would lower it, or one that says that none was checked."""
    budget = solution.budget
    if not budget:
        unchecked = "error of the mesh is" if solution.problem.time.steady else "errors of the mesh and the steps are"
        return f"The {unchecked} unchecked. To find out, use --estimate or --accuracy."
    text, (output, part, _) = _worst_error_text(budget), budget.worst
    sample = solution.statistics.get(output, {}).get("mean_error") or 0
    if sample > budget.by_output[output]["total"]:
        return f"{text}. Its mean gains most from more members."
    if part == "coupling" and solution.problem.method.coupling not in ("auto", "lagged"):
        return f"{text}. It gains most from a lower tolerance, in double precision."
    return f"{text}. It gains most from {_CURES[part]}."


def _worst_error_text(budget: Budget) -> str:
    """Return a sentence on the greatest relative error, and on whether the accuracy was reached."""
    output, _, error = budget.worst
    text, total = f"The greatest relative error is about {error:.1e}, in {output}", budget.by_output[output]["total"]
    if 0 < error < np.inf:
        text += f" ({total:.2g} against a size of {total / error:.2g})"
    if budget.accuracy:
        text += f", so the accuracy {budget.accuracy:g} is {'not ' * bool(budget.shortfall)}reached"
    return text


def coupling_text(solution: Solution) -> str:
    """Return a line that says how the members shared matrices, and how far they were lagged or iterated."""
    sizes = np.bincount(solution.group)
    is_own, matrices = sizes[solution.group] == 1, int(np.sum(sizes > 1))
    sharing, own, notes = int(np.sum(~is_own)), int(np.sum(is_own)), []
    if sharing:
        notes.append(f"{counted(sharing, 'member')} shared {counted(matrices, 'matrix', 'matrices')}")
    if iterated := int(np.sum(solution.iterated & ~is_own)):
        notes.append(f"{'all' if iterated == sharing else f'{iterated:,}'} of them iterated")
    if (lagged := solution.lag_error[~solution.iterated]).any():
        notes.append(
            f"estimated lag error at most {100 * lagged.max():.2g}%" if lagged.max() < 0.99 else "lag error unbounded"
        )
    if own:
        notes.append("1 member had its own matrix" if own == 1 else f"{own:,} members had their own matrices")
    if (counts := solution.iterations[solution.iterations > 0]).size:
        notes.append(f"{counts.mean():.0f} iterations in a mean solve")
    return f"coupling {solution.problem.method.coupling}: {', '.join(notes)}"


def indices_text(indices: Indices) -> str:
    """Return the Sobol indices and their intervals as a table under a heading."""
    return f"{indices_heading(indices)}\n\n{table(indices_rows(indices))}"


def indices_heading(indices: Indices) -> str:
    """Return a line that says how many solves gave the Sobol indices, and under which coupling."""
    return f"Sobol indices from {indices.solves:,} solves (n = {indices.count:,}), coupling {indices.coupling}"


def indices_rows(indices: Indices) -> list[list[object]]:
    """Return the table of the Sobol indices, with a row for each output and parameter."""
    rows: list[list[object]] = [["output", "parameter", "first order", "95% interval", "total order", "95% interval"]]
    orders = (indices.first_order, indices.first_order_interval), (indices.total_order, indices.total_order_interval)
    for output, parameters in indices.first_order.items():
        for place, name in enumerate(parameters):
            rows.append(["" if place else output, name])
            for values, intervals in orders:
                rows[-1] += [f"{values[output][name]:.3f}", "{:.3f} to {:.3f}".format(*intervals[output][name])]
    return rows


def calibration_text(found: Calibrated) -> str:
    """Return a calibration's summary: how well it fits, and the prior beside the posterior."""
    tables = [table(posterior_rows(found))] if found.posterior else []
    return "\n\n".join([fit_text(found), *tables, fit_budget_text(found), *found.cautions])


def fit_budget_text(found: Calibrated) -> str:
    """Return a sentence on the solver's own error in a calibration, or one that says that it is unchecked."""
    if not found.budget:
        return "The solver's own error is unchecked, and may exceed the measurements'. To check it, use --accuracy."
    return f"{_worst_error_text(found.budget)}."


def fit_text(found: Calibrated) -> str:
    """Return a calibration's size, and its misfit before and after, as two sentences."""
    return (
        f"{counted(len(found.data.values), 'measurement')}, {counted(found.count, 'member')}, "
        f"{counted(found.rounds, 'round')}. The misfit, in deviations of the measurements, went from "
        f"{found.misfit['prior']:.3g} to {found.misfit['posterior']:.3g}."
    )


def posterior_rows(found: Calibrated) -> list[list[object]]:
    """Return the table of each parameter's prior and posterior statistics."""
    rows: list[list[object]] = [["parameter", "prior mean", "prior std", "mean", "std", "5%", "95%"]]
    for name, after in found.posterior.items():
        before = found.prior[name]
        rows.append([name, before["mean"], before["std"], *(after[key] for key in ("mean", "std", "q05", "q95"))])
    return rows


def mesh_text(mesh: Mesh) -> str:
    """Return a description of a mesh's size, groups and arrays."""
    low, high = (describe_point(bound(mesh.corners, axis=(0, 1))) for bound in (np.min, np.max))
    kind = ("interval", "triangle", "tetrahedron")[mesh.dim - 1]
    size = counted(len(mesh.cells), kind, "tetrahedra" if mesh.dim == 3 else "")
    parts = [f"{size} and {counted(len(mesh.points), 'point')}, from {low} to {high}"]

    def by_content(groups: dict) -> list[tuple[str, np.ndarray]]:
        """Return the distinct groups. One that has several names stands once, under all of them."""
        names: dict[bytes, list[str]] = {}
        for name, members in groups.items():
            names.setdefault(members.tobytes(), []).append(name)
        return [(" = ".join(alike), groups[alike[0]]) for alike in names.values()]

    if mesh.cell_groups:
        rows = [[name, len(cells), mesh.volumes[cells].sum()] for name, cells in by_content(dict(mesh.cell_groups))]
        parts.append(table([["[region.NAME]", "cells", ("length", "area", "volume")[mesh.dim - 1]], *rows]))
    outer = {name: int(np.sum(mesh.across.ravel()[sides] < 0)) for name, sides in by_content(dict(mesh.facet_groups))}
    rows = [[name, outer[name], (len(sides) - outer[name]) // 2] for name, sides in by_content(dict(mesh.facet_groups))]
    unnamed = np.setdiff1d(mesh.boundary, np.concatenate([mesh.boundary[:0], *mesh.facet_groups.values()]))
    parts.append(
        table([["[boundary.NAME]", "facets on the boundary", "inside"], *rows, ["(in no group)", len(unnamed), None]])
    )
    for place, arrays in (("cells", mesh.cell_data), ("points", mesh.point_data)):
        if arrays:
            parts.append(f"arrays on {place}: {', '.join(map(printable, arrays))}")
    return "\n\n".join(parts)
