"""Passes over the dissection tree on shared factors: triangular solves, with the work on the cells between them."""

import numpy as np

from ...arrays import Flags, Floats
from ...compiler.libraries import C, ffi
from ...compiler.records import Record, aligned_zeros, from_lanes, pointer
from ..operator.equation import DiscreteEquation
from ..threads import ThreadPool


def lane_mask(flags: Flags) -> np.ndarray:
    """Return flags as the kernels' masks, which are -1 for true."""
    mask = aligned_zeros(len(flags), dtype="l")
    mask[flags] = -1
    return mask


def sweep_threads(equation: DiscreteEquation, vectors: int, pool: ThreadPool) -> int:
    """Return the number of threads that share a sweep."""
    entries = equation.space.numbering.factor_entries + 4 * equation.space.cell_count * equation.sizes.local
    return pool.threads_for(vectors * entries / 4)


class Sweeps:
    """The right sides and the traces of a batch. A backward solve leaves the right sides at zero."""

    def __init__(self, equation: DiscreteEquation, vectors: int) -> None:
        self._equation, self._numbering, self._vectors = equation, equation.space.numbering, vectors
        self.rhs = aligned_zeros(self._numbering.rows + self._numbering.ghost_rows, vectors, equation.lanes)
        self.trace = aligned_zeros(self._numbering.rows, vectors, equation.lanes)
        self._everyone = lane_mask(np.ones(vectors * equation.lanes, dtype=bool))
        self._record = Record("Sweep", vectors=vectors, rhs=self.rhs)
        self._sweep, self._step_cells = equation.libraries.trace().sweep, equation.libraries.cell("shared").step
        self._scratch: list[Floats] = []

    def run(
        self,
        factors: Record,
        pool: ThreadPool,
        backward: bool = False,
        step: Record | None = None,
        forward: bool = False,
        updated: np.ndarray | None = None,
        trace: Floats | None = None,
    ) -> Floats:
        """Make one pass with any of its three parts, and return the sums that it gathers as (SUM_COUNT, members)."""
        vectors = self._vectors
        lanes = self._equation.lanes
        threads = sweep_threads(self._equation, self._vectors, pool)
        self._record.set(
            factors=factors,
            backward=backward,
            forward=forward,
            cells=self._step_cells if step else ffi.NULL,
            context=step,
            updated=self._everyone if updated is None else updated,
            trace=self.trace if trace is None else trace,
        )
        list_rows = self._numbering.tree.c.largest_front // (vectors * lanes) + 1
        while len(self._scratch) < threads:
            self._scratch.append(aligned_zeros(C.SUM_COUNT + C.PANEL + list_rows, vectors, lanes))
        schedule = self._numbering.schedule(threads)

        def work(thread: int) -> Floats:
            sums, scratch = self._scratch[thread][: C.SUM_COUNT], self._scratch[thread][C.SUM_COUNT :]
            sums[:] = 0
            self._sweep(self._record.c, schedule.c, pointer(sums), pointer(scratch))
            return sums

        with np.errstate(all="ignore"):
            return from_lanes(np.sum(pool.each(work, threads), axis=0).reshape(vectors, C.SUM_COUNT, lanes))
