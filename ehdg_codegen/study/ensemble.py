"""Running a whole ensemble: preparing it, sharing it between ranks, and keeping what is finished."""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from ..arrays import Flags
from ..errors import warn
from ..problem.definition import Definition
from ..problem.members import Members
from ..solver.diagnosis import diagnose
from ..solver.discretisation import Discretisation
from ..solver.executor import Executor, Saved
from ..solver.march import AUTO_ACCURACY, March, Way, states_kept
from ..solver.plan import Plan, first_way, make_plan
from ..solver.recorder import FIELDS, Outcome, Recording, output_names
from ..solver.survey import survey
from ..solver.team import Team
from .ledger import Ledger, joined
from .ranks import Ranks

_HISTORY_BYTES = 16e6
_HISTORY_ROWS = (10, 2000)

Progress = Callable[[float], None]  # hears the share that is done


class Store(Protocol):
    """Where a run keeps what it has done."""

    def load(self) -> tuple[list[Outcome], list[Saved]]:
        """The finished parts, and the batches that were under way."""

    def is_due(self) -> bool: ...

    def save(self, finished: Outcome, under_way: Saved | None) -> None:
        """Keep all that this process has finished, and one batch."""


class Stopwatch:
    """Wall time by stage."""

    def __init__(self) -> None:
        self.seconds: dict[str, float] = {}

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        start = time.perf_counter()
        yield
        self.seconds[name] = self.seconds.get(name, 0) + time.perf_counter() - start


def choose_recording(space: Discretisation, history: bool, fields: bool) -> Recording:
    """The steps to record. Long histories of many members are thinned."""
    problem, steps = space.problem, space.problem.time.steps
    row_bytes = 8 * len(problem.members) * (len(output_names(space)) + len(problem.conditions))
    stride = -(-steps // int(np.clip(_HISTORY_BYTES / row_bytes, *_HISTORY_ROWS)))
    every = None if problem.time.steady else problem.output.every
    snapshots = (*(range(0, steps, every) if every else ()), steps)
    return Recording(
        history=(*range(stride, steps, stride), steps) if history or problem.output.history else (),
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

    def after_step(self, march: March) -> None:
        self.ranks.check_others()
        with self.lock:
            if self.store and self.store.is_due():
                self.store.save(self.ledger.as_outcome(), march.save())
            if self.progress:
                self.progress(
                    (self.finished_count + march.kept.sum() * march.stepper.number / march.time.steps) / self.wanted
                )

    def finished(self, outcome: Outcome) -> None:
        self.ranks.check_others()
        with self.lock:
            self.ledger.add(outcome)
            self.finished_count += len(outcome.index)
            if self.store and self.store.is_due():
                self.store.save(self.ledger.as_outcome(), None)
            if self.progress:
                self.progress(self.finished_count / self.wanted)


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
    with ranks.together():
        earlier, unfinished = store.load() if store else ([], [])
    wanted, unfinished = _share(plan, earlier, unfinished, ranks)
    ledger = Ledger(count)
    with ranks.together():
        Executor(plan, recording, _Keeper(ledger, ranks, int(wanted.sum()), store, progress)).run(
            wanted, team, unfinished
        )
        if store:
            store.save(ledger.as_outcome(), None)
    if ranks.size > 1:
        earlier, ledger = [*earlier, ranks.combined(ledger.as_outcome(), joined)], Ledger(count)
    for part in earlier:
        ledger.add(part)
    assert ledger.done.all()
    _warn_of_lag(plan, ledger)
    return ledger


def _share(plan: Plan, earlier: list[Outcome], unfinished: list[Saved], ranks: Ranks) -> tuple[Flags, list[Saved]]:
    """This rank's members, and its batches that were under way. Groups are split between ranks as little as may be."""
    free = np.ones(len(plan.members), dtype=bool)
    for part in earlier:
        free[part.index] = False
    usable = []
    for saved in unfinished:
        if saved["lanes"] == plan.space.lanes and free[saved["index"]].all():
            free[saved["index"]] = False
            usable.append(saved)
    own, wanted = usable[ranks.rank :: ranks.size], np.zeros_like(free)
    by_group = np.concatenate(plan.groups)
    wanted[
        np.array_split(by_group[free[by_group]], ranks.size)[ranks.size - 1 - ranks.rank if usable else ranks.rank]
    ] = True
    for saved in own:
        wanted[saved["index"]] = True
    return wanted, own


def _warn_of_lag(plan: Plan, ledger: Ledger) -> None:
    errors, ways = ledger.arrays["lag_error"], ledger.arrays["way"]
    if plan.way == Way.LAGGED and errors.max() > AUTO_ACCURACY:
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
