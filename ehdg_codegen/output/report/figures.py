"""The report's pictures, as data URLs. Their headings are left to the page, which can show a name in any script."""

import base64
import io
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial

import matplotlib.style
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ...arrays import Floats
from ...study.solution import Solution
from ..figures.cells import mesh_figure
from ..figures.maps import WIDTH, FieldMaps
from ..figures.panels import draw_distribution, draw_history
from ..figures.plots import has_history, requested_outputs_first, species_maps
from ..figures.style import new_figure

_MOST_PANELS = 12


@dataclass(frozen=True)
class Gallery:
    """Some pictures as data URLs by name, and the number of further ones that were not drawn."""

    urls: dict[str, str]
    left_out: int


def draw_figures(solution: Solution) -> dict[str, Gallery | None]:
    """Return the report's galleries by their names in the page, with None for those that the run lacks."""
    figures: dict[str, Gallery | None] = dict.fromkeys(
        ("maps", "flow", "risks", "histories", "flows", "distributions", "mesh")
    )
    names, history, snapshots = requested_outputs_first(solution), solution.history, solution.snapshots
    with matplotlib.style.context("default"):  # the user's settings would not suit the page
        if snapshots:
            maps = dict(zip((each.prefix for each in solution.problem.equations), species_maps(solution), strict=True))
            figures["maps"] = _map_gallery(list(maps.values()))
            if snapshots.velocity:
                figures["flow"] = _map_gallery([FieldMaps(solution.problem, snapshots, "head", "head")])
            risks = {}
            for (prefix, level), shares in list(snapshots.exceeds.items())[:_MOST_PANELS]:
                figure, name = new_figure(*maps[prefix].single_map_size), f"{maps[prefix].name} > {level:g}"
                maps[prefix].draw_share(figure, shares[-1], f"Share with {name}")
                risks[name] = data_url(figure, "png", "image/png")
            figures["risks"] = Gallery(risks, len(snapshots.exceeds) - len(risks)) if risks else None
        if solution.problem.is_adapted:
            figures["mesh"] = Gallery({"mesh": data_url(mesh_figure(solution.problem.mesh), "png", "image/png")}, 0)
        if history and has_history(solution):
            draw = partial(draw_history, times=history.times)
            figures["histories"] = _panel_gallery(
                draw, {name: history.outputs[name] for name in names if name in history.outputs}
            )
            figures["flows"] = _panel_gallery(draw, history.flows)
        if len(solution.group) > 1:
            figures["distributions"] = _panel_gallery(
                draw_distribution, {name: solution.outputs[name] for name in names}
            )
    return figures


def _map_gallery(maps: list[FieldMaps]) -> Gallery:
    """Return a gallery with a picture for each of the first few fields' maps."""
    urls = {}
    for each in maps[:_MOST_PANELS]:
        figure = new_figure(WIDTH, each.height)
        each.draw(figure)
        urls[each.name] = data_url(figure, "png", "image/png")
    return Gallery(urls, len(maps) - len(urls))


def _panel_gallery(draw: Callable[[Axes, Floats], None], series: Mapping[str, Floats]) -> Gallery:
    """Return a gallery with a small panel for each of the first few quantities."""
    urls = {}
    for name in list(series)[:_MOST_PANELS]:
        figure = Figure(figsize=(3.4, 2.3))
        draw(figure.add_axes((0.18, 0.17, 0.77, 0.75)), series[name])  # fixed, so that the panels line up
        urls[name] = data_url(figure, "svg", "image/svg+xml")
    return Gallery(urls, len(series) - len(urls))


def data_url(figure: Figure, ending: str, media_type: str) -> str:
    """Return a figure as a data URL in the format that a file's ending names."""
    file = io.BytesIO()
    figure.savefig(file, format=ending, dpi=170)
    return f"data:{media_type};base64,{base64.b64encode(file.getvalue()).decode()}"
