"""What is found from a whole state: u*, the errors against an exact solution, and the moments of the fields."""

import numpy as np

from ...arrays import Floats, Ints
from ...compiler.libraries import C
from ...compiler.records import aligned_zeros, from_lanes, pointer
from ...formulas.functions import FLOW, HEAD
from ...symbolic.basis import lattice, tabulate
from ..space.batch import Batch
from ..space.discretisation import Discretisation
from ..space.system import flow_entries

FIELDS = ("u", "u_star")

_CHUNK = 2**15  # numbers


def squared_errors(batch: Batch, state: Floats, time: float) -> Floats:
    """Of u, q and u*."""
    hdg, exact = batch.hdg, batch.hdg.data.exact
    assert exact
    c, sampler = batch.terms(hdg.expansions["c"], time), batch.sampler(exact, time)

    def part(first: int, last: int) -> Floats:
        sums = aligned_zeros(batch.vectors, C.ERROR_COUNT, hdg.lanes)
        hdg.kernels.errors(sampler, c.c, pointer(state), pointer(sums), first, last)
        return from_lanes(sums)

    squares = np.sum(batch.pool.ranges(part, hdg.layout.count, 2 * hdg.sizes.state * batch.width), axis=0)
    for cell in range(0 if np.isfinite(squares).all() or not np.isfinite(state).all() else hdg.layout.count):
        batch.refuse_not_finite(exact, time, cell)
    return squares


def u_and_star(batch: Batch, state: Floats, time: float) -> tuple[Floats, Floats]:
    """New arrays (cells, vectors, coefficients, lanes), in the order of the numbering, with the offset added."""
    hdg = batch.hdg
    star = aligned_zeros(hdg.layout.count, batch.vectors, hdg.sizes.fine, hdg.lanes)
    c = batch.terms(hdg.expansions["c"], time)
    arguments = hdg.layout.cells.c, c.c, batch.vectors, pointer(state), pointer(star)
    batch.pool.ranges(lambda *span: hdg.kernels.postprocess(*arguments, *span), len(star), star[0].size * 10)
    u = state[:, :, hdg.sizes.q : hdg.sizes.q + hdg.sizes.cell].copy()
    if batch.offset.any():
        for field in (u, star):
            field[:, :, 0] += batch.offset.reshape(-1, hdg.lanes)
    return u, star


def flow_maps(hdg: Discretisation) -> list[str]:
    """The fields of a solved flow, which the first species records after its own."""
    is_first = bool(hdg.problem.of_flow) and hdg.problem.equation is hdg.problem.system[0]
    return ["head", *(f"velocity_{axis}" for axis in "xyz"[: hdg.dim])] * is_first


def flow_fields(batch: Batch) -> list[Floats]:
    """Those of `flow_maps`, as `u_and_star` gives u."""
    hdg = batch.hdg
    if not (flow_maps(hdg) and batch.solved):
        return []
    values, entries = batch.solved.flow.values, flow_entries(hdg.sizes, hdg.dim)
    values = np.broadcast_to(values, (len(values), batch.vectors, *values.shape[2:]))
    ring = hdg.problem.ring(hdg.layout.corners.mean(axis=1))[:, None, None, None]
    return [values[:, :, entries[HEAD]], *(values[:, :, entries[axis]] / ring for axis in FLOW[: hdg.dim])]


def map_count(hdg: Discretisation) -> int:
    """How many fields an equation records in a snapshot."""
    return len(FIELDS) + len(hdg.problem.output.exceeds) + len(flow_maps(hdg))


def fill_nodal(
    batch: Batch, field: Floats, level: float | None, kept: Ints, mean: Floats, squares: Floats, each: Floats | None
) -> None:
    """At the nodes of each cell, in the mesh's order: the kept members' moments, and perhaps every member's value.

    With a level, the value is whether the field lies above it.
    """
    hdg, degree = batch.hdg, batch.hdg.degree + 1
    basis, chunk = tabulate(degree, lattice(degree, hdg.dim))[:, : field.shape[2]], max(1, _CHUNK // field[0].size)

    def part(first: int, last: int) -> None:
        for start in range(first, last, chunk):
            span = slice(start, min(start + chunk, last))
            cells, values = hdg.numbering.order[span], basis @ from_lanes(field[span])
            if level is not None:
                values = (values > level).astype(float)
            if each is not None:
                each[cells] = values[..., : len(batch.members)]
            values = values[..., : len(kept)] if kept[-1] == len(kept) - 1 else values[..., kept]
            mean[cells] = middle = np.einsum("cnm->cn", values) / len(kept)
            spread = values - middle[..., None]
            squares[cells] = np.einsum("cnm,cnm->cn", spread, spread)

    batch.pool.ranges(part, len(field), field[0].size)
