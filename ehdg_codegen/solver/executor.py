"""Running a plan: batch after batch of each group, with a second try for members that a strategy could not serve."""

import gc
import threading
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Protocol

import numpy as np

from ..arrays import Flags, Ints
from ..inputs.limits import memory_limit
from .march.saved import SavedBatch, restore_batch, save_batch, saved_members, saved_strategy, state_bytes
from .march.stepper import Stepper
from .march.strategies import ALONE, IN_LANES, IN_TURN, LAGGED, STRATEGIES, Strategy
from .measure.recording import Recording
from .operator.batches import split_positions
from .outcome import Outcome, take_members
from .plan import Plan
from .policy import memory
from .policy.sharing import Sharing
from .policy.steppers import Group, Steppers
from .threads import ThreadPool

_SERIAL_SHARE = 0.5  # of the memory
_UNEVEN = 1.2  # the busiest thread over the mean; threads that share a task lose about as much


class RunningBatch:
    """What an observer sees of a batch between two steps."""

    def __init__(self, stepper: Stepper) -> None:
        self._stepper = stepper

    @property
    def members_done(self) -> float:
        """The number of its members times the share of the steps that they have taken."""
        return self._stepper.share_done

    @property
    def saved_bytes(self) -> int:
        return state_bytes(self._stepper)

    def save(self) -> SavedBatch:
        return save_batch(self._stepper)


class Observer(Protocol):
    """Whatever hears of a run's progress, perhaps from several threads."""

    def after_step(self, batch: RunningBatch) -> None: ...

    def finished(self, outcome: Outcome) -> None: ...


class Collector:
    """An Observer that only keeps the outcomes."""

    def __init__(self) -> None:
        self.outcomes: list[Outcome] = []

    def after_step(self, batch: RunningBatch) -> None:
        pass

    def finished(self, outcome: Outcome) -> None:
        self.outcomes.append(outcome)


class _CheckingCollector(Collector):
    """A Collector that calls a check after each step, which may end the run by raising."""

    def __init__(self, check: Callable[[], None]) -> None:
        super().__init__()
        self._check = check

    def after_step(self, batch: RunningBatch) -> None:
        self._check()


class _Stopped(Exception):
    """Another thread has failed."""


class Executor:
    """Solves members of one plan: first the groups, then all that are left to their own matrices."""

    def __init__(self, plan: Plan, recording: Recording, observer: Observer, pool: ThreadPool) -> None:
        self.plan, self.recording, self.observer, self.pool = plan, recording, observer, pool
        self._policy = plan.discrete.policy
        self._system = plan.discrete.system
        self._lanes = plan.discrete.system.first.lanes
        self._sharing, self._stop = Sharing(self._policy, plan.strategy), threading.Event()
        self._is_done = np.zeros(len(plan.members), bool)
        self._is_frugal = False  # solves one vector at a time, since memory has run out
        self._may_retry = True
        pool.halt[0] = 0

    def run(self, wanted: Flags, unfinished: Sequence[SavedBatch] = ()) -> None:
        """Solve the wanted members, some of which may be in batches that were saved part way.

        If memory runs out, those that are not finished are solved again, one vector at a time.
        """
        try:
            return self._run(wanted.copy(), unfinished)
        except MemoryError:
            if not self._may_retry or len(self.plan.members) == 1:
                raise
        gc.collect()
        self._is_frugal, self.pool.halt[0] = True, 0
        self._stop.clear()
        self._run(wanted & ~self._is_done, ())

    def _run(self, wanted: Flags, unfinished: Sequence[SavedBatch]) -> None:
        plan, system, left = self.plan, self._system, list[Ints]()
        own_batches = [saved for saved in unfinished if not saved_strategy(saved).shares]
        for saved in own_batches:
            wanted[saved_members(saved)] = False
        # Read now, since a batch's file goes when it is finished, and later groups ask for theirs after that.
        by_first = {int(saved_members(saved)[0]): saved for saved in unfinished if saved_strategy(saved).shares}

        def solve(positions: Ints, pool: ThreadPool) -> None:
            begun = [saved for first, saved in by_first.items() if first in positions]
            left.append(self.solve_group(self.new_group(positions), positions[wanted[positions]], begun, pool))

        if groups := [group for group in plan.groups if wanted[group].any()]:
            system.first.libraries.cell("shared")  # built before the threads start
            states = plan.strategy.guessed_states(system.first)
            each = memory.matrix_bytes(system) + memory.batch_width(system, states) * memory.member_bytes(
                system, states
            )
            self._spread(solve, groups, each)
        self.solve_own(np.concatenate([plan.ungrouped[wanted[plan.ungrouped]], *left]), own_batches)

    def new_group(self, positions: Ints) -> Group:
        """Return a group whose matrix is the mean of some of the plan's members."""
        members, bounds = self.plan.members.take(positions), take_members(self.plan.bounds[0], positions)
        return self._steppers(self.pool).new_group(members, bounds)

    def solve_group(
        self, group: Group, positions: Ints, unfinished: Sequence[SavedBatch] = (), pool: ThreadPool | None = None
    ) -> Ints:
        """Solve members on a group's matrix, and return those that it cannot serve."""
        plan, equation, steppers = self.plan, self._system.first, self._steppers(pool or self.pool)
        waiting: dict[Strategy, list[Ints]] = defaultdict(list)

        def stepper_of(strategy: Strategy, some: Ints) -> Stepper:
            return steppers.in_group(group, plan.members.take(some), take_members(plan.bounds[0], some), strategy)

        def solve(some: Ints, strategy: Strategy, saved: SavedBatch | None = None) -> None:
            dropped = self._run_batch(partial(stepper_of, strategy), some, saved)
            waiting[self._sharing.fallback(strategy, len(group.matrix.reference))].append(dropped)

        for saved in unfinished:
            members = saved_members(saved)  # read now, since the batch's file goes when it is finished
            solve(members, saved_strategy(saved), saved)
            positions = np.setdiff1d(positions, members)
        waiting[plan.strategy].append(positions)
        for strategy in IN_TURN:
            retained = (
                0 if strategy is LAGGED or not equation.form.matrices_differ else len(self.recording.snapshots[:-1])
            )
            width = memory.batch_width(self._system, strategy.guessed_states(equation), retained)
            for some in self._split(np.concatenate([*waiting[strategy], positions[:0]]), width):
                solve(some, strategy)
        return np.concatenate([*waiting[ALONE], positions[:0]])

    def solve_own(self, positions: Ints, unfinished: Sequence[SavedBatch] = ()) -> None:
        """Give each member its own matrix: in a lane if that pays and succeeds, or else alone."""
        plan, policy, system, of_thread = self.plan, self._policy, self._system, threading.local()
        left = [np.sort(positions)]

        def in_lanes(some: Ints, pool: ThreadPool, saved: SavedBatch | None = None) -> None:
            steppers = self._steppers(pool)
            workspace = vars(of_thread).setdefault("workspace", steppers.new_workspace())

            def stepper_of(part: Ints) -> Stepper:
                return steppers.in_lanes(plan.members.take(part), take_members(plan.bounds, part), workspace)

            left.append(self._run_batch(stepper_of, some, saved))

        def alone(one: Ints, pool: ThreadPool, saved: SavedBatch | None = None) -> None:
            member, bounds = plan.members.take(one), take_members(plan.bounds[0], one)
            self._run_batch(lambda _: self._steppers(pool).alone(member, bounds), one, saved)

        if len(positions) and policy.uses_lanes(len(positions)):
            width, work = policy.lane_width(self.recording), len(positions) * memory.lane_entries(system) / 8
            # Newton's method is driven from Python, where threads with little else to do only wait for each other.
            batches = self._split(
                left.pop(), width, self.pool.threads_for(work) if system.needs_newton else self.pool.size
            )
            self._spread(in_lanes, batches, policy.lane_batch_bytes(width), not policy.threads_share_lane_batches)
        for saved in unfinished:
            (in_lanes if saved_strategy(saved) is IN_LANES else alone)(saved_members(saved), self.pool, saved)
        vars(of_thread).clear()
        if singles := list(np.concatenate(left)[:, None]):
            self._spread(alone, singles, memory.matrix_bytes(system) + self._lanes * memory.member_bytes(system, 2))

    def _steppers(self, pool: ThreadPool) -> Steppers:
        return Steppers(self._policy, self.plan.discrete.batches(pool), self.recording)

    def _split(self, positions: Ints, width: int, multiple: int = 1) -> list[Ints]:
        return split_positions(np.sort(positions), self._lanes if self._is_frugal else width, self._lanes, multiple)

    def _spread(
        self, solve: Callable[[Ints, ThreadPool], None], tasks: list[Ints], bytes_each: float, is_serial: bool = False
    ) -> None:
        """Give each thread whole tasks, if they come out even and fit. Otherwise the threads share each task.

        Tasks that are mostly serial go side by side as far as memory allows.
        """
        pool, loads = self.pool, np.zeros(self.pool.size)
        for task in tasks:
            loads[np.argmin(loads)] += -(-len(task) // self._lanes)
        is_even = loads.max() <= _UNEVEN * loads.mean() or pool.threads_for(memory.lane_entries(self._system)) == 1
        side_by_side = is_even and len(tasks) > 1 and pool.size * bytes_each < min(2e9, memory_limit() / 4)
        workers, remaining = pool.size if side_by_side else 1, iter(tasks)
        if is_serial:
            workers = int(np.clip(_SERIAL_SHARE * memory_limit() / bytes_each, 1, min(pool.size, len(tasks))))
        workers = 1 if self._is_frugal else workers

        def work(_: int) -> None:
            own_pool = pool.without_helpers() if workers > 1 else pool
            try:
                for task in remaining:
                    solve(task, own_pool)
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

    def _run_batch(self, stepper_of: Callable[[Ints], Stepper], positions: Ints, saved: SavedBatch | None) -> Ints:
        """Run one batch, and return the members that it dropped."""
        if self._stop.is_set():
            raise _Stopped
        stepper = stepper_of(positions)
        if saved is not None:
            restore_batch(stepper, saved)
        stepper.run(self._after_step)
        kept = stepper.kept[: len(positions)]
        if kept.all() or (kept.any() and stepper.can_leave_out_dropped()):
            self._report(stepper.outcome(), positions[kept])
        elif kept.any():
            del stepper
            return np.concatenate([positions[~kept], self._run_batch(stepper_of, positions[kept], None)])
        return positions[~kept]

    def _report(self, outcome: Outcome, positions: Ints) -> None:
        try:
            self.observer.finished(outcome)
        except MemoryError:
            self._may_retry = False  # the observer may have taken a part of the outcome
            raise
        self._is_done[positions] = True

    def _after_step(self, stepper: Stepper) -> None:
        if self._stop.is_set():
            raise _Stopped
        self.observer.after_step(RunningBatch(stepper))


def solve_all(
    plan: Plan, recording: Recording, pool: ThreadPool, check: Callable[[], None] = lambda: None
) -> list[Outcome]:
    """Solve every member of a plan, and return the outcomes of its batches in no particular order."""
    collector = _CheckingCollector(check)
    Executor(plan, recording, collector, pool).run(np.ones(len(plan.members), bool))
    return collector.outcomes


def solve_again(plan: Plan, strategies: Ints, member: int, recording: Recording, pool: ThreadPool) -> list[Outcome]:
    """Solve a member by the strategy that served it before, with some after it that cost nothing more."""
    strategy, collector, lanes = STRATEGIES[strategies[member]], Collector(), plan.discrete.system.first.lanes
    group = next(group for group in plan.groups if member in group) if strategy.shares else np.arange(len(strategies))
    alike = group[(strategies[group] == strategy.code) & (group >= member)][: 1 if strategy is ALONE else lanes]
    executor = Executor(replace(plan, strategy=strategy), recording, collector, pool)
    executor.solve_own(executor.solve_group(executor.new_group(group), alike) if strategy.shares else alike)
    return collector.outcomes
