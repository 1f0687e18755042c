"""Which members share a matrix, and how each is solved first."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..arrays import Ints
from ..errors import quietly
from ..problem.definition import Definition
from ..problem.members import Members
from .coupling.choice import Chooser
from .coupling.strategies import CONVERGED, Strategy, first_strategy
from .space.bounds import Bounds
from .space.discretisation import Discretisation
from .system import discretise
from .threads import ThreadPool
from .time_loop import Job
from .trace.shared_matrix import SharedMatrix
from .trace.workspace import Workspace


@dataclass(frozen=True, eq=False)
class Plan:
    """An ensemble in groups. Members are known by their positions in it."""

    hdg: Discretisation
    members: Members
    bounds: Bounds
    groups: list[Ints]
    strategy: Strategy  # of the groups

    def __reduce__(self) -> tuple[Any, ...]:
        return _again, (self.hdg.whole, self.members, self.bounds, self.groups, self.strategy)

    @cached_property
    def own(self) -> Ints:
        """The members that are in no group."""
        return np.setdiff1d(np.arange(len(self.members)), np.concatenate([np.zeros(0, int), *self.groups]))

    @cached_property
    def chooser(self) -> Chooser:
        return Chooser(self.hdg, self.strategy, False)

    def matrix(self, positions: Ints) -> SharedMatrix:
        return SharedMatrix(self.hdg, self.members.take(positions), self.bounds.take(positions))

    def job(self, matrix: SharedMatrix | Workspace, positions: Ints, strategy: Strategy) -> Job:
        members = self.members.take(positions)
        reference = matrix.reference if isinstance(matrix, SharedMatrix) else members
        is_whole_group = np.array_equal(members.index, reference.index) and np.array_equal(
            members.values, reference.values
        )
        return Job(self.hdg, matrix, reference if is_whole_group else members, self.bounds.take(positions), strategy)


def _again(problem: Definition, *others: Any) -> Plan:
    with quietly():
        return Plan(discretise(problem, ThreadPool()), *others)


def make_plan(
    hdg: Discretisation, members: Members, bounds: Bounds, coupling: str, has_history: bool, pool: ThreadPool
) -> Plan:
    """Group the members as the coupling asks."""
    strategy = first_strategy(hdg, coupling)
    groups: list[Ints]
    if not strategy.shares:
        groups = []
    elif (coupling == "lagged" and strategy is not CONVERGED) or not hdg.members_differ:
        groups = [np.arange(len(members))]
    else:
        groups = Chooser(hdg, strategy, has_history).groups(members, pool)
    return Plan(hdg, members, bounds, groups, strategy)
