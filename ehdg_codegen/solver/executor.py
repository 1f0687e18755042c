"""Running a plan: batch after batch of each group, with a second try for members that a way could not serve."""

import threading
from collections.abc import Mapping, Sequence
from typing import Protocol

import numpy as np

from ..arrays import Flags, Ints
from ..problem.limits import memory_limit
from .batch import chunks
from .march import Job, March, Way, states_kept
from .plan import Plan
from .recorder import Outcome, Recording
from .shared_matrix import SharedMatrix
from .team import ALONE, Team

Saved = Mapping[str, np.ndarray]  # of March.save


class Observer(Protocol):
    """Hears of a run's progress, perhaps from several threads."""

    def after_step(self, march: March) -> None: ...

    def finished(self, outcome: Outcome) -> None: ...


class Collector:
    """An Observer that only keeps the outcomes."""

    def __init__(self) -> None:
        self.outcomes: list[Outcome] = []

    def after_step(self, march: March) -> None:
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

    def run(self, wanted: Flags, team: Team, unfinished: Sequence[Saved] = ()) -> None:
        """Solve the wanted members, some of which are in batches that were saved part way."""
        plan = self.plan
        groups = [group for group in plan.groups if wanted[group].any()]
        one_group = plan.space.matrix_bytes() + self._width(plan.way) * plan.space.member_bytes(
            states_kept(plan.space, plan.way)
        )
        is_even = max(map(len, groups), default=0) * 2 * team.size <= sum(map(len, groups))
        side_by_side = is_even and team.size * one_group < min(2e9, memory_limit() / 4)
        remaining = iter(groups)

        def work(_: int) -> None:
            try:
                for group in remaining:
                    saved = [batch for batch in unfinished if batch["index"][0] in group]
                    self.solve_group(plan.matrix(group), group[wanted[group]], ALONE if side_by_side else team, saved)
            except _Stopped:
                return
            except BaseException:
                self._stop.set()
                raise

        try:
            team.each(work, team.size if side_by_side else 1)
        finally:
            self._stop.set()

    def solve_group(self, matrix: SharedMatrix, positions: Ints, team: Team, unfinished: Sequence[Saved] = ()) -> None:
        """Solve members on one matrix, or, where that fails, on their own."""
        plan = self.plan
        waiting: dict[Way, list[Ints]] = {way: [] for way in Way}

        def solve(some: Ints, way: Way, saved: Saved | None = None) -> None:
            dropped = self._march(matrix, some, way, team, saved)
            waiting[Way.CORRECTED if way == Way.CHECKED else Way.ALONE].append(dropped)

        for saved in unfinished:
            solve(saved["index"], Way(int(saved["way"])), saved)
            positions = np.setdiff1d(positions, saved["index"])
        waiting[plan.way].append(positions)
        for way in Way:
            due = np.sort(np.concatenate([*waiting[way], np.zeros(0, dtype=int)]))
            if len(due):
                sizes = [len(some) for some in chunks(plan.members.take(due), self._width(way), plan.space.lanes)]
                for some in due[:, None] if way == Way.ALONE else np.split(due, np.cumsum(sizes[:-1], dtype=int)):
                    solve(some, way)

    def _width(self, way: Way) -> int:
        return self.plan.space.batch_width(states_kept(self.plan.space, way))

    def _march(self, matrix: SharedMatrix, positions: Ints, way: Way, team: Team, saved: Saved | None) -> Ints:
        """Run one batch, and return the members that it dropped."""
        job: Job = self.plan.job(matrix, positions, way)
        march = March(job, self.recording, team)
        if saved is not None:
            march.restore(saved)
        march.run(self._after_step)
        kept = march.kept[: len(positions)]
        # Earlier snapshots hold the moments of members that were dropped since, so the others must run again.
        is_tainted = not kept.all() and len(self.recording.snapshots) > 1
        if kept.any() and not is_tainted:
            self.observer.finished(march.outcome())
        del march
        if is_tainted and kept.any():
            return np.concatenate([positions[~kept], self._march(matrix, positions[kept], way, team, None)])
        return positions[~kept]

    def _after_step(self, march: March) -> None:
        if self._stop.is_set():
            raise _Stopped
        self.observer.after_step(march)
