"""Building the stepper of a batch from the linear solver and the corrector that the policy has chosen."""

from dataclasses import dataclass
from functools import partial
from typing import NoReturn

import numpy as np

from ...arrays import Floats
from ...errors import SolveError, warn_once
from ...problem.ensemble.members import Members
from ..linear.interface import LinearSolver, StateHistory
from ..linear.krylov import Krylov, KrylovSystems
from ..linear.lane_solver import LaneSolver
from ..linear.shared_matrix import SharedMatrix
from ..linear.shared_solver import SharedSolver
from ..linear.trace_systems import LaneFactors, TraceSystems
from ..linear.workspace import Workspace
from ..march.blow_up import BlowUpGuard
from ..march.correctors.base import LinearCorrector
from ..march.correctors.lagged import CheckedLag
from ..march.newton.block import NewtonBlock
from ..march.newton.block_solver import BlockSolver
from ..march.newton.corrector import NewtonCorrector
from ..march.newton.unknown import Unknown
from ..march.stepper import Stepper
from ..march.strategies import ALONE, IN_LANES, Strategy
from ..march.track import Track
from ..measure.recorder import Recorder
from ..measure.recording import Recording
from ..operator.batch import Batch
from ..operator.batches import Batches
from ..operator.bounds import Bounds
from ..operator.equations import Block
from ..operator.operator import Operator
from ..outcome import take_members
from . import memory
from .solvers import Policy
from .strain import StrainGauge

_LONG_CALL = 2e6  # entries of a member's own factors, from which Ctrl-C must be able to stop a pass
_GUESSED_TRACES = 3  # of the iterative solver


@dataclass(eq=False)
class Group:
    """A shared matrix, with what is known of its members."""

    matrix: SharedMatrix
    is_reused: bool = False  # by later runs, for which the factors of a scheme's first steps are kept too
    flux_strains: Floats | None = None  # of the matrix's reference members, once they are needed


@dataclass(frozen=True, eq=False)
class Steppers:
    """The maker of the linear solvers and the steppers of one system's batches."""

    policy: Policy
    batches: Batches
    recording: Recording

    def new_group(self, members: Members, bounds: Bounds, tau_rule: str | float | None = None) -> Group:
        """Return a group with the mean matrix of these members, which is factored when it is first used."""
        system = self.policy.system
        rule = tau_rule or system.first.method.tau
        return Group(SharedMatrix(system.first, members, bounds, rule, memory.batch_width(system)))

    def new_workspace(self) -> Workspace:
        """Return the room for one thread's batches with their own matrices."""
        # A large one is not kept, since the outputs or the next batch's flow should have that memory.
        is_large = self.policy.uses_krylov and memory.krylov_bytes(self.policy.system) > memory.MOST_KEPT_BYTES
        return Workspace(self.policy.system.first.lanes, keeps=not is_large)

    def in_group(self, group: Group, members: Members, bounds: Bounds, strategy: Strategy) -> Stepper:
        """Return the stepper of members on a group's matrix."""
        reference = group.matrix.reference
        is_whole = np.array_equal(members.index, reference.index) and np.array_equal(members.values, reference.values)
        (batch,) = self.batches.for_solving(reference if is_whole else members)
        solver = self.shared_solver(Operator(batch, bounds, group.matrix.tau_rule), group, strategy)
        kind = LinearCorrector if solver.is_exact else strategy.corrector
        track = self._track(solver, kind.may_drop)
        if kind is CheckedLag:
            return Stepper([track], CheckedLag(track, solver, partial(self._flux_strain, group, batch)), strategy)
        return Stepper([track], kind(track, solver), strategy)

    def alone(self, member: Members, bounds: Bounds, tau_rule: str | float | None = None) -> Stepper:
        """Return the stepper of one member on its own direct factors, which are tested on a known solution."""
        if self.policy.uses_krylov and not _leave_krylov(self.policy, member.index[0], in_lanes=False):
            _refuse_stall(self.policy, member.index[0])
        return self.in_group(self.new_group(member, bounds, tau_rule), member, bounds, ALONE)

    def in_lanes(self, members: Members, bounds: tuple[Bounds, ...], workspace: Workspace) -> Stepper:
        """Return the stepper of members that each have their own matrix in a lane."""
        system, batches = self.policy.system, self.batches.for_solving(members)
        if not system.needs_newton:
            solver = self.lane_solver(Operator(batches[0], bounds[0]), workspace)
            track = self._track(solver)
            return Stepper([track], LinearCorrector(track, solver), IN_LANES)
        found, solvers = dict[int, Unknown](), []
        for block in system.blocks:
            symbols = [system.equations[n].problem.unknown for n in block.positions]
            found |= {n: Unknown(batches[n], bounds[n], system.steps, symbols) for n in block.positions}
            method = _BlockMethod(self.policy, batches[block.positions[0]], block, workspace)
            own = [found[n] for n in block.positions]
            solvers.append(
                BlockSolver(NewtonBlock(own, block.numbering, method.first(), method, workspace, method.name))
            )
        unknowns = [found[n] for n in sorted(found)]
        tracks = [self._track(unknown) for unknown in unknowns]
        return Stepper(tracks, NewtonCorrector(tracks, unknowns, solvers), IN_LANES)

    def shared_solver(self, operator: Operator, group: Group, strategy: Strategy = ALONE) -> SharedSolver:
        """Return the linear solver of an operator on a group's matrix."""
        system, equation = self.policy.system, operator.equation
        is_needed_later = group.is_reused or operator.batch.members is not group.matrix.reference
        kept = memory.kept_factors(system) if is_needed_later or system.steps.comes_back else 1
        past, guessed = equation.time.scheme.states, strategy.guessed_states(equation)
        return SharedSolver(operator, group.matrix, past, guessed, strategy.lags_tau, kept)

    def lane_solver(self, operator: Operator, workspace: Workspace) -> LinearSolver:
        """Return the linear solver of an operator with a matrix in each lane: direct or iterative, as chosen."""
        policy, batch, equation = self.policy, operator.batch, operator.equation
        entries, keeps = memory.lane_entries(policy.system), policy.keeps_lane_factors(batch.width)
        traces: TraceSystems
        if policy.uses_krylov:
            is_shared = not (equation.form.matrices_differ or policy.system.needs_newton)
            krylovs = [workspace.kept("krylov", lambda: Krylov(equation, is_shared, policy.iteration_limit))]
            options = {"is_long": entries > _LONG_CALL, "releases": not workspace.keeps}
            traces = KrylovSystems(batch, krylovs * batch.vectors, kept_traces=_GUESSED_TRACES, **options)
        else:
            traces = LaneFactors(
                batch,
                equation.space.numbering,
                workspace,
                "",
                factored_vectors=batch.vectors if keeps else 1,
                threads=batch.pool.threads_for(entries),
                is_long=entries > _LONG_CALL,
                is_single=equation.method.precision == "single",
            )
        past = equation.time.scheme.states
        return LaneSolver(operator, traces, workspace, past, keeps, policy.longest_span(batch.width))

    def _track(self, history: StateHistory, may_drop: bool = False) -> Track:
        operator, policy = history.operator, self.policy
        has_safe_solve = not (policy.uses_krylov or policy.system.needs_newton)
        safe_norm = partial(self._safe_norm, history.batch.members, operator.bounds) if has_safe_solve else None
        recorder = Recorder(history.batch, self.recording, may_drop)
        return Track(history, policy.system.steps, recorder, BlowUpGuard(operator, safe_norm))

    def _safe_norm(self, members: Members, bounds: Bounds, lane: int, step: int) -> float:
        """Return a member's greatest norm up to a step, when it is solved alone with an automatic τ."""
        one, plain = np.array([lane]), Steppers(self.policy, self.batches, Recording())
        stepper = plain.alone(members.take(one), take_members(bounds, one), "auto")
        stepper.run(last_step=step)
        return float(stepper.tracks[0].guard.memory["peak"][0])

    def _flux_strain(self, group: Group, batch: Batch) -> Floats:
        """Return for each lane the share of a flux's change that lagging holds back."""
        reference = group.matrix.reference
        if group.flux_strains is None:
            group.flux_strains = StrainGauge(self.batches).of_each(reference, reference, only=("c", "transfer"))
        return group.flux_strains[np.searchsorted(reference.index, batch.padded.index)]


class _BlockMethod:
    """The maker of the methods for the trace systems of one of Newton's blocks, and its StallHandler."""

    def __init__(self, policy: Policy, batch: Batch, block: Block, workspace: Workspace) -> None:
        self._policy, self._batch, self._block, self._workspace = policy, batch, block, workspace
        self.name, self._entries = str(block.positions), memory.lane_entries(policy.system)

    def first(self) -> TraceSystems:
        """Return the method to start with."""
        if not self._policy.uses_krylov:
            return self._direct(self._batch.pool.threads_for(self._entries))
        make = partial(Krylov, self._batch.equation, False, self._policy.iteration_limit)
        krylovs = [self._workspace.kept(f"{self.name} {vector}", make) for vector in range(self._batch.vectors)]
        return KrylovSystems(self._batch, krylovs, is_long=self._entries > _LONG_CALL)

    def take_over(self, member: int) -> TraceSystems | None:
        return self._direct(threads=1) if _leave_krylov(self._policy, member, in_lanes=True) else None

    def give_up(self, member: int) -> NoReturn:
        _refuse_stall(self._policy, member)

    def _direct(self, threads: int) -> TraceSystems:
        batch, is_long = self._batch, self._entries > _LONG_CALL
        where = batch, self._block.numbering, self._workspace, self.name
        return LaneFactors(*where, factored_vectors=batch.vectors, threads=threads, is_long=is_long, any_sign=True)


def _leave_krylov(policy: Policy, member: int, in_lanes: bool) -> bool:
    """Return whether the direct solver can take over a member for which the iterative one stalls, and warn if so."""
    if fits := policy.direct_fits(in_lanes):
        slow = "so the direct one takes over, which may be slow"
        warn_once("stall", f"the iterative solver stalls for member {member + 1}, {slow}")
    return fits


def _refuse_stall(policy: Policy, member: int) -> NoReturn:
    """Raise the SolveError of a stall after which the direct solver cannot take over."""
    needed = memory.direct_bytes(policy.system, policy.system.needs_newton) / 1e9
    raise SolveError(
        f"the iterative solver stalls for member {member + 1}, and the direct one would need about {needed:.3g} GB of "
        "memory. Look for a negative reaction, a flow that enters through a flux boundary, or slivers in the mesh. "
        "Shorter steps, a larger method.tolerance or fewer cells may help too"
    )
