"""Passes over the dissection tree: triangular solves, with the work on the cells between them."""

import numpy as np

from ..arrays import Flags, Floats
from ..compiler.libraries import C, ffi
from ..compiler.records import Record, aligned_zeros, from_lanes, pointer
from .discretisation import Discretisation
from .team import Team


def lane_mask(flags: Flags) -> np.ndarray:
    """Flags as the kernels' masks."""
    mask = aligned_zeros(len(flags), dtype="l")
    mask[flags] = -1
    return mask


class Sweeps:
    """The right sides and the traces of a batch. A backward solve leaves the right sides at zero."""

    def __init__(self, space: Discretisation, vectors: int) -> None:
        self.space, self.vectors = space, vectors
        numbering, lanes = space.numbering, space.lanes
        self.rhs = aligned_zeros(numbering.rows + numbering.ghost_rows, vectors, lanes)
        self.trace = aligned_zeros(numbering.rows, vectors, lanes)
        self._everyone = lane_mask(np.ones(vectors * lanes, dtype=bool))
        self._sweep = Record("Sweep", vectors=vectors, rhs=self.rhs)
        self._work = vectors * (numbering.factor_entries + 4 * space.layout.count * space.local_size) / 4
        self._scratch: list[Floats] = []

    def run(
        self,
        factors: Record,
        team: Team,
        backward: bool = False,
        step: Record | None = None,
        forward: bool = False,
        updated: np.ndarray | None = None,
        trace: Floats | None = None,
    ) -> Floats:
        """(SUM_COUNT, width): the squared norms that the pass gathers."""
        space, threads = self.space, team.threads_for(self._work)
        self._sweep.set(
            factors=factors,
            backward=backward,
            forward=forward,
            cells=space.kernels.step if step else ffi.NULL,
            context=step,
            updated=self._everyone if updated is None else updated,
            trace=self.trace if trace is None else trace,
        )
        list_rows = space.numbering.tree.c.largest_front // (self.vectors * space.lanes) + 1
        while len(self._scratch) < threads:
            self._scratch.append(aligned_zeros(C.SUM_COUNT + C.PANEL + list_rows, self.vectors, space.lanes))
        schedule = space.numbering.schedule(threads)

        def work(thread: int) -> Floats:
            sums, scratch = self._scratch[thread][: C.SUM_COUNT], self._scratch[thread][C.SUM_COUNT :]
            sums[:] = 0
            space.trace_kernels.sweep(self._sweep.c, schedule.c, pointer(sums), pointer(scratch))
            return sums

        with np.errstate(all="ignore"):
            return from_lanes(np.sum(team.each(work, threads), axis=0).reshape(self.vectors, C.SUM_COUNT, space.lanes))
