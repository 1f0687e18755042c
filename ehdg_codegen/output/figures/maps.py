"""Pictures of the mean and the deviation of u: maps, a slice in 3D, curves in 1D."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import FigureBase
from matplotlib.patheffects import withStroke

from ...arrays import Floats
from ...mesh.topology import Mesh
from ...problem.definition import Definition
from ...study.solution import Snapshots
from .raster import Plane, Raster, along_line, plane_to_draw
from .style import BLUE, INK, LITERAL, MUTED, ORANGE, is_constant, limits, set_title, shortened, style_axes

WIDTH = 10.0  # inches

_PIXELS = 720  # along the longer side
_FLATTEST, _TALLEST = 1 / 8, 3.0  # height over width; a domain beyond these is stretched
_MOST_NAMED = 12  # probes


class FieldMaps:
    """One field's final mean and deviation, ready to be drawn in a figure of `WIDTH` by `height` inches."""

    def __init__(self, problem: Definition, snapshots: Snapshots, name: str = "u", key: str = "u") -> None:
        self._problem, self._degree = problem, problem.method.degree + 1
        self._mean, self._std = snapshots.mean[key][-1], snapshots.std[key][-1]
        self.name, self._velocity = name, [part[-1] for part in snapshots.velocity] if key == "head" else []
        if self._std.max() <= 1e-11 * abs(self._mean).max():  # rounding
            self._std = np.zeros_like(self._std)
        self._titles = [f"Mean of {name}", f"Standard deviation of {name}"] if len(problem.members) > 1 else [name]
        self._place = (
            "" if problem.time.steady or key == "head" or not snapshots.times[-1] else f" at t = {problem.time.end:g}"
        )
        self._plane = None if problem.dim == 1 else plane_to_draw(problem.mesh, self._degree, self._mean)
        self.height, self._rows = 3.2, 1
        if self._plane:
            if problem.dim == 3:
                level = _rounded(self._plane.level, problem.mesh, self._plane.normal)
                self._place += f"{',' if self._place else ' at'} {'xyz'[self._plane.normal]} = {level}"
            aspect = map_aspect(self._plane)
            self._rows = len(self._titles) if aspect < 0.4 else 1
            width = WIDTH * self._rows / len(self._titles) - 1.6
            self.height = self._rows * (min(width * aspect, 4.6) + 0.95)

    def draw(self, figure: FigureBase) -> None:
        """Draw the mean and the deviation in a figure, or in a part of one."""
        panels = figure.subplots(self._rows, len(self._titles) // self._rows, squeeze=False).ravel()
        if self._plane:
            self._draw_maps(list(panels), self._plane)
        else:
            self._draw_curves(list(panels))
        for axes, title in zip(panels, self._titles, strict=True):
            set_title(axes, title + self._place)

    def draw_share(self, figure: FigureBase, shares: Floats, title: str) -> None:
        """Draw a map of a share of the members, which is given at each cell's nodes."""
        axes = figure.subplots()
        if self._plane:
            image = Raster(self._problem.mesh, self._degree, self._plane, _pixels(self._plane)).image(shares)
            _draw_image(axes, self._plane, np.clip(image, 0, 1), "YlOrRd", (0, 1))
            self._mark_probes(axes, self._plane)
        else:
            x, values = along_line(self._problem.mesh, self._degree, shares)
            axes.plot(x, np.clip(values, 0, 1), color=ORANGE, linewidth=1.8)
            axes.set(xlim=(x[0], x[-1]), ylim=(-0.02, 1.02))
            style_axes(axes, "x")
        set_title(axes, title + self._place)

    @property
    def single_map_size(self) -> tuple[float, float]:
        """The width and the height in inches of a figure with a single map."""
        return WIDTH * self._rows / len(self._titles), self.height / self._rows

    def _draw_maps(self, panels: list[Axes], plane: Plane) -> None:
        raster = Raster(self._problem.mesh, self._degree, plane, _pixels(plane))
        # u is singular at a point source, so the cell that holds one must not set the range of the colours.
        is_singular = np.zeros_like(self._mean)
        equations = filter(None, (*self._problem.equations, self._problem.darcy))
        for source in (source for equation in equations for source in equation.point_sources):
            if source.is_fixed:
                is_singular[source.locate(self._problem.mesh, self._problem.constants, self._problem.members).cell] = 1
        regular = raster.image(is_singular) < 0.5
        mean = raster.image(self._mean)
        _draw_image(panels[0], plane, mean, "viridis", limits(mean[regular] if regular.any() else self._mean))
        if self._velocity:
            _draw_streamlines(panels[0], plane, *(raster.image(self._velocity[axis]) for axis in plane.axes))
        for axes in panels[1:]:  # a deviation is no polynomial, and its interpolant can dip below zero
            deviation = np.maximum(raster.image(self._std), 0)
            greatest = deviation[regular].max(initial=0) or self._std.max() or 1
            _draw_image(axes, plane, deviation, "magma", (0, greatest))
        for axes in panels:
            self._mark_probes(axes, plane)

    def _mark_probes(self, axes: Axes, plane: Plane) -> None:
        """Mark the probes on a map, with their names if they are few."""
        probes, mesh = self._problem.probes, self._problem.mesh
        shown = np.arange(len(probes.names))
        if mesh.dim == 3:  # those in a cell that the slice cuts
            heights = mesh.corners[probes.location.cell, :, plane.normal] - plane.level
            shown = np.unique(probes.location.point[(heights.min(axis=1) <= 0) & (heights.max(axis=1) >= 0)])
        places = probes.places[shown][:, plane.axes]
        size = 22 if len(shown) <= _MOST_NAMED else 6
        axes.scatter(places[:, 0], places[:, 1], size, "white", edgecolors=INK, linewidths=0.8, clip_on=False)
        for index, place in zip(shown, places, strict=True) if len(shown) <= _MOST_NAMED else ():
            right, top = (place - plane.window[:, 0]) / np.ptp(plane.window, axis=1) > 0.8
            axes.annotate(
                shortened(probes.names[index]),
                tuple(place),
                (-4 if right else 4, -4 if top else 3),
                textcoords="offset points",
                ha="right" if right else "left",
                va="top" if top else "bottom",
                fontsize=8.5,
                color="white",
                path_effects=[withStroke(linewidth=1.8, foreground=INK)],
                in_layout=False,
                **LITERAL,
            )

    def _draw_curves(self, panels: list[Axes]) -> None:
        x, mean = along_line(self._problem.mesh, self._degree, self._mean)
        deviation = np.maximum(along_line(self._problem.mesh, self._degree, self._std)[1], 0)
        for axes, values, colour in zip(panels, (mean, deviation), (BLUE, ORANGE), strict=False):
            axes.plot(x, values, color=colour, linewidth=1.8)
            axes.set_xlim(x[0], x[-1])
            _label_in_full(axes, "x", x[0], x[-1], 5)
            style_axes(axes, "x")
        if deviation[np.isfinite(deviation)].any():
            band = {"color": BLUE, "alpha": 0.2, "linewidth": 0, "label": "± one standard deviation"}
            panels[0].fill_between(x, mean - deviation, mean + deviation, **band)  # type: ignore[arg-type]
            panels[0].legend(frameon=False, fontsize=8.5, labelcolor=MUTED, loc="best")
        elif is_constant(mean):
            panels[0].set_ylim(limits(mean))
        for axes in panels[1:]:
            axes.set_ylim(bottom=0)


def _pixels(plane: Plane) -> tuple[int, int]:
    """Return the number of pixels to evaluate along each axis of a plane."""
    aspect = map_aspect(plane)
    width = _PIXELS / max(aspect, 1) * (2 if aspect < 0.4 else 1)
    return round(width), round(width * aspect)


def _draw_image(axes: Axes, plane: Plane, image: Floats, colours: str, span: tuple[float, float]) -> None:
    """Draw a map with its colour bar, which ends in a point where the image goes beyond `span`."""
    low, high = span
    (left, right), (bottom, top) = plane.window
    shown = axes.imshow(image, colours, vmin=low, vmax=high, origin="lower", extent=(left, right, bottom, top))
    frame_map(axes, plane)
    aspect = map_aspect(plane)
    unit = 0.04 * (0.45 if aspect < 0.4 else max(aspect, 1))  # of the width, for a bar of much the same size always
    extend = ("neither", "min", "max", "both")[int((image < low).any()) + 2 * int((image > high).any())]
    bar = axes.figure.colorbar(shown, cax=axes.inset_axes((1 + 0.7 * unit, 0, unit, 1)), extend=extend)
    bar.ax.ticklabel_format(axis="y", scilimits=(-3, 4))
    bar.ax.yaxis.set_offset_position("left")
    style_axes(bar.ax, grid=False)


def frame_map(axes: Axes, plane: Plane) -> None:
    """Give a map its limits, its aspect and its labels."""
    (left, right), (bottom, top) = plane.window
    aspect, labels = map_aspect(plane), ["xyz"[axis] for axis in plane.axes]
    stretch = aspect * (right - left) / (top - bottom)
    axes.set_aspect(stretch)
    axes.set(xlim=(left, right), ylim=(bottom, top))
    if abs(np.log(stretch)) > 1e-9:
        labels[0] += f"\n{labels[int(stretch > 1)]} is stretched {max(stretch, 1 / stretch):.4g} times"
    _label_in_full(axes, "x", left, right, 2 if aspect > 2 else 5)
    _label_in_full(axes, "y", bottom, top, 3 if aspect < 0.4 else 5)
    style_axes(axes, labels[0], labels[1], grid=False)


def _draw_streamlines(axes: Axes, plane: Plane, across: Floats, up: Floats) -> None:
    """Draw the streamlines of a velocity, which are wider where the flow is faster."""
    across, up = (np.ma.masked_invalid(part[::4, ::4]) for part in (across, up))
    speed = np.ma.hypot(across, up).filled(0)
    if not speed.max() > 0:
        return
    x, y = (np.linspace(ends[0], ends[1], count) for ends, count in zip(plane.window, speed.shape[::-1], strict=True))
    widths = 0.3 + 0.9 * np.minimum(speed / (np.quantile(speed[speed > 0], 0.95)), 1)
    axes.streamplot(x, y, across, up, density=(0.7, 0.45), color="white", linewidth=widths, arrowsize=0.7)


def map_aspect(plane: Plane) -> float:
    """Return a map's height over its width, within the limits beyond which the domain is stretched."""
    width, height = np.ptp(plane.window, axis=1)
    return float(np.clip(height / width, _FLATTEST, _TALLEST))


def _label_in_full(axes: Axes, axis: str, low: float, high: float, ticks: int) -> None:
    """Have an axis write its coordinates in full, with fewer ticks if they are long."""
    is_long = max(abs(low), abs(high)) > min(1e5, 1e3 * (high - low))
    axes.locator_params(axis=axis, nbins=max(2, ticks - 2) if is_long else ticks)  # type: ignore[arg-type]
    axes.ticklabel_format(axis=axis, useOffset=False, scilimits=(-3, 9))  # type: ignore[arg-type]


def _rounded(coordinate: float, mesh: Mesh, axis: int) -> str:
    """Return a coordinate as text, rounded to about a thousandth of the mesh's extent."""
    return f"{round(coordinate, 3 - int(np.floor(np.log10(mesh.extent[axis])))):.12g}"
