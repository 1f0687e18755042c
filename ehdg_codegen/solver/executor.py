"""Running a plan: batch after batch of each group, with a second try for members that a way could not serve."""

import threading
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Protocol

import numpy as np

from ..arrays import Flags, Ints
from ..inputs.limits import memory_limit
from .coupling.strategies import STRATEGIES, Strategy
from .measure.recorder import Outcome, Recording
from .plan import Plan
from .space.batch import chunks
from .space.memory import batch_width, matrix_bytes, member_bytes
from .threads import SERIAL, ThreadPool
from .time_loop import Job, TimeLoop
from .trace.shared_matrix import SharedMatrix

Saved = Mapping[str, np.ndarray]  # of TimeLoop.save


class Observer(Protocol):
    """Hears of a run's progress, perhaps from several threads."""

    def after_step(self, loop: TimeLoop) -> None: ...

    def finished(self, outcome: Outcome) -> None: ...


class Collector:
    """An Observer that only keeps the outcomes."""

    def __init__(self) -> None:
        self.outcomes: list[Outcome] = []

    def after_step(self, loop: TimeLoop) -> None:
        pass

    def finished(self, outcome: Outcome) -> None:
        self.outcomes.append(outcome)


class _Stopped(Exception):
    """Another thread has failed."""


class Executor:
    """Solves members of one plan."""

    def __init__(self, plan: Plan, recording: Recording, observer: Observer) -> None:
        self.plan, self.recording, self.observer = plan, recording, observer
        self._stop = threading.Event()

    def run(self, wanted: Flags, pool: ThreadPool, unfinished: Sequence[Saved] = ()) -> None:
        """Solve the wanted members, some of which are in batches that were saved part way."""
        plan = self.plan
        groups = [group for group in plan.groups if wanted[group].any()]
        states = plan.strategy.states(plan.hdg)
        one_group = matrix_bytes(plan.hdg) + batch_width(plan.hdg, states) * member_bytes(plan.hdg, states)
        is_even = max(map(len, groups), default=0) * 2 * pool.size <= sum(map(len, groups))
        side_by_side = is_even and pool.size * one_group < min(2e9, memory_limit() / 4)
        remaining = iter(groups)

        def work(_: int) -> None:
            try:
                for group in remaining:
                    saved = [batch for batch in unfinished if batch["index"][0] in group]
                    self.solve_group(plan.matrix(group), group[wanted[group]], SERIAL if side_by_side else pool, saved)
            except _Stopped:
                return
            except BaseException:
                self._stop.set()
                raise

        try:
            pool.each(work, pool.size if side_by_side else 1)
        finally:
            self._stop.set()

    def solve_group(
        self, matrix: SharedMatrix, positions: Ints, pool: ThreadPool, unfinished: Sequence[Saved] = ()
    ) -> None:
        """Solve members on one matrix, or, where that fails, on their own."""
        plan = self.plan
        waiting: dict[Strategy | None, list[Ints]] = defaultdict(list)

        def solve(some: Ints, strategy: Strategy, saved: Saved | None = None) -> None:
            waiting[strategy.fallback].append(self._run_batch(matrix, some, strategy, pool, saved))

        for saved in unfinished:
            solve(saved["index"], STRATEGIES[int(saved["way"])], saved)
            positions = np.setdiff1d(positions, saved["index"])
        waiting[plan.strategy].append(positions)
        for strategy in STRATEGIES:
            for some in self._batches(np.sort(np.concatenate([*waiting[strategy], positions[:0]])), strategy):
                solve(some, strategy)

    def _batches(self, positions: Ints, strategy: Strategy) -> list[Ints]:
        hdg = self.plan.hdg
        if not (strategy.shares and len(positions)):
            return list(positions[:, None])
        runs = chunks(self.plan.members.take(positions), batch_width(hdg, strategy.states(hdg)), hdg.lanes)
        return np.split(positions, np.cumsum([len(run) for run in runs[:-1]], dtype=int))

    def _run_batch(
        self, matrix: SharedMatrix, positions: Ints, strategy: Strategy, pool: ThreadPool, saved: Saved | None
    ) -> Ints:
        """Run one batch, and return the members that it dropped."""
        job: Job = self.plan.job(matrix, positions, strategy)
        loop = TimeLoop(job, self.recording, pool)
        if saved is not None:
            loop.restore(saved)
        loop.run(self._after_step)
        kept = loop.kept[: len(positions)]
        # Earlier snapshots hold the moments of members that were dropped since, so the others must run again.
        is_tainted = not kept.all() and len(self.recording.snapshots) > 1
        if kept.any() and not is_tainted:
            self.observer.finished(loop.outcome())
        del loop
        if is_tainted and kept.any():
            return np.concatenate([positions[~kept], self._run_batch(matrix, positions[kept], strategy, pool, None)])
        return positions[~kept]

    def _after_step(self, loop: TimeLoop) -> None:
        if self._stop.is_set():
            raise _Stopped
        self.observer.after_step(loop)
