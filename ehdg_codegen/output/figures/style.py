"""The style that every picture shares: colours, axes, and text that is never read as markup."""

import io
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine

from ...arrays import Floats
from ..terminal import printable

INK, MUTED, RULE, BLUE, ORANGE = "#1c2733", "#5b6875", "#dfe4ea", "#1f66a8", "#d1622b"

LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}

_LONGEST_NAME = 36


class _Picture(Figure):
    """A figure that a notebook shows without pyplot."""

    def _repr_png_(self) -> bytes:
        file = io.BytesIO()
        self.savefig(file, format="png")
        return file.getvalue()


def new_figure(width: float, height: float) -> Figure:
    """Return an empty figure that lays its panels out itself. The sizes are in inches."""
    return _Picture(figsize=(width, height), layout=ConstrainedLayoutEngine(w_pad=0.14, h_pad=0.08))


def shortened(name: str) -> str:
    """Return a user's name cut to one printable line that fits a panel."""
    return printable(name if len(name) <= _LONGEST_NAME else name[: _LONGEST_NAME - 1] + "…")


def set_title(axes: Axes, text: str) -> None:
    """Put a heading above a panel."""
    axes.set_title(text, fontsize=10.5, color=INK, **LITERAL)


def style_axes(axes: Axes, xlabel: str = "", ylabel: str = "", grid: bool = True) -> None:
    """Label a panel's axes, and give its ticks, frame and grid the muted style."""
    axes.set_xlabel(xlabel, fontsize=9, color=MUTED, labelpad=2, **LITERAL)
    axes.set_ylabel(ylabel, fontsize=9, color=MUTED, **LITERAL)
    axes.tick_params(which="both", labelsize=8.5, color=RULE, labelcolor=MUTED)
    axes.spines[:].set_color(RULE)
    for axis in (axes.xaxis, axes.yaxis):
        axis.get_offset_text().set(fontsize=8.5, color=MUTED)
    if grid:
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(color=RULE, linewidth=0.6)
        axes.set_axisbelow(True)


def is_constant(values: Floats) -> bool:
    """Return whether values differ by no more than rounding, which a picture would blow up into a pattern."""
    return bool(np.nanmax(values) - np.nanmin(values) <= 1e-11 * np.nanmax(abs(values)) + 1e-280)


def limits(values: Floats) -> tuple[float, float]:
    """Return the range in which to show some values, with a margin if they are constant."""
    low, high = float(np.nanmin(values)), float(np.nanmax(values))
    margin = (0.05 * abs(high) if abs(high) > 1e-280 else 1) if is_constant(values) else 0
    return low - margin, high + 1.01 * margin  # the very middle lies between two colours of a map
