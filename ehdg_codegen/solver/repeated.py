"""Solving one set of members after another for the same problem, on matrices that are kept in between."""

from dataclasses import replace

import numpy as np

from ..arrays import Ints
from ..errors import warning_once
from ..problem.ensemble.members import Members
from .checks.before_run import diagnose
from .discrete import DiscreteProblem
from .executor import Executor, Observer
from .march.strategies import CONVERGED
from .measure.recording import Recording
from .plan import separate_plan
from .policy import memory, work
from .policy.grouping import strain_limit
from .policy.sharing import Sharing
from .policy.steppers import Group
from .policy.strain import StrainGauge
from .threads import ThreadPool

_KEPT_BYTES = 1e9
_MOST_KEPT = 16


class RepeatedSolver:
    """Iterates each member to its own solution, on a kept matrix where one is near enough. Not safe in threads."""

    def __init__(self, discrete: DiscreteProblem, recording: Recording) -> None:
        self.discrete, self._recording, self._sharing = discrete, recording, Sharing(discrete.policy, CONVERGED)
        self._groups: list[Group] = []  # the one used last comes first
        self._is_diagnosed = False
        self._topics: set[str] = set()  # of the warnings that have been given

    def solve(self, members: Members, observer: Observer, pool: ThreadPool) -> None:
        """Solve members whose `index` counts from 0, and tell the observer their outcomes."""
        policy, equation = self.discrete.policy, self.discrete.system.first
        policy.check_memory(len(members), CONVERGED.guessed_states(equation))
        with warning_once(self._topics):
            plan = replace(separate_plan(self.discrete, members, pool), strategy=CONVERGED)
            if not self._is_diagnosed:
                diagnose(plan, "converged", pool)
                self._is_diagnosed = True
            executor = Executor(plan, self._recording, observer, pool)
            has_nothing_to_keep = len(members) == 1 and equation.form.matrices_differ and not self._groups
            executor.solve_own(
                self._solve_shared(executor) if policy.can_share and not has_nothing_to_keep else members.index
            )

    def _solve_shared(self, executor: Executor) -> Ints:
        """Solve on the kept matrices and then on new ones, as far as that pays, and return the other members."""
        members, batches = executor.plan.members, self.discrete.batches(executor.pool)
        gauge, left, dropped = StrainGauge(batches), members.index, list[Ints]()
        own_each = self.discrete.policy.own_seconds(len(members)) / len(members)
        for group in self._groups:
            strains = gauge.of_each(members.take(left), group.matrix.reference) if len(left) else np.zeros(0)
            count = int(np.sum(near := strains <= strain_limit()))
            if count and self._sharing.seconds(max(count, 2), strains[near].max()) < count * own_each + work.SLACK:
                dropped.append(self._solve_and_keep(executor, group, left[near]))
                left = left[~near]
        if not len(left):
            return np.concatenate(dropped)
        differ = self.discrete.system.first.form.matrices_differ
        new = [left[part] for part in self._sharing.groups(members.take(left), batches)] if differ else [left]
        dropped += [self._solve_and_keep(executor, executor.new_group(positions), positions) for positions in new]
        return np.concatenate([np.setdiff1d(left, np.concatenate([left[:0], *new])), *dropped])

    def _solve_and_keep(self, executor: Executor, group: Group, positions: Ints) -> Ints:
        # It is kept only once it has served: an error may leave it half made.
        self._groups, group.is_reused = [other for other in self._groups if other is not group], True
        dropped = executor.solve_group(group, positions)
        kept = int(np.clip(_KEPT_BYTES / memory.matrix_bytes(self.discrete.system), 1, _MOST_KEPT))
        self._groups = [group, *self._groups][:kept]
        return dropped
