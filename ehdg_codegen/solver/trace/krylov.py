"""The iterative solver of one vector's trace system: its room, its preconditioner, and the kernels of krylov.h."""

from typing import NoReturn

import numpy as np

from ...arrays import Floats
from ...compiler.libraries import C
from ...compiler.records import Record, aligned_zeros
from ...errors import SolveError
from ..space.discretisation import Discretisation
from ..space.memory import direct_bytes
from ..threads import ThreadPool
from .multigrid import Hierarchy, hierarchy, sparse_record


class Krylov:
    """With `is_shared`, all lanes have one matrix. A pass over the cells stores it, and gives the right side."""

    def __init__(self, hdg: Discretisation, is_shared: bool) -> None:
        self._hdg, self._kernels = hdg, hdg.library("krylov_shared" if is_shared else "krylov")
        facets, numbering, lanes, block = hdg.facets, hdg.numbering, hdg.lanes, hdg.sizes.facet**2
        count, pairs = len(facets.sides), hdg.layout.count * hdg.dim * (hdg.dim + 1) // 2
        wide = 1 if is_shared else lanes
        self.rhs = aligned_zeros(numbering.rows + numbering.ghost_rows, lanes)
        self.trace = aligned_zeros(numbering.rows, lanes)
        self.is_indefinite = np.zeros(lanes, bool)
        self.key: object = None  # of the matrix that it holds, for those who would keep it
        self._coarse, self._report = aligned_zeros(facets.pattern.nnz, wide), aligned_zeros(2, lanes)
        self.record = Record(
            "Krylov",
            tree=numbering.tree,
            facets=count,
            halves=hdg.halves,
            assembles=True,
            coarse=sparse_record(facets.pattern, self._coarse),
            rhs=self.rhs,
            trace=self.trace,
            work=aligned_zeros(C.WORK_VECTORS * numbering.rows, lanes),
            weights=aligned_zeros(count, wide),
            on_vertices=aligned_zeros(facets.pattern.shape[0], lanes),
            report=self._report,
            halt=hdg.halt,
            most_iterations=hdg.iteration_limit,
            later=np.empty(pairs, np.intc),
            **{name: np.empty(count + 1, np.intc) for name in ("order", "first_later")},
            **{name: aligned_zeros(count * block, wide) for name in ("diagonal", "pivots")},
            **{name: aligned_zeros(pairs * hdg.halves * block, wide) for name in ("links", "factors")},
            **{name: array for name, array in facets._asdict().items() if name != "pattern"},
        )

    def sweep(self) -> tuple[Record, object]:
        """The LaneSweep and the LaneSweeper that take the place of the direct solver's."""
        parts = {"rhs": self.rhs, "trace": self.trace, "halves": self._hdg.halves, "krylov": self.record}
        return Record("LaneSweep", tree=self._hdg.numbering.tree, **parts), self._kernels.sweep

    def factor(self) -> None:
        """Make the preconditioner of the matrix that was stored last."""
        hdg, lanes = self._hdg, self._hdg.lanes
        if not self._kernels.factor(self.record.c):
            raise MemoryError
        self.record.set_array("multigrids", "Multigrid", [])
        found: list[Hierarchy] = []
        for lane, values in enumerate(self._coarse.T):  # the last member is repeated to fill the vector
            is_repeated = lane and np.array_equal(values, self._coarse[:, lane - 1])
            found.append(found[-1] if is_repeated else hierarchy(hdg.facets.pattern, values, hdg.data.velocity.is_zero))
        found *= lanes // len(found)
        self.record.set_array("multigrids", "Multigrid", [each.record for each in found])
        self.is_indefinite = np.array([each.is_indefinite for each in found])

    def solve(self, tolerance: float, pool: ThreadPool) -> tuple[Floats, Floats]:
        """From the guess in `trace`. Returns how each lane ended, and how often it was preconditioned."""
        self.record.set(tolerance=tolerance)
        pool.haltably(lambda _: self._kernels.solve(self.record.c), 1, self._hdg.halt, self._hdg.numbering.rows > 1e5)
        status, iterations = self._report.copy()
        return status, iterations

    def release(self) -> None:
        """Give up all but the solution."""
        self.record.set(**dict.fromkeys(("diagonal", "links", "pivots", "factors", "work", "later")))
        self.record.set_array("multigrids", "Multigrid", [])


def warn_of_stall(member: int, hdg: Discretisation) -> None:
    message = f"the iterative solver stalls for member {member + 1}, so the direct one takes over, which may be slow"
    hdg.warn_once("stall", message)


def refuse_stall(member: int, hdg: Discretisation) -> NoReturn:
    """Where the direct solver cannot take over."""
    needed = direct_bytes(hdg, hdg.needs_newton) / 1e9
    raise SolveError(
        f"the iterative solver stalls for member {member + 1}, and the direct one would need about {needed:.3g} GB of "
        "memory. Look for a negative reaction, a flow that enters through a flux boundary, or slivers in the mesh. "
        "Shorter steps, a larger method.tolerance or fewer cells may help too"
    )
