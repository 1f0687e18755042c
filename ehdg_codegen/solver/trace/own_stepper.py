"""Steps with a matrix for each member, along the lanes.

Solves are queued, and then taken as a span: one vector of members after another goes through them all, so that its
factors stay in the cache, and Python stays out of the loop.
"""

from typing import NamedTuple

import numpy as np

from ...arrays import Floats
from ...compiler.libraries import C
from ...compiler.records import Record, aligned_zeros, from_lanes, pointer
from ...data.steps import Taken
from ..measure.readings import Blank
from ..space.batch import Batch
from ..space.bounds import Bounds
from ..space.discretisation import Discretisation
from ..space.memory import batch_width, lane_entries
from ..time.stepper import ExactStepper
from .workspace import Workspace

_LONGEST_SPAN = 256  # solves
_SPAN_WORK = 8e8  # entries of factors that a span reads, after which a signal or a checkpoint gets its turn
_KEPT_ENTRIES = 4e6  # of the factors of several vectors, which fit in a cache


def own_width(hdg: Discretisation, unbroken: int) -> int:
    """How many members to solve at once, if a state is asked for after each `unbroken` steps."""
    if hdg.uses_krylov:
        return hdg.lanes
    entries, solves = hdg.lanes * lane_entries(hdg), min(hdg.steps.solve_count, _LONGEST_SPAN)
    vectors = _KEPT_ENTRIES / entries
    is_one_span = not hdg.shapes_move and unbroken >= min(hdg.time.steps, _LONGEST_SPAN / 2)
    if (is_one_span or hdg.matrix_moves) and not hdg.needs_newton:  # then no factors need to be kept
        vectors = max(vectors, _SPAN_WORK / entries / (solves + 10))
    return min(max(int(vectors), 1) * hdg.lanes, batch_width(hdg))


class _Queued(NamedTuple):
    taken: Taken
    solve: Record
    sums: Blank | None


class OwnStepper(ExactStepper):
    """Nothing is lagged. A member whose matrix needs pivoting is reported as unsound."""

    def __init__(self, batch: Batch, bounds: Bounds, workspace: Workspace) -> None:
        hdg, cells = batch.hdg, batch.hdg.layout.count
        self.batch = batch
        self._threads, self._keeps = self._thread_count(), self._keeps_factors()
        super().__init__(batch, bounds, hdg.method.tau, 1, self._threads)
        self._most_queued = (
            1
            if hdg.shapes_move or hdg.matrix_moves
            else min(_SPAN_WORK / batch.width / lane_entries(hdg), _LONGEST_SPAN)
        )
        self._recent = [
            aligned_zeros(batch.vectors, cells, hdg.sizes.cell, hdg.lanes) for _ in range(hdg.time.scheme.states)
        ]
        self._queue: list[_Queued] = []

        rooms = batch.vectors if self._keeps else 1
        local = hdg.sizes.cell * (hdg.sizes.cell + hdg.halves * hdg.sizes.trace)
        self._span = Record(
            "Span",
            cells=hdg.layout.cells,
            reader=self.reader.record,
            vectors=batch.vectors,
            keeps_factors=self._keeps,
            depth=len(self._recent),
            locals=workspace.array("locals", rooms * cells * local),
            pending=workspace.array("pending", cells * hdg.sizes.cell),
            threads=self._threads,
            only_vector=-1,
            only_pass=-1,
        )
        self._prepare_solver(workspace)

    def _thread_count(self) -> int:
        return self.batch.pool.threads_for(lane_entries(self.batch.hdg))

    def _keeps_factors(self) -> bool:
        """Those of every vector, from span to span."""
        return self.batch.vectors == 1 or self.batch.width * lane_entries(self.batch.hdg) <= _KEPT_ENTRIES

    def _prepare_solver(self, workspace: Workspace) -> None:
        rooms = self.batch.vectors if self._keeps else 1
        self._span.set(trace=workspace.lane_sweep("", self.hdg.numbering, rooms), sweep=self.hdg.lane_sweep)

    def _run_span(self, solves: list[tuple[Taken, Record]]) -> None:
        hdg, run = self.hdg, self.hdg.library("own")
        self.batch.pool.haltably(
            lambda thread: run(self._span.c, thread), self._threads, hdg.halt, lane_entries(hdg) > 2e6
        )

    def extra_states(self) -> dict[str, Floats]:
        return {f"u{age}": u.swapaxes(0, 1) for age, u in enumerate(self._recent)}

    def latest_u(self) -> list[Floats]:
        self.settle()
        return list(self.extra_states().values())

    def start(self) -> None:
        super().start()
        if (state := self.states[0]) is not None:
            sizes = self.hdg.sizes
            self._recent[0].swapaxes(0, 1)[...] = state[:, :, sizes.q : sizes.q + sizes.cell]

    def begin(self, taken: Taken, is_read: bool) -> None:
        if len(self._queue) >= self._most_queued:
            self._take_span(None)
        is_new = self._load(taken, self.hdg.matrix_moves)
        sums, past = self.reader.blank(taken.time, taken.number) if is_read else None, taken.stage.past
        solve = Record("Solve", own=self._own, loads=self._loads.of(taken), past_count=len(past), in_past=past)
        solve.set(refactors=is_new or not (self._queue or self._keeps), reading=sums and sums.record)
        self._queue.append(_Queued(taken, solve, sums))
        self.number = taken.number

    def finish(self) -> Floats | None:
        if self._queue:
            self.states = [self.new_state() if self.states[0] is None else self.states[0]]
            self._take_span(self.states[0])
        return self.states[0]

    def settle(self) -> None:
        if self._queue:
            self._take_span(None)

    def _take_span(self, state: Floats | None) -> None:
        hdg, span, queue, self._queue = self.hdg, self._span, self._queue, []
        sums = aligned_zeros(self._threads, len(queue), self.batch.vectors, C.SUM_COUNT, hdg.lanes)
        span.set(count=len(queue), recent=[pointer(u) for u in self._recent], state=state, sums=sums)
        span.set(schedule=hdg.numbering.schedule(self._threads), arrivals=np.zeros(1, np.intc))
        span.set_array("solves", "Solve", [queued.solve for queued in queue])
        self._run_span([(queued.taken, queued.solve) for queued in queue])
        turns = -len(queue) % len(self._recent)
        self._recent = self._recent[turns:] + self._recent[:turns]
        for queued, found in zip(queue, from_lanes(sums.sum(axis=0)), strict=True):
            if queued.solve.c.refactors:
                self.listener.on_unsound(found[C.WEAK_PIVOTS] > 0)
            if queued.taken.ends_step and queued.taken.number:
                self.listener.on_solved(queued.taken.number, self.norms(found))
            if queued.sums is not None:
                self.listener.on_read(queued.taken, self.reader.reading(queued.sums))
