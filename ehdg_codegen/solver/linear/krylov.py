"""The iterative method for the trace systems: its room, its preconditioner, and the kernels of krylov.h."""

from collections.abc import Hashable, Sequence

import numpy as np

from ...arrays import Floats
from ...compiler.libraries import C
from ...compiler.records import Record, aligned_zeros
from ..operator.batch import Batch
from ..operator.equation import DiscreteEquation
from ..threads import ThreadPool
from .facets import find_facets
from .multigrid import Hierarchy, hierarchy, sparse_record
from .trace_systems import CONDENSE, RECOVER, CellPasses, TraceSystems, TraceTask


class Krylov:
    """One vector's trace matrix, preconditioner and work arrays. With `is_shared`, all lanes have one matrix."""

    def __init__(self, equation: DiscreteEquation, is_shared: bool, most_iterations: int) -> None:
        self._equation, self.is_shared = equation, is_shared
        self._kernels = equation.libraries.cell("krylov_shared" if is_shared else "krylov")
        self._facets = facets = equation.cached("facets", lambda: find_facets(equation.space))
        numbering, lanes, triangles = equation.space.numbering, equation.lanes, equation.form.triangles
        count, pairs = len(facets.sides), equation.space.cell_count * equation.dim * (equation.dim + 1) // 2
        matrices, block = 1 if is_shared else lanes, equation.sizes.facet**2
        rhs = aligned_zeros(numbering.rows + numbering.ghost_rows, lanes)
        self.trace = aligned_zeros(numbering.rows, lanes)
        self.is_indefinite = np.zeros(lanes, bool)
        self.matrix_key: Hashable = None  # of the matrix that it holds
        self._coarse, self._report = aligned_zeros(facets.pattern.nnz, matrices), aligned_zeros(2, lanes)
        self._record = Record(
            "Krylov",
            tree=numbering.tree,
            facets=count,
            triangles=triangles,
            coarse=sparse_record(facets.pattern, self._coarse),
            rhs=rhs,
            trace=self.trace,
            work=aligned_zeros(C.WORK_VECTORS * numbering.rows, lanes),
            weights=aligned_zeros(count, matrices),
            on_vertices=aligned_zeros(facets.pattern.shape[0], lanes),
            report=self._report,
            most_iterations=most_iterations,
            later=np.empty(pairs, np.intc),
            **{name: np.empty(count + 1, np.intc) for name in ("order", "first_later")},
            **{name: aligned_zeros(count * block, matrices) for name in ("diagonal", "pivots")},
            **{name: aligned_zeros(pairs * triangles * block, matrices) for name in ("links", "factors")},
            **{name: array for name, array in facets._asdict().items() if name != "pattern"},
        )
        self._sweep = Record("LaneSweep", tree=numbering.tree, rhs=rhs, trace=self.trace, triangles=triangles)
        self._sweep.set(krylov=self._record)

    def condense(self, passes: CellPasses, vector: int, is_new: bool, key: Hashable, pool: ThreadPool) -> None:
        """Have the passes give the right side; and for a new matrix, store that and make its preconditioner."""
        self._record.set(assembles=is_new, halt=pool.halt)
        self.matrix_key = None if is_new else key
        passes(self._sweep, self._kernels.sweep, CONDENSE, vector)
        if is_new:
            self._precondition()
            self.matrix_key = key

    def iterate(self, tolerance: float, pool: ThreadPool) -> tuple[Floats, Floats]:
        """Solve from the guess in `trace`, and return each lane's status and its count of iterations."""
        self._record.set(tolerance=tolerance)
        pool.each_haltable(lambda _: self._kernels.solve(self._record.c), 1, is_long=len(self.trace) > 1e5)
        status, iterations = self._report.copy()
        return status, iterations

    def recover(self, passes: CellPasses, vector: int) -> None:
        """Have the passes take the solution to the cells."""
        passes(self._sweep, self._kernels.sweep, RECOVER, vector)

    def release(self) -> None:
        """Give up the memory of all but the solution."""
        self._record.set(**dict.fromkeys(("diagonal", "links", "pivots", "factors", "work", "later")))
        self._record.set_array("multigrids", "Multigrid", [])

    def _precondition(self) -> None:
        """Make the incomplete factors and the multigrids of the matrix that was stored last."""
        if not self._kernels.factor(self._record.c):
            raise MemoryError
        self._record.set_array("multigrids", "Multigrid", [])
        pattern, is_symmetric, found = self._facets.pattern, self._equation.data.velocity.is_zero, list[Hierarchy]()
        for lane, values in enumerate(self._coarse.T):  # the last member is repeated to fill the vector
            is_repeated = lane and np.array_equal(values, self._coarse[:, lane - 1])
            found.append(found[-1] if is_repeated else hierarchy(pattern, values, is_symmetric))
        found *= self._equation.lanes // len(found)
        self._record.set_array("multigrids", "Multigrid", [each.record for each in found])
        self.is_indefinite = np.array([each.is_indefinite for each in found])


class KrylovSystems(TraceSystems):
    """The iterative method, which runs between two cell passes, a vector at a time. A lane that fails gets NaN."""

    is_fused = False

    def __init__(
        self, batch: Batch, krylovs: Sequence[Krylov], *, is_long: bool, kept_traces: int = 0, releases: bool = False
    ) -> None:
        """Vectors may share a Krylov if each of their solves refactors. `releases` frees it in the last solve."""
        super().__init__(batch, 1, is_long)
        self._krylovs, self._kept_traces, self._releases = krylovs, kept_traces, releases
        self._traces: list[list[Floats]] = [[] for _ in krylovs]  # by vector, the latest first

    def solve(self, passes: CellPasses, task: TraceTask) -> None:
        pool, lanes = self._batch.pool, self._batch.equation.lanes
        self.iterations[:], self.has_failed[:], self.has_stalled[:] = 0, False, False
        for vector in np.flatnonzero(task.work).tolist():
            krylov = self._krylovs[vector]
            earlier = self._traces[vector]
            own = slice(vector * lanes, (vector + 1) * lanes)
            is_stored = krylov.is_shared and krylov.matrix_key == task.matrix_key
            krylov.condense(passes, vector, task.work[vector] == C.REFACTOR and not is_stored, task.matrix_key, pool)
            krylov.trace[...] = 0
            for share, trace in zip(task.guess, earlier, strict=True):
                krylov.trace += share * trace
            status, self.iterations[own] = krylov.iterate(task.tolerance, pool)
            self.has_failed[own], self.has_stalled[own] = status != C.SOLVED, status == C.STALLED
            self.is_indefinite[own] = krylov.is_indefinite
            krylov.trace[:, self.has_failed[own]] = np.nan
            if self._kept_traces:
                earlier[:] = [] if task.is_last else [krylov.trace.copy(), *earlier[: self._kept_traces - 1]]
            if task.is_last and self._releases and vector == len(self._krylovs) - 1:
                krylov.release()
            krylov.recover(passes, vector)
        self.guess_length = len(self._traces[0])
