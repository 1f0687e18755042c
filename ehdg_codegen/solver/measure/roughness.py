"""How much of a solution each cell fails to resolve, gathered over a run for refining the mesh."""

import numpy as np

from ...arrays import Floats
from ...compiler.libraries import C
from ...compiler.records import from_lanes, pointer
from ..operator.batch import Batch
from ..outcome import CellGauges
from ..space.space import midpoint

_SAMPLES = 16  # of the steps
_SHARE_OF_LAST = 0.25


def mean_squares(batch: Batch, state: Floats) -> Floats:
    """Return the gauges of roughness.h for a state, as (gauges, cells, members) in the order of the numbering."""
    equation, space, squares = batch.equation, batch.equation.space, batch.cell_array(C.GAUGE_COUNT)
    arguments = space.record.c, batch.vectors, pointer(state), pointer(squares)
    work = 4 * equation.sizes.state * batch.width
    batch.pool.ranges(lambda *span: equation.kernels.measure_roughness(*arguments, *span), space.cell_count, work)
    found = from_lanes(squares).swapaxes(0, 1)
    # The modes that a degree leaves out weigh about as much as its top ones times the degree. At degree 0 the whole
    # gradient is such a mode, and only the cell's size tells how much of it is error.
    sizes = space.volumes[:, None] ** (1 / equation.dim) / space.mesh.diameter
    found[C.GAUGE_ROUGHNESS] *= equation.degree or sizes**2
    return found


def weighed_roughness(batch: Batch, state: Floats, weights: Floats) -> Floats:
    """Return each member's roughness summed over the cells with some weights, which are in the mesh's order."""
    return weights[batch.equation.space.numbering.order] @ np.sqrt(mean_squares(batch, state)[C.GAUGE_ROUGHNESS])


class RoughnessRecorder:
    """Averages the gauges of some of a run's states: over time, and over the steps, which crowd where things happen."""

    def __init__(self, batch: Batch) -> None:
        self._batch, time = batch, batch.equation.time
        steps = np.unique(np.ceil(np.linspace(0, time.steps, _SAMPLES + 1)[1:]).astype(int))
        spans = np.ones(1) if time.steady else np.diff(time.at(steps), prepend=0)
        shares = (1 - _SHARE_OF_LAST) * np.array([spans / spans.sum(), np.full(len(steps), 1 / len(steps))])
        shares[:, -1] += _SHARE_OF_LAST
        self.shares = dict(zip(steps.tolist(), shares.T.tolist(), strict=True))
        self._sums: dict[str, Floats | float] = dict.fromkeys(
            ("in_time", "by_step", "slope", "diffusion", "speed"), 0.0
        )
        self.gauges: CellGauges | None = None  # after the last step

    def add(self, step: int, state: Floats) -> None:
        """Take the state after one of the steps of `shares`."""
        batch, equation, sums, (in_time, by_step) = self._batch, self._batch.equation, self._sums, self.shares[step]
        space, sizes, is_last = equation.space, equation.sizes, step == equation.time.steps
        squares = mean_squares(batch, state)
        sums["in_time"] += in_time * squares
        sums["by_step"] += by_step * squares[C.GAUGE_ROUGHNESS]
        if equation.problem.flow_symbols:
            trace_means = from_lanes(state[:, :, sizes.mean_entries[1:]])
            sums["slope"] -= by_step * equation.dim * np.einsum("cfd,cfm->cdm", space.inward(), trace_means)
        if is_last or equation.form.matrix_moves or "diffusion" in equation.data.laws:
            where = equation.time.at(step), np.arange(space.cell_count), midpoint(equation.dim)
            for name, datum in (("diffusion", equation.data.mean_diffusion), ("speed", equation.data.speed)):
                sums[name] = np.fmax(sums[name], batch.sample(datum, *where)[:, 0, 0])
        if is_last:
            roughness, gradient, net_source = np.sqrt(np.asarray(sums["in_time"]))
            slope = np.zeros((1, batch.width)) + sums["slope"]
            others = np.asarray(sums["diffusion"]), np.asarray(sums["speed"]), slope
            u = from_lanes(state[:, :, sizes.u_entries]).copy()
            self.gauges = CellGauges(roughness, np.sqrt(sums["by_step"]), gradient, net_source, *others, u)
