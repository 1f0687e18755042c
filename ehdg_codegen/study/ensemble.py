"""Running a whole ensemble: sharing it between ranks, and keeping what is finished."""

import threading
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from ..arrays import Flags, Ints
from ..errors import warn, warning_once
from ..problem.definition import Definition
from ..solver.checks.after_run import review
from ..solver.discrete import discretise
from ..solver.executor import Executor, RunningBatch
from ..solver.march.correctors.lagged import AUTO_ACCURACY
from ..solver.march.strategies import ALONE, CONVERGED, IN_LANES, LAGGED
from ..solver.measure.recording import Recording
from ..solver.outcome import Outcome
from ..solver.plan import Plan
from ..solver.threads import ThreadPool
from .finished import FinishedMembers, joined
from .preparation import agree, prepare
from .ranks import Ranks
from .store import Store

_LARGE_LAG = 0.05  # the estimate errs on the safe side, and these users have asked for the lag

Progress = Callable[[float], None]  # hears the share that is done


@dataclass
class _RunObserver:
    """The Observer that collects one process's finished members, saves checkpoints and shows the progress."""

    results: FinishedMembers
    ranks: Ranks
    wanted: int
    store: Store | None
    progress: Progress | None
    lock: threading.Lock = field(default_factory=threading.Lock)
    finished_count: int = 0
    running: dict[int, float] = field(default_factory=dict)  # by thread: its members times their share of the steps

    def after_step(self, batch: RunningBatch) -> None:
        self.ranks.check_others()
        with self.lock:
            if self.store and self.store.is_due(batch.saved_bytes):
                self.store.save(self.results.as_outcome(), batch.save())
            if self.progress:
                self._show(batch.members_done)

    def finished(self, outcome: Outcome) -> None:
        self.ranks.check_others()
        with self.lock:
            self.results.add(outcome)
            self.finished_count += len(outcome.index)
            if self.store and self.store.is_due():
                self.store.save(self.results.as_outcome(), None)
            self._show(0)

    def _show(self, running: float) -> None:
        self.running[threading.get_ident()] = running
        if self.progress:
            self.progress((self.finished_count + sum(self.running.values())) / self.wanted)


def run_plan(
    plan: Plan,
    recording: Recording,
    pool: ThreadPool,
    ranks: Ranks | None = None,
    store: Store | None = None,
    progress: Progress | None = None,
) -> Outcome:
    """Solve every member that the store does not hold yet, and return the outcome of all on every rank."""
    ranks, count = ranks or Ranks(), len(plan.members)
    earlier, results = FinishedMembers(count), FinishedMembers(count)

    def take_stock() -> tuple[Flags, list[Ints]]:
        for part in store.finished() if store else ():
            earlier.add(part)
        return earlier.done, store.under_way(earlier.done) if store else []

    wanted, own_batches = _work_of_this_rank(plan, *ranks.from_first(take_stock), ranks)
    with ranks.together():
        saved = [store.batch(members) for members in own_batches] if store else []
        observer = _RunObserver(results, ranks, int(wanted.sum()), store, progress)
        try:
            Executor(plan, recording, observer, pool).run(wanted, [batch for batch in saved if batch])
        except MemoryError:
            if store:  # so that a run with more memory can go on
                store.save(results.as_outcome(), None)
            raise
        if store:
            store.save(results.as_outcome(), None)
        if earlier.done.any():
            results.add(earlier.as_outcome())
    if ranks.size > 1:
        whole, results = ranks.combined(results.as_outcome(), joined), FinishedMembers(count)
        results.add(whole)
    assert results.done.all()
    outcome = results.as_outcome()
    _warn_of_lag(plan, outcome)
    review(plan, outcome)
    return outcome


def _work_of_this_rank(plan: Plan, done: Flags, under_way: list[Ints], ranks: Ranks) -> tuple[Flags, list[Ints]]:
    """Return this rank's members, and its batches that were under way. Groups are split as little as may be."""
    free, loads, own = ~done, np.zeros(ranks.size, dtype=int), []
    for members in under_way:
        rank = int(np.argmin(loads))
        free[members] = False
        loads[rank] += len(members)
        own += [members] * (rank == ranks.rank)
    by_group = np.concatenate([*plan.groups, plan.ungrouped])
    fresh = by_group[free[by_group]]
    room = np.maximum(-(-(len(fresh) + loads.sum()) // ranks.size) - loads, 0)
    ends = np.cumsum(room) * len(fresh) // max(room.sum(), 1)
    wanted = np.zeros_like(free)
    wanted[np.concatenate([np.split(fresh, ends[:-1])[ranks.rank], *own])] = True
    return wanted, own


def _warn_of_lag(plan: Plan, outcome: Outcome) -> None:
    """Warn if the lag that was asked for is large, or could not be used for all members."""
    errors, strategies = outcome.lag_error, outcome.strategy
    if plan.strategy is LAGGED and errors.max() > _LARGE_LAG:
        size = f"{errors.max():.0%}" if errors.max() < 1 else "its whole size"
        warn(
            f"lagging may have moved member {np.argmax(errors) + 1} by up to {size} from its separate solve. "
            f'coupling = "auto" keeps that within {AUTO_ACCURACY:.0%}'
        )
    if (
        plan.problem.method.coupling == "lagged"
        and plan.discrete.policy.can_share
        and plan.strategy is not CONVERGED
        and (alone := np.isin(strategies, (ALONE.code, IN_LANES.code)).sum())
    ):
        warn(f"{alone} members differ too much in capacity to share the matrix, and had their own")


def run_problem(
    problem: Definition,
    pool: ThreadPool,
    recording: Recording | None = None,
    *,
    exact_in_time: bool = False,
    coupling: str | None = None,
    ranks: Ranks | None = None,
    progress: Progress | None = None,
) -> tuple[Plan, Outcome]:
    """Solve a problem's members without writing anything, and return the plan and the outcome."""
    recording, ranks = recording or Recording(), ranks or Ranks()
    with warning_once():
        with ranks.together():
            plan = prepare(
                discretise(problem, pool, exact_in_time), coupling or problem.method.coupling, recording, pool
            )
        plan, recording = agree(plan, recording, ranks)
        return plan, run_plan(plan, recording, pool, ranks, progress=progress)
