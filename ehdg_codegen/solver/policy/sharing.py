"""Choosing, group by group, between a shared matrix and the members' own, by the time that each would take."""

from functools import cached_property

import numpy as np

from ...arrays import Ints
from ...data.levels import OFFSET
from ...formulas.functions import evaluate
from ...problem.ensemble.members import Members
from ..march.correctors.iterated import LOOSE_TOLERANCE
from ..march.correctors.lagged import AUTO_ACCURACY
from ..march.strategies import ALONE, CHECKED, CORRECTED, EXTRAPOLATED, Strategy
from ..operator.batches import Batches
from ..operator.equation import DiscreteEquation
from ..operator.weights import known_values
from . import work
from .grouping import Cluster, are_all_apart, find_clusters, strain_limit
from .solvers import Policy
from .strain import StrainGauge

# A lag's estimated error is about this times the strain over the steps: at first order, and at a higher one.
_LAG_ERROR = (20, 7)
_USUAL_SWINGS = 2.5  # of the data, for which that holds
_WITH_HISTORY = 1.25  # times as much, since every step must keep the promise
_FAILING = 0.1  # the share of a group that is expected to miss it all the same
_SMOOTH_STEPS = 50  # with fewer, a guess of higher order gains little
_WORTH_A_TRY = 0.5  # of the time of own matrices
_GAUGING = 0.03  # of the time of own matrices, which may go into looking for groups


class Sharing:
    """The choice of which members share a matrix under a strategy. Where the difference is slight, they share."""

    def __init__(self, policy: Policy, strategy: Strategy, has_history: bool = False) -> None:
        self._policy, self._equation = policy, policy.system.first
        self._strategy, self._has_history = strategy, has_history

    def groups(self, members: Members, batches: Batches) -> list[Ints]:
        """Return the groups for which sharing pays, as positions in `members`."""
        strategy, count, own = self._strategy, len(members), self._policy.own_seconds(len(members))
        if self.seconds(count, 0) > own + work.SLACK:
            return []
        stable = self._equation.time.scheme.stable_strain if strategy is CHECKED else 1
        # The matrix has the largest τ, and a plain lag of any smaller one is stable.
        gauge = StrainGauge(batches, with_tau=stable < 1 or strategy is not CHECKED)
        limit, least = strain_limit(stable), 1
        if own > work.SLACK:
            limit = min(limit, self._accurate_strain) if strategy is CHECKED else limit
            least = next((size for size in range(2, count) if self.seconds(size, 0) < size * own / count), count)
        has_own_fields = any(field.per_member for field in self._equation.problem.fields.values())
        if has_own_fields and are_all_apart(gauge, members, limit):
            return []
        found = find_clusters(gauge, members, limit, least, _GAUGING * own + work.SLACK)
        losses = [self._loss(cluster, own / count) for cluster in found]
        is_slight = sum(loss for loss in losses if loss > 0) < work.SLACK
        return [cluster.positions for cluster, loss in zip(found, losses, strict=True) if is_slight or loss < 0]

    def seconds(self, members: int, strain: float) -> float:
        """Return the expected time of a group, including that of the members that it will have to drop."""
        equation, strategy, model = self._equation, self._strategy, self._policy.work
        if members == 1:
            return model.shared(1)
        if strategy.iterates:
            tolerance = LOOSE_TOLERANCE if strategy is CORRECTED else equation.method.tolerance
            return model.iterated(members, strain, tolerance, strategy.guessed_states(equation))
        failing = min(_FAILING * self._busyness * (strain / self._accurate_strain) ** 2, 1)
        return model.shared(members, 1 + 8 / equation.time.steps) + failing * self._policy.own_seconds(members)

    def fallback(self, strategy: Strategy, group_size: int) -> Strategy:
        """Return the next strategy for members that one drops. It does not depend on how many they are."""
        equation, model, own = self._equation, self._policy.work, self._policy.own_seconds(group_size) + work.SLACK
        if strategy.fallback is not CORRECTED or equation.problem.has_first_rules:
            return strategy.fallback or ALONE
        time = equation.time
        is_first_order = time.scheme.order == 1 and strategy is CHECKED and time.steps >= _SMOOTH_STEPS
        if is_first_order and model.shared(group_size, 1.5) < _WORTH_A_TRY * (own - work.SLACK) - work.SLACK:
            return EXTRAPOLATED
        iterated = model.iterated(group_size, 0.3, LOOSE_TOLERANCE, CORRECTED.guessed_states(equation))
        return CORRECTED if iterated < own else ALONE

    def _loss(self, cluster: Cluster, own_each: float) -> float:
        """Return how much longer a cluster takes on one matrix than with its members' own."""
        return self.seconds(len(cluster.positions), cluster.strain) - len(cluster.positions) * own_each

    @cached_property
    def _busyness(self) -> float:
        """How many times more often than usual the data swing; at least 1."""
        return max(1, _swings(self._equation) / _USUAL_SWINGS)

    @property
    def _accurate_strain(self) -> float:
        """The strain up to which most members' lag is expected to keep the promise of the coupling "auto"."""
        time = self._equation.time
        steps = time.steps / self._busyness
        return AUTO_ACCURACY * steps / _LAG_ERROR[time.scheme.order > 1] / _WITH_HISTORY**self._has_history


def _swings(equation: DiscreteEquation) -> float:
    """Return how often the busiest datum of the first member crosses its range."""
    times = equation.time.at(np.arange(1, min(equation.time.steps, 10_000) + 1))
    known = known_values(equation, equation.problem.members.take(slice(1)), times) | {OFFSET: 0.0}
    weights = [w for e in equation.form.expansions.values() if e.timed for slot in e.slots for w in slot.weights]
    most = 0.0
    with np.errstate(all="ignore"):
        for weight in {*weights, *(rate.components[0] for rate in equation.data.point_rates)}:
            values = np.broadcast_to(evaluate(weight, known), times.shape)
            most = np.fmax(most, np.abs(np.diff(values)).sum() / np.ptp(values))
    return float(most) * equation.time.steps / len(times)
