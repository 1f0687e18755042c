"""Solves of a few members on one mesh, before or after the run of them all."""

from copy import copy
from functools import reduce
from typing import Any

import numpy as np

from ...arrays import Floats, Ints
from ...errors import quietly
from ...problem.ensemble.members import Members
from ...problem.timeline.time import Time
from ...solver.adjoint.indicators import Indicator, error_indicators
from ...solver.discrete import DiscreteProblem
from ...solver.executor import solve_all
from ...solver.measure.recording import Recording
from ...solver.outcome import Outcome, StepErrors, map_arrays, take_members
from ...solver.plan import Plan, separate_plan
from ...solver.policy.work import RECORDED_SOLVE
from ...solver.threads import ThreadPool
from .clock import Clock
from .scales import Measured, measure, sizes

CHEAP = 0.5  # seconds, by the model of the work
SAFETY, _OF_OTHERS, _OF_OTHER_FIELDS = 1.1, 1.25, 1.6


def outermost(members: Members, count: int) -> Ints:
    """Return members that lie far from each other and from the middle, where errors tend to be greatest.

    They are placed by the rank of each parameter, so that the low tail of a skewed one counts as much as the high.
    """
    if len(members) <= count:
        return np.arange(len(members))
    from scipy.special import ndtri

    def scores(values: Floats) -> Floats:
        distinct, ranks = np.unique(values, return_inverse=True)
        return ndtri((ranks + 0.5) / len(distinct))

    # The number only parts members that differ in nothing else.
    places = np.array([*map(scores, members.values), 1e-3 * scores(members.index.astype(float))])
    distance, chosen = np.sum(places**2, axis=0), []
    for _ in range(count):
        chosen.append(int(np.argmax(distance)))
        distance = np.minimum(distance, np.sum((places - places[:, chosen[-1:]]) ** 2, axis=0))
        distance[chosen] = -1
    return np.sort(chosen)


class TrialMembers:
    """Some members on one discretisation in space. Each is solved once for some steps, with its own matrix."""

    def __init__(
        self, discrete: DiscreteProblem, positions: Ints, pool: ThreadPool, clock: Clock | None = None
    ) -> None:
        self.discrete, self.positions, self.pool, self._clock = discrete, positions, pool, clock or Clock()
        self._found: dict[Time, dict[int, Floats]] = {}
        self._step_errors: dict[Time, dict[int, tuple[Any, ...]]] = {}
        self._indicators: dict[Time, tuple[list[int], dict[str, Indicator]]] = {}

    def with_members(self, positions: Ints) -> "TrialMembers":
        """Return the trials of other members on the same discretisation, sharing the solves that are already made."""
        other = copy(self)
        other.positions = positions
        return other

    @property
    def safety(self) -> float:
        """The factor on an estimate from these members, which also allows for those that are not tried."""
        problem = self.discrete.problem
        if len(problem.members) <= len(self.positions):
            return SAFETY
        return _OF_OTHER_FIELDS if any(field.per_member for field in problem.fields.values()) else _OF_OTHERS

    def in_steps(self, time: Time) -> DiscreteProblem:
        """Return the discrete problem with these time steps in the place of its own."""
        return self.discrete.with_problem(self.discrete.problem.with_time(time))

    def measured(self, time: Time) -> Measured:
        """Return the members' outputs with these time steps, solving the members that are not known yet."""
        found = self._found.setdefault(time, {})
        self._solve_missing(time, found, Recording(scales=True))
        return Measured(*np.stack([found[position] for position in self.positions.tolist()], axis=-1))

    def step_errors(self, time: Time) -> tuple[StepErrors, ...]:
        """Return each equation's estimates of the errors of the steps. The solves serve `measured` too."""
        found = self._step_errors.setdefault(time, {})
        self._solve_missing(time, found, Recording(scales=True, step_errors=True))
        return map_arrays(lambda *each: np.stack(each, axis=-1), *(found[p] for p in self.positions.tolist()))

    def _solve_missing(self, time: Time, known: dict[int, Any], recording: Recording) -> None:
        if missing := [position for position in self.positions.tolist() if position not in known]:
            with quietly():
                plan = self._plan(time, np.array(missing))
                for outcome in solve_all(plan, recording, self.pool, self._clock.check):
                    self._keep(plan, outcome)
                    errors = tuple(result.step_errors for result in outcome.equations)
                    for lane, position in enumerate(outcome.index.tolist() if recording.step_errors else ()):
                        self._step_errors[time][position] = take_members(errors, np.array(lane))

    def indicators(self, time: Time) -> dict[str, Indicator]:
        """Return each output's error indicator by cell with these time steps, over all members asked about so far."""
        known, found = self._indicators.get(time, ([], {}))
        if missing := [position for position in self.positions.tolist() if position not in known]:
            with quietly():
                plan, parts = self._plan(time, np.array(missing)), [found] * bool(found)
                outcomes = solve_all(plan, Recording(scales=True, cell_gauges=True), self.pool, self._clock.check)
                for outcome in outcomes:
                    self._keep(plan, outcome)
                names = [*plan.problem.outputs, *plan.problem.flows]
                size_of = dict(zip(names, self.sizes(time).tolist(), strict=True))
                parts += [error_indicators(_part(plan, each), each, size_of, self.pool) for each in outcomes]
            found = {name: reduce(Indicator.joined, (part[name] for part in parts)) for name in parts[0]}
            self._indicators[time] = known + missing, found
        return found

    def seconds(self, time: Time, members: int) -> float:
        """Return the time that one core would take for a number of members, by the model of the work."""
        discrete = self.in_steps(time)
        return discrete.policy.own_seconds(members) + RECORDED_SOLVE * discrete.system.steps.solve_count

    def sizes(self, time: Time) -> Floats:
        """Return the size of each output and flow, against which its error is measured."""
        return sizes(self.measured(time))

    def _plan(self, time: Time, positions: Ints) -> Plan:
        self._clock.check()
        discrete = self.in_steps(time)
        discrete.policy.check_memory(1, time.scheme.states)
        return separate_plan(discrete, discrete.problem.members.take(positions), self.pool)

    def _keep(self, plan: Plan, outcome: Outcome) -> None:
        by_member = np.moveaxis(np.array(measure(_part(plan, outcome), outcome)), -1, 0)
        self._found.setdefault(plan.problem.time, {}).update(zip(outcome.index.tolist(), by_member, strict=True))


def _part(plan: Plan, outcome: Outcome) -> Plan:
    """Return the plan of just an outcome's members."""
    own = np.searchsorted(plan.members.index, outcome.index)
    return Plan(plan.discrete, plan.members.take(own), take_members(plan.bounds, own))
