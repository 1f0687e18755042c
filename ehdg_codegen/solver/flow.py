"""Solving for the flow of [darcy], batch by batch, and handing it on."""

import threading

import numpy as np

from ..arrays import Floats
from ..compiler.records import aligned, aligned_zeros, pointer
from ..formulas.functions import HEAD, INJECTED, WITHDRAWN, evaluate
from ..problem.members import Members
from ..symbolic.raviart_thomas import lifting
from .coupling.costs import Costs
from .coupling.strategies import ALONE, OWN
from .measure.recorder import Recording
from .space.batch import Batch
from .space.bounds import coefficient_bounds
from .space.discretisation import Discretisation
from .space.system import SolvedFlow, flow_entries
from .threads import ThreadPool
from .time.loads import Loads
from .time_loop import Job, TimeLoop
from .trace.shared_matrix import SharedMatrix
from .trace.workspace import Workspace


class FlowSolver:
    """Each member has its own matrix. A flow that is the same for all is solved once."""

    def __init__(self, hdg: Discretisation, carried: Discretisation) -> None:
        self._hdg, self._differs = hdg, carried.flow_differs
        is_alike = hdg.numbering is carried.numbering
        self._order = None if is_alike else hdg.numbering.position[carried.numbering.order]
        self._kept: tuple[object, SolvedFlow] | None = None  # of a single vector, which several checks ask for
        self._rooms = threading.local()

    def __call__(self, members: Members, pool: ThreadPool) -> SolvedFlow:
        members = members if self._differs else members.take(slice(1))
        if len(members) > self._hdg.lanes:
            return self._solve(members, pool)
        key = (members.index.tobytes(), members.values.tobytes()) if self._differs else None
        if (kept := self._kept) is None or kept[0] != key:
            kept = self._kept = key, self._solve(members, pool)
        return kept[1]

    def _solve(self, members: Members, pool: ThreadPool) -> SolvedFlow:
        hdg, count = self._hdg, len(members)
        bounds, left = coefficient_bounds(hdg, members, pool), np.ones(count, bool)
        found: SolvedFlow | None = None
        if Costs(hdg).uses_lanes(count):
            room = vars(self._rooms).setdefault("room", Workspace(hdg))
            found, is_sound = _run(Job(hdg, room, members, bounds, OWN), pool)
            left = ~is_sound[:count]
        for position in np.flatnonzero(left).tolist():
            one, own = members.take(np.array([position])), bounds.take(np.array([position]))
            alone, _ = _run(Job(hdg, SharedMatrix(hdg, one, own), one, own, ALONE), pool)
            found = found or _repeated(alone, count, hdg.lanes)
            for lane in range(position, position + 1 if position < count - 1 else len(found.values[0]) * hdg.lanes):
                found.values[:, lane // hdg.lanes, :, lane % hdg.lanes] = alone.values[:, 0, :, 0]
            for name, values in alone.arrays.items():
                found.arrays[name][..., position] = values[..., 0]
        assert found
        found.arrays["diffusion"] = np.array([bounds.least_diffusion, bounds.greatest_diffusion])
        return found if self._order is None else found._replace(values=aligned(found.values[self._order]))


def _repeated(one: SolvedFlow, count: int, lanes: int) -> SolvedFlow:
    arrays = {name: np.repeat(values, count, axis=-1) for name, values in one.arrays.items()}
    return SolvedFlow(aligned(np.repeat(one.values, -(-count // lanes), axis=1)), arrays)


def _run(job: Job, pool: ThreadPool) -> tuple[SolvedFlow, np.ndarray]:
    """The flow of every lane, and whether it is sound."""
    loop, hdg = TimeLoop(job, Recording(scales=True), pool), job.hdg
    stepper, batch, (taken,) = loop.stepper, loop.stepper.batch, hdg.steps.solves(1)
    loop.run(settles=False)
    with np.errstate(all="ignore"):
        state = stepper.finish()
    is_sound = loop.kept.copy()
    assert state is not None
    entries = flow_entries(hdg.sizes, hdg.dim)
    values = aligned_zeros(hdg.layout.count, batch.vectors, entries[WITHDRAWN].stop, hdg.lanes)
    own, loads = stepper.in_force(), Loads(batch).of(taken)
    arguments = hdg.layout.cells.c, own.c, loads.c, pointer(lifting(hdg.degree, hdg.dim)), batch.vectors, pointer(state)
    pool.ranges(
        lambda *span: hdg.kernels.lift_flow(*arguments, pointer(values), values.shape[2], *span),
        len(values),
        values[0].size,
    )
    values[:, :, entries[HEAD]] = state[:, :, hdg.sizes.q : hdg.sizes.q + hdg.sizes.cell]
    values[:, :, entries[HEAD].start] += batch.offset.reshape(-1, hdg.lanes)
    _add_wells(batch, values, entries[INJECTED].start)
    loop.kept[: len(job.members)] = True
    with np.errstate(all="ignore"):
        return SolvedFlow(values, loop.tracks[0].outcome(job.strategy.code).arrays), is_sound


def _add_wells(batch: Batch, values: Floats, first: int) -> None:
    """What they add and what they take, over the volume of their cells."""
    hdg, problem, lanes = batch.hdg, batch.hdg.problem, np.arange(batch.width)
    for well in problem.point_sources:
        at = well.locate(problem.mesh, problem.constants, batch.padded)
        rates = np.broadcast_to(evaluate(well.rate_there.components[0], batch.known(0.0)), batch.width)
        for cell, point, share in zip(at.cell, at.point, at.share, strict=True):
            there = lanes if well.is_fixed else lanes[point : point + 1]
            density = rates[there] * share / problem.mesh.volumes[cell]
            place = hdg.numbering.position[cell], there // hdg.lanes, first + (density < 0), there % hdg.lanes
            values[place] += np.abs(density)
