"""One member's algebraic multigrid on the vertices, set up by PyAMG for the V-cycle of coarse.h."""

from typing import Any, NamedTuple

import numpy as np

from ...arrays import Floats
from ...compiler.records import Record, c_ints

_COARSEST = 60  # rows


class Hierarchy(NamedTuple):
    """One member's grids, and what their coarsest says of its matrix."""

    record: Record  # a Multigrid
    is_indefinite: bool  # by its smoothest modes


def hierarchy(pattern: Any, values: Floats, is_symmetric: bool) -> Hierarchy:
    """Return the grids of classical coarsening, which follows strong couplings; none if the matrix is not finite."""
    import pyamg  # slow to import, and seldom needed
    from scipy import sparse

    if not np.isfinite(values).all() or not (scale := np.abs(values).max(initial=0)):
        return Hierarchy(Record("Multigrid"), False)
    matrix = sparse.csr_array((values / scale, pattern.indices, pattern.indptr), pattern.shape, copy=True)
    if not is_symmetric:
        matrix = _upwinded(matrix)
    matrix = _pruned(matrix)
    strength = "classical", {"theta": 0.5, "norm": "min"}  # a lower one makes dense grids in 3D
    none = {"presmoother": None, "postsmoother": None}
    splitting = "RS", {"second_pass": True}  # without it, flat cells with a rough κ take five times the iterations
    levels = pyamg.ruge_stuben_solver(matrix, strength, CF=splitting, max_coarse=_COARSEST, **none).levels
    grids, last = [_grid(level.A * scale, level.P) for level in levels[:-1]], sparse.csr_array(levels[-1].A * scale)
    if not all(np.isfinite(level.A.data).all() for level in levels):
        return Hierarchy(Record("Multigrid"), False)
    sizes = np.abs(last.diagonal()) ** -0.5
    if last.shape[0] > 10 * _COARSEST:  # no coupling is strong, as in a short step, and the smoother is all it takes
        inverse, is_indefinite = sparse.csr_array(last.shape), False
    else:
        balanced = sizes[:, None] * last.toarray() * sizes
        inverse = sizes[:, None] * np.linalg.pinv(balanced, 1e-13) * sizes
        is_indefinite = bool(np.linalg.eigvals(balanced).real.min() < -1e-9)
    record = Record("Multigrid", count=len(levels))
    record.set_array("grids", "Grid", [*grids, _grid(sparse.csr_array(inverse), None)])
    return Hierarchy(record, is_indefinite)


def _upwinded(matrix: Any) -> Any:
    """Return the matrix with diffusion added where convection outweighs it, as continuous functions do not feel τ."""
    from scipy import sparse

    lacking = (abs(matrix - matrix.T) + (matrix + matrix.T).minimum(0)).maximum(0) / 2
    return sparse.csr_array(matrix - lacking + sparse.diags_array(lacking.sum(axis=1)))


def _pruned(matrix: Any) -> Any:
    """Return the matrix without entries that are only rounding, and with a 1 where a vertex has no free facet."""
    from scipy import sparse

    diagonal, rows = matrix.diagonal(), np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
    matrix.data[np.abs(matrix.data) < 1e-12 * np.minimum(abs(diagonal[rows]), abs(diagonal[matrix.indices]))] = 0
    pruned = sparse.csr_array(matrix + sparse.diags_array((diagonal == 0).astype(float)))
    pruned.indices, pruned.indptr = c_ints(pruned.indices), c_ints(pruned.indptr)
    return pruned


def _grid(matrix: Any, prolongation: Any) -> Record:
    rows = matrix.shape[0]
    grid = Record("Grid", matrix=sparse_record(matrix), x=np.zeros(rows), b=np.zeros(rows))
    if prolongation is not None:
        grid.set(prolongation=sparse_record(prolongation), inverse_diagonal=1 / matrix.diagonal())
    return grid


def sparse_record(matrix: Any, values: Floats | None = None) -> Record:
    """Return a SciPy matrix as the Sparse of iterative_types.h, perhaps with other values."""
    places = {"start": c_ints(matrix.indptr), "column": c_ints(matrix.indices)}
    return Record("Sparse", rows=matrix.shape[0], value=matrix.data if values is None else values, **places)
