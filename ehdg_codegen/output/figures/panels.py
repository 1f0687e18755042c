"""Panels about one quantity: its history, and its spread over the members."""

import numpy as np
from matplotlib.axes import Axes

from ...arrays import Floats
from .style import BLUE, INK, MUTED, ORANGE, is_constant, limits, style_axes

FEW_MEMBERS = 8  # so few are drawn one by one, as their quantiles mean little


def draw_history(axes: Axes, values: Floats, times: Floats) -> None:
    """Draw the mean over time of `values`, (times, members), with each member or the central 50% and 90%."""
    count = values.shape[1]
    if count > FEW_MEMBERS:
        low, lower, upper, high = np.quantile(values, [0.05, 0.25, 0.75, 0.95], axis=1)
        axes.fill_between(times, low, high, color=BLUE, alpha=0.16, linewidth=0, label="5% to 95%")
        axes.fill_between(times, lower, upper, color=BLUE, alpha=0.28, linewidth=0, label="25% to 75%")
    elif count > 1:
        axes.plot(times, values, color=BLUE, alpha=0.45, linewidth=0.9)[0].set_label("members")
    axes.plot(times, values.mean(axis=1), color=BLUE, linewidth=1.8, label="mean")
    axes.set_xlim(0, times[-1])
    if is_constant(values):
        axes.set_ylim(limits(values))
    axes.locator_params(nbins=5)
    axes.ticklabel_format(scilimits=(-3, 4))
    style_axes(axes, "t")


def draw_distribution(axes: Axes, values: Floats) -> None:
    """Draw a histogram of many members or a point for each of a few, or else the value that all share."""
    if np.isnan(values).any():
        axes.set_title(f"never in {np.isnan(values).mean():.0%} of the members", fontsize=9, color=MUTED, loc="right")
        values = values[~np.isnan(values)]
        if not len(values):
            return axes.set_axis_off()
    if is_constant(values):
        axes.set_axis_off()
        axes.text(0.5, 0.55, f"{values[0]:.6g}", ha="center", fontsize=17, color=INK, transform=axes.transAxes)
        if len(values) > 1:
            axes.text(0.5, 0.4, "for every member", ha="center", fontsize=9, color=MUTED, transform=axes.transAxes)
        return
    if len(values) > FEW_MEMBERS:
        counts, edges = np.histogram(values, bins=int(np.clip(1.5 * np.sqrt(len(values)), 6, 40)))
        axes.stairs(counts, edges, fill=True, color=BLUE, alpha=0.7, linewidth=0)
        axes.locator_params(axis="y", nbins=4, integer=True)
    else:
        numbers = range(1, len(values) + 1)
        axes.scatter(values, numbers, color=BLUE, zorder=3)
        axes.set(yticks=numbers, ylim=(len(values) + 0.5, 0.5))
    axes.axvline(values.mean(), color=ORANGE, linewidth=1.5, label="mean")
    axes.locator_params(axis="x", nbins=4)
    axes.ticklabel_format(axis="x", scilimits=(-3, 4))
    style_axes(axes, ylabel="members" if len(values) > FEW_MEMBERS else "member")
    axes.grid(False, axis="x")
