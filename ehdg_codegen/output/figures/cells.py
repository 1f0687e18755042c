"""A picture of a mesh: its edges in 2D, a slice through its smallest cell in 3D, and its cells' lengths in 1D."""

from itertools import combinations

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from ...arrays import Floats
from ...mesh.topology import Mesh
from .maps import WIDTH, frame_map, map_aspect
from .raster import Plane, whole_plane
from .style import BLUE, INK, new_figure, set_title, style_axes


def mesh_figure(mesh: Mesh) -> Figure:
    """Return a figure that shows where a mesh's cells are small."""
    title = f"{len(mesh.cells):,} cells"
    if mesh.dim == 1:
        axes = (figure := new_figure(WIDTH, 3.2)).subplots()
        _draw_lengths(axes, mesh)
    else:
        normal = int(np.argmin(mesh.extent)) if mesh.dim == 3 else 2
        level = float(mesh.midpoints[np.argmin(mesh.volumes), normal]) if mesh.dim == 3 else 0.0
        plane = whole_plane(mesh, normal, level)
        axes = (figure := new_figure(WIDTH, min((WIDTH - 1) * map_aspect(plane), 6.5) + 0.95)).subplots()
        segments = _edges(mesh) if mesh.dim == 2 else _cut_facets(mesh, plane)
        width = float(np.clip(40 / len(segments) ** 0.5, 0.1, 0.6))
        axes.add_collection(LineCollection(list(segments), colors=INK, linewidths=width))
        frame_map(axes, plane)
        title += f", cut at {'xyz'[normal]} = {level:.6g}" * (mesh.dim == 3)
    set_title(axes, title)
    return figure


def _draw_lengths(axes: Axes, mesh: Mesh) -> None:
    ends = np.sort(mesh.corners[:, :, 0], axis=1)
    order = np.argsort(ends[:, 0])
    axes.semilogy(ends[order].ravel(), np.repeat(mesh.volumes[order], 2), color=BLUE, linewidth=1.8)
    style_axes(axes, "x", "length of the cell")


def _edges(mesh: Mesh) -> Floats:
    """Return the ends of every edge of a mesh of triangles, as (edges, 2, 2)."""
    pairs = np.sort(mesh.cells[:, [[0, 1], [0, 2], [1, 2]]].reshape(-1, 2), axis=1)
    return mesh.points[np.unique(pairs, axis=0)]


def _cut_facets(mesh: Mesh, plane: Plane) -> Floats:
    """Return the ends of the lines in which a plane cuts the facets of tetrahedra, as (lines, 2, 2)."""
    facets = mesh.corners[:, list(combinations(range(4), 3))].reshape(-1, 3, 3)
    start, end = facets, np.roll(facets, 1, axis=1)
    below, above = start[..., plane.normal] - plane.level, end[..., plane.normal] - plane.level
    crosses = (below > 0) != (above > 0)  # two edges of a facet do, or none
    share = below[crosses] / (below[crosses] - above[crosses])
    points = start[crosses] + share[:, None] * (end[crosses] - start[crosses])
    return points[:, plane.axes].reshape(-1, 2, 2)
