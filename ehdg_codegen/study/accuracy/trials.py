"""Solves of a few members, on other meshes and with other steps than the problem's."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ...arrays import Floats, Ints
from ...errors import quietly
from ...problem.definition import Definition
from ...problem.members import Members
from ...problem.time import Time
from ...solver.coupling.costs import Costs
from ...solver.coupling.strategies import ALONE, OWN
from ...solver.executor import Collector, Executor
from ...solver.measure.recorder import Recording
from ...solver.plan import Plan
from ...solver.space.bounds import coefficient_bounds
from ...solver.space.discretisation import Discretisation
from ...solver.space.memory import check_memory
from ...solver.space.runs import runs
from ...solver.system import discretise, with_problem
from ...solver.threads import SERIAL, ThreadPool
from ...solver.time_loop import TimeLoop
from ...solver.trace.own_stepper import own_width
from ...solver.trace.workspace import Workspace
from .scales import Measured, measure

_OF_LEVEL = ("accuracy", "precision")
_SOLVE = 2e5  # Python's share of a solve, in the unit of costs.py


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
        self._spaces: dict[Level, Discretisation] = {}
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

    def hdg(self, level: Level, time: Time) -> Discretisation:
        if level not in self._spaces and level.precision != "double":
            space = self.hdg(level._replace(precision="double"), time)
            problem = space.whole.with_time(time)
            problem.method = replace(problem.method, precision=level.precision)
            self._spaces[level] = with_problem(space, problem)
        if level not in self._spaces:
            steps = {"end": time.end, "steps": 1, "scheme": time.scheme.name}
            with quietly():
                self._spaces[level] = discretise(
                    self.problem_at(level, {"steady": True} if time.steady else steps), self.pool
                )
        space = self._spaces[level]
        return with_problem(space, space.whole.with_time(time))

    def cost(self, level: Level, time: Time, members: int) -> float:
        """In seconds of one core, by the model of the work."""
        hdg = self.hdg(level, time)
        return (Costs(hdg).own(members) + _SOLVE * hdg.steps.solve_count) / 1e9

    def measured(self, level: Level, time: Time, positions: Ints) -> Measured:
        found = self._found.setdefault((level, time), {})
        if missing := [position for position in positions.tolist() if position not in found]:
            plan, collector = self._plan(level, time, np.array(missing)), Collector()
            with quietly():
                Executor(plan, Recording(scales=True), collector).run(np.ones(len(missing), bool), self.pool)
            for outcome in collector.outcomes:
                places = np.searchsorted(plan.members.index, outcome.index)
                parts = measure(plan.hdg, plan.members.take(places), plan.bounds.take(places), outcome.arrays)
                found.update(zip(outcome.index.tolist(), np.moveaxis(np.array(parts), -1, 0), strict=True))
        return Measured(*np.stack([found[position] for position in positions.tolist()], axis=-1))

    def step_errors(self, level: Level, time: Time, positions: Ints) -> Floats:
        """The scheme's own estimate of each step's error, over the size of u from then on: the worst member's."""
        plan, everyone = self._plan(level, time, positions), np.arange(len(positions))
        if plan.chooser.costs.uses_lanes(len(positions)):
            room = Workspace(plan.hdg)
            jobs = (plan.job(room, some, OWN) for some in runs(everyone, own_width(plan.hdg, 1), plan.hdg.lanes))
        else:
            jobs = (plan.job(plan.matrix(one), one, ALONE) for one in everyone[:, None])
        with quietly(), np.errstate(all="ignore"):
            errors, norms = np.concatenate([_watched(TimeLoop(job, Recording(), SERIAL)) for job in jobs], axis=-1)
            return np.nan_to_num(errors / np.maximum(norms, norms[-1]).clip(1e-6 * norms.max(axis=0))).max(axis=1)

    def _plan(self, level: Level, time: Time, positions: Ints) -> Plan:
        hdg, members = self.hdg(level, time), self.problem.members.take(positions)
        check_memory(hdg, 1, time.scheme.states)
        with quietly():
            return Plan(hdg, members, coefficient_bounds(hdg, members, self.pool), [], ALONE)


def _watched(loop: TimeLoop) -> Floats:
    """(2, steps, members of each species in turn): the norms of the estimate and of u."""
    hdg, shares, found = loop.hdg, loop.hdg.time.scheme.error, []
    loop.start()

    def latest() -> list[Floats]:
        by_species = [track.stepper.latest_u()[: len(shares) - 1] for track in loop.tracks]
        return [np.hstack(states) if states[1:] else states[0] for states in zip(*by_species, strict=True)]

    before = latest()[0].copy()
    for step in range(1, hdg.time.steps + 1):
        loop.run(last_step=step)
        states = [*latest(), before]
        error, before = sum(share * u for share, u in zip(shares, states, strict=False)), states[0].copy()
        found.append([np.einsum("c,cvil,cvil->vl", hdg.layout.volumes, part, part).ravel() for part in (error, before)])
    return np.sqrt(np.swapaxes(found, 0, 1)) * np.tile(loop.kept, len(loop.tracks))
