"""The mesh as the kernels read it: cells, and sides with conditions, in the order of the numbering."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...arrays import Flags, Floats, Ints
from ...compiler.records import Record, c_ints
from ...mesh.topology import Mesh
from ..threads import ThreadPool
from .numbering import Numbering
from .sizes import Sizes

_PIN = 100  # times κ over the cell's least height. A point source in a cube needs 50
_SKEW = np.array([0.7548776662, 0.5698402910, 0.3247179572])  # along no plane of symmetry of a usual mesh
# u meets û on the pinned facet, and q meets the numerical flux on the others: so a value ranks high, and a flux low.
_RANK_FOR_PIN = {"value": 2, "transfer": 1, "flux": -1, "total_flux": -1}


@dataclass(frozen=True, eq=False)
class Space:
    """The polynomials of one degree on one mesh. Every array has the cells in the order of the numbering."""

    mesh: Mesh
    degree: int
    sizes: Sizes
    numbering: Numbering
    record: Record  # the Cells of cell_types.h
    zone: Ints  # by cell
    corners: Floats
    gradients: Floats  # (cells, dim, dim): of the barycentric coordinates 1 to dim
    areas: Floats  # (cells, facets): over the cell's volume
    volumes: Floats
    volume: float
    side: Ints  # the sides that carry a condition, in ascending order; the next three go by these
    side_zone: Ints
    side_kind: np.ndarray
    side_has_value: Flags

    @property
    def cell_count(self) -> int:
        return len(self.zone)

    def inward(self, cells: np.ndarray | slice = slice(None)) -> Floats:
        """Return the inward normal of each facet over the cell's height above it, as (cells, facets, dim)."""
        return _inward(self.gradients[cells])

    def zones_of(self, on_sides: bool) -> Ints:
        """Return the zone of each side with a condition, or of each cell."""
        return self.side_zone if on_sides else self.zone


def make_space(
    mesh: Mesh,
    degree: int,
    numbering: Numbering,
    cell_zones: Ints,
    side_zones: Sequence[tuple[Ints, str]],
    kernels: Any,
    pool: ThreadPool,
    *,
    is_axisymmetric: bool,
    holds_diffusion: bool,
    has_fields: bool,
) -> Space:
    """Measure the cells and lay them out. Each side zone is given as its sides and the kind of its condition."""
    order, (count, facets) = numbering.order, mesh.cells.shape
    zone, corners = c_ints(cell_zones[order]), mesh.corners.take(order, axis=0)
    geometry = np.empty((count, mesh.dim**2 + 2 * facets + 1))  # the Geometry of geometry.h
    gradients, areas, pins, _ = np.split(geometry, np.cumsum([mesh.dim**2, facets, facets]), axis=1)

    sides = numbering.renumbered_sides(np.concatenate([sides for sides, _ in side_zones]))
    by_side = np.argsort(sides)
    side = c_ints(sides[by_side])
    side_zone = c_ints(np.repeat(np.arange(len(side_zones)), [len(sides) for sides, _ in side_zones])[by_side])
    side_kind = np.array([kind for _, kind in side_zones])[side_zone]
    record = Record(
        "Cells",
        count=count,
        is_axisymmetric=is_axisymmetric,
        holds_diffusion=holds_diffusion,
        corners=corners,
        geometry=geometry,
        zone=zone,
        number=order,
        vertices=c_ints(mesh.cells.take(order, axis=0)) if has_fields else None,
        across=numbering.across,
        gather=numbering.gather,
        scatter=numbering.scatter,
        side_start=first_of_each_cell(side // facets, count),
        side=side,
        side_zone=side_zone,
        side_has_value=c_ints(side_kind == "value"),
    )
    pool.ranges(lambda first, last: kernels.measure_cells(record.c, first, last), count, 20)
    gradients = gradients.reshape(-1, mesh.dim, mesh.dim)
    pins[np.arange(count), _pinned_facets(gradients, areas, side, side_kind)] = _PIN * areas.max(axis=1) ** 2 / mesh.dim
    return Space(
        mesh, degree, Sizes.of(degree, mesh.dim), numbering, record, zone, corners, gradients, areas, geometry[:, -1],
        float(mesh.volumes.sum()), side, side_zone, side_kind, side_kind == "value",
    )  # fmt: skip


def first_of_each_cell(cells: np.ndarray, count: int) -> np.ndarray:
    """Return where each cell's entries start in a list that is sorted by cell, and where the last one's end."""
    return c_ints(np.cumsum(np.bincount(cells + 1, minlength=count + 1)))


def midpoint(dim: int) -> Floats:
    """Return the barycentric coordinates of a cell's midpoint, as a list of one point."""
    return np.full((1, dim + 1), 1 / (dim + 1))


def _inward(gradients: Floats) -> Floats:
    return np.concatenate([-gradients.sum(axis=1, keepdims=True), gradients], axis=1)


def _pinned_facets(gradients: Floats, areas: Floats, side: Ints, side_kind: np.ndarray) -> Ints:
    """Return each cell's largest facet of the best rank. A fixed direction decides between equals."""
    dim, largest = areas.shape[1] - 1, areas.max(axis=1)
    score = areas + 1e-3 * dim * _inward(gradients) @ _SKEW[:dim]
    cell, facet = np.divmod(side, dim + 1)
    for kind, rank in _RANK_FOR_PIN.items():
        score[cell, facet] += 2 * rank * largest[cell] * (side_kind == kind)
    return score.argmax(axis=1)
