"""Choosing what a problem leaves open, so that it has the accuracy that it asks for at little cost."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from ...arrays import Floats
from ...errors import SolveError, quietly, warn
from ...problem.definition import Definition
from ...solver.policy.work import seconds_from_sizes
from ...solver.threads import ThreadPool
from .budget import CHEAP, Budget, Estimator, ladder
from .grid import time_table
from .steps import HISTORY_STEPS, StepChooser, steps_error
from .trials import Level

Chosen = dict[str, dict[str, Any]]  # `refine` of [mesh], and the whole of [time] and [method]

_AIM, _OF_MESH, _OF_STEPS = 0.92, 0.7, 0.4  # shares of the accuracy
_TOP_DEGREE = (3, 3, 2)  # by dimension
_WORTH_COMPILING = 3  # seconds of a run, from which lower degrees are tried too
_LARGE_MESH = 1000  # cells: below that a low degree seldom does
_PATIENCE, _LONGEST_TRIAL = 3, 100  # seconds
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
        self.accuracy = problem.method.accuracy
        self._steps = StepChooser(problem, has_history) if problem.time.is_open else None
        self.gave_up, self.may_round = False, not has_history  # a balance must close
        top = first = problem.method.degree
        if "degree" not in problem.tables["method"]:
            steps = max(12, HISTORY_STEPS * has_history) if self.time.is_open else self.time.steps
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
        if self._steps:
            mesh = self.mesh_error(self.level, self.tried)[1] / self._sizes()
            self._fit_steps(np.maximum(_AIM * self.accuracy - mesh, (_AIM - _OF_MESH) * self._goal(mesh)))
        given = self.problem.tables["time"] | ({} if self.time.steady else {"scheme": self.time.scheme.name})
        time = given
        if self._steps:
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
        attempts = 2 if self.problem.needs_newton and self._steps else 4
        for attempt in range(attempts):
            self.level = next(self._finer)
            try:
                if self._steps:
                    trials = self.trials.on(self.level, self.tried)
                    self.time = self._steps.first(trials)
                    self._fit_steps(np.array(_OF_STEPS * self.accuracy))
                self.add_level(self.level, self.time)
                return
            except SolveError:
                if attempt == attempts - 1:
                    raise

    def _sizes(self) -> Floats:
        if not self.levels:
            return self.trials.on(self.level, self.tried).sizes(self.time)
        return self.sizes(self.trials.measured(self.levels[-1], self._levels_time, self.tried))

    def _fit_steps(self, allowed: Floats) -> None:
        assert self._steps
        trials = self.trials.on(self.level, self.tried)
        allowed = allowed * np.nan_to_num(self._sizes() / trials.sizes(self.time), nan=1)
        self.time = self._steps.fit(trials, self.time, allowed)
        self.gave_up |= bool(np.any(steps_error(trials, self.time)[1] / trials.sizes(self.time) > allowed))

    def _fit_mesh(self) -> None:
        members = len(self.problem.members)
        while True:
            scale = self._sizes()
            fixed = np.zeros(1) if self._steps else self.steps_error(self.levels[-1], self.time, self.tried)[1] / scale
            is_left_over = not self._steps and fixed.max() < 0.8 * self.accuracy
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
        elif part == "steps" and not self._steps:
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
        return not self.gave_up and (part == "mesh" or bool(self._steps))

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
