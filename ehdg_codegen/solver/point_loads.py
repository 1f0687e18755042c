"""Point sources as loads on the cells that hold them."""

import numpy as np

from ..compiler.records import c_ints, to_lanes
from ..problem.members import Members
from ..symbolic.basis import tabulate
from .discretisation import Discretisation
from .layout import first_of_each_cell


class PointLoads:
    """An entry for each source and each cell that holds it for some member, in the order of the cells."""

    def __init__(self, space: Discretisation, members: Members) -> None:
        problem, count = space.problem, len(space.problem.point_sources)
        keys, loads = [], []
        for number, source in enumerate(problem.point_sources):
            at = source.locate(problem.mesh, problem.constants, members)
            cells, entry = np.unique(space.numbering.position[at.cell], return_inverse=True)
            density = at.share / problem.mesh.volumes[at.cell]
            load = np.zeros((len(cells), space.cell_size, at.count))
            load[entry, :, at.point] = tabulate(problem.method.degree, at.barycentric) * density[:, None]
            keys.append(cells.astype(int) * count + number)
            loads.append(np.broadcast_to(load, (*load.shape[:2], len(members))))
        order = np.argsort(np.concatenate(keys))
        cell, source_number = np.divmod(np.concatenate(keys)[order], count)
        self.start, self.source = first_of_each_cell(cell, space.layout.count), c_ints(source_number)
        self.shapes = to_lanes(np.concatenate(loads)[order], space.lanes)
