"""Solving for û where each lane has its own matrix: what the two methods share, and the direct one."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ...arrays import Ints
from ...compiler.libraries import ffi
from ...compiler.records import Record
from ..operator.batch import Batch
from ..space.numbering import Numbering
from .workspace import Workspace

ALL = -1  # in the place of one pass, or of one vector
CONDENSE, RECOVER = 0, 1  # the passes over the cells before and after a trace system is solved

# Runs a caller's kernel with a LaneSweep and a LaneSweeper of trace_types.h, for a pass and a vector or ALL of them.
CellPasses = Callable[[Record, Any, int, int], None]


class TraceTask(NamedTuple):
    """What a method needs to know of the solves that the cell passes make, if it cannot run within those passes."""

    work: Ints  # by vector: SKIP, CORRECT or REFACTOR of cell_types.h
    tolerance: float
    guess: Sequence[float] = ()  # the shares of the latest traces
    matrix_key: Hashable = None  # equal for equal matrices, where all members have the same
    is_last: bool = False


class TraceSystems(ABC):
    """A method for the trace systems of a batch. Its arrays, with an entry for each member, describe the last solve."""

    is_fused = True  # whether one call of the cell passes may hold many solves
    is_single = False  # whether the passes must store their local operators in single precision
    guess_length = 0  # the number of latest traces that a guess should combine

    def __init__(self, batch: Batch, threads: int, is_long: bool) -> None:
        self.threads, self._batch, self._is_long = threads, batch, is_long
        self.iterations = np.zeros(batch.width)
        self.has_failed, self.has_stalled, self.is_indefinite = np.zeros((3, batch.width), bool)

    @abstractmethod
    def solve(self, passes: CellPasses, task: TraceTask) -> None:
        """Have the passes condense, solve the trace systems, and have the passes recover."""

    def on_threads(self, kernel: Callable[[int], object]) -> None:
        """Run a pass's kernel on all the threads that share it."""
        self._batch.pool.each_haltable(kernel, self.threads, self._is_long)


class LaneFactors(TraceSystems):
    """The direct method: factors in each lane, made and used within the cell passes. Weak pivots show in their sums."""

    def __init__(
        self,
        batch: Batch,
        numbering: Numbering,
        workspace: Workspace,
        name: str,
        *,
        factored_vectors: int,
        threads: int,
        is_long: bool,
        is_single: bool = False,
        any_sign: bool = False,
    ) -> None:
        super().__init__(batch, threads, is_long)
        triangles, rows = batch.equation.form.triangles, numbering.rows + numbering.ghost_rows
        self.is_single, self._sweeper = is_single, batch.equation.libraries.trace(is_single).lane_sweep
        self._record = Record(
            "LaneSweep",
            tree=numbering.tree,
            triangles=triangles,
            any_sign=any_sign,
            factors=workspace.array(f"factors {name}", factored_vectors * triangles * numbering.triangle_entries),
            fronts=ffi.new("double *[]", numbering.tree.c.node_count),
            halt=batch.pool.halt,
            **{part: workspace.array(part, rows) for part in ("rhs", "trace", "diagonal")},
        )

    def solve(self, passes: CellPasses, task: TraceTask) -> None:
        passes(self._record, self._sweeper, ALL, ALL)
