"""The figures of a sensitivity study and of a calibration."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ...problem.definition import Definition
from ...study.calibration import Calibrated
from ...study.sensitivity import Indices
from .maps import WIDTH
from .style import BLUE, INK, LITERAL, MUTED, ORANGE, new_figure, set_title, shortened, style_axes

_COLUMNS, _MOST_PANELS, _MOST_ROWS = 3, 9, 40
_COLOURS = {"prior": MUTED, "posterior": BLUE}


def _panels(count: int, height: float, columns: int = _COLUMNS) -> tuple[Figure, list[Axes]]:
    """Return a new figure and its grid of panels, in rows of the given height in inches."""
    columns = min(count, columns)
    rows = -(-count // columns)
    figure = new_figure(WIDTH, height * rows)
    return figure, [figure.add_subplot(rows, columns, place + 1) for place in range(count)]


def _add_legend(axes: Axes) -> None:
    for text in axes.legend(frameon=False, fontsize=8.5, labelcolor=MUTED).get_texts():
        text.set(**LITERAL)


def indices_figure(indices: Indices, problem: Definition) -> Figure:
    """Return a figure of the first varying outputs' Sobol indices: both as bars, and the total one over time."""
    built_in = problem.built_in_outputs
    asked = [name for name in problem.outputs if name not in built_in]
    names = dict.fromkeys([*asked, built_in[0], *problem.flows, built_in[-1]])
    shown = [name for name in names if any(indices.total_order[name].values())][:6] or built_in[:1]
    over_time, factors = indices.over_time, list(indices.total_order[built_in[0]])
    figure, panels = _panels(
        len(shown) * (1 + bool(over_time)), max(2.4, 0.9 + 0.3 * len(factors)), 2 if over_time else 3
    )
    for name, axes in zip(shown, panels[:: 1 + bool(over_time)], strict=True):
        for shift, label, colour, values, intervals in (
            (-0.2, "first order", BLUE, indices.first_order, indices.first_order_interval),
            (0.2, "total order", ORANGE, indices.total_order, indices.total_order_interval),
        ):
            places = np.arange(len(factors)) + shift
            axes.barh(places, list(values[name].values()), 0.38, color=colour, alpha=0.75, label=label)
            axes.hlines(places, *np.transpose(list(intervals[name].values())), color=INK, linewidth=0.9)
        axes.set_yticks(range(len(factors)), list(map(shortened, factors)), **LITERAL)
        axes.set(ylim=(len(factors) - 0.5, -0.5), xlim=(0, 1.05))
        set_title(axes, shortened(name))
        style_axes(axes, "share of the variance")
    _add_legend(panels[0])
    if over_time:
        drawn = []
        for name, axes in zip(shown, panels[1::2], strict=True):
            if name not in over_time["total_order"]:
                axes.set_axis_off()
                continue
            for factor, course in over_time["total_order"][name].items():
                axes.plot(over_time["times"], course, linewidth=1.6, label=f" {shortened(factor)}")
            axes.set(xlim=(0, problem.time.end), ylim=(0, 1.05))
            set_title(axes, f"{shortened(name)}: total order")
            style_axes(axes, "t")
            drawn.append(axes)
        for axes in drawn[:1]:
            _add_legend(axes)
    return figure


def fit_figure(found: Calibrated) -> Figure:
    """Return a figure of the measurements over the central 90% of the prior's and the posterior's predictions."""
    data, outputs = found.data, np.array(found.data.outputs)
    are_few = len(set(outputs)) <= _MOST_PANELS
    in_time = [name for name in found.bands["prior"] if are_few or np.sum(outputs == name) > 1][:_MOST_PANELS]
    others = np.flatnonzero(~np.isin(outputs, in_time))[:_MOST_ROWS]
    figure, panels = _panels(len(in_time) + bool(len(others)), 2.8 if in_time else 3.6)
    marks = {"fmt": "o", "color": ORANGE, "markersize": 3.5, "linewidth": 1, "label": "data ± sd", "zorder": 5}
    for name, axes in zip(in_time, panels, strict=False):
        for label, colour in _COLOURS.items():
            low, middle, high = found.bands[label][name]
            axes.fill_between(found.band_times, low, high, color=colour, alpha=0.25, linewidth=0, label=label)
            axes.plot(found.band_times, middle, color=colour, linewidth=1.2)
        axes.errorbar(*(column[outputs == name] for column in (data.times, data.values, data.deviations)), **marks)  # type: ignore[arg-type]
        set_title(axes, shortened(name))
        style_axes(axes, "t")
    if len(others):
        axes, places = panels[-1], np.arange(len(others))
        for (label, colour), width in zip(_COLOURS.items(), (0.7, 0.45), strict=True):
            low, high = np.quantile(found.predicted[label][others], [0.05, 0.95], axis=1)
            axes.bar(places, high - low, width, low, color=colour, alpha=0.35 if width > 0.5 else 0.7, label=label)
        axes.errorbar(places, data.values[others], data.deviations[others], **marks)  # type: ignore[arg-type]
        axes.set_xticks(places, [shortened(name) for name in outputs[others]], rotation=45, ha="right", **LITERAL)
        axes.use_sticky_edges = False
        style_axes(axes)
    _add_legend(panels[0])
    return figure


def posterior_figure(found: Calibrated) -> Figure:
    """Return a figure with the prior's and the posterior's histograms of the first parameters."""
    names, prior = list(found.posterior)[:_MOST_PANELS], found.problem.members
    figure, panels = _panels(len(names), 2.4)
    for name, axes in zip(names, panels, strict=True):
        for label, values in (("prior", prior.values[prior.names.index(name)]), ("posterior", found.members[name])):
            counts, edges = np.histogram(values, 24)
            axes.stairs(counts / counts.max(), edges, fill=True, color=_COLOURS[label], alpha=0.5, label=label)
        axes.set_yticks([])
        set_title(axes, shortened(name))
        style_axes(axes)
    _add_legend(panels[0])
    return figure
