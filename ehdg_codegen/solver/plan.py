"""Which members share a matrix, and how each is solved first."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Ints
from ..problem.members import Members
from .coupling.grouping import find_groups, strain_limit
from .coupling.strain import StrainGauge
from .coupling.strategies import CHECKED, Strategy, first_strategy
from .space.bounds import Bounds
from .space.discretisation import Discretisation
from .threads import ThreadPool
from .time_loop import Job
from .trace.shared_matrix import SharedMatrix


@dataclass(frozen=True, eq=False)
class Plan:
    """An ensemble in groups. Members are known by their positions in it."""

    hdg: Discretisation
    members: Members
    bounds: Bounds
    groups: list[Ints]
    strategy: Strategy

    def matrix(self, positions: Ints) -> SharedMatrix:
        return SharedMatrix(self.hdg, self.members.take(positions), self.bounds.take(positions))

    def job(self, matrix: SharedMatrix, positions: Ints, strategy: Strategy) -> Job:
        """A job on a group's matrix, or on the member's own if it is to be solved alone."""
        if not strategy.shares:
            matrix = self.matrix(positions)
        members, reference = self.members.take(positions), matrix.reference
        is_whole_group = np.array_equal(members.index, reference.index) and np.array_equal(
            members.values, reference.values
        )
        return Job(matrix, reference if is_whole_group else members, self.bounds.take(positions), strategy)


def make_plan(hdg: Discretisation, members: Members, bounds: Bounds, coupling: str, pool: ThreadPool) -> Plan:
    """Group the members as the coupling asks."""
    strategy, everyone = first_strategy(hdg, coupling), np.arange(len(members))
    if not strategy.shares:
        groups = list(everyone[:, None])
    elif (coupling == "lagged" and not hdg.time.steady) or not hdg.members_differ:
        groups = [everyone]
    else:
        stable = hdg.time.scheme.stable_strain if strategy is CHECKED else 1
        # The matrix has the largest τ, and a plain lag of any smaller one is stable.
        gauge = StrainGauge(hdg, pool, with_tau=stable < 1 or strategy is not CHECKED)
        groups = find_groups(gauge, members, strain_limit(stable))
    return Plan(hdg, members, bounds, groups, strategy)
