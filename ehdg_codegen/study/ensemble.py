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
from ..solver.diagnosis import diagnose
from ..solver.discretisation import Discretisation
from ..solver.executor import Executor
from ..solver.march import AUTO_ACCURACY, March, Way, states_kept
from ..solver.plan import Plan, first_way, make_plan
from ..solver.recorder import FIELDS, Outcome, Recording, output_names
from ..solver.review import review
from ..solver.survey import survey
from ..solver.team import Team
from .ledger import Ledger, joined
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
    if problem.method.coupling != "converged" or "tolerance" in problem.tables.get("method", {}):
        return problem
    tighter = copy.copy(problem)
    tighter.method = replace(problem.method, tolerance=_BALANCE_TOLERANCE)
    return tighter


def choose_recording(space: Discretisation, history: bool, fields: bool) -> Recording:
    """The steps to record. Long histories of many members are thinned."""
    problem, steps = space.problem, space.problem.time.steps
    row_bytes = 8 * len(problem.members) * (len(output_names(space)) + len(problem.conditions))
    stride = -(-steps // int(np.clip(_HISTORY_BYTES / row_bytes, *_HISTORY_ROWS)))
    every = None if problem.time.steady else problem.output.every
    snapshots = (*(range(0, steps, every) if every else ()), steps)
    return Recording(
        history=(*range(stride, steps, stride), steps) if history else (),
        snapshots=snapshots if fields and problem.output.fields != "none" else (),
        each_member=fields and problem.output.fields == "members",
    )


def prepare(space: Discretisation, members: Members, coupling: str, recording: Recording, team: Team) -> Plan:
    """Check that the run fits and that its members are valid, warn, and group."""
    copies = 8 + 2 * len(members) * recording.each_member
    snapshot_bytes = 8 * copies * len(recording.snapshots) * len(FIELDS) * space.layout.count * space.fine_size
    way = first_way(space, coupling)
    space.check_memory(1 if way == Way.ALONE else len(members), states_kept(space, way), snapshot_bytes)
    bounds = survey(space, members, team)
    diagnose(space, members, bounds, coupling, team)
    return make_plan(space, members, bounds, coupling, team)


def agree(plan: Plan, recording: Recording, ranks: Ranks, store: Store | None = None) -> tuple[Plan, Recording]:
    """Take the first rank's groups, or those of the run that is resumed: rounding may tip a member into another."""
    if ranks.size == 1 and not store:
        return plan, recording
    group = np.empty(len(plan.members), dtype=int)
    for number, members in enumerate(plan.groups):
        group[members] = number
    own = Choices(group, recording.history)
    chosen = ranks.from_first(lambda: store.settle(own) if store else own)
    groups: list[Ints] = np.split(np.argsort(chosen.group, kind="stable"), np.cumsum(np.bincount(chosen.group))[:-1])
    return replace(plan, groups=groups), replace(recording, history=chosen.history)


@dataclass
class _Keeper:
    """The Observer of one process."""

    ledger: Ledger
    ranks: Ranks
    wanted: int
    store: Store | None
    progress: Progress | None
    lock: threading.Lock = field(default_factory=threading.Lock)
    finished_count: int = 0
    running: dict[int, float] = field(default_factory=dict)  # by thread: its members times their share of the steps

    def after_step(self, march: March) -> None:
        self.ranks.check_others()
        with self.lock:
            if self.store and self.store.is_due():
                self.store.save(self.ledger.as_outcome(), portable(march.save(), march.batch.space))
            if self.progress:
                self._show(march.kept.sum() * march.stepper.number / march.time.steps)

    def finished(self, outcome: Outcome) -> None:
        self.ranks.check_others()
        with self.lock:
            self.ledger.add(outcome)
            self.finished_count += len(outcome.index)
            if self.store and self.store.is_due():
                self.store.save(self.ledger.as_outcome(), None)
            self._show(0)

    def _show(self, running: float) -> None:
        self.running[threading.get_ident()] = running
        if self.progress:
            self.progress((self.finished_count + sum(self.running.values())) / self.wanted)


def run_plan(
    plan: Plan,
    recording: Recording,
    team: Team,
    ranks: Ranks | None = None,
    store: Store | None = None,
    progress: Progress | None = None,
) -> Ledger:
    """Solve every member that the store does not hold yet. Every rank gets the whole ledger."""
    ranks, count = ranks or Ranks(), len(plan.members)
    earlier, ledger = Ledger(count), Ledger(count)

    def take_stock() -> tuple[Flags, list[Ints]]:
        for part in store.finished() if store else ():
            earlier.add(part)
        return earlier.done, store.under_way(earlier.done) if store else []

    wanted, own_batches = _share(plan, *ranks.from_first(take_stock), ranks)
    with ranks.together():
        saved = [store.batch(members) for members in own_batches] if store else []
        keeper = _Keeper(ledger, ranks, int(wanted.sum()), store, progress)
        Executor(plan, recording, keeper).run(wanted, team, [Native(batch, plan.space) for batch in saved if batch])
        if store:
            store.save(ledger.as_outcome(), None)
        if earlier.done.any():
            ledger.add(earlier.as_outcome())
    if ranks.size > 1:
        whole, ledger = ranks.combined(ledger.as_outcome(), joined), Ledger(count)
        ledger.add(whole)
    assert ledger.done.all()
    _warn_of_lag(plan, ledger)
    review(plan, ledger.arrays)
    return ledger


def _share(plan: Plan, done: Flags, under_way: list[Ints], ranks: Ranks) -> tuple[Flags, list[Ints]]:
    """This rank's members, and its batches that were under way. Groups are split between ranks as little as may be."""
    free, loads, own = ~done, np.zeros(ranks.size, dtype=int), []
    for members in under_way:
        rank = int(np.argmin(loads))
        free[members] = False
        loads[rank] += len(members)
        own += [members] * (rank == ranks.rank)
    by_group = np.concatenate(plan.groups)
    fresh = by_group[free[by_group]]
    room = np.maximum(-(-(len(fresh) + loads.sum()) // ranks.size) - loads, 0)
    ends = np.cumsum(room) * len(fresh) // max(room.sum(), 1)
    wanted = np.zeros_like(free)
    wanted[np.concatenate([np.split(fresh, ends[:-1])[ranks.rank], *own])] = True
    return wanted, own


def _warn_of_lag(plan: Plan, ledger: Ledger) -> None:
    errors, ways = ledger.arrays["lag_error"], ledger.arrays["way"]
    if plan.way == Way.LAGGED and errors.max() > _LARGE_LAG:
        size = f"{errors.max():.0%}" if errors.max() < 1 else "its whole size"
        warn(
            f"lagging may have moved member {np.argmax(errors) + 1} by up to {size} from its separate solve. "
            f'coupling = "auto" keeps that within {AUTO_ACCURACY:.0%}'
        )
    if plan.space.problem.method.coupling == "lagged" and (ways == Way.ALONE).any():
        warn(f"{np.sum(ways == Way.ALONE)} members differ too much in capacity to share the matrix, and had their own")


def run_problem(
    problem: Definition, team: Team, recording: Recording | None = None, exact_in_time: bool = False
) -> tuple[Plan, Ledger]:
    """A plain run in one process, for studies that make many."""
    recording = recording or Recording()
    plan = prepare(
        Discretisation(problem, team, exact_in_time), problem.members, problem.method.coupling, recording, team
    )
    return plan, run_plan(plan, recording, team)
