"""The figures of a run and of a verification. Without pyplot, no window opens and no figure outlives its owner."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, FigureBase
from matplotlib.ticker import NullLocator

from ...study.convergence import RATED, Convergence
from ...study.solution import Solution
from ..atomic import check_target, writing
from ..terminal import TITLES
from .maps import WIDTH, FieldMaps
from .panels import FEW_MEMBERS, draw_distribution, draw_history
from .style import BLUE, MUTED, new_figure, set_title, shortened, style_axes

_FORMATS = (".png", ".pdf", ".svg")
_PANELS, _MOST_MAPS = 3, 4
_PANEL_HEIGHT = 2.5


def overview_figure(solution: Solution) -> Figure:
    """Return a figure of u's mean and deviation, above the histories or distributions of the first outputs."""
    maps = species_maps(solution)[:_MOST_MAPS]
    has_outputs = not maps or has_history(solution) or len(solution.group) > 1
    heights = [*(each.height for each in maps), *([_PANEL_HEIGHT] if has_outputs else [])]
    figure = new_figure(WIDTH, sum(heights))
    parts = figure.subfigures(len(heights), squeeze=False, height_ratios=heights).ravel()
    for each, part in zip(maps, parts, strict=False):
        each.draw(part)
    if has_outputs:
        _draw_outputs(parts[-1], solution)
    return figure


def species_maps(solution: Solution) -> list[FieldMaps]:
    """Return the maps of u or of each species, or an empty list if no fields were recorded."""
    problem, snapshots = solution.problem, solution.snapshots
    return (
        [FieldMaps(problem, snapshots, each.name, f"{each.prefix}u") for each in problem.equations] if snapshots else []
    )


def has_history(solution: Solution) -> bool:
    """Return whether a run recorded enough times to draw a curve through."""
    return solution.history is not None and len(solution.history.times) > 1


def requested_outputs_first(solution: Solution) -> list[str]:
    """Return the outputs' names, with those that the user asked for before the built-in ones."""
    built_in = solution.problem.built_in_outputs
    return sorted(solution.outputs, key=built_in.__contains__)


def _draw_outputs(figure: FigureBase, solution: Solution) -> None:
    """Draw a panel for each of the first outputs: its history, or else its distribution."""
    panels = figure.subplots(1, _PANELS, squeeze=False)[0]
    for axes, name in zip(panels, requested_outputs_first(solution), strict=False):
        if solution.history and has_history(solution) and name in solution.history.outputs:
            draw_history(axes, solution.history.outputs[name], solution.history.times)
        else:
            draw_distribution(axes, solution.outputs[name])
        set_title(axes, shortened(name))
    if len(solution.group) > 1 and panels[0].lines:
        panels[0].legend(frameon=False, fontsize=8.5, labelcolor=MUTED, reverse=True)


def convergence_figure(studies: Sequence[Convergence]) -> Figure:
    """Return a figure with a row for each study: the errors of u, q and u* beside the expected slopes."""
    figure = new_figure(WIDTH, 3.1 * len(studies))
    for panels, study in zip(figure.subplots(len(studies), len(RATED), squeeze=False), studies, strict=True):
        for axes, name in zip(panels, RATED, strict=True):
            _draw_errors(axes, study, name)
    return figure


def _draw_errors(axes: Axes, study: Convergence, name: str) -> None:
    """Draw one quantity's errors by level on logarithmic axes, beside the expected slope."""
    sizes = np.array([level.cells if study.study == "space" else level.steps for level in study.levels])
    errors = np.array([level.errors[name] for level in study.levels])
    errors = np.where(errors > 0, errors, np.nan)  # a logarithmic axis has no place for 0
    set_title(axes, f"Error of {TITLES[name]}, degree {study.degree}")
    if np.isnan(errors).all():
        axes.text(0.5, 0.5, "0 at every level", ha="center", color=MUTED, transform=axes.transAxes)
        axes.set_axis_off()
        return
    least, greatest = np.fmin.reduce(errors, axis=1), np.fmax.reduce(errors, axis=1)
    if errors.shape[1] <= FEW_MEMBERS:
        for member, values in enumerate(errors.T, 1):
            axes.loglog(sizes, values, "o-", markersize=4, linewidth=1.3, label=f"member {member}")
    else:
        axes.loglog(sizes, greatest, "o-", markersize=4, color=BLUE, label="greatest")
        axes.fill_between(sizes, least, greatest, color=BLUE, alpha=0.2, linewidth=0, label="all members")
    order, last = study.expected[name], np.flatnonzero(np.isfinite(least))[-1]
    slope = least[last] / 2 * (sizes[last] / sizes) ** order
    axes.loglog(sizes, slope, "--", color=MUTED, linewidth=1, label=f"order {order:.3g}")
    axes.set_xticks(sizes, [str(size) for size in sizes])
    axes.xaxis.set_minor_locator(NullLocator())
    style_axes(axes, "cells along the first axis" if study.study == "space" else "time steps")
    axes.legend(frameon=False, fontsize=8, labelcolor=MUTED, loc="lower left")


def check_figure_path(path: Path) -> None:
    """Refuse a path that no figure can be saved at, before the work that the figure would show."""
    check_target(path, _FORMATS, "draw in")


def save_figure(figure: Figure, path: Path) -> None:
    """Write a figure in the format that the path's ending names."""
    check_figure_path(path)
    with writing(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower(), dpi=150)
