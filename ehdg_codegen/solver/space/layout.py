"""The mesh as the kernels read it: cells, and sides with conditions, in the order of the numbering."""

import numpy as np

from ...arrays import Floats
from ...compiler.records import Record, c_ints
from ...data.problem_data import ProblemData
from ...problem.definition import Definition
from .numbering import Numbering

_PIN = 100  # times κ over the cell's least height. A point source in a cube needs 50
_SKEW = np.array([0.7548776662, 0.5698402910, 0.3247179572])  # along no plane of symmetry of a usual mesh


def first_of_each_cell(cells: np.ndarray, count: int) -> np.ndarray:
    """Where each cell's entries start in a list that is sorted by cell, and where the last one's end."""
    return c_ints(np.cumsum(np.bincount(cells + 1, minlength=count + 1)))


class Layout:
    """The Cells structure, and the arrays of it that the driver reads too."""

    def __init__(self, problem: Definition, data: ProblemData, numbering: Numbering) -> None:
        side_zones = data.side_zones
        mesh, order = problem.mesh, numbering.order
        self.count, facets = mesh.cells.shape
        self.zone, self.corners = c_ints(problem.zones[order]), mesh.corners.take(order, axis=0)
        self.volume = float(mesh.volumes.sum())
        self.geometry = np.empty((self.count, mesh.dim**2 + 2 * facets + 1))  # filled by the kernels
        gradients, self.areas, self._pins, _ = np.split(self.geometry, np.cumsum([mesh.dim**2, facets, facets]), axis=1)
        self._gradients, self.volumes = gradients.reshape(-1, mesh.dim, mesh.dim), self.geometry[:, -1]

        sides = numbering.renumbered_sides(np.concatenate([zone.sides for zone in side_zones]))
        by_side = np.argsort(sides)
        self.side = c_ints(sides[by_side])
        self.side_zone = c_ints(
            np.repeat(np.arange(len(side_zones)), [len(zone.sides) for zone in side_zones])[by_side]
        )
        self.side_kind = np.array([zone.kind for zone in side_zones])[self.side_zone]
        self.side_has_value = self.side_kind == "value"

        self.cells = Record(
            "Cells",
            count=self.count,
            is_axisymmetric=problem.is_axisymmetric,
            holds_diffusion=data.holds_diffusion,
            corners=self.corners,
            geometry=self.geometry,
            zone=self.zone,
            number=order,
            vertices=c_ints(mesh.cells.take(order, axis=0)) if problem.fields else None,
            across=numbering.across,
            gather=numbering.gather,
            scatter=numbering.scatter,
            side_start=first_of_each_cell(self.side // facets, self.count),
            side=self.side,
            side_zone=self.side_zone,
            side_has_value=c_ints(self.side_has_value),
        )

    def inward(self, cells: np.ndarray | slice = slice(None)) -> Floats:
        """(cells, facets, dim): the inward normal of each facet, over the height above it."""
        gradients = self._gradients[cells]
        return np.concatenate([-gradients.sum(axis=1, keepdims=True), gradients], axis=1)

    def choose_pins(self) -> None:
        """Pin the largest facet of the best rank. A direction decides between equals.

        u meets û on the pinned facet, and q meets the numerical flux on the others: so a value or a transfer ranks
        high, and a given flux low.
        """
        dim = self.areas.shape[1] - 1
        score = self.areas + 1e-3 * dim * self.inward() @ _SKEW[:dim]
        largest = self.areas.max(axis=1)
        cell, facet = np.divmod(self.side, dim + 1)
        for kind, rank in (("value", 2), ("transfer", 1), ("flux", -1), ("total_flux", -1)):
            score[cell, facet] += 2 * rank * largest[cell] * (self.side_kind == kind)
        self._pins[np.arange(self.count), score.argmax(axis=1)] = _PIN * largest**2 / dim

    def zones_of(self, on_sides: bool) -> np.ndarray:
        return self.side_zone if on_sides else self.zone
