"""Which members of an ensemble share a matrix, and how each is solved first."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Ints
from ..problem.definition import Definition
from ..problem.ensemble.members import Members
from .discrete import DiscreteProblem
from .march.strategies import ALONE, CONVERGED, Strategy
from .operator.bounds import Bounds, coefficient_bounds
from .policy.sharing import Sharing
from .threads import ThreadPool


@dataclass(frozen=True, eq=False)
class Plan:
    """An ensemble in groups. Members are known by their positions in it."""

    discrete: DiscreteProblem
    members: Members
    bounds: tuple[Bounds, ...]  # by equation
    groups: tuple[Ints, ...] = ()
    strategy: Strategy = ALONE  # of the groups

    @property
    def problem(self) -> Definition:
        return self.discrete.problem

    @property
    def ungrouped(self) -> Ints:
        """The members that have their own matrices from the start."""
        return np.setdiff1d(np.arange(len(self.members)), np.concatenate([np.zeros(0, int), *self.groups]))


def separate_plan(discrete: DiscreteProblem, members: Members, pool: ThreadPool) -> Plan:
    """Check the members' data, and return the plan in which each has its own matrix."""
    return Plan(discrete, members, coefficient_bounds(discrete.batches(pool), members))


def grouped(plan: Plan, coupling: str, has_history: bool, pool: ThreadPool) -> Plan:
    """Return a plan with its members in the groups that a coupling asks for."""
    policy, members = plan.discrete.policy, plan.members
    strategy, groups = policy.first_strategy(coupling), list[Ints]()
    if strategy.shares:
        is_one = (coupling == "lagged" and strategy is not CONVERGED) or not policy.system.first.form.matrices_differ
        sharing = Sharing(policy, strategy, has_history)
        groups = [np.arange(len(members))] if is_one else sharing.groups(members, plan.discrete.batches(pool))
    return Plan(plan.discrete, members, plan.bounds, tuple(groups), strategy)
