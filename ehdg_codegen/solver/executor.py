"""Running a plan: batch after batch of each group, with a second try for members that a way could not serve."""

import threading
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from typing import Protocol

import numpy as np

from ..arrays import Flags, Ints
from ..inputs.limits import memory_limit
from .coupling.strategies import ALONE, IN_TURN, LAGGED, OWN, STRATEGIES, Strategy
from .measure.recorder import Outcome, Recording
from .plan import Plan
from .space.memory import batch_width, krylov_bytes, lane_bytes, lane_entries, matrix_bytes, member_bytes
from .space.runs import runs
from .threads import SERIAL, ThreadPool
from .time_loop import Job, TimeLoop
from .trace.own_stepper import own_width
from .trace.shared_matrix import SharedMatrix
from .trace.workspace import Workspace

Saved = Mapping[str, np.ndarray]  # of TimeLoop.save

_SERIAL_SHARE = 0.5  # of the memory
_UNEVEN = 1.2  # the busiest thread over the mean; threads that share a task lose about as much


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
    """Solves members of one plan: first the groups, then all that are left to their own matrices."""

    def __init__(self, plan: Plan, recording: Recording, observer: Observer) -> None:
        self.plan, self.recording, self.observer = plan, recording, observer
        self._left: list[Ints] = [np.zeros(0, int)]
        self._stop = threading.Event()
        plan.hdg.halt[0] = 0

    def run(self, wanted: Flags, pool: ThreadPool, unfinished: Sequence[Saved] = ()) -> None:
        """Solve the wanted members, some of which are in batches that were saved part way."""
        plan, wanted = self.plan, wanted.copy()
        own_batches = [saved for saved in unfinished if not STRATEGIES[int(saved["way"])].shares]
        for saved in own_batches:
            wanted[saved["index"]] = False
        groups = [group for group in plan.groups if wanted[group].any()]
        states = plan.strategy.states(plan.hdg)

        def solve(group: Ints, pool: ThreadPool) -> None:
            saved = [batch for batch in unfinished if wanted[batch["index"][0]] and batch["index"][0] in group]
            self.solve_group(plan.matrix(group), group[wanted[group]], pool, saved)

        if groups:
            plan.hdg.library("shared")
            each = matrix_bytes(plan.hdg) + batch_width(plan.hdg, states) * member_bytes(plan.hdg, states)
            self._spread(solve, groups, each, pool)
        self.leave(plan.own[wanted[plan.own]])
        self.solve_left(pool, own_batches)

    def solve_group(
        self, matrix: SharedMatrix, positions: Ints, pool: ThreadPool, unfinished: Sequence[Saved] = ()
    ) -> None:
        """Solve members on one matrix. Those that it cannot serve are left."""
        plan, hdg = self.plan, self.plan.hdg
        waiting: dict[Strategy, list[Ints]] = defaultdict(list)

        def solve(some: Ints, strategy: Strategy, saved: Saved | None = None) -> None:
            dropped = self._run_batch(plan.job(matrix, some, strategy), some, pool, saved)
            fallback = plan.chooser.fallback(strategy, len(matrix.reference))
            (waiting[fallback] if fallback.shares else self._left).append(dropped)

        for saved in unfinished:
            solve(saved["index"], STRATEGIES[int(saved["way"])], saved)
            positions = np.setdiff1d(positions, saved["index"])
        (waiting[plan.strategy] if plan.strategy.shares else self._left).append(positions)
        for strategy in IN_TURN:
            held = 0 if strategy is LAGGED or not hdg.members_differ else len(self.recording.snapshots[:-1])
            members = np.sort(np.concatenate([*waiting[strategy], positions[:0]]))
            for some in runs(members, batch_width(hdg, strategy.states(hdg), held), hdg.lanes):
                solve(some, strategy)

    def leave(self, positions: Ints) -> None:
        """Leave members to `solve_left`."""
        self._left.append(positions)

    def solve_left(self, pool: ThreadPool, unfinished: Sequence[Saved] = ()) -> None:
        """Give each member that is left its own matrix: in a lane if that pays and is sound, or else alone."""
        plan, hdg, workspaces = self.plan, self.plan.hdg, threading.local()
        alone = [np.sort(np.concatenate(self._left))]

        def in_lanes(some: Ints, pool: ThreadPool, saved: Saved | None = None) -> None:
            workspace = vars(workspaces).setdefault("room", Workspace(hdg))
            alone.append(self._run_batch(plan.job(workspace, some, OWN), some, pool, saved))

        def by_itself(one: Ints, pool: ThreadPool, saved: Saved | None = None) -> None:
            self._run_batch(plan.job(plan.matrix(one), one, ALONE), one, pool, saved)

        if len(alone[0]) and plan.chooser.costs.uses_lanes(len(alone[0])):
            hdg.library("newton" if hdg.needs_newton else "own")
            width = own_width(hdg, self.recording.unbroken_steps(hdg))
            # Newton's method is driven from Python, where threads with little else to do only wait for each other.
            threads = pool.threads_for(len(alone[0]) * lane_entries(hdg) / 8) if hdg.needs_newton else pool.size
            batches = runs(alone.pop(), width, hdg.lanes, multiple=threads)
            each = krylov_bytes(hdg) if hdg.uses_krylov else lane_bytes(hdg) + width * member_bytes(hdg, 1)
            self._spread(in_lanes, batches, each, pool, is_serial=hdg.uses_krylov)
        for saved in unfinished:
            (in_lanes if int(saved["way"]) == OWN.code else by_itself)(saved["index"], pool, saved)
        vars(workspaces).clear()
        self._left, singles = self._left[:1], list(np.concatenate(alone)[:, None])
        if singles:
            hdg.library("shared")
            self._spread(by_itself, singles, matrix_bytes(hdg) + hdg.lanes * member_bytes(hdg, 2), pool)

    def _spread(
        self,
        solve: Callable[[Ints, ThreadPool], None],
        tasks: list[Ints],
        bytes_each: float,
        pool: ThreadPool,
        is_serial: bool = False,
    ) -> None:
        """Give each thread whole tasks, if they come out even and fit. Otherwise the threads share each task.

        Tasks that are mostly serial go side by side as far as memory allows.
        """
        loads = np.zeros(pool.size)
        for task in tasks:
            loads[np.argmin(loads)] += -(-len(task) // self.plan.hdg.lanes)
        is_even = loads.max() <= _UNEVEN * loads.mean() or pool.threads_for(lane_entries(self.plan.hdg)) == 1
        side_by_side = is_even and len(tasks) > 1 and pool.size * bytes_each < min(2e9, memory_limit() / 4)
        workers, remaining = pool.size if side_by_side else 1, iter(tasks)
        if is_serial:
            workers = int(np.clip(_SERIAL_SHARE * memory_limit() / bytes_each, 1, min(pool.size, len(tasks))))

        def work(_: int) -> None:
            try:
                for task in remaining:
                    solve(task, SERIAL if workers > 1 else pool)
            except _Stopped:
                return
            except BaseException:
                self._stop.set()
                raise

        try:
            pool.each(work, workers)
        except BaseException:
            self._stop.set()
            raise

    def _run_batch(self, job: Job, positions: Ints, pool: ThreadPool, saved: Saved | None) -> Ints:
        """Run one batch, and return the members that it dropped."""
        if self._stop.is_set():
            raise _Stopped
        loop = TimeLoop(job, self.recording, pool)
        if saved is not None:
            loop.restore(saved)
        loop.run(self._after_step)
        kept = loop.kept[: len(positions)]
        if kept.all() or (kept.any() and loop.tracks[0].recorder.can_leave_out(kept)):
            self.observer.finished(loop.outcome())
        elif kept.any():
            del loop
            again = self.plan.job(job.matrix, positions[kept], job.strategy)
            return np.concatenate([positions[~kept], self._run_batch(again, positions[kept], pool, None)])
        return positions[~kept]

    def _after_step(self, loop: TimeLoop) -> None:
        if self._stop.is_set():
            raise _Stopped
        self.observer.after_step(loop)
