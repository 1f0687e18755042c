"""The stages of a run, from reading the problem to writing the results."""

import os
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from ..errors import InputError, keeping_warnings, warn
from ..inputs.section import naming
from ..output.checkpoints.fingerprint import fingerprint
from ..output.checkpoints.store import Checkpoints, has_first_rules, kept_choice
from ..output.folder import CHECKPOINT, open_folder, write_record, write_results
from ..output.progress import progress_bar
from ..problem.definition import Definition
from ..solver.measure.recorder import Recording
from ..solver.plan import Plan
from ..solver.system import discretise
from ..solver.threads import ThreadPool
from ..study.accuracy.budget import Budget, Estimator
from ..study.accuracy.tuner import Chosen, Tuner, settled
from ..study.ensemble import run_plan
from ..study.finished import FinishedMembers
from ..study.preparation import agree, choose_recording, closing_balance, prepare
from ..study.probing import FinalFields, keeps_final_fields
from ..study.ranks import Ranks
from ..study.solution import Solution, make_solution
from .problem import ProblemLike, definition_of

_MOST_RUNS = 3  # for one accuracy
_DOING = {"choose": "choosing the degree, the mesh and the steps", "estimate": "estimating the errors"}

T = TypeVar("T")
Ran = tuple[Plan, Recording, FinishedMembers]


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


def run_ensemble(problem: ProblemLike, changes: dict[str, Any], options: RunOptions) -> tuple[Solution, FinalFields]:
    """An accuracy that is not reached is left in the solution's budget."""
    if options.out is None and (options.resume or options.overwrite):
        raise InputError(f"--{'resume' if options.resume else 'overwrite'} needs --out, the folder of the earlier run")
    start, ranks = time.perf_counter(), Ranks(options.comm)
    with ranks.pool(options.threads) as pool, keeping_warnings() as heard:
        run = _Run(problem, changes, options, ranks, pool)
        (plan, recording, results), budget = run.tuned() if run.problem.method.accuracy else run.as_given()
    with ranks.together():
        solution = make_solution(plan, recording, results, run.watch.seconds)
        solution = replace(solution, budget=budget, asked=run.problem, warnings=tuple(heard))
    if folder := run.folder:
        with run.watch.stage("write"):
            ranks.from_first(lambda: write_results(solution, folder))
    run.watch.seconds["total"] = time.perf_counter() - start
    if folder:
        ranks.from_first(lambda: write_record(solution, folder))
    return solution, FinalFields(plan, recording, results, pool.size)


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
    """Trials are made on the first rank alone, so that all ranks go by the same."""

    def __init__(
        self, problem: ProblemLike, changes: dict[str, Any], options: RunOptions, ranks: Ranks, pool: ThreadPool
    ) -> None:
        self.options, self.ranks, self.pool, self.watch = options, ranks, pool, _Stopwatch()
        self.folder = None if options.out is None else Path(options.out)
        with ranks.together():
            with self.watch.stage("read"):
                self.problem = definition_of(problem, **changes)
            self._history = options.history or self.problem.output.history or bool(self.folder)
            if self.folder and options.resume and has_first_rules(self.folder / CHECKPOINT):
                self.problem = self.problem.under_first_rules()
            self._digest = fingerprint(self.problem) if self.folder or ranks.size > 1 else ""
        ranks.check_alike((self._digest, self._history, bool(self.folder), options.estimate))

    def as_given(self) -> tuple[Ran, Budget | None]:
        if not self.options.estimate:
            return self._solve(self.problem, opens_folder=True), None
        if self.problem.has_first_rules:
            raise InputError("--estimate cannot be used while a checkpoint of format 1 is resumed")
        estimator = Estimator(self.problem, self.pool)
        self._on_first("estimate", estimator.prepare)
        ran = self._solve(self.problem, opens_folder=True)
        return ran, self._budget(estimator, ran)

    def tuned(self) -> tuple[Ran, Budget]:
        """The run is repeated only if its budget shows that it needs more."""
        tuner = Tuner(self.problem, self.pool, self._history)
        for attempt in range(_MOST_RUNS):
            chosen = self._on_first("choose", tuner.choose)
            self._open_folder(again=attempt > 0)
            chosen = self._on_first("choose", partial(self._kept, tuner, chosen))
            ran = self._solve(settled(self.problem, chosen), opens_folder=False)
            budget = self._budget(tuner, ran)
            if not self.ranks.from_first(partial(tuner.learn, budget)):
                break
        return ran, replace(budget, chosen=chosen)

    def _kept(self, tuner: Tuner, chosen: Chosen) -> Chosen:
        if self.folder and (kept := kept_choice(self.folder / CHECKPOINT, chosen)) is not chosen:
            tuner.adopt(chosen := kept)
        return chosen

    def _on_first(self, stage: str, task: Callable[[], T]) -> T:
        shown = progress_bar(self.options.progress and self.ranks.is_first, _DOING[stage])
        with naming(self.problem.origin), self.watch.stage(stage), shown:
            return self.ranks.from_first(task)

    def _budget(self, estimator: Estimator, ran: Ran) -> Budget:
        return self._on_first("estimate", partial(estimator.budget, ran[0], ran[2].arrays))

    def _open_folder(self, again: bool = False) -> None:
        resume, overwrite = (False, True) if again else (self.options.resume, self.options.overwrite)
        if self.folder:
            self.ranks.from_first(partial(open_folder, self.folder, self._digest, resume, overwrite))

    def _solve(self, problem: Definition, opens_folder: bool) -> Ran:
        options, ranks, watch, folder = self.options, self.ranks, self.watch, self.folder
        with ranks.together(), naming(problem.origin):
            problem = closing_balance(problem) if self._history else problem
            with watch.stage("kernels"):
                hdg = discretise(problem, self.pool)
            recording = replace(
                choose_recording(hdg, self._history, fields=options.keeps_fields or bool(folder)),
                final_fields=options.keeps_fields and not folder and keeps_final_fields(hdg),
                scales=not problem.has_first_rules,
            )
            with watch.stage("groups"):
                plan = prepare(hdg, problem.members, problem.method.coupling, recording, self.pool)
            store = Checkpoints(folder / CHECKPOINT, self._digest) if folder else None
        ranks.check_alike(recording)
        if opens_folder:  # only now, so that bad input leaves an earlier result alone
            self._open_folder()
        if problem.has_first_rules:
            warn(
                f"the checkpoint in {folder} has format 1, so the whole run keeps the rules of the first release, "
                "which are less accurate beside sharp sources and sudden changes. For today's, pass --overwrite"
            )
        plan, recording = agree(plan, recording, ranks, store)
        with naming(problem.origin), watch.stage("solve"), progress_bar(options.progress and ranks.is_first) as show:
            return plan, recording, run_plan(plan, recording, self.pool, ranks, store, show)
