"""The first state of a batch."""

from ...arrays import Floats
from ...compiler.libraries import C
from ...compiler.records import aligned_zeros, pointer
from .batch import Batch


def first_state(batch: Batch, closes_pins: bool) -> Floats:
    """The projection of the initial value. Of a steady state that is a first guess, by default between the levels."""
    hdg = batch.hdg
    cells, sizes, work = hdg.layout.count, hdg.sizes, 10 * hdg.sizes.state * batch.width
    state = aligned_zeros(cells, batch.vectors, sizes.state, hdg.lanes)
    if hdg.problem.starts_steady or (hdg.time.steady and not hdg.problem.equation.has_initial):
        means = [sizes.q, *range(sizes.q + sizes.cell, sizes.state, sizes.facet)]
        state[:, :, means] = hdg.data.levels.middle(batch.padded).reshape(-1, 1, hdg.lanes)
        return state
    projected = batch.integrate(hdg.data.initial, C.FINE_LOAD, sizes.fine, True, 0.0)
    given = pointer(projected), batch.sampler(hdg.data.start_diffusion, 0.0), pointer(state)
    for fault in batch.pool.ranges(lambda *span: hdg.kernels.start(*given, *span), cells, work):
        if fault >= 0:
            batch.refuse_not_finite(hdg.data.start_diffusion, 0.0, fault)
    arguments = hdg.layout.cells.c, batch.vectors, pointer(state)
    batch.pool.ranges(lambda *span: hdg.kernels.average_traces(*arguments, *span), cells, work / 20)
    if closes_pins:
        batch.pool.ranges(lambda *span: hdg.kernels.close_pins(*arguments, *span), cells, work / 20)
    return state
