"""The probes that lie on or beside a point source, where u has a pole in 2D and 3D."""

import numpy as np

from ...arrays import Ints
from ...formulas.functions import HEAD, evaluate
from ...problem.definition import Definition

_SAME_PLACE = 1e-9  # of the domain's size


def probes_near_poles(problem: Definition, members: Ints) -> tuple[set[str], set[str]]:
    """Return the outputs whose probe is within a cell's size of a pole for some members, and those that are on one."""
    near, on, at = set[str](), set[str](), problem.probes.location
    if problem.dim == 1 or not at.count:
        return near, on
    reach = np.zeros(at.count)
    np.maximum.at(reach, at.point, np.ptp(problem.mesh.corners[at.cell], axis=1).max(axis=1))
    known = problem.constants | problem.members.take(members).by_symbol()
    for equation in filter(None, (*problem.equations, problem.darcy)):
        for source in (each for each in equation.point_sources if equation.unknown == HEAD or not each.is_spread):
            places = np.array([np.broadcast_to(evaluate(part, known), len(members)) for part in source.at.components])
            distances = np.linalg.norm(problem.probes.places[:, :, None] - places, axis=1).min(axis=1)
            names = np.array([equation.prefix + name for name in problem.probes.names])
            near |= set(names[distances < reach].tolist())
            on |= set(names[distances < _SAME_PLACE * problem.mesh.diameter].tolist())
    return tuple({*found, *(q.name for q in problem.over_time if q.of in found)} for found in (near, on))  # type: ignore[return-value]
