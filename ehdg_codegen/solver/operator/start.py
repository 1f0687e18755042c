"""The first state of a batch."""

from ...arrays import Floats
from ...compiler.libraries import C
from ...compiler.records import pointer
from .batch import Batch


def first_state(batch: Batch, closes_pins: bool) -> Floats:
    """Return the projection of the initial value; or for a steady solve a first guess, by default a constant."""
    equation, problem, data, sizes = batch.equation, batch.equation.problem, batch.equation.data, batch.equation.sizes
    if problem.starts_steady or (problem.time.steady and not problem.equation.has_initial):
        return constant_state(batch, data.levels.middle(batch.padded))
    kernels, cells, work = equation.kernels, equation.space.cell_count, 10 * sizes.state * batch.width
    state, projected = batch.new_state(), batch.integrate(data.initial, C.FINE_LOAD, sizes.fine, True, 0.0)
    given = pointer(projected), batch.sampler(data.start_diffusion, 0.0), pointer(state)
    for fault in batch.pool.ranges(lambda *span: kernels.start(*given, *span), cells, work):
        if fault >= 0:
            batch.refuse_not_finite(data.start_diffusion, 0.0, fault)
    arguments = equation.space.record.c, batch.vectors, pointer(state)
    batch.pool.ranges(lambda *span: kernels.average_traces(*arguments, *span), cells, work / 20)
    if closes_pins:
        batch.pool.ranges(lambda *span: kernels.close_pins(*arguments, *span), cells, work / 20)
    return state


def constant_state(batch: Batch, levels: Floats) -> Floats:
    """Return the state in which each member's u and û are its level everywhere, and q is 0."""
    state = batch.new_state()
    state[:, :, batch.equation.sizes.mean_entries] = levels.reshape(-1, 1, batch.equation.lanes)
    return state
