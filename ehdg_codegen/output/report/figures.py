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
from ..figures.maps import WIDTH, FieldMaps
from ..figures.panels import draw_distribution, draw_history
from ..figures.plots import has_history, probes_first
from ..figures.style import new_figure

_MOST_PANELS = 12


@dataclass(frozen=True)
class Gallery:
    """Pictures by name, and how many more were not drawn."""

    urls: dict[str, str]
    left_out: int


def draw_figures(solution: Solution) -> dict[str, str | Gallery | None]:
    """The `maps`, and the galleries `histories`, `flows` and `distributions`; None for what the run does not have."""
    figures: dict[str, str | Gallery | None] = dict.fromkeys(("maps", "risks", "histories", "flows", "distributions"))
    names, history = probes_first(solution), solution.history
    with matplotlib.style.context("default"):  # the user's settings would not suit the page
        if solution.snapshots:
            maps = FieldMaps(solution.problem, solution.snapshots)
            figure = new_figure(WIDTH, maps.height)
            maps.draw(figure)
            figures["maps"] = data_url(figure, "png", "image/png")
            risks = {}
            for level, shares in list(solution.snapshots.exceeds.items())[:_MOST_PANELS]:
                figure = new_figure(*maps.size_of_one)
                maps.draw_share(figure, shares[-1], f"Share with u > {level:g}")
                risks[f"u > {level:g}"] = data_url(figure, "png", "image/png")
            figures["risks"] = Gallery(risks, len(solution.snapshots.exceeds) - len(risks)) if risks else None
        if history and has_history(solution):
            draw = partial(draw_history, times=history.times)
            figures["histories"] = _gallery(
                draw, {name: history.outputs[name] for name in names if name in history.outputs}
            )
            figures["flows"] = _gallery(draw, history.flows)
        if len(solution.group) > 1:
            figures["distributions"] = _gallery(draw_distribution, {name: solution.outputs[name] for name in names})
    return figures


def _gallery(draw: Callable[[Axes, Floats], None], series: Mapping[str, Floats]) -> Gallery:
    urls = {}
    for name in list(series)[:_MOST_PANELS]:
        figure = Figure(figsize=(3.4, 2.3))
        draw(figure.add_axes((0.18, 0.17, 0.77, 0.75)), series[name])  # fixed, so that the panels line up
        urls[name] = data_url(figure, "svg", "image/svg+xml")
    return Gallery(urls, len(series) - len(urls))


def data_url(figure: Figure, ending: str, media_type: str) -> str:
    file = io.BytesIO()
    figure.savefig(file, format=ending, dpi=170)
    return f"data:{media_type};base64,{base64.b64encode(file.getvalue()).decode()}"
