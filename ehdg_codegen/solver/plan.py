"""Which members share a matrix, and how each is solved first."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Ints
from ..problem.members import Members
from .discretisation import Discretisation
from .grouping import find_groups, strain_limit
from .march import Job, Way
from .shared_matrix import SharedMatrix
from .strain import StrainGauge
from .survey import Bounds
from .team import Team


@dataclass(frozen=True, eq=False)
class Plan:
    """An ensemble in groups. Members are known by their positions in it."""

    space: Discretisation
    members: Members
    bounds: Bounds
    groups: list[Ints]
    way: Way

    def matrix(self, positions: Ints) -> SharedMatrix:
        return SharedMatrix(self.space, self.members.take(positions), self.bounds.take(positions))

    def job(self, matrix: SharedMatrix, positions: Ints, way: Way) -> Job:
        """A job on a group's matrix, or on the member's own if it is to be solved alone."""
        if way == Way.ALONE:
            matrix = self.matrix(positions)
        members, reference = self.members.take(positions), matrix.reference
        is_whole_group = np.array_equal(members.index, reference.index) and np.array_equal(
            members.values, reference.values
        )
        return Job(matrix, reference if is_whole_group else members, self.bounds.take(positions), way)


def first_way(space: Discretisation, coupling: str) -> Way:
    """A steady state has no earlier step to lag, and a lagged capacity would solve with the mean capacity."""
    if coupling == "separate":
        return Way.ALONE
    if coupling == "converged" or space.problem.time.steady:
        return Way.CONVERGED
    if space.data.capacity.uses(space.data.dependence.member):
        return Way.CORRECTED
    return Way.LAGGED if coupling == "lagged" else Way.CHECKED


def make_plan(space: Discretisation, members: Members, bounds: Bounds, coupling: str, team: Team) -> Plan:
    """Group the members as the coupling asks."""
    way, everyone = first_way(space, coupling), np.arange(len(members))
    if way == Way.ALONE:
        groups = list(everyone[:, None])
    elif (coupling == "lagged" and not space.problem.time.steady) or not space.members_differ:
        groups = [everyone]
    else:
        extrapolates = way == Way.CHECKED and space.problem.time.scheme == "bdf2"
        # The matrix has the largest τ, and Euler's lag of any smaller one is stable.
        gauge = StrainGauge(space, team, with_tau=extrapolates or way != Way.CHECKED)
        groups = find_groups(gauge, members, strain_limit(extrapolates))
    return Plan(space, members, bounds, groups, way)
