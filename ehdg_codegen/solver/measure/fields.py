"""What is found from a whole state: u*, the errors against an exact solution, and the moments of the fields."""

from typing import NamedTuple

import numpy as np

from ...arrays import Floats, Ints
from ...compiler.libraries import C
from ...compiler.records import aligned_zeros, from_lanes, pointer
from ...formulas.functions import FLOW, HEAD
from ...problem.subproblem import Subproblem
from ...symbolic.basis import lattice, tabulate
from ..operator.batch import Batch
from ..operator.solved_fields import flow_entries

FIELDS = ("u", "u_star")

_CHUNK = 2**15  # numbers


class Map(NamedTuple):
    """One of the fields whose moments a snapshot holds."""

    field: str  # one of FIELDS, "head", or "velocity_x" and so on
    prefix: str = ""  # of the species
    level: float | None = None  # if given, the map is 1 where the field lies above it, and 0 elsewhere


def maps_of(problem: Subproblem) -> list[Map]:
    """Return the maps that an equation records in each snapshot. The first species also records a solved flow."""
    maps = [Map(field, problem.prefix) for field in FIELDS]
    maps += [Map("u", problem.prefix, level) for level in problem.output.exceeds]
    if problem.flow_symbols and problem.unknown == problem.unknowns[0]:
        maps += [Map("head"), *(Map(f"velocity_{axis}") for axis in "xyz"[: problem.dim])]
    return maps


def squared_errors(batch: Batch, state: Floats, time: float) -> Floats:
    """Return the squared L² errors of u, q and u* against the exact solution."""
    equation, exact, cells = batch.equation, batch.equation.data.exact, batch.equation.space.cell_count
    assert exact
    c, sampler = batch.terms("c", time), batch.sampler(exact, time)

    def part(first: int, last: int) -> Floats:
        sums = aligned_zeros(batch.vectors, C.ERROR_COUNT, equation.lanes)
        equation.kernels.errors(sampler, c.c, pointer(state), pointer(sums), first, last)
        return from_lanes(sums)

    squares = np.sum(batch.pool.ranges(part, cells, 2 * equation.sizes.state * batch.width), axis=0)
    for cell in range(0 if np.isfinite(squares).all() or not np.isfinite(state).all() else cells):
        batch.refuse_not_finite(exact, time, cell)
    return squares


def u_and_star(batch: Batch, state: Floats, time: float) -> dict[str, Floats]:
    """Return u and u* with the offset added, by their names, each as (cells, vectors, coefficients, lanes)."""
    equation, star, c = batch.equation, batch.cell_array(batch.equation.sizes.fine), batch.terms("c", time)
    arguments = equation.space.record.c, c.c, batch.vectors, pointer(state), pointer(star)
    batch.pool.ranges(lambda *span: equation.kernels.postprocess(*arguments, *span), len(star), star[0].size * 10)
    u = state[:, :, equation.sizes.u_entries].copy()
    if batch.offset.any():
        for field in (u, star):
            field[:, :, 0] += batch.offset.reshape(-1, equation.lanes)
    return {"u": u, "u_star": star}


def flow_field(batch: Batch, name: str) -> Floats:
    """Return the head or a component of the solved velocity, by its name in a Map, in the shape of u."""
    equation, flow = batch.equation, batch.solved.flow
    assert flow
    entries = flow_entries(equation.sizes, equation.dim)
    values = np.broadcast_to(flow.values, (len(flow.values), batch.vectors, *flow.values.shape[2:]))
    if name == "head":
        return values[:, :, entries[HEAD]]
    ring = equation.problem.ring(equation.space.corners.mean(axis=1))[:, None, None, None]
    return values[:, :, entries[FLOW["xyz".index(name[-1])]]] / ring


def fill_nodal(
    batch: Batch, field: Floats, level: float | None, kept: Ints, mean: Floats, squares: Floats, each: Floats | None
) -> None:
    """Write the kept members' moments of a field, and perhaps every member's value, at the nodes of each cell.

    The cells are then in the mesh's order. With a level, the value is whether the field lies above it.
    """
    degree, order = batch.equation.degree + 1, batch.equation.space.numbering.order
    basis = tabulate(degree, lattice(degree, batch.equation.dim))[:, : field.shape[2]]
    chunk = max(1, _CHUNK // field[0].size)

    def part(first: int, last: int) -> None:
        for start in range(first, last, chunk):
            span = slice(start, min(start + chunk, last))
            cells, values = order[span], basis @ from_lanes(field[span])
            if level is not None:
                values = (values > level).astype(float)
            if each is not None:
                each[cells] = values[..., : len(batch.members)]
            values = values[..., : len(kept)] if kept[-1] == len(kept) - 1 else values[..., kept]
            mean[cells] = middle = np.einsum("cnm->cn", values) / len(kept)
            spread = values - middle[..., None]
            squares[cells] = np.einsum("cnm,cnm->cn", spread, spread)

    batch.pool.ranges(part, len(field), field[0].size)
