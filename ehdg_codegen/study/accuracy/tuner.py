"""Choosing what a problem leaves open, so that it has the accuracy that it asks for at little cost."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from ...arrays import Floats
from ...errors import SolveError, quietly, warn
from ...problem.definition import Definition
from ...solver.plan import separate_plan
from ...solver.policy.work import seconds_from_sizes
from ...solver.threads import ThreadPool
from .budget import CHEAP, Budget, Estimator, ladder
from .grid import Grids, time_table
from .scales import sizes
from .trials import Level

Chosen = dict[str, dict[str, Any]]  # `refine` of [mesh], and the whole of [time] and [method]

_AIM, _OF_MESH, _OF_STEPS = 0.92, 0.7, 0.4  # shares of the accuracy
_TOP_DEGREE = (3, 3, 2)  # by dimension
_WORTH_COMPILING = 3  # seconds of a run, from which lower degrees are tried too
_LARGE_MESH = 1000  # cells: below that a low degree seldom does
_PATIENCE, _LONGEST_TRIAL = 3, 100  # seconds
_HISTORY_STEPS = 40
_MOST_STEPS = 200_000
_SHORTER = 12  # are the first steps, each time that Newton's method has failed
_SETTINGS = {"mesh": ("degree",), "steps": ("steps", "scheme", "time"), "coupling": ("coupling", "tolerance")}


def settled(problem: Definition, chosen: Chosen | None) -> Definition:
    """The problem with the choices in the place of its accuracy."""
    if chosen is None:
        return problem
    with quietly():
        return problem.changed(**chosen["mesh"], time=chosen["time"], method=chosen["method"])


class Tuner(Estimator):
    """Tries the outermost members on ever finer levels, and fits the steps to the coarsest level that will do."""

    def __init__(self, problem: Definition, pool: ThreadPool, has_history: bool = False) -> None:
        super().__init__(problem, pool)
        assert problem.method.accuracy
        self.accuracy, self._has_history = problem.method.accuracy, has_history
        self._grids: Grids | None = None
        self.gave_up, self.may_round = False, not has_history  # a balance must close
        top = first = problem.method.degree
        if "degree" not in problem.tables["method"]:
            steps = max(12, _HISTORY_STEPS * has_history) if self.time.is_open else self.time.steps
            members = len(problem.members) + self.growth * len(self.tried)  # the top degree is checked on a finer mesh
            solves = members * (12 + steps * self.time.scheme.stages)
            seconds = seconds_from_sizes(problem.dim, len(problem.mesh.cells), solves)
            top = _TOP_DEGREE[problem.dim - 1]
            top += problem.dim == 3 and self.accuracy < 5e-3
            top += problem.dim == 2 and seconds > _WORTH_COMPILING / 4 and len(problem.members) > 500
            # On a large mesh the factors leave the cache, and a solve costs about three times as much.
            first = 0 if 3 * seconds > _WORTH_COMPILING and len(problem.mesh.cells) > _LARGE_MESH else top
            if problem.dim == 3:  # a check by the next degree costs a tenth of one on split tetrahedra
                first = min(first, top - 1)
        self._finer = ladder(Level(first, problem.splits), top)

    def choose(self) -> Chosen:
        """May be called again after `budget`, which adds to the members that are tried."""
        with np.errstate(all="ignore"):
            return self._choose()

    def _choose(self) -> Chosen:
        if not self.levels:
            self._start()
        self._fit_mesh()
        if self._grids:
            mesh = self.mesh_error(self.level, self.tried)[1] / self._sizes()
            self._fit_steps(np.maximum(_AIM * self.accuracy - mesh, (_AIM - _OF_MESH) * self._goal(mesh)))
        given = self.problem.tables["time"] | ({} if self.time.steady else {"scheme": self.time.scheme.name})
        time = given
        if self._grids:
            time = time_table(self.time) | {key: given[key] for key in ("start", "unit", "dates") if key in given}
        level = self.level._replace(precision=self._precision())
        return {"mesh": {"refine": self.level.refine}, "time": time, "method": self.trials.method(level)}

    def _precision(self) -> str:
        """Single, where the run is long enough to gain, keeps no balance, and hardly feels it."""
        if given := self.problem.tables["method"].get("precision"):
            return str(given)
        run = self.trials.seconds(self.level, self.time, len(self.problem.members))
        if (
            not self.may_round
            or self.problem.needs_newton
            or self.time.steady
            or run < _WORTH_COMPILING
            or self.accuracy < 1e-5
        ):
            return "double"
        levels = self.level, self.level._replace(precision="single")
        double, single = (self.trials.measured(level, self.time, self.tried).shifted for level in levels)
        is_felt = np.max(np.abs(single - double).max(axis=1) / self._sizes()) > (1 - _AIM) / 4 * self.accuracy
        return "double" if is_felt else "single"

    def adopt(self, chosen: Chosen) -> None:
        """The choices of a run that is resumed."""
        problem = settled(self.problem, chosen)
        self.level, self.time = Level(problem.method.degree, problem.splits), problem.time

    def _goal(self, fixed: Floats) -> float:
        """An error that cannot be lowered makes it pointless to lower the others far below it."""
        return float(max(self.accuracy, min(fixed.max() / 2, 0.1)))

    def _start(self) -> None:
        """On the first level that can be solved at all."""
        may_shorten = self.problem.needs_newton and self.problem.time.is_open  # a long step may have no solution
        for attempt in range(4):
            if not (may_shorten and attempt in (1, 2)):
                self.level = next(self._finer)
            try:
                if self.problem.time.is_open:
                    self._grids = self._make_grids(_SHORTER**attempt if may_shorten else 0)
                    self.time = self._grids.first()
                    self._fit_steps(np.array(_OF_STEPS * self.accuracy), coarsens=False)
                self.add_level(self.level, self.time)
                return
            except SolveError:
                if attempt == 3:
                    raise

    def _make_grids(self, least_steps: int) -> Grids:
        problem, some = self.problem, self.problem.members.take(self.tried)
        discrete = self.trials.discrete(self.level, replace(problem.time, steps=16))
        with quietly():
            bounds = separate_plan(discrete, some, self.trials.pool).bounds
        growth = max(np.max(-2 * each.least_reaction / each.least_capacity) for each in bounds)
        return Grids(
            discrete,
            some,
            1 / max(growth, max(least_steps, _HISTORY_STEPS * self._has_history) / problem.time.end, 1e-300),
        )

    def _sizes(self) -> Floats:
        if not self.levels:
            return sizes(self.trials.measured(self.level, self.time, self.tried))
        return self.sizes(self.trials.measured(self.levels[-1], self._levels_time, self.tried))

    def _fit_steps(self, allowed: Floats, coarsens: bool = True) -> None:
        assert self._grids
        members, fitting = len(self.problem.members), None
        for attempt in range(12):
            try:
                excess = float(np.max(self.steps_error(self.level, self.time, self.tried)[1] / self._sizes() / allowed))
            except SolveError:
                if not fitting:
                    raise
                break
            if excess <= 1:
                fitting = self.time
                if not coarsens or excess > 0.65 or self.trials.seconds(self.level, self.time, members) < CHEAP:
                    return
            elif fitting:
                break
            errors = None
            if self._grids.follows_error and attempt < 6:
                errors = self.trials.step_errors(self.level, self.time, self.tried)
            better = self._grids.improved(self.time, errors, max((1.1 if fitting else 1.3) * excess, 1e-4))
            if fitting and better.steps >= fitting.steps:
                break
            longest = max(_LONGEST_TRIAL, self.trials.seconds(self.level, self.time, members))
            trial = 2 * self.trials.seconds(self.level, self.time, len(self.tried)) * better.steps / self.time.steps
            if better.steps > _MOST_STEPS or trial > longest:
                break
            self.time = better
        self.gave_up |= fitting is None
        self.time = fitting or self.time

    def _fit_mesh(self) -> None:
        members = len(self.problem.members)
        while True:
            scale = self._sizes()
            fixed = np.zeros(1) if self._grids else self.steps_error(self.levels[-1], self.time, self.tried)[1] / scale
            is_left_over = not self._grids and fixed.max() < 0.8 * self.accuracy
            allowed = _AIM * self.accuracy - fixed if is_left_over else _OF_MESH * self._goal(fixed)
            excess = [np.max(self.mesh_error(level, self.tried)[1] / scale / allowed) for level in self.levels]
            fitting = [level for level, each in zip(self.levels, excess, strict=True) if each <= 1]
            run = self.trials.seconds(self.levels[-1], self._levels_time, members)
            is_sure = len(self.levels) > 2 or self.next_cost() > max(4 * CHEAP, run / 4)
            if fitting and is_sure:
                self.level = fitting[0]
                return
            is_hopeless = len(self.levels) > 1 and self._is_hopeless(excess[-1], scale, run)
            if is_hopeless or not self.add_level(next(self._finer), self._levels_time):
                break
        self.gave_up |= not fitting
        costs = [self.trials.seconds(level, self._levels_time, members) for level in self.levels]
        affordable = [level for level, cost in zip(self.levels, costs, strict=True) if cost <= max(60, 4 * costs[0])]
        self.level = (fitting or affordable[-1:])[0]

    def _is_hopeless(self, excess: float, scale: Floats, run: float) -> bool:
        """Whether the level that would do is too dear to try, at the rate at which the errors fall."""
        cost, longest = self.next_cost(), max(_LONGEST_TRIAL, 2 * run)
        if cost > longest or cost < _PATIENCE or len(self.levels) < 4:
            return cost > longest
        earlier, last = (np.max(change[1] / scale) for change in self.changes(self.tried))
        levels = np.log(excess) / np.log(np.clip(earlier / last, 1.1, 16))
        return bool((levels - 2) * np.log(self.growth) > np.log(longest / cost))

    def _budget(self, errors: Floats, scale: Floats) -> Budget:
        budget, overrides = super()._budget(errors, scale), self.problem.overrides
        is_excused = "accuracy" not in overrides and not overrides.isdisjoint(_SETTINGS[budget.worst[1]])
        return replace(budget, accuracy=self.accuracy, shortfall=self._shortfall(budget), is_excused=is_excused)

    def _shortfall(self, budget: Budget) -> str:
        output, part, error = budget.worst
        absolute = budget.by_output[output]["total"]
        if error <= self.accuracy:
            return ""
        given = self.problem.tables["method"]
        if part == "coupling":
            cause = "The coupling, its tolerance or the precision makes most of that. Leave them out"
        elif part == "steps" and not self._grids:
            cause = "The given steps make most of that. Leave them out, or take more"
        elif part == "steps":
            cause = "The steps make most of that, and more would take too long"
            cause += ". Leave the scheme out" if self.time.scheme.order < 4 else ""
        else:
            cause = (
                "The mesh makes most of that, and a finer one would take too much time or memory. The output may be "
                "singular, as at a point source or where boundary values jump. If not, refine the mesh where u is steep"
            ) + ", or leave the degree out" * ("degree" in given)
        size = f"{absolute:.2g}, which is {error:.2g} of its size" if np.isfinite(error) else "an unknown amount"
        return f"accuracy {self.accuracy:g} was not reached: {output} may be off by {size}. {cause}"

    def learn(self, budget: Budget) -> bool:
        """Whether another choice would do better: the miss comes from members that had not been tried, or from
        iterating or rounding that we chose, which an output that nearly cancels can feel."""
        part = budget.worst[1]
        if not budget.shortfall:
            return False
        if part == "coupling":
            is_given = not self.problem.tables["method"].keys().isdisjoint(_SETTINGS["coupling"])
            if is_given or self.trials.coupling == "separate":
                return False
            self.trials.coupling, self.may_round = "separate", False
            return True
        return not self.gave_up and (part == "mesh" or bool(self._grids))

    def expected(self) -> Budget:
        """The budget of the members that were tried, for a study that has no run of its own."""
        measured = self.trials.measured(self.level, self.time, self.tried)
        errors = [self.mesh_error(self.level, self.tried), self.steps_error(self.level, self.time, self.tried)]
        return self._budget(np.array([*errors, 0 * errors[1]]), self.sizes(measured))


def enforce(budget: Budget, result: object = None) -> None:
    """Raise for an accuracy that was not reached; or only warn, if an override of the problem's own settings is why."""
    if not budget.shortfall:
        return
    if budget.is_excused:
        return warn(budget.shortfall)
    error = SolveError(budget.shortfall)
    error.result = result
    raise error


def tuned(problem: Definition, pool: ThreadPool, also: Iterable[tuple[str, float]] = ()) -> Budget | None:
    """For a study of many runs: one choice for all, made on the problem's own members, and their budget.

    `also` are outputs with earlier times at which they are to be accurate too.
    """
    if not problem.method.accuracy:
        return None
    if more := {f"{name} at t = {time:g}": {"of": name, "at": time} for name, time in also}:
        with quietly():
            problem = problem.changed(quantities=problem.tables.get("quantities", {}) | more)
    tuner = Tuner(problem, pool)
    tuner.may_round = False  # differences between runs must be smooth
    chosen = tuner.choose()
    enforce(budget := tuner.expected())
    return replace(budget, chosen=chosen)
