"""The unknowns that Newton's method solves together, and its corrections to them by the kernels of newton.h."""

from collections.abc import Sequence
from typing import Any, NamedTuple, NoReturn, Protocol

import numpy as np

from ....arrays import Flags, Floats
from ....compiler.libraries import C
from ....compiler.records import Record, aligned_zeros, c_ints, from_lanes
from ....data.steps import Substep
from ...linear.trace_systems import ALL, TraceSystems, TraceTask
from ...linear.workspace import Workspace
from ...space.numbering import Numbering
from .unknown import Unknown

_INNER_TOLERANCE = 1e-4  # of a correction that is solved for iteratively
_MOST_STALLS = 12  # a few may come from a poor iterate, which damping cures


class Correction(NamedTuple):
    """The L² norms that go with one of Newton's corrections, each as (unknowns, members)."""

    change: Floats
    norm: Floats  # of the iterate with the change
    variation: Floats  # of that about its mean


class StallHandler(Protocol):
    """Whatever decides what happens when the method for the trace systems stalls for a member."""

    def take_over(self, member: int) -> TraceSystems | None:
        """Return a method that cannot stall, if there is room for one."""

    def give_up(self, member: int) -> NoReturn: ...


class NewtonBlock:
    """The iterates of some unknowns for a batch, with the linearised system that corrects them."""

    def __init__(
        self,
        unknowns: Sequence[Unknown],
        numbering: Numbering,
        traces: TraceSystems,
        on_stall: StallHandler,
        workspace: Workspace,
        name: str,
    ) -> None:
        self.unknowns, self.batch, self.equation = unknowns, unknowns[0].batch, unknowns[0].equation
        self._traces, self._on_stall, self._kernels = traces, on_stall, self.equation.libraries.cell("newton")
        count, vectors, width, sizes = len(unknowns), self.batch.vectors, self.batch.width, self.equation.sizes
        self.is_linear = all(unknown.is_linear for unknown in unknowns)
        self.has_jumps = any(unknown.has_jumps for unknown in unknowns)
        laws = {name for unknown in unknowns for name in unknown.equation.data.laws}
        self.has_diffusion_law = "diffusion" in laws
        self.has_one_root = laws == {"diffusion"} and count == 1  # by the comparison principle
        self.is_singular, self.is_indefinite = np.zeros((2, width), bool)  # by the last factors
        self.storage_error = np.zeros((count, width))  # a bound on that of the stored amounts, as a share
        self.inertia, self._move, self._damping = aligned_zeros(3, width)
        self._sums = aligned_zeros(traces.threads, vectors, C.SUM_COUNT + count * C.NORM_COUNT, self.equation.lanes)
        self._work = np.zeros(vectors, np.intc)
        self._stalls = 0  # in this solve, with no other method to turn to
        cells = self.equation.space.cell_count
        self._record = Record(
            "Block",
            count=count,
            vectors=vectors,
            move=self._move,
            damping=self._damping,
            inertia=self.inertia,
            locals=workspace.array(f"locals {name}", vectors * cells * count**2 * sizes.local),
            scratch=workspace.array("scratch", traces.threads * (count * (sizes.cell + sizes.trace)) ** 2),
            sums=self._sums,
            threads=traces.threads,
            schedule=numbering.schedule(traces.threads),
        )

    def open(self, substep: Substep) -> bool:
        """Start a solve from its guess, and return whether the linear part of the matrix has changed."""
        is_new, self._stalls = [unknown.open(substep) for unknown in self.unknowns], 0
        self.bind_jumps(are_frozen=False)
        self._record.set_array("unknowns", "Unknown", [unknown.record for unknown in self.unknowns])
        self.move(np.full(self.batch.width, C.GUESS))
        return any(is_new)

    def bind_jumps(self, are_frozen: bool) -> None:
        """Let the jumps in the data follow the unknowns, or freeze them as they are now."""
        for unknown in self.unknowns:
            unknown.bind_jumps(are_frozen)

    def add_diffusion(self, shares: Floats) -> None:
        """Add a share of each member's greatest diffusion to every diffusion that depends on the unknowns."""
        for unknown in self.unknowns:
            greatest = unknown.operator.bounds.greatest_diffusion
            unknown.added_diffusion[:] = shares * np.pad(greatest, (0, len(shares) - len(greatest)), "edge")

    def restart(self, members: Flags) -> None:
        """Move these members' iterates and anchors back to the latest states."""
        for unknown in self.unknowns:
            unknown.restart(members)
        self.move(members * C.ANCHOR)

    def close(self) -> None:
        """Make the iterates the latest states."""
        for unknown in self.unknowns:
            unknown.close()

    def move(self, moves: np.ndarray, damping: Floats | float = 1) -> None:
        """Change each member's iterate by one of the moves of cell_types.h."""
        self._move[:], self._damping[:] = moves, damping
        cells = self.equation.space.cell_count
        work = len(self.unknowns) * self.equation.sizes.state * self.batch.width / 4
        self.batch.pool.ranges(lambda *span: self._kernels.move(self._record.c, *span), cells, work)

    def whole_vectors(self, members: Flags) -> Flags:
        """Return the members that lie in a vector with one of these."""
        return np.repeat(members.reshape(-1, self.equation.lanes).any(axis=1), self.equation.lanes)

    def correct(self, members: Flags, refactored: Flags | None = None) -> Correction:
        """Find the correction at the iterates of these members' vectors, with new factors for the refactored ones."""
        traces, work = self._traces, self.whole_vectors(members).astype(int)
        if refactored is not None:
            work[self.whole_vectors(refactored)] = C.REFACTOR
        self._work = c_ints(work[:: self.equation.lanes])
        self._sums[:, self._work > 0] = 0
        traces.solve(self._run_passes, TraceTask(self._work, _INNER_TOLERANCE))
        self.unknowns[0].iterations += traces.iterations
        if (stalled := members & traces.has_stalled).any() and self._changes_method(int(np.argmax(stalled))):
            return self.correct(members, np.ones_like(members))
        sums = from_lanes(self._sums.sum(axis=0))
        if refactored is not None:
            is_new = work == C.REFACTOR
            np.copyto(self.is_singular, sums[C.WEAK_PIVOTS] > 0, where=is_new)
            np.copyto(self.is_indefinite, (sums[C.NEGATIVE_PIVOTS] > 0) | traces.is_indefinite, where=is_new)
        norms = sums[C.SUM_COUNT :].reshape(len(self.unknowns), C.NORM_COUNT, -1)
        counts = members | ~traces.has_failed  # one that has converged is solved again only for its vector's sake
        for unknown, own in zip(self.unknowns, norms, strict=True):
            np.copyto(unknown.sums[C.U_NORM], own[C.OF_ITERATE], where=counts)
            np.copyto(unknown.sums[C.U_SUM], own[C.ITERATE_SUM], where=counts)
        change, square, total, stored, error = norms.swapaxes(0, 1)
        self.storage_error = error / (stored + 1e-9 * error + 1e-300)
        about_mean = np.maximum(square - total**2 / self.equation.space.volume, 0)
        return Correction(np.sqrt(change), np.sqrt(square), np.sqrt(about_mean))

    def blame_stalls(self, lane: int) -> None:
        """Raise a SolveError for a member that has failed, if stalls of the linear solver may be why."""
        if self._stalls:
            self._on_stall.give_up(self.batch.padded.index[lane])

    def _changes_method(self, lane: int) -> bool:
        """Deal with a stall, and return whether another method has taken over. If not, the lane's correction is NaN."""
        if other := self._on_stall.take_over(self.batch.padded.index[lane]):
            self._traces = other
            return True
        self._stalls += 1
        if self._stalls > _MOST_STALLS:
            self.blame_stalls(lane)
        return False

    def _run_passes(self, sweep: Record, sweeper: Any, only_pass: int, only_vector: int) -> None:
        work = self._work if only_vector == ALL else c_ints(self._work * (np.arange(len(self._work)) == only_vector))
        self._record.set(trace=sweep, sweep=sweeper, only_pass=only_pass, work=work, arrivals=np.zeros(1, np.intc))
        self._traces.on_threads(lambda thread: self._kernels.correct(self._record.c, thread))
