"""The linear solver in which each member has its own matrix, along the lanes.

Solves are queued, and then taken as a *span*: one vector of members after another goes through them all, so that its
factors stay in the cache, and Python stays out of the loop.
"""

from typing import Any, NamedTuple

import numpy as np

from ...arrays import Floats
from ...compiler.libraries import C
from ...compiler.records import Record, aligned_zeros, from_lanes, pointer
from ..operator.operator import Operator
from .interface import LinearSolver, SolveRequest
from .trace_systems import TraceSystems, TraceTask
from .workspace import Workspace


class _Queued(NamedTuple):
    request: SolveRequest
    record: Record  # the Solve of cell_types.h


class LaneSolver(LinearSolver):
    """Solves with each member's own matrix, by a direct or an iterative method for the trace systems.

    A member whose matrix needs pivoting, or for which the iteration fails, is reported as failed.
    """

    def __init__(
        self,
        operator: Operator,
        traces: TraceSystems,
        workspace: Workspace,
        past_states: int,
        keeps_factors: bool,
        longest_span: float,
    ) -> None:
        """With `keeps_factors` each vector has its own room for factors; otherwise each span factors again."""
        super().__init__(operator, 1, traces.threads)
        batch, equation, sizes, cells = self.batch, self.equation, self.equation.sizes, self.equation.space.cell_count
        self._traces, self._keeps_factors = traces, keeps_factors
        is_fused = traces.is_fused and not (equation.form.shapes_move or equation.form.matrix_moves)
        self._longest_span = longest_span if is_fused else 1
        self._recent_u = [aligned_zeros(batch.vectors, cells, sizes.cell, equation.lanes) for _ in range(past_states)]
        self._queue: list[_Queued] = []
        self._matrix_key = (np.nan, np.nan)
        self._coefficients: Record | None = None  # of the next solve
        self._submitted: Record | None = None  # those of the last one
        self._run_span = equation.libraries.cell("own", traces.is_single)
        local = sizes.cell * (sizes.cell + equation.form.triangles * sizes.trace)
        self._span = Record(
            "Span",
            cells=equation.space.record,
            reader=self.reader.record,
            vectors=batch.vectors,
            keeps_factors=keeps_factors,
            depth=past_states,
            locals=workspace.array("locals", (batch.vectors if keeps_factors else 1) * cells * local),
            pending=workspace.array("pending", cells * sizes.cell),
            threads=traces.threads,
        )

    def start_from(self, state: Floats | None) -> None:
        super().start_from(state)
        if state is not None:
            self._recent_u[0].swapaxes(0, 1)[...] = state[:, :, self.equation.sizes.u_entries]

    def use_matrix(self, time: float, mass_weight: float) -> None:
        if len(self._queue) >= self._longest_span:
            self._take_span(None)
        self._coefficients = self.operator.coefficients(time, mass_weight)
        self._matrix_key = self.operator.key(time, mass_weight)

    @property
    def guess_length(self) -> int:
        return self._traces.guess_length

    def submit(self, request: SolveRequest) -> None:
        record = Record(
            "Solve",
            own=self._coefficients,
            loads=request.loads,
            past_count=len(request.past),
            in_past=request.past,
            refactors=self._coefficients is not self._submitted or not (self._queue or self._keeps_factors),
            reading=request.reading and request.reading.record,
        )
        self._queue.append(_Queued(request, record))
        self._submitted = self._coefficients

    def finish(self) -> Floats | None:
        if self._queue:
            self.states = [self.batch.new_state() if self.states[0] is None else self.states[0]]
            self._take_span(self.states[0])
        return self.states[0]

    def finish_without_state(self) -> None:
        if self._queue:
            self._take_span(None)

    def latest_u(self) -> list[Floats]:
        self.finish_without_state()
        return list(self.carried_arrays().values())

    def carried_arrays(self) -> dict[str, Floats]:
        return {f"u{age}": u.swapaxes(0, 1) for age, u in enumerate(self._recent_u)}

    def _take_span(self, state: Floats | None) -> None:
        """Take all the queued solves, store the last one's solution in `state` if given, and tell the listener."""
        traces, span, vectors, queue, self._queue = self._traces, self._span, self.batch.vectors, self._queue, []
        sums = aligned_zeros(traces.threads, len(queue), vectors, C.SUM_COUNT, self.equation.lanes)
        span.set(count=len(queue), recent=[pointer(u) for u in self._recent_u], state=state, sums=sums)
        span.set(schedule=self.equation.space.numbering.schedule(traces.threads))
        span.set_array("solves", "Solve", [queued.record for queued in queue])
        last, work = queue[-1].request, np.full(vectors, C.REFACTOR if queue[-1].record.c.refactors else C.CORRECT)
        traces.solve(self._run_passes, TraceTask(work, last.tolerance, last.guess, self._matrix_key, last.is_last))
        self.iterations += traces.iterations
        self._report_failure(traces.has_failed)
        turns = -len(queue) % len(self._recent_u)
        self._recent_u = self._recent_u[turns:] + self._recent_u[:turns]
        for (request, record), found in zip(queue, from_lanes(sums.sum(axis=0)), strict=True):
            if record.c.refactors:
                self._report_failure(found[C.WEAK_PIVOTS] > 0)
            self._report_norms(request, found)
            self._report_reading(request)

    def _run_passes(self, sweep: Record, sweeper: Any, only_pass: int, only_vector: int) -> None:
        self._span.set(trace=sweep, sweep=sweeper, only_pass=only_pass, only_vector=only_vector)
        self._span.set(arrivals=np.zeros(1, np.intc))
        self._traces.on_threads(lambda thread: self._run_span(self._span.c, thread))
