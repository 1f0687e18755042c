"""Choosing what a problem leaves open, so that it has the accuracy that it asks for at little cost."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ...arrays import Flags, Floats
from ...errors import SolveError, quietly
from ...inputs.dates import CALENDAR_KEYS
from ...problem.definition import Definition
from ...problem.timeline.time import Time
from ...solver.policy.work import seconds_from_sizes
from ...solver.threads import ThreadPool
from .budget import Budget, Chosen, enforce
from .clock import OutOfTime
from .estimator import Estimator
from .grid import time_table
from .shortfall import Causes, shortfall
from .steps import HISTORY_STEPS, StepChooser, steps_error
from .trials import TrialMembers

_AIM, _OF_MESH, _OF_STEPS = 0.92, 0.7, 0.4  # shares of the accuracy
_TOP_DEGREE = (3, 3, 2)  # by dimension
_WORTH_COMPILING = 3  # seconds of a run, from which lower degrees are tried too
_LARGE_MESH = 1000  # cells: below that a low degree seldom does
_RESTARTS = 4  # of the rounds in other steps, or from a finer mesh
_WORTH_A_ROUND = 6  # times its cost must a round save in the run, by confirming a coarser mesh
_ONLY_FOR_CHOOSING = ("accuracy", "accuracy_for", "time_limit", "precision")
_SETTINGS = {"mesh": ("degree",), "steps": ("steps", "scheme", "time"), "coupling": ("coupling", "tolerance")}


class Choice(NamedTuple):
    """The mesh, the steps and the method that were chosen for an accuracy."""

    problem: Definition  # with the choices in the place of its accuracy, on the adapted mesh
    tables: Chosen
    cell_weights: Floats | None = None  # see Estimator.cell_weights


def settled(problem: Definition, tables: Chosen, **others: Any) -> Definition:
    """Return a problem, on whatever mesh it has, with the chosen steps and method in the place of its accuracy."""
    with quietly():
        return problem.changed(refine=tables["mesh"]["refine"], time=tables["time"], method=tables["method"], **others)


class Tuner(Estimator):
    """Refines the mesh for some trial members, and fits the steps to the cheapest round that will do."""

    def __init__(self, problem: Definition, pool: ThreadPool, has_history: bool = False) -> None:
        self._degrees = _degrees_to_try(problem, has_history)
        super().__init__(problem, pool, self._degrees)
        assert problem.method.accuracy
        self.accuracy, self._given = problem.method.accuracy, problem.tables["method"]
        self.refinement.keeps_degree = "degree" in self._given
        self._steps = StepChooser(problem, has_history) if problem.time.is_open else None
        self._coupling = "converged"  # of the run, where the problem leaves it open
        self.may_round = not has_history  # to single precision; a balance must close
        self.may_be_interrupted = False  # by Ctrl-C, after which the best round so far is taken
        self._stopped = ""  # why the trials were cut short
        self._is_stuck = False  # more trials would not help

    def choose(self) -> Choice:
        """Return the choice. After `budget`, which adds to the members that are tried, it may be asked for again."""
        with np.errstate(all="ignore"):
            if not self.refinement.rounds:
                self._start()
            self.time = self.refinement.time  # not those of an earlier run
            self.clock.is_enforced, precision = True, self._given.get("precision", "double")
            try:
                self._reserve_time()
                self._fit_mesh_and_steps()
                precision = self._given.get("precision") or self._precision()
            except OutOfTime:
                self._stop("time")
            except KeyboardInterrupt:
                if not self.may_be_interrupted:
                    raise
                self._stop("interrupt")
            weights = None
            with suppress(OutOfTime):
                weights = self.cell_weights
        method = self._method(self.own.discrete.problem.method.degree) | {"precision": precision}
        method = {key: value for key, value in method.items() if (key, value) != ("precision", "double")}
        tables = {"mesh": self._mesh_table(), "time": self._time_table(), "method": method}
        return Choice(settled(self.own.discrete.problem, tables), tables, weights)

    def adopt(self, problem: Definition) -> None:
        """Take the mesh, the degree and the steps of a run that is resumed."""
        trial = self._at_degree(problem, problem.method.degree)
        self.own, self.time = self.refinement.trials_on(trial, self.refinement.tried), problem.time

    def learn(self, budget: Budget) -> bool:
        """Return whether another choice would do better after a run that has missed the accuracy.

        It would if the miss comes from members that had not been tried, or from iterating or rounding that we chose,
        which an output that nearly cancels can feel.
        """
        relative = budget.relative[:, ~np.isin(budget.names, [*self.refinement.singular, *self.refinement.hopeless])]
        if self._stopped or not relative.size or relative.sum(axis=0).max() <= self.accuracy:
            return False
        part = replace(budget, relative=relative).worst[1]
        if part == "coupling":
            if self._given.keys() & _SETTINGS["coupling"] or self._coupling == "separate":
                return False
            self._coupling, self.may_round = "separate", False
            return True
        return not self._is_stuck and (part == "mesh" or bool(self._steps))

    def expected(self) -> Budget:
        """Return the budget of the members that were tried, for a study that has no run of its own."""
        return self._budget(self._errors(None, self.refinement.tried, only_known=True), self.refinement.sizes())

    def _start(self) -> None:
        """Solve the first round, on the first mesh on which that can be done at all."""
        problem = self._at_degree(self.problem, self._degrees[0])
        for attempt in range(_RESTARTS):
            self.own = self.refinement.trials_on(problem, self._first_tried)
            try:
                return self._restart(self.own, anew=True)
            except SolveError:
                if attempt == _RESTARTS - 1 or (attempt and problem.dim == 3):
                    raise
                is_low = problem.method.degree < self._degrees[-1]
                everywhere = np.ones(len(problem.mesh.cells), bool)
                problem = (
                    self._at_degree(problem, problem.method.degree + 1)
                    if is_low
                    else self.refinement.split(problem, everywhere)
                )

    def _restart(self, trials: TrialMembers, anew: bool) -> None:
        """Begin the rounds from some mesh, in steps that are roughly good enough there."""
        if self._steps:
            self.time = self._steps.first(trials) if anew else self.time
            if self.clock.is_enforced or self.clock.limit == np.inf:
                self.time = self._fitted_steps(trials, np.array(_OF_STEPS * self.accuracy))
        self.refinement.start(trials, self.time)

    def _fit_mesh_and_steps(self) -> None:
        """Refine, and start again whenever the steps prove too long for what a finer mesh shows."""
        refinement = self.refinement
        for attempt in reversed(range(_RESTARTS)):
            refinement.longest = max(refinement.longest, 2 * self._run_seconds(self.own))
            self._is_stuck = not refinement.refine(self._tolerated)
            if self._steps and attempt and refinement.failed:
                with suppress(SolveError):
                    self._restart(refinement.failed, anew=True)
                    continue
                self.time = refinement.time
            self.own = self._cheapest() or self._best_affordable(max(60, 4 * self._run_seconds(refinement.trials(0))))
            if not self._steps:
                return
            mesh = np.where(self._counts(), self.mesh_error(self.own)[1] / refinement.sizes(), 0)
            if attempt and self._relative_steps_error(self.own, refinement.time).max() > 2 * self._goal(mesh):
                before = refinement.time
                self._restart(self.own, anew=False)
                if refinement.time != before:
                    continue
            allowed = np.maximum(_AIM * self.accuracy - mesh, (_AIM - _OF_MESH) * self._goal(mesh))
            self.time = self._fitted_steps(self.own, allowed)
            self._is_stuck |= bool((self._relative_steps_error(self.own, self.time) > allowed).any())
            return

    def _fitted_steps(self, trials: TrialMembers, allowed: Floats) -> Time:
        """Return steps for some relative errors. The steps go by the sizes on their own mesh, which may differ."""
        assert self._steps
        own = trials.sizes(self.time)
        sizes = np.minimum(own, self.refinement.sizes()) if self.refinement.rounds else own
        return self._steps.fit(
            trials, self.time, np.where(self._counts() & np.isfinite(own), allowed * sizes / own, np.inf)
        )

    def _relative_steps_error(self, trials: TrialMembers, time: Time) -> Floats:
        return np.where(self._counts(), steps_error(trials, time)[1] / self.refinement.sizes(), 0)

    def _counts(self) -> Flags:
        """Return which outputs are promised and have not been given up."""
        names = [*self.problem.outputs, *self.problem.flows]
        return self.is_promised & ~np.isin(names, [*self.refinement.singular, *self.refinement.hopeless])

    def _goal(self, fixed: Floats) -> float:
        """Return the accuracy to aim at. An error that cannot be lowered makes it pointless to go far below it."""
        return float(max(self.accuracy, min(fixed.max() / 2, 0.1)))

    def _allowed_for_mesh(self) -> Floats:
        """Return each output's share of the accuracy for the mesh: all that given steps leave, or a fixed part."""
        fixed = np.zeros(1) if self._steps else self._relative_steps_error(self.refinement.trials(0), self.time)
        is_left_over = not self._steps and fixed.max() < 0.8 * self.accuracy
        return np.where(
            self._counts(), _AIM * self.accuracy - fixed if is_left_over else _OF_MESH * self._goal(fixed), np.inf
        )

    def _by_cost(self) -> list[TrialMembers]:
        return sorted(map(self.refinement.trials, range(len(self.refinement.rounds))), key=self._run_seconds)

    def _tolerated(self) -> Floats:
        """Return the relative errors at which refining may stop: less than allowed, if that confirms a cheaper mesh."""
        refinement, allowed = self.refinement, self._allowed_for_mesh() / self.safety
        sizes, saved_from = refinement.sizes(), self._run_seconds(refinement.trials(-1))
        remainder = refinement.remainder()[1] / sizes
        for number in range(max(len(refinement.rounds) - 4, 0), len(refinement.rounds) - 1):
            left = allowed - refinement.distance(trials := refinement.trials(number))[1] / sizes
            is_worth_it = saved_from - self._run_seconds(trials) > _WORTH_A_ROUND * 2 * refinement.seconds()
            if not (remainder > left).any() or (is_worth_it and not (left < 0.3 * allowed).any()):
                return left
        return allowed

    def _cheapest(self) -> TrialMembers | None:
        """Return the cheapest of the last rounds that is accurate enough, if any is."""
        refinement, fitting = self.refinement, []
        room = self._allowed_for_mesh() * refinement.sizes() / self.safety
        remainder = refinement.remainder()[1]
        for trials in map(refinement.trials, reversed(range(len(refinement.rounds)))):
            if (refinement.distance(trials)[1] + remainder > room).any():
                break
            fitting.append(trials)
        return min(fitting, key=self._run_seconds, default=None)

    def _best_affordable(self, seconds: float) -> TrialMembers:
        """Return the finest round whose run would take no longer than this by the model, or else the first."""
        rounds = [self.refinement.trials(number) for number in range(len(self.refinement.rounds))]
        return next((each for each in reversed(rounds) if self._run_seconds(each) <= seconds), rounds[0])

    def _after_round(self) -> None:
        super()._after_round()
        self._reserve_time()

    def _reserve_time(self) -> None:
        """Keep back the time that the run would take on the last round, up to half of the limit."""
        self.clock.reserved = min(
            self.clock.expected(self._run_seconds(self.refinement.trials(-1))), self.clock.limit / 2
        )

    def _stop(self, cause: str) -> None:
        """End the trials, and take the best round that can be run in the time that is left."""
        clock, self._stopped, self.time = self.clock, cause, self.refinement.time
        left = max(clock.limit - clock.elapsed, 0.1 * clock.limit) if cause == "time" else max(2, 0.2 * clock.elapsed)
        self.own, clock.reserved = self._best_affordable(left / clock.expected(1)), np.inf

    def _precision(self) -> str:
        """Return "single" where the run is long enough to gain from that, keeps no balance, and hardly feels it."""
        is_barred = self.problem.needs_newton or self.time.steady or self.accuracy < 1e-5 or not self.may_round
        if is_barred or self._run_seconds(self.own) < _WORTH_COMPILING:
            return "double"
        own = self.own.with_members(self.refinement.tried)
        rounded = own.discrete.with_problem(own.discrete.problem.with_method(precision="single"))
        single = TrialMembers(rounded, own.positions, own.pool, self.clock).measured(self.time).shifted
        felt = np.abs(single - own.measured(self.time).shifted).max(axis=1) / self.refinement.sizes()
        return "double" if (felt[self._counts()] > (1 - _AIM) / 4 * self.accuracy).any() else "single"

    def _method(self, degree: int) -> dict[str, Any]:
        """Return the [method] table of a run at some degree, without its precision."""
        given = {key: value for key, value in self._given.items() if key not in _ONLY_FOR_CHOOSING}
        chosen = {"probes": "u_star" if degree else "u", "coupling": self._coupling}
        return (
            chosen | ({"tolerance": 1e-3 * self.accuracy} if self.accuracy < 1e-5 else {}) | given | {"degree": degree}
        )

    def _at_degree(self, problem: Definition, degree: int) -> Definition:
        chosen = {key: value for key, value in self._method(degree).items() if key not in self._given}
        return problem.with_method(**chosen, precision="double")

    def _mesh_table(self) -> dict[str, Any]:
        """Return the keys of [mesh] that lead to the chosen mesh."""
        chosen = self.own.discrete.problem
        marked = [*self.problem.tables["mesh"].get("marked", []), *self.refinement.marks(chosen)]
        return {"refine": self.problem.splits} | ({"marked": marked} if chosen.is_adapted else {})

    def _time_table(self) -> dict[str, Any]:
        given = self.problem.tables["time"] | ({} if self.time.steady else {"scheme": self.time.scheme.name})
        return (
            time_table(self.time) | {key: given[key] for key in CALENDAR_KEYS if key in given} if self._steps else given
        )

    def _budget(self, errors: Floats, scale: Floats) -> Budget:
        budget, overrides = replace(super()._budget(errors, scale), accuracy=self.accuracy), self.problem.overrides
        stopped = self._stopped or "failure" * bool(self.refinement.failed)
        given = [*self._given, *self.problem.tables["time"]]
        causes = Causes(stopped, self.refinement.singular, bool(self._steps), given)
        is_excused = "accuracy" not in overrides and not overrides.isdisjoint(_SETTINGS[budget.worst[1]])
        return replace(budget, shortfall=shortfall(budget, causes), is_excused=is_excused and not self._stopped)


def _degrees_to_try(problem: Definition, has_history: bool) -> range:
    """Return the degrees from the first that is tried to the highest that is preferred to a finer mesh."""
    method, time, dim = problem.method, problem.time, problem.dim
    if "degree" in problem.tables["method"]:
        return range(method.degree, method.degree + 1)
    steps = max(12, HISTORY_STEPS * has_history) if time.is_open else time.steps
    members = len(problem.members) + (2, 5, 16)[dim - 1] * min(len(problem.members), 16)  # the trials count too
    seconds = seconds_from_sizes(dim, len(problem.mesh.cells), members * (12 + steps * time.scheme.stages))
    top = _TOP_DEGREE[dim - 1] + (dim == 3 and (method.accuracy or 1) < 5e-3)
    top += dim == 2 and seconds > _WORTH_COMPILING / 4 and len(problem.members) > 500
    # On a large mesh the factors leave the cache, and a solve costs about three times as much.
    first = 0 if 3 * seconds > _WORTH_COMPILING and len(problem.mesh.cells) > _LARGE_MESH else top
    return range(min(first, top - (dim == 3)), top + 1)


def tuned(
    problem: Definition, pool: ThreadPool, also: Iterable[tuple[str, float]] = ()
) -> tuple[Definition, Budget | None]:
    """Return a problem settled once for a study of many runs, by its own members, and the budget of those.

    `also` are outputs with earlier times at which they are to be accurate too.
    """
    if not problem.method.accuracy:
        return problem, None
    own, asked = problem.tables.get("quantities", {}), problem
    if more := {f"{name} at t = {time:g}": {"of": name, "at": time} for name, time in also}:
        with quietly():
            asked = problem.changed(quantities=own | more)
        asked = asked.with_method(accuracy_for=(*promised, *more)) if (promised := asked.method.accuracy_for) else asked
    tuner = Tuner(asked, pool)
    tuner.may_round = False  # differences between runs must be smooth
    choice = tuner.choose()
    enforce(budget := tuner.expected())
    return settled(choice.problem, choice.tables, quantities=own) if more else choice.problem, replace(
        budget, chosen=choice.tables
    )
