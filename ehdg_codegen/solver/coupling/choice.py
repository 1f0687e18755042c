"""Choosing, group by group, between a shared matrix and the members' own, by what each would cost."""

from functools import cached_property

import numpy as np

from ...arrays import Ints
from ...data.levels import OFFSET
from ...formulas.functions import evaluate
from ...problem.members import Members
from ..space.discretisation import Discretisation
from ..space.weights import known_values
from ..threads import ThreadPool
from . import costs
from .couplings import AUTO_ACCURACY, CORRECTION_TOLERANCE
from .grouping import Group, are_all_apart, find_groups, strain_limit
from .strain import StrainGauge
from .strategies import ALONE, CHECKED, CORRECTED, EXTRAPOLATED, Strategy

# A lag's estimated error is about this times the strain over the steps: at first order, and at a higher one.
_LAG_ERROR = (20, 7)
_USUAL_SWINGS = 2.5  # of the data, for which that holds
_WITH_HISTORY = 1.25  # times as much, since every step is held to the promise
_FAILING = 0.1  # the share of a group that is expected to miss it all the same
_SMOOTH_STEPS = 50  # with fewer, a guess of higher order gains little
_WORTH_A_TRY = 0.5  # of what own matrices would cost
_GAUGING = 0.03  # of what own matrices would cost, which may go into looking for groups


class Chooser:
    """For members that may share under a strategy. Where the difference is slight, they share."""

    def __init__(self, hdg: Discretisation, strategy: Strategy, has_history: bool) -> None:
        self.hdg, self.strategy, self.costs, self._has_history = hdg, strategy, costs.Costs(hdg), has_history

    def groups(self, members: Members, pool: ThreadPool) -> list[Ints]:
        """Those that pay, as positions in `members`."""
        hdg, count, own = self.hdg, len(members), self.costs.own(len(members))
        if self.cost(count, 0) > own + costs.SLACK:
            return []
        stable = hdg.time.scheme.stable_strain if self.strategy is CHECKED else 1
        # The matrix has the largest τ, and a plain lag of any smaller one is stable.
        gauge = StrainGauge(hdg, pool, with_tau=stable < 1 or self.strategy is not CHECKED)
        limit, least = strain_limit(stable), 1
        if own > costs.SLACK:
            limit = min(limit, self._accurate_strain) if self.strategy is CHECKED else limit
            least = next((size for size in range(2, count) if self.cost(size, 0) < size * own / count), count)
        if any(field.per_member for field in hdg.problem.fields.values()) and are_all_apart(gauge, members, limit):
            return []
        found = find_groups(gauge, members, limit, least, _GAUGING * own + costs.SLACK)
        losses = [self._loss(group, own / count) for group in found]
        is_slight = sum(loss for loss in losses if loss > 0) < costs.SLACK
        return [group.positions for group, loss in zip(found, losses, strict=True) if is_slight or loss < 0]

    def cost(self, members: int, strain: float) -> float:
        """Of a group."""
        hdg, strategy = self.hdg, self.strategy
        if members == 1:
            return self.costs.shared(1)
        if strategy.iterates:
            tolerance = CORRECTION_TOLERANCE if strategy is CORRECTED else hdg.method.tolerance
            return self.costs.iterated(members, strain, tolerance, strategy.states(hdg))
        failing = _FAILING * self._haste * (strain / self._accurate_strain) ** 2
        return self.costs.shared(members, 1 + 8 / hdg.time.steps) + min(failing, 1) * self.costs.own(members)

    def fallback(self, strategy: Strategy, group: int) -> Strategy:
        """For the members that a strategy drops from a group of some size. It does not depend on how many they are."""
        hdg, own = self.hdg, self.costs.own(group) + costs.SLACK
        if strategy.fallback is not CORRECTED or hdg.problem.has_first_rules:
            return strategy.fallback or ALONE
        is_first_order = hdg.time.scheme.order == 1 and strategy is CHECKED and hdg.time.steps >= _SMOOTH_STEPS
        if is_first_order and self.costs.shared(group, 1.5) < _WORTH_A_TRY * (own - costs.SLACK) - costs.SLACK:
            return EXTRAPOLATED
        iterated = self.costs.iterated(group, 0.3, CORRECTION_TOLERANCE, CORRECTED.states(hdg))
        return CORRECTED if iterated < own else ALONE

    def _loss(self, group: Group, own_each: float) -> float:
        return self.cost(len(group.positions), group.strain) - len(group.positions) * own_each

    @cached_property
    def _haste(self) -> float:
        return max(1, _swings(self.hdg) / _USUAL_SWINGS)

    @property
    def _accurate_strain(self) -> float:
        """Up to which most members' lag is expected to keep the promise."""
        time = self.hdg.time
        steps = time.steps / self._haste
        return AUTO_ACCURACY * steps / _LAG_ERROR[time.scheme.order > 1] / _WITH_HISTORY**self._has_history


def _swings(hdg: Discretisation) -> float:
    """How often the busiest datum of the first member crosses its range."""
    times = hdg.time.at(np.arange(1, min(hdg.time.steps, 10_000) + 1))
    known = known_values(hdg, hdg.problem.members.take(slice(1)), times) | {OFFSET: 0.0}
    weights = [weight for e in hdg.expansions.values() if e.timed for slot in e.slots for weight in slot.weights]
    most = 0.0
    with np.errstate(all="ignore"):
        for weight in {*weights, *(rate.components[0] for rate in hdg.data.point_rates)}:
            values = np.broadcast_to(evaluate(weight, known), times.shape)
            most = np.fmax(most, np.abs(np.diff(values)).sum() / np.ptp(values))
    return float(most) * hdg.time.steps / len(times)
