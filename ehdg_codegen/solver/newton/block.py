"""The unknowns that are solved together, their factors, and the kernels of newton.h."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...arrays import Flags, Floats
from ...compiler.libraries import C, ffi
from ...compiler.records import Record, aligned_zeros, c_ints, from_lanes
from ...data.steps import Taken
from ..space.memory import lane_entries
from ..trace.own_stepper import Workspace
from .stepper import NewtonStepper


class Correction(NamedTuple):
    """L² norms, each (unknowns, members)."""

    change: Floats
    norm: Floats  # of the iterate with the change
    variation: Floats  # of that about its mean


class Block:
    """Members are the last axis of every array."""

    def __init__(self, steppers: Sequence[NewtonStepper], workspace: Workspace, name: str) -> None:
        self.steppers, self.batch, self.hdg = steppers, steppers[0].batch, steppers[0].hdg
        hdg, count, vectors, width = self.hdg, len(steppers), self.batch.vectors, self.batch.width
        assert hdg.system
        self._numbering, self._kernels = hdg.system.numbering(count), hdg.library("newton")
        numbering, self._threads = self._numbering, self.batch.pool.threads_for(lane_entries(hdg))
        self.is_linear = all(stepper.is_linear for stepper in steppers)
        self.jumps = any(stepper.jumps for stepper in steppers)
        self.is_singular, self.is_indefinite = np.zeros((2, width), bool)  # by the last factors
        self.doubt = np.zeros((count, width))  # of the stored amounts, as a share
        self.inertia, self._move, self._damping = aligned_zeros(3, width)
        self._sums = aligned_zeros(self._threads, vectors, C.SUM_COUNT + count * C.NORM_COUNT, hdg.lanes)
        rows, columns = numbering.rows + numbering.ghost_rows, count * (hdg.sizes.cell + hdg.sizes.trace)
        trace = Record(
            "LaneSweep",
            tree=numbering.tree,
            halves=2,
            any_sign=True,
            factors=workspace.array(f"factors of {name}", vectors * 2 * numbering.half_entries),
            fronts=ffi.new("double *[]", numbering.tree.c.node_count),
            halt=hdg.halt,
            **{part: workspace.array(part, rows) for part in ("rhs", "trace", "diagonal")},
        )
        self._record = Record(
            "Block",
            count=count,
            vectors=vectors,
            move=self._move,
            damping=self._damping,
            inertia=self.inertia,
            locals=workspace.array(f"locals of {name}", vectors * hdg.layout.count * count**2 * hdg.sizes.local),
            scratch=workspace.array("scratch", self._threads * columns**2),
            sums=self._sums,
            trace=trace,
            sweep=hdg.trace_kernels.lane_sweep,
            threads=self._threads,
            schedule=numbering.schedule(self._threads),
        )

    def open(self, taken: Taken) -> bool:
        """Start a solve from its guess. Returns whether the linear part of the matrix has changed."""
        is_new = [stepper.open(taken) for stepper in self.steppers]
        self.bind_jumps(holds=False)
        self._record.set_array("unknowns", "Unknown", [stepper.record for stepper in self.steppers])
        self.move(np.full(self.batch.width, C.GUESS))
        return any(is_new)

    def bind_jumps(self, holds: bool) -> None:
        for stepper in self.steppers:
            stepper.bind_jumps(holds)

    def close(self) -> None:
        for stepper in self.steppers:
            stepper.close()

    def move(self, moves: np.ndarray, damping: Floats | float = 1) -> None:
        """One of the moves of cell_types.h for each member."""
        self._move[:], self._damping[:] = moves, damping
        work = len(self.steppers) * self.hdg.sizes.state * self.batch.width / 4
        self.batch.pool.ranges(lambda *span: self._kernels.move(self._record.c, *span), self.hdg.layout.count, work)

    def by_vector(self, members: Flags) -> Flags:
        """Those that lie in a vector with one of these."""
        return np.repeat(members.reshape(-1, self.hdg.lanes).any(axis=1), self.hdg.lanes)

    def correct(self, members: Flags, refactored: Flags | None = None) -> Correction:
        """At the iterates of these members, and of the others in their vectors."""
        hdg, work = self.hdg, self.by_vector(members).astype(int)
        if refactored is not None:
            work[self.by_vector(refactored)] = C.REFACTOR
        self._sums[:, work[:: hdg.lanes] > 0] = 0
        self._record.set(work=c_ints(work[:: hdg.lanes]), arrivals=np.zeros(1, np.intc))
        self.batch.pool.haltably(
            lambda thread: self._kernels.correct(self._record.c, thread),
            self._threads,
            hdg.halt,
            lane_entries(hdg) > 2e6,
        )
        sums = from_lanes(self._sums.sum(axis=0))
        if refactored is not None:
            np.copyto(self.is_singular, sums[C.WEAK_PIVOTS] > 0, where=work == C.REFACTOR)
            np.copyto(self.is_indefinite, sums[C.NEGATIVE_PIVOTS] > 0, where=work == C.REFACTOR)
        norms = sums[C.SUM_COUNT :].reshape(len(self.steppers), C.NORM_COUNT, -1)
        for stepper, own in zip(self.steppers, norms, strict=True):
            stepper.sums[C.U_NORM], stepper.sums[C.U_SUM] = own[C.OF_ITERATE], own[C.ITERATE_SUM]
        change, square, total, stored, doubt = norms.swapaxes(0, 1)
        self.doubt = doubt / (stored + 1e-9 * doubt + 1e-300)
        about_mean = np.maximum(square - total**2 / hdg.layout.volume, 0)
        return Correction(np.sqrt(change), np.sqrt(square), np.sqrt(about_mean))
