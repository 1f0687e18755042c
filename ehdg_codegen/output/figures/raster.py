"""Fields evaluated for drawing: at the pixels of a plane, or along a line.

A field is given by its values at the nodes of each cell, (cells, nodes). Evaluating its polynomials at every pixel
shows a high degree as it is, and costs little more on a fine mesh than on a coarse one.
"""

from dataclasses import dataclass

import numpy as np

from ...arrays import Floats, Ints
from ...mesh.topology import Mesh
from ...symbolic.basis import lattice, tabulate

_PAIRS = 2**18  # of a cell and a pixel, tested at one time
_LINE_POINTS = 2000


@dataclass(frozen=True, eq=False)
class Plane:
    """A rectangle along two axes. In 3D, the third coordinate is `level`."""

    axes: tuple[int, int]
    window: Floats  # (2, 2): the low and the high end along each of the axes
    level: float = 0.0

    @property
    def normal(self) -> int:
        """The number of the axis that is perpendicular to the plane."""
        return 3 - sum(self.axes)


class Raster:
    """The pixels of a plane, each with the cell that holds its centre."""

    def __init__(self, mesh: Mesh, degree: int, plane: Plane, shape: tuple[int, int]) -> None:
        self.plane, self._shape = plane, shape
        self._pixel, self._cell, barycentric = _locate_pixels(mesh, plane, shape)
        self._weights = _lagrange_basis(degree, barycentric)

    def image(self, field: Floats) -> Floats:
        """Return a field's values by row and column from the low corner, with NaN outside the mesh."""
        image = np.full(self._shape, np.nan)
        image.flat[self._pixel] = np.einsum("pn,pn->p", self._weights, field[self._cell])
        return image.T


def whole_plane(mesh: Mesh, normal: int = 2, level: float = 0.0) -> Plane:
    """Return the plane that spans the mesh's bounding box, perpendicular to an axis."""
    first, second = (axis for axis in range(3) if axis != normal)
    window = [(mesh.corners[..., axis].min(), mesh.corners[..., axis].max()) for axis in (first, second)]
    return Plane((first, second), np.array(window), level)


def plane_to_draw(mesh: Mesh, degree: int, field: Floats) -> Plane:
    """Return the plane to draw a field on. In 3D it is the widest slice that shows much of the field's range."""
    if mesh.dim == 2:
        return whole_plane(mesh)
    means = field.mean(axis=1)
    prominence = abs(means - np.median(means))
    weights = mesh.volumes * ((prominence / prominence.max()) ** 2 if prominence.any() else 1)
    centre = np.average(mesh.midpoints, axis=0, weights=weights)
    cell = np.argmin(np.linalg.norm((mesh.midpoints - centre) / mesh.extent, axis=1))  # the centre may lie in a hole
    normals = sorted((2, 1, 0), key=lambda axis: mesh.extent[axis])
    planes = [whole_plane(mesh, axis, float(mesh.midpoints[cell, axis])) for axis in normals]
    images = (Raster(mesh, degree, plane, (48, 48)).image(field) for plane in planes)
    ranges = np.array([0 if np.isnan(image).all() else np.nanmax(image) - np.nanmin(image) for image in images])
    return planes[np.argmax(ranges >= ranges.max() / 2)]


def along_line(mesh: Mesh, degree: int, field: Floats) -> tuple[Floats, Floats]:
    """Return rising positions along a 1D mesh and a field's values there, with NaN at each gap in the mesh."""
    order = np.argsort(mesh.midpoints[:, 0])
    barycentric = lattice(max(1, _LINE_POINTS // len(order)), 1)
    ends, values = mesh.corners[order, :, 0], field[order] @ _lagrange_basis(degree, barycentric).T
    gaps = len(barycentric) * (1 + np.flatnonzero(ends[1:, 0] > ends[:-1, 1]))
    return np.insert(ends @ barycentric.T, gaps, np.nan), np.insert(values, gaps, np.nan)


def _lagrange_basis(degree: int, barycentric: Floats) -> Floats:
    """Return the Lagrange basis at barycentric points, as (points, nodes)."""
    return tabulate(degree, barycentric) @ np.linalg.inv(tabulate(degree, lattice(degree, barycentric.shape[1] - 1)))


def _locate_pixels(mesh: Mesh, plane: Plane, shape: tuple[int, int]) -> tuple[Ints, Ints, Floats]:
    """Return the pixels within the mesh, the cell of each, and its barycentric coordinates in that cell."""
    # In these coordinates the pixels' centres are whole numbers, and the plane lies at 0.
    corners = (mesh.corners[..., plane.axes] - plane.window[:, 0]) * (shape / np.ptp(plane.window, axis=1)) - 0.5
    first = np.maximum(np.ceil(corners.min(axis=1) - 1e-6), 0).astype(int)
    spans = np.maximum(np.minimum(np.floor(corners.max(axis=1) + 1e-6) + 1, shape).astype(int) - first, 0)
    sizes = spans.prod(axis=1)
    if mesh.dim == 3:
        heights = mesh.corners[..., plane.normal] - plane.level
        sizes *= (heights.min(axis=1) <= 0) & (heights.max(axis=1) >= 0)
        corners = np.dstack([corners, heights])
    cells = np.flatnonzero(sizes)
    found = []
    for part in np.split(cells, 1 + np.flatnonzero(np.diff(np.cumsum(sizes[cells]) // _PAIRS))):
        inverse = np.linalg.inv(corners[part, 1:] - corners[part, :1])
        owner = np.repeat(np.arange(len(part)), sizes[part])
        cell, within = part[owner], np.arange(len(owner)) - (np.cumsum(sizes[part]) - sizes[part])[owner]
        pixel = first[cell] + np.column_stack(np.divmod(within, spans[cell, 1]))
        offset = -corners[cell, 0]
        offset[:, :2] += pixel
        local = np.einsum("pd,pde->pe", offset, inverse[owner])
        barycentric = np.column_stack([1 - local.sum(axis=1), local])
        inside = (barycentric > -1e-9).all(axis=1)
        found.append((pixel[inside] @ [shape[1], 1], cell[inside], barycentric[inside]))
    pixels, holders, coordinates = map(np.concatenate, zip(*found, strict=True))
    return pixels, holders, coordinates
