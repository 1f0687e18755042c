"""Solves of a few members, on other meshes and with other steps than the problem's."""

from copy import copy
from typing import Any, NamedTuple

import numpy as np

from ...arrays import Floats, Ints
from ...errors import quietly
from ...problem.definition import Definition
from ...problem.ensemble.members import Members
from ...problem.timeline.time import Time
from ...solver.discrete import DiscreteProblem, discretise
from ...solver.executor import solve_all
from ...solver.measure.recording import Recording
from ...solver.outcome import Outcome, StepErrors, map_arrays, take_members
from ...solver.plan import Plan, separate_plan
from ...solver.policy.work import RECORDED_SOLVE
from ...solver.threads import ThreadPool
from .scales import Measured, measure, sizes

_OF_LEVEL = ("accuracy", "precision")


class Level(NamedTuple):
    """A discretisation in space."""

    degree: int
    refine: int
    precision: str = "double"


def outermost(members: Members, count: int) -> Ints:
    """Members that lie far from each other and from the middle, where errors tend to be greatest."""
    if len(members) <= count:
        return np.arange(len(members))
    values = np.vstack(
        [members.values / np.maximum(np.abs(members.values).max(axis=1, keepdims=True), 1e-300), members.index]
    )
    places = (values - values.mean(axis=1, keepdims=True)) / np.maximum(values.std(axis=1, keepdims=True), 1e-12)
    places[-1] *= 1e-3  # the number only parts members that differ in nothing else
    distance, chosen = np.sum(places**2, axis=0), []
    for _ in range(count):
        chosen.append(int(np.argmax(distance)))
        distance = np.minimum(distance, np.sum((places - places[:, chosen[-1:]]) ** 2, axis=0))
        distance[chosen] = -1
    return np.sort(chosen)


class TrialMembers:
    """Some members on one discretisation in space. Each is solved once for some steps, with its own matrix."""

    def __init__(self, discrete: DiscreteProblem, positions: Ints, pool: ThreadPool) -> None:
        self.discrete, self.positions, self.pool = discrete, positions, pool
        self._found: dict[Time, dict[int, Floats]] = {}
        self._step_errors: dict[Time, dict[int, tuple[Any, ...]]] = {}

    def with_members(self, positions: Ints) -> "TrialMembers":
        """Return other members on the same discretisation, which share what has been solved."""
        other = copy(self)
        other.positions = positions
        return other

    def in_steps(self, time: Time) -> DiscreteProblem:
        """Return the discrete problem in some steps."""
        return self.discrete.with_problem(self.discrete.problem.with_time(time))

    def measured(self, time: Time) -> Measured:
        """Return the members' outputs in some steps, solving those that are not known yet."""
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
                for outcome in self._solve(plan, recording):
                    own = np.searchsorted(plan.members.index, outcome.index)
                    parts = measure(
                        Plan(plan.discrete, plan.members.take(own), take_members(plan.bounds, own)), outcome
                    )
                    by_member = zip(outcome.index.tolist(), np.moveaxis(np.array(parts), -1, 0), strict=True)
                    self._found.setdefault(time, {}).update(by_member)
                    errors = tuple(result.step_errors for result in outcome.equations)
                    for lane, position in enumerate(outcome.index.tolist() if recording.step_errors else ()):
                        self._step_errors[time][position] = take_members(errors, np.array(lane))

    def outcomes(self, time: Time, recording: Recording) -> list[Outcome]:
        """Solve the members in some steps, and return what was recorded of each batch."""
        with quietly():
            return self._solve(self._plan(time, self.positions), recording)

    def seconds(self, time: Time, members: int) -> float:
        """Return the time that one core would take for a number of members, by the model of the work."""
        discrete = self.in_steps(time)
        return discrete.policy.own_seconds(members) + RECORDED_SOLVE * discrete.system.steps.solve_count

    def sizes(self, time: Time) -> Floats:
        """Return the size of each output and flow, against which its error is measured."""
        return sizes(self.measured(time))

    def _plan(self, time: Time, positions: Ints) -> Plan:
        discrete = self.in_steps(time)
        discrete.policy.check_memory(1, time.scheme.states)
        return separate_plan(discrete, discrete.problem.members.take(positions), self.pool)

    def _solve(self, plan: Plan, recording: Recording) -> list[Outcome]:
        return list(solve_all(plan, recording, self.pool))


class Trials:
    """The trial members of each level."""

    def __init__(self, problem: Definition, pool: ThreadPool) -> None:
        self.problem, self.pool = problem, pool
        self.coupling = "converged"  # of the run, where the problem leaves it open
        self._levels: dict[Level, TrialMembers] = {}

    def method(self, level: Level) -> dict[str, Any]:
        """The [method] table of a level."""
        given = {key: value for key, value in self.problem.tables.get("method", {}).items() if key not in _OF_LEVEL}
        chosen = {"probes": "u_star" if level.degree else "u", "coupling": self.coupling}
        if accuracy := self.problem.method.accuracy:
            given = chosen | ({"tolerance": 1e-3 * accuracy} if accuracy < 1e-5 else {}) | given
        return given | {"degree": level.degree} | ({"precision": "single"} if level.precision == "single" else {})

    def problem_at(self, level: Level, time: dict[str, Any]) -> Definition:
        with quietly():
            return self.problem.with_steps(time, refine=level.refine, method=self.method(level))

    def on(self, level: Level, positions: Ints) -> TrialMembers:
        """Return some members on a level. Each level is discretised only once."""
        if level not in self._levels:
            self._levels[level] = TrialMembers(self._discretised(level), positions, self.pool)
        return self._levels[level].with_members(positions)

    def _discretised(self, level: Level) -> DiscreteProblem:
        if level.precision != "double":
            found = self.on(level._replace(precision="double"), np.arange(0)).discrete
            return found.with_problem(found.problem.with_method(precision=level.precision))
        time = self.problem.time
        steps = {"steady": True} if time.steady else {"end": time.end, "steps": 1, "scheme": time.scheme.name}
        with quietly():
            return discretise(self.problem_at(level, steps), self.pool)

    def seconds(self, level: Level, time: Time, members: int) -> float:
        """Return the time that one core would take for some members, by the model of the work."""
        return self.on(level, np.arange(0)).seconds(time, members)

    def measured(self, level: Level, time: Time, positions: Ints) -> Measured:
        """Return the outputs of some members on a level and in some steps."""
        return self.on(level, positions).measured(time)
