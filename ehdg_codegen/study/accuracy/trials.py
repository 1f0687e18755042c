"""Solves of a few members, on other meshes and with other steps than the problem's."""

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
from ...solver.outcome import take_members
from ...solver.plan import Plan, separate_plan
from ...solver.policy.work import RECORDED_SOLVE
from ...solver.threads import ThreadPool
from .scales import Measured, measure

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


class Trials:
    """Each member is solved once for a level and its steps, with its own matrix."""

    def __init__(self, problem: Definition, pool: ThreadPool) -> None:
        self.problem, self.pool = problem, pool
        self.coupling = "converged"  # of the run, where the problem leaves it open
        self._levels: dict[Level, DiscreteProblem] = {}
        self._found: dict[tuple[Level, Time], dict[int, Floats]] = {}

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

    def discrete(self, level: Level, time: Time) -> DiscreteProblem:
        """Return the problem on a level and in some steps. Each level is discretised only once."""
        in_double = level._replace(precision="double")
        if in_double not in self._levels:
            steps = {"steady": True} if time.steady else {"end": time.end, "steps": 1, "scheme": time.scheme.name}
            with quietly():
                self._levels[in_double] = discretise(self.problem_at(in_double, steps), self.pool)
        found = self._levels[in_double]
        return found.with_problem(found.problem.with_time(time).with_method(precision=level.precision))

    def seconds(self, level: Level, time: Time, members: int) -> float:
        """Return the time that one core would take for some members, by the model of the work."""
        discrete = self.discrete(level, time)
        return discrete.policy.own_seconds(members) + RECORDED_SOLVE * discrete.system.steps.solve_count

    def measured(self, level: Level, time: Time, positions: Ints) -> Measured:
        """Return the outputs of some members on a level and in some steps, solving those that are not known yet."""
        found = self._found.setdefault((level, time), {})
        if missing := [position for position in positions.tolist() if position not in found]:
            with quietly():
                plan = self._plan(level, time, np.array(missing))
                for outcome in solve_all(plan, Recording(scales=True), self.pool):
                    own = np.searchsorted(plan.members.index, outcome.index)
                    parts = measure(
                        Plan(plan.discrete, plan.members.take(own), take_members(plan.bounds, own)), outcome
                    )
                    found.update(zip(outcome.index.tolist(), np.moveaxis(np.array(parts), -1, 0), strict=True))
        return Measured(*np.stack([found[position] for position in positions.tolist()], axis=-1))

    def step_errors(self, level: Level, time: Time, positions: Ints) -> Floats:
        """Return the scheme's estimate of each step's error over the size of u from then on, for the worst member."""
        with quietly(), np.errstate(all="ignore"):
            outcomes = solve_all(self._plan(level, time, positions), Recording(step_errors=True), self.pool)
            each = [result.step_errors for outcome in outcomes for result in outcome.equations if result.step_errors]
            errors, norms = np.concatenate(each, axis=-1)
            return np.nan_to_num(errors / np.maximum(norms, norms[-1]).clip(1e-6 * norms.max(axis=0))).max(axis=1)

    def _plan(self, level: Level, time: Time, positions: Ints) -> Plan:
        discrete = self.discrete(level, time)
        discrete.policy.check_memory(1, time.scheme.states)
        return separate_plan(discrete, self.problem.members.take(positions), self.pool)
