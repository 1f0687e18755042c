"""Solving for the flow of [darcy], batch by batch, as an input of the equations that it carries."""

import threading

import numpy as np

from ..arrays import Flags, Floats
from ..compiler.records import aligned, aligned_zeros, pointer
from ..formulas.functions import HEAD, INJECTED, WITHDRAWN, evaluate
from ..problem.ensemble.members import Members
from ..symbolic.raviart_thomas import lifting
from .march.loads import Loads
from .march.stepper import Stepper
from .measure.recording import Recording
from .operator.batch import Batch
from .operator.batches import Batches
from .operator.bounds import Bounds, coefficient_bounds
from .operator.equation import DiscreteEquation
from .operator.solved_fields import SolvedFlow, flow_entries
from .outcome import FlowResult, put_members, take_members
from .policy.memory import batch_width
from .policy.solvers import Policy
from .policy.steppers import Steppers
from .threads import ThreadPool


class FlowSolver:
    """Solves the head's equation with each member's own matrix. A flow that is the same for all is solved once."""

    def __init__(self, policy: Policy, carried: DiscreteEquation, has_gauges: bool = False) -> None:
        self._recording = Recording(scales=True, cell_gauges=has_gauges)
        self.policy, self._differs = policy, carried.form.flow_differs
        own, theirs = policy.system.first.space.numbering, carried.space.numbering
        self._order = None if own is theirs else own.position[theirs.order]
        self._kept: tuple[object, SolvedFlow] | None = None  # of a single vector, which several checks ask for
        self._of_thread = threading.local()

    def batches(self, pool: ThreadPool) -> Batches:
        """Return the maker of batches of the head's equation."""
        return Batches(self.policy.system, pool, batch_width(self.policy.system))

    def solve(self, members: Members, pool: ThreadPool) -> SolvedFlow:
        """Return the flow of these members, or the one flow of all."""
        members = members if self._differs else members.take(slice(1))
        if len(members) > self.policy.system.first.lanes:
            return self._solve(members, pool)
        key = (members.index.tobytes(), members.values.tobytes()) if self._differs else None
        if (kept := self._kept) is None or kept[0] != key:
            kept = self._kept = key, self._solve(members, pool)
        return kept[1]

    def _solve(self, members: Members, pool: ThreadPool) -> SolvedFlow:
        """Solve in lanes if that pays, and then alone for each member that is left."""
        steppers, count = Steppers(self.policy, self.batches(pool), self._recording), len(members)
        (bounds,), lanes = coefficient_bounds(steppers.batches, members), self.policy.system.first.lanes
        found, is_left = None, np.ones(count, bool)
        if self.policy.uses_lanes(count):
            # It is kept only once it has served: a solve that is cut short leaves its right side there.
            workspace = vars(self._of_thread).pop("workspace", None) or steppers.new_workspace()
            found, is_solved = _run(steppers.in_lanes(members, (bounds,), workspace), bounds)
            self._of_thread.workspace, is_left = workspace, ~is_solved[:count]
        for position in np.flatnonzero(is_left).tolist():
            one = np.array([position])
            alone, _ = _run(steppers.alone(members.take(one), take_members(bounds, one)), take_members(bounds, one))
            found = found or _repeated(alone, count, lanes)
            for lane in range(position, position + 1 if position < count - 1 else len(found.values[0]) * lanes):
                found.values[:, lane // lanes, :, lane % lanes] = alone.values[:, 0, :, 0]
            put_members(found.result, one, alone.result)
        assert found
        return found if self._order is None else found._replace(values=aligned(found.values[self._order]))


def _repeated(one: SolvedFlow, count: int, lanes: int) -> SolvedFlow:
    """Return the flow of one member as that of many."""
    values = aligned(np.repeat(one.values, -(-count // lanes), axis=1))
    return SolvedFlow(values, take_members(one.result, np.zeros(count, int)))


def _run(stepper: Stepper, bounds: Bounds) -> tuple[SolvedFlow, Flags]:
    """Return the flow of every lane of a batch, and the lanes for which the linear solver has succeeded."""
    stepper.run(keeps_last_state=True)
    (track,), batch, equation = stepper.tracks, stepper.batch, stepper.batch.equation
    (substep,) = track.steps.substeps(1)
    state = track.history.finish()
    entries = flow_entries(equation.sizes, equation.dim)
    assert state is not None
    values = aligned_zeros(equation.space.cell_count, batch.vectors, entries[WITHDRAWN].stop, equation.lanes)
    own, loads = track.history.coefficients(substep.time, substep.mass_weight), Loads(batch).of(substep)
    given = equation.space.record.c, own.c, loads.c, pointer(lifting(equation.degree, equation.dim)), batch.vectors
    arguments = *given, pointer(state), pointer(values), values.shape[2]
    batch.pool.ranges(lambda *span: equation.kernels.lift_flow(*arguments, *span), len(values), values[0].size)
    values[:, :, entries[HEAD]] = state[:, :, equation.sizes.u_entries]
    values[:, :, entries[HEAD].start] += batch.offset.reshape(-1, equation.lanes)
    _add_wells(batch, values, entries[INJECTED].start)
    (head,) = stepper.outcome(np.arange(batch.width) < len(batch.members)).equations
    result = FlowResult(head, bounds.least_diffusion.copy(), bounds.greatest_diffusion.copy())
    return SolvedFlow(values, result), stepper.kept


def _add_wells(batch: Batch, values: Floats, first: int) -> None:
    """Add what the wells inject to one entry of the flow and what they withdraw to the next, per volume of a cell."""
    equation, problem, lanes = batch.equation, batch.equation.problem, np.arange(batch.width)
    for well in problem.point_sources:
        at = well.locate(problem.mesh, problem.constants, batch.padded)
        rates = np.broadcast_to(evaluate(well.rate_there.components[0], batch.known(0.0)), batch.width)
        for cell, point, share in zip(at.cell, at.point, at.share, strict=True):
            there = lanes if well.is_fixed else lanes[point : point + 1]
            density = rates[there] * share / problem.mesh.volumes[cell]
            (vector, lane) = np.divmod(there, equation.lanes)
            values[equation.space.numbering.position[cell], vector, first + (density < 0), lane] += np.abs(density)
