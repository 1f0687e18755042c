"""The mesh as the kernels read it: cells, sides with conditions and point sources, in the order of the numbering."""

import numpy as np

from ..compiler.records import Record, c_ints
from ..problem.definition import Definition
from ..symbolic.basis import tabulate
from ..symbolic.data import SideZone
from .numbering import Numbering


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
        has_value = np.array([zone.condition is not None and zone.condition.kind == "value" for zone in side_zones])
        self.side_has_value = has_value[self.side_zone]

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
            side_start=self._starts(self.side // facets),
            side=self.side,
            side_zone=self.side_zone,
            side_has_value=c_ints(self.side_has_value),
        )

        sources = problem.point_sources.location
        by_cell = np.argsort(numbering.position[sources.cell], kind="stable")
        loads = (
            tabulate(problem.method.degree, sources.barycentric) * (sources.share / mesh.volumes[sources.cell])[:, None]
        )
        self.point_loads = np.ascontiguousarray(loads[by_cell])
        if sources.count:
            starts = self._starts(numbering.position[sources.cell])
            self.cells.set(point_start=starts, point_source=c_ints(sources.point[by_cell]))

    def _starts(self, cells: np.ndarray) -> np.ndarray:
        return c_ints(np.cumsum(np.bincount(cells + 1, minlength=self.count + 1)))

    def zones_of(self, on_sides: bool) -> np.ndarray:
        return self.side_zone if on_sides else self.zone
