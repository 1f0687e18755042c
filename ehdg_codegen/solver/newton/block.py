"""The unknowns that are solved together, their factors, and the kernels of newton.h."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...arrays import Flags, Floats
from ...compiler.libraries import C
from ...compiler.records import Record, aligned_zeros, c_ints, from_lanes
from ...data.steps import Taken
from ..space.memory import direct_fits, lane_entries
from ..trace.krylov import Krylov, refuse_stall, warn_of_stall
from ..trace.workspace import Workspace
from .stepper import NewtonStepper

_INNER_TOLERANCE = 1e-4  # of a correction that is solved for iteratively
_MOST_STALLS = 12  # a few may come from a poor iterate, which damping cures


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
        numbering = self._numbering
        self._threads = 1 if hdg.uses_krylov else self.batch.pool.threads_for(lane_entries(hdg))
        self.is_linear = all(stepper.is_linear for stepper in steppers)
        self.jumps = any(stepper.jumps for stepper in steppers)
        self.is_singular, self.is_indefinite = np.zeros((2, width), bool)  # by the last factors
        self.doubt = np.zeros((count, width))  # of the stored amounts, as a share
        self.inertia, self._move, self._damping = aligned_zeros(3, width)
        self._sums = aligned_zeros(self._threads, vectors, C.SUM_COUNT + count * C.NORM_COUNT, hdg.lanes)
        columns, self._workspace, self._name = count * (hdg.sizes.cell + hdg.sizes.trace), workspace, name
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
            threads=self._threads,
            schedule=numbering.schedule(self._threads),
        )
        self._krylovs: list[Krylov] = []
        self.stalls = 0  # in this solve, with no room for a direct one
        if hdg.uses_krylov:
            self._krylovs = [
                workspace.kept(f"{name} {n}", lambda: Krylov(hdg, is_shared=False)) for n in range(vectors)
            ]
        else:
            self._solve_directly()

    def _solve_directly(self) -> None:
        trace, self._krylovs = self._workspace.lane_sweep(self._name, self._numbering, self.batch.vectors), []
        trace.set(any_sign=True)
        self._record.set(trace=trace, sweep=self.hdg.trace_kernels.lane_sweep, only_pass=-1)

    def open(self, taken: Taken) -> bool:
        """Start a solve from its guess. Returns whether the linear part of the matrix has changed."""
        is_new, self.stalls = [stepper.open(taken) for stepper in self.steppers], 0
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
        if self._krylovs and not self._iterate(work[:: hdg.lanes], members):
            return self.correct(members, np.ones_like(members))
        if not self._krylovs:
            self._run(work[:: hdg.lanes])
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

    def _run(self, work: np.ndarray) -> None:
        self._record.set(work=c_ints(work), arrivals=np.zeros(1, np.intc))
        is_long = lane_entries(self.hdg) > 2e6
        self.batch.pool.haltably(
            lambda thread: self._kernels.correct(self._record.c, thread), self._threads, self.hdg.halt, is_long
        )

    def _iterate(self, work: np.ndarray, members: Flags) -> bool:
        """A lane that stalls gets no finite correction. Returns False if the direct solver has taken over."""
        hdg, (stepper,) = self.hdg, self.steppers
        for vector in np.flatnonzero(work).tolist():
            krylov, own = self._krylovs[vector], np.where(np.arange(len(work)) == vector, work, 0)
            trace, sweep = krylov.sweep()
            self._record.set(trace=trace, sweep=sweep, only_pass=0)
            self._run(own)
            if work[vector] == C.REFACTOR:
                krylov.factor()
                self._sums[0, vector, C.NEGATIVE_PIVOTS] += krylov.is_indefinite
            krylov.trace[...] = 0
            status, iterations = krylov.solve(_INNER_TOLERANCE, self.batch.pool)
            stepper.iterations.reshape(-1, hdg.lanes)[vector] += iterations / hdg.steps.solve_count
            if (stalled := members.reshape(-1, hdg.lanes)[vector] & (status == C.STALLED)).any():
                member = self.batch.padded.index[vector * hdg.lanes + int(np.argmax(stalled))]
                if direct_fits(hdg, in_lanes=True):
                    warn_of_stall(member, hdg)
                    self._solve_directly()
                    return False
                self.stalls += 1
                if self.stalls > _MOST_STALLS:
                    refuse_stall(member, hdg)
            krylov.trace[:, status != C.SOLVED] = np.nan
            self._record.set(only_pass=1)
            self._run(own)
        return True
