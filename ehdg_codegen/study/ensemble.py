"""Running a whole ensemble: preparing it, sharing it between ranks, and keeping what is finished."""

import copy
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

import numpy as np

from ..arrays import Flags, Ints
from ..errors import warn
from ..problem.definition import Definition
from ..problem.members import Members
from ..solver.checks.after_run import review
from ..solver.checks.before_run import diagnose
from ..solver.coupling.couplings import AUTO_ACCURACY
from ..solver.coupling.strategies import ALONE, CONVERGED, LAGGED, OWN, first_strategy
from ..solver.executor import Executor
from ..solver.measure.fields import map_count
from ..solver.measure.recorder import Outcome, Recording
from ..solver.plan import Plan, make_plan
from ..solver.space.bounds import coefficient_bounds
from ..solver.space.discretisation import Discretisation
from ..solver.space.memory import check_memory
from ..solver.system import discretise
from ..solver.threads import ThreadPool
from ..solver.time_loop import TimeLoop
from .finished import FinishedMembers, joined
from .portable import Native, portable
from .ranks import Ranks
from .store import Choices, Store

_HISTORY_BYTES = 16e6
_HISTORY_ROWS = (10, 2000)
_BALANCE_TOLERANCE = 1e-12
_LARGE_LAG = 0.05  # the estimate errs on the safe side, and these users have asked for the lag

Progress = Callable[[float], None]  # hears the share that is done


class Stopwatch:
    """Wall time by stage."""

    def __init__(self) -> None:
        self.seconds: dict[str, float] = {}

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        """Add the time of a `with` block to a stage."""
        start = time.perf_counter()
        yield
        self.seconds[name] = self.seconds.get(name, 0) + time.perf_counter() - start


def closing_balance(problem: Definition) -> Definition:
    """The problem for a run that keeps the mass balance, which closes only as far as the iteration goes."""
    iterates = problem.method.coupling == "converged" or problem.needs_newton
    if not iterates or "tolerance" in problem.tables.get("method", {}):
        return problem
    tighter = copy.copy(problem)
    tighter.method = replace(problem.method, tolerance=_BALANCE_TOLERANCE)
    return tighter


def choose_recording(hdg: Discretisation, history: bool, fields: bool) -> Recording:
    """The steps to record. Long histories of many members are thinned."""
    problem, steps = hdg.whole, hdg.time.steps
    row_bytes = 8 * len(problem.members) * (len(problem.outputs) + len(problem.flows))
    stride = -(-steps // int(np.clip(_HISTORY_BYTES / row_bytes, *_HISTORY_ROWS)))
    every = None if problem.time.steady else problem.output.every
    timed = map(problem.time.nearest_step, problem.output.times)
    snapshots = tuple(sorted({*(range(0, steps, every) if every else ()), *timed, steps}))
    return Recording(
        history=(*range(stride, steps, stride), steps) if history else (),
        snapshots=snapshots if fields and problem.output.fields != "none" else (),
        each_member=fields and problem.output.fields == "members",
    )


def prepare(hdg: Discretisation, members: Members, coupling: str, recording: Recording, pool: ThreadPool) -> Plan:
    """Check that the run fits and that its members are valid, warn, and group."""
    copies = 8 + 2 * len(members) * recording.each_member
    maps = len(recording.snapshots) * sum(map(map_count, hdg.species))
    snapshot_bytes = 8 * copies * maps * hdg.layout.count * hdg.sizes.fine
    strategy = first_strategy(hdg, coupling)
    check_memory(hdg, len(members) if strategy.shares else 1, strategy.states(hdg), snapshot_bytes)
    bounds = coefficient_bounds(hdg, members, pool)
    diagnose(hdg, members, bounds, coupling, pool)
    return make_plan(hdg, members, bounds, coupling, recording.reads_every_step(hdg), pool)


def agree(plan: Plan, recording: Recording, ranks: Ranks, store: Store | None = None) -> tuple[Plan, Recording]:
    """Take the first rank's groups, or those of the run that is resumed: rounding may tip a member into another."""
    if ranks.size == 1 and not store:
        return plan, recording
    group = np.full(len(plan.members), -1)
    for number, members in enumerate(plan.groups):
        group[members] = number
    own = Choices(group, recording.history)
    chosen = ranks.from_first(lambda: store.settle(own) if store else own)
    _, *groups = np.split(np.argsort(chosen.group, kind="stable"), np.cumsum(np.bincount(chosen.group + 1))[:-1])
    return replace(plan, groups=list(groups)), replace(recording, history=chosen.history)


@dataclass
class _RunObserver:
    """The Observer of one process."""

    results: FinishedMembers
    ranks: Ranks
    wanted: int
    store: Store | None
    progress: Progress | None
    lock: threading.Lock = field(default_factory=threading.Lock)
    finished_count: int = 0
    running: dict[int, float] = field(default_factory=dict)  # by thread: its members times their share of the steps

    def after_step(self, loop: TimeLoop) -> None:
        self.ranks.check_others()
        with self.lock:
            if self.store and self.store.is_due(loop.stepper.state_bytes):
                self.store.save(self.results.as_outcome(), portable(loop.save(), loop.hdg))
            if self.progress:
                self._show(loop.kept.sum() * loop.stepper.number / loop.hdg.time.steps)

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
) -> FinishedMembers:
    """Solve every member that the store does not hold yet. Every rank gets all the results."""
    ranks, count = ranks or Ranks(), len(plan.members)
    earlier, results = FinishedMembers(count), FinishedMembers(count)

    def take_stock() -> tuple[Flags, list[Ints]]:
        for part in store.finished() if store else ():
            earlier.add(part)
        return earlier.done, store.under_way(earlier.done) if store else []

    wanted, own_batches = _share(plan, *ranks.from_first(take_stock), ranks)
    with ranks.together():
        saved = [store.batch(members) for members in own_batches] if store else []
        observer = _RunObserver(results, ranks, int(wanted.sum()), store, progress)
        Executor(plan, recording, observer).run(wanted, pool, [Native(batch, plan.hdg) for batch in saved if batch])
        if store:
            store.save(results.as_outcome(), None)
        if earlier.done.any():
            results.add(earlier.as_outcome())
    if ranks.size > 1:
        whole, results = ranks.combined(results.as_outcome(), joined), FinishedMembers(count)
        results.add(whole)
    assert results.done.all()
    _warn_of_lag(plan, results)
    review(plan, results.arrays)
    return results


def _share(plan: Plan, done: Flags, under_way: list[Ints], ranks: Ranks) -> tuple[Flags, list[Ints]]:
    """This rank's members, and its batches that were under way. Groups are split between ranks as little as may be."""
    free, loads, own = ~done, np.zeros(ranks.size, dtype=int), []
    for members in under_way:
        rank = int(np.argmin(loads))
        free[members] = False
        loads[rank] += len(members)
        own += [members] * (rank == ranks.rank)
    by_group = np.concatenate([*plan.groups, plan.own])
    fresh = by_group[free[by_group]]
    room = np.maximum(-(-(len(fresh) + loads.sum()) // ranks.size) - loads, 0)
    ends = np.cumsum(room) * len(fresh) // max(room.sum(), 1)
    wanted = np.zeros_like(free)
    wanted[np.concatenate([np.split(fresh, ends[:-1])[ranks.rank], *own])] = True
    return wanted, own


def _warn_of_lag(plan: Plan, results: FinishedMembers) -> None:
    errors, strategies = results.arrays["lag_error"], results.arrays["way"]
    if plan.strategy is LAGGED and errors.max() > _LARGE_LAG:
        size = f"{errors.max():.0%}" if errors.max() < 1 else "its whole size"
        warn(
            f"lagging may have moved member {np.argmax(errors) + 1} by up to {size} from its separate solve. "
            f'coupling = "auto" keeps that within {AUTO_ACCURACY:.0%}'
        )
    if (
        plan.hdg.method.coupling == "lagged"
        and plan.hdg.can_share
        and plan.strategy is not CONVERGED
        and (alone := np.isin(strategies, (ALONE.code, OWN.code)).sum())
    ):
        warn(f"{alone} members differ too much in capacity to share the matrix, and had their own")


def run_problem(
    problem: Definition, pool: ThreadPool, recording: Recording | None = None, exact_in_time: bool = False
) -> tuple[Plan, FinishedMembers]:
    """A plain run in one process, for studies that make many."""
    recording = recording or Recording()
    plan = prepare(discretise(problem, pool, exact_in_time), problem.members, problem.method.coupling, recording, pool)
    return plan, run_plan(plan, recording, pool)
