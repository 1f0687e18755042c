"""Steps with a matrix for each member, along the lanes.

Solves are queued, and then taken as a span: one vector of members after another goes through them all, so that its
factors stay in the cache, and Python stays out of the loop.
"""

from typing import NamedTuple

import numpy as np

from ...arrays import Floats
from ...compiler.libraries import C, ffi
from ...compiler.records import Record, aligned_zeros, from_lanes, pointer
from ...data.steps import Taken
from ..measure.readings import Blank
from ..space.batch import Batch
from ..space.bounds import Bounds
from ..space.discretisation import COEFFICIENTS, Discretisation
from ..space.memory import batch_width, lane_entries
from ..space.stabilisation import cellwise_terms
from ..time.stepper import Stepper

_LONGEST_SPAN = 256  # solves
_SPAN_WORK = 8e8  # entries of factors that a span reads, after which a signal or a checkpoint gets its turn
_KEPT_ENTRIES = 4e6  # of the factors of several vectors, which fit in a cache


def own_width(hdg: Discretisation, unbroken: int) -> int:
    """How many members to solve at once, if a state is asked for after each `unbroken` steps."""
    entries, solves = hdg.lanes * lane_entries(hdg), min(hdg.steps.solve_count, _LONGEST_SPAN)
    vectors = _KEPT_ENTRIES / entries
    is_one_span = not hdg.shapes_move and unbroken >= min(hdg.time.steps, _LONGEST_SPAN / 2)
    if (is_one_span or hdg.matrix_moves) and not hdg.needs_newton:  # then no factors need to be kept
        vectors = max(vectors, _SPAN_WORK / entries / (solves + 10))
    return min(max(int(vectors), 1) * hdg.lanes, batch_width(hdg))


class Workspace:
    """The factors and the other room of one thread's spans. Fresh pages cost as much as a solve, so it is reused."""

    def __init__(self, hdg: Discretisation) -> None:
        self._hdg, self._arrays = hdg, dict[str, Floats]()

    def array(self, name: str, vecs: int) -> Floats:
        if len(self._arrays.get(name, ())) < vecs:
            self._arrays[name] = aligned_zeros(vecs, self._hdg.lanes)
        return self._arrays[name]


class _Queued(NamedTuple):
    taken: Taken
    solve: Record
    sums: Blank | None


class OwnStepper(Stepper):
    """Nothing is lagged. A member whose matrix needs pivoting is reported as unsound."""

    is_exact = True

    def __init__(self, batch: Batch, bounds: Bounds, workspace: Workspace) -> None:
        hdg, numbering, cells = batch.hdg, batch.hdg.numbering, batch.hdg.layout.count
        self._threads = batch.pool.threads_for(lane_entries(hdg))
        super().__init__(batch, bounds, hdg.method.tau, 1, self._threads)
        self._keeps = batch.vectors == 1 or batch.width * lane_entries(hdg) <= _KEPT_ENTRIES
        self._most_queued = (
            1
            if hdg.shapes_move or hdg.matrix_moves
            else min(_SPAN_WORK / batch.width / lane_entries(hdg), _LONGEST_SPAN)
        )
        self._recent = [
            aligned_zeros(batch.vectors, cells, hdg.sizes.cell, hdg.lanes) for _ in range(hdg.time.scheme.states)
        ]
        self._queue: list[_Queued] = []
        self._key, self._own = (np.nan, np.nan), Record("Coefficients")
        self._fixed: dict[str, Record] = {}

        rooms, rows = batch.vectors if self._keeps else 1, numbering.rows + numbering.ghost_rows
        trace = Record(
            "LaneSweep",
            tree=numbering.tree,
            halves=hdg.halves,
            factors=workspace.array("factors", rooms * hdg.halves * numbering.half_entries),
            fronts=ffi.new("double *[]", numbering.tree.c.node_count),
            halt=hdg.halt,
            **{name: workspace.array(name, rows) for name in ("rhs", "trace", "diagonal")},
        )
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
            trace=trace,
            sweep=hdg.lane_sweep,
            threads=self._threads,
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
        key = taken.time if self.hdg.matrix_moves else 0.0, taken.lead
        is_new = key != self._key
        if is_new:
            self._key, self._own = key, self._coefficients(taken)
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

    def in_force(self) -> Record:
        return self._own

    def _first_coefficients(self) -> Record:
        return self._coefficients(self.hdg.steps.solves(1)[0])

    def _coefficients(self, taken: Taken) -> Record:
        hdg, batch = self.hdg, self.batch
        if not self._fixed or hdg.matrix_moves:
            tau = self.tau_alone(taken.time).parts()
            self._fixed = {name: cellwise_terms(hdg, batch.vectors, part) for name, part in tau.items()}
            self._fixed |= {name: batch.terms(hdg.expansions[name], taken.time) for name in COEFFICIENTS}
        capacity = batch.terms(hdg.expansions["capacity"], taken.time, taken.lead)
        return Record("Coefficients", **self._fixed | {"capacity": capacity})

    def _take_span(self, state: Floats | None) -> None:
        hdg, span, queue, self._queue = self.hdg, self._span, self._queue, []
        sums = aligned_zeros(self._threads, len(queue), self.batch.vectors, C.SUM_COUNT, hdg.lanes)
        span.set(count=len(queue), recent=[pointer(u) for u in self._recent], state=state, sums=sums)
        span.set(schedule=hdg.numbering.schedule(self._threads), arrivals=np.zeros(1, np.intc))
        span.set_array("solves", "Solve", [queued.solve for queued in queue])
        run = hdg.library("own")
        self.batch.pool.haltably(lambda thread: run(span.c, thread), self._threads, hdg.halt, lane_entries(hdg) > 2e6)
        turns = -len(queue) % len(self._recent)
        self._recent = self._recent[turns:] + self._recent[:turns]
        for queued, found in zip(queue, from_lanes(sums.sum(axis=0)), strict=True):
            if queued.solve.c.refactors:
                self.listener.on_unsound(found[C.WEAK_PIVOTS] > 0)
            if queued.taken.ends_step and queued.taken.number:
                self.listener.on_solved(queued.taken.number, self.norms(found))
            if queued.sums is not None:
                self.listener.on_read(queued.taken, self.reader.reading(queued.sums))
