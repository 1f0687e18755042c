"""The stages of a run, from reading the problem to writing the results."""

import os
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ..arrays import Floats
from ..errors import InputError, OutOfMemoryError, keeping_warnings, naming_memory_errors, warn, warning_once
from ..inputs.section import naming
from ..output.checkpoints.fingerprint import fingerprint
from ..output.checkpoints.store import Checkpoints, has_first_rules, kept_choice
from ..output.folder import ADAPTED_MESH, CHECKPOINT, keep_adapted_mesh, open_folder, write_record, write_results
from ..output.progress import progress_bar, progress_line
from ..problem.definition import Definition
from ..solver.discrete import discretise
from ..solver.measure.recording import Recording
from ..solver.outcome import Outcome
from ..solver.plan import Plan
from ..solver.threads import ThreadPool
from ..study.accuracy.budget import Budget, Chosen
from ..study.accuracy.estimator import Estimator
from ..study.accuracy.tuner import Choice, Tuner, settled
from ..study.ensemble import run_plan
from ..study.preparation import agree, choose_recording, closing_balance, prepare
from ..study.probing import FinalFields, keeps_final_fields
from ..study.ranks import Ranks
from ..study.solution import Solution, make_solution
from .problem import ProblemLike, definition_of

_MOST_RUNS = 4  # for one accuracy
_DOING = {"choose": "refining", "estimate": "estimating the errors"}

T = TypeVar("T")


class _Solved(NamedTuple):
    """A run of all the members."""

    plan: Plan
    recording: Recording
    outcome: Outcome


@dataclass(frozen=True)
class RunOptions:
    """The arguments of `solve`."""

    threads: int | None
    history: bool
    out: str | os.PathLike[str] | None
    resume: bool
    overwrite: bool
    comm: Any
    progress: bool
    estimate: bool
    keeps_fields: bool  # the command needs none, unless it writes them


@naming_memory_errors()
def run_ensemble(problem: ProblemLike, changes: dict[str, Any], options: RunOptions) -> tuple[Solution, FinalFields]:
    """Read, solve and write a problem, and return its solution and its final fields.

    An accuracy that is not reached is left in the solution's budget. If memory runs out once every member is solved,
    the OutOfMemoryError has the solution and the fields as its `result`.
    """
    if options.out is None and (options.resume or options.overwrite):
        raise InputError(f"--{'resume' if options.resume else 'overwrite'} needs --out, the folder of the earlier run")
    start, ranks = time.perf_counter(), Ranks(options.comm)
    with ranks.pool(options.threads) as pool, keeping_warnings() as heard, warning_once():
        run = _Run(problem, changes, options, ranks, pool)
        with run.saving_result(heard):
            budget = run.tuned() if run.problem.method.accuracy else run.as_given()
    with ranks.together():
        solution, fields = run.result(budget, heard)
    if folder := run.folder:
        with run.watch.stage("write"), run.saving_result(heard, budget):
            ranks.from_first(lambda: write_results(solution, folder))
    run.watch.seconds["total"] = time.perf_counter() - start
    if folder:
        ranks.from_first(lambda: write_record(solution, folder))
    return solution, fields


class _Stopwatch:
    """Wall time by stage."""

    def __init__(self) -> None:
        self.seconds: dict[str, float] = {}

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        """Add the time of a `with` block to a stage."""
        start = time.perf_counter()
        yield
        self.seconds[name] = self.seconds.get(name, 0) + time.perf_counter() - start


class _Run:
    """The stages of one call of `solve`. Trials are made on the first rank alone, so that all ranks go by the same."""

    def __init__(
        self, problem: ProblemLike, changes: dict[str, Any], options: RunOptions, ranks: Ranks, pool: ThreadPool
    ) -> None:
        self.options, self.ranks, self.pool, self.watch = options, ranks, pool, _Stopwatch()
        self.folder = None if options.out is None else Path(options.out)
        self._solved: _Solved | None = None
        with ranks.together():
            with self.watch.stage("read"):
                self.problem = definition_of(problem, **changes)
            self._history = options.history or self.problem.output.history or bool(self.folder)
            if self.folder and options.resume and has_first_rules(self.folder / CHECKPOINT):
                self.problem = self.problem.under_first_rules()
            self._digest = fingerprint(self.problem) if self.folder or ranks.size > 1 else ""
        ranks.check_alike((self._digest, self._history, bool(self.folder), options.estimate))

    def result(self, budget: Budget | None, warnings: list[str]) -> tuple[Solution, FinalFields]:
        """Return the solution and the final fields of the last run."""
        assert self._solved
        solution = make_solution(*self._solved, self.watch.seconds)
        solution = replace(solution, budget=budget, asked=self.problem, warnings=tuple(warnings))
        return solution, FinalFields(*self._solved, self.pool.size)

    @contextmanager
    def saving_result(self, warnings: list[str], budget: Budget | None = None) -> Iterator[None]:
        """Give an OutOfMemoryError in the block the result of the last run, if there has been one."""
        try:
            with naming_memory_errors():
                yield
        except OutOfMemoryError as error:
            error.result = self._solved and self.result(budget, warnings)
            raise

    def as_given(self) -> Budget | None:
        """Solve the problem with its own settings, and return its error budget if that was asked for."""
        if not self.options.estimate:
            if self.problem.method.time_limit:
                warn("time_limit has no effect without accuracy or --estimate")
            self._solve(self.problem, opens_folder=True)
            return None
        if self.problem.has_first_rules:
            raise InputError("--estimate cannot be used while a checkpoint of format 1 is resumed")
        estimator = Estimator(self.problem, self.pool)
        weights = self._on_first("estimate", estimator, estimator.prepare)
        return self._budget(estimator, self._solve(self.problem, opens_folder=True, cell_weights=weights))

    def tuned(self) -> Budget:
        """Choose settings for the accuracy, solve, and return the budget. The run is repeated if that shows a need."""
        tuner = Tuner(self.problem, self.pool, self._history)
        tuner.may_be_interrupted = self.ranks.size == 1
        for attempt in range(_MOST_RUNS):
            choice = self._on_first("choose", tuner, tuner.choose)
            self._open_folder(again=attempt > 0)
            if self.folder:
                choice = self._on_first("choose", tuner, partial(self._kept, tuner, choice))
            budget = self._budget(tuner, self._solve(choice.problem, False, choice.cell_weights))
            if not self.ranks.from_first(partial(tuner.learn, budget)):
                break
        return replace(budget, chosen=choice.tables)

    def _kept(self, tuner: Tuner, choice: Choice) -> Choice:
        """Return the choice of the run that is resumed, or else save this one in the folder and return it."""
        assert self.folder
        path, given = self.folder / ADAPTED_MESH, self.problem
        saved: dict[str, Any] = {"adapted": str(path.resolve())} | (
            {"marked": []} if "marked" in given.tables["mesh"] else {}
        )

        def naming_the_file(tables: Chosen, is_adapted: bool) -> Chosen:
            return tables | {"mesh": {"refine": tables["mesh"]["refine"]} | (saved if is_adapted else {})}

        tables = naming_the_file(choice.tables, choice.problem.is_adapted)
        if (kept := kept_choice(self.folder / CHECKPOINT, tables)) is tables:
            keep_adapted_mesh(choice.problem, self.folder)
            return choice._replace(tables=tables)
        is_adapted = "adapted" in kept["mesh"]
        tuner.adopt(problem := settled(given.with_adapted(path) if is_adapted else given.on_given_mesh(), kept))
        is_same_mesh = np.array_equal(problem.mesh.corners, choice.problem.mesh.corners)
        return Choice(problem, naming_the_file(kept, is_adapted), choice.cell_weights if is_same_mesh else None)

    def _on_first(self, stage: str, estimator: Estimator, task: Callable[[], T]) -> T:
        """Do an estimator's task on the first rank, and give every rank its result."""
        shown = progress_line(self.options.progress and self.ranks.is_first, _DOING[stage])
        with naming(self.problem.origin), self.watch.stage(stage), shown as estimator.report:
            return self.ranks.from_first(task)

    def _budget(self, estimator: Estimator, solved: _Solved) -> Budget:
        return self._on_first("estimate", estimator, partial(estimator.budget, solved.plan, solved.outcome))

    def _open_folder(self, again: bool = False) -> None:
        resume, overwrite = (False, True) if again else (self.options.resume, self.options.overwrite)
        if self.folder:
            self.ranks.from_first(partial(open_folder, self.folder, self._digest, resume, overwrite))

    def _solve(self, problem: Definition, opens_folder: bool, cell_weights: Floats | None = None) -> _Solved:
        options, ranks, watch, folder = self.options, self.ranks, self.watch, self.folder
        with ranks.together(), naming(problem.origin):
            problem = closing_balance(problem) if self._history else problem
            with watch.stage("kernels"):
                discrete = discretise(problem, self.pool)
            recording = replace(
                choose_recording(problem, self._history, fields=options.keeps_fields or bool(folder)),
                final_fields=options.keeps_fields and not folder and keeps_final_fields(discrete),
                scales=not problem.has_first_rules,
            )
            with watch.stage("groups"):
                plan = prepare(discrete, problem.method.coupling, recording, self.pool)
            store = Checkpoints(folder / CHECKPOINT, self._digest, problem) if folder else None
        ranks.check_alike(recording)
        if opens_folder:  # only now, so that bad input leaves an earlier result alone
            self._open_folder()
            if folder:  # it may have been read from there
                ranks.from_first(partial(keep_adapted_mesh, problem, folder))
        if problem.has_first_rules:
            warn(
                f"the checkpoint in {folder} has format 1, so the whole run keeps the rules of the first release, "
                "which are less accurate beside sharp sources and sudden changes. For today's, pass --overwrite"
            )
        plan, recording = agree(plan, recording, ranks, store)
        recording = replace(recording, cell_weights=cell_weights)
        with naming(problem.origin), watch.stage("solve"), progress_bar(options.progress and ranks.is_first) as show:
            self._solved = _Solved(plan, recording, run_plan(plan, recording, self.pool, ranks, store, show))
        return self._solved
