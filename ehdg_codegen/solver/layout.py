"""The mesh as the kernels read it: cells, and sides with conditions, in the order of the numbering."""

import numpy as np

from ..compiler.records import Record, c_ints
from ..problem.definition import Definition
from ..symbolic.data import SideZone
from .numbering import Numbering


def first_of_each_cell(cells: np.ndarray, count: int) -> np.ndarray:
    """Where each cell's entries start in a list that is sorted by cell, and where the last one's end."""
    return c_ints(np.cumsum(np.bincount(cells + 1, minlength=count + 1)))


class Layout:
    """The Cells structure, and the arrays of it that the driver reads too."""

    def __init__(self, problem: Definition, side_zones: list[SideZone], numbering: Numbering) -> None:
        mesh, order = problem.mesh, numbering.order
        self.count, facets = mesh.cells.shape
        self.zone, self.corners = c_ints(problem.zones[order]), mesh.corners.take(order, axis=0)
        self.geometry = np.empty((self.count, mesh.dim**2 + facets + 1))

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

    def zones_of(self, on_sides: bool) -> np.ndarray:
        return self.side_zone if on_sides else self.zone
