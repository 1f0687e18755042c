"""Passes over the dissection tree: triangular solves, with the work on the cells between them."""

import numpy as np

from ...arrays import Flags, Floats
from ...compiler.libraries import C, ffi
from ...compiler.records import Record, aligned_zeros, from_lanes, pointer
from ..space.discretisation import Discretisation
from ..threads import ThreadPool


def lane_mask(flags: Flags) -> np.ndarray:
    """Flags as the kernels' masks."""
    mask = aligned_zeros(len(flags), dtype="l")
    mask[flags] = -1
    return mask


def sweep_work(hdg: Discretisation, vectors: int) -> float:
    """What the number of a sweep's threads is chosen by."""
    return vectors * (hdg.numbering.factor_entries + 4 * hdg.layout.count * hdg.sizes.local) / 4


class Sweeps:
    """The right sides and the traces of a batch. A backward solve leaves the right sides at zero."""

    def __init__(self, hdg: Discretisation, vectors: int) -> None:
        self.hdg, self.vectors = hdg, vectors
        numbering, lanes = hdg.numbering, hdg.lanes
        self.rhs = aligned_zeros(numbering.rows + numbering.ghost_rows, vectors, lanes)
        self.trace = aligned_zeros(numbering.rows, vectors, lanes)
        self._everyone = lane_mask(np.ones(vectors * lanes, dtype=bool))
        self._sweep = Record("Sweep", vectors=vectors, rhs=self.rhs)
        self._work, self._cells = sweep_work(hdg, vectors), hdg.library("shared").step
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
        """(SUM_COUNT, width): the squared norms that the pass gathers."""
        hdg, threads = self.hdg, pool.threads_for(self._work)
        self._sweep.set(
            factors=factors,
            backward=backward,
            forward=forward,
            cells=self._cells if step else ffi.NULL,
            context=step,
            updated=self._everyone if updated is None else updated,
            trace=self.trace if trace is None else trace,
        )
        list_rows = hdg.numbering.tree.c.largest_front // (self.vectors * hdg.lanes) + 1
        while len(self._scratch) < threads:
            self._scratch.append(aligned_zeros(C.SUM_COUNT + C.PANEL + list_rows, self.vectors, hdg.lanes))
        schedule = hdg.numbering.schedule(threads)

        def work(thread: int) -> Floats:
            sums, scratch = self._scratch[thread][: C.SUM_COUNT], self._scratch[thread][C.SUM_COUNT :]
            sums[:] = 0
            hdg.trace_kernels.sweep(self._sweep.c, schedule.c, pointer(sums), pointer(scratch))
            return sums

        with np.errstate(all="ignore"):
            return from_lanes(np.sum(pool.each(work, threads), axis=0).reshape(self.vectors, C.SUM_COUNT, hdg.lanes))
