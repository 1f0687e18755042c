"""What every corrector does, and the corrector for a linear equation whose matrix needs no correction."""

import weakref
from abc import ABC, abstractmethod

import numpy as np

from ....arrays import Flags, Floats
from ....data.steps import STEADY_START, Substep, step_tolerance
from ...linear.interface import LinearSolver, SolveRequest
from ...operator.operator import Norms
from ...operator.readings import Reading
from ...operator.start import first_state
from ..loads import Loads
from ..track import Track


class Corrector(ABC):
    """Whatever turns solves of a linear system into the solution of a batch's own equations, substep by substep."""

    has_balance = True  # whether its solutions close their mass balance

    def __init__(self, track: Track) -> None:
        self.kept = np.arange(track.batch.width) < len(track.batch.members)  # cleared for members that it cannot serve

    @abstractmethod
    def start(self) -> None:
        """Find the first states."""

    @abstractmethod
    def solve(self, substep: Substep) -> None:
        """Take one solve of every equation."""

    @abstractmethod
    def review(self, step: int) -> None:
        """Drop the members whose error is too large after a step, or after the start."""

    def relative_error(self) -> Floats:
        """Return an estimate from above of each member's relative distance from its separate solve."""
        return np.zeros(len(self.kept))

    def memories(self) -> dict[str, dict[str, Floats]]:
        """Return the arrays that a checkpoint must keep, by the names that they have there."""
        return {}


class LinearCorrector(Corrector):
    """Takes each solve as the linear solver gives it, which is exact if the matrix is each member's own."""

    may_drop = False  # members, after some of their steps

    def __init__(self, track: Track, solver: LinearSolver) -> None:
        super().__init__(track)
        self.track, self.solver, self.equation, self._loads = track, solver, track.equation, Loads(track.batch)
        self._solver_tolerance = step_tolerance(self.equation.method.tolerance, self.equation.time.steps)
        solver.listener = weakref.proxy(self)  # no cycle, so that the batch's arrays are freed at once

    def start(self) -> None:
        problem, solver = self.equation.problem, self.solver
        if problem.time.steady or problem.starts_steady or self.equation.data.initial.is_zero:
            solver.start_from(None)
        else:
            closes_pins = solver.operator.tau_rule == "auto" and not problem.has_first_rules
            solver.start_from(first_state(solver.batch, closes_pins))
        if problem.starts_steady:
            self._solve_steady_start()
            solver.states = [solver.finish()]

    def solve(self, substep: Substep) -> None:
        self._submit(substep)

    def review(self, step: int) -> None:
        pass

    def on_solved(self, substep: Substep, norms: Norms) -> None:
        self.track.watch(substep.step, norms, self.kept)

    def on_read(self, substep: Substep, reading: Reading) -> None:
        self.track.recorder.add_reading(substep, reading)

    def on_failed(self, members: Flags) -> None:
        self.kept &= ~members

    def _solve_steady_start(self) -> None:
        self._submit(STEADY_START)

    def _is_read(self, substep: Substep) -> bool:
        return self.track.recorder.wants_reading(substep)

    def _submit(self, substep: Substep, will_repeat: bool = False) -> None:
        """Hand the linear solver the request of one solve."""
        solver, ends_step = self.solver, substep.ends_step and substep.step > 0
        solver.use_matrix(substep.time, substep.mass_weight)
        reading = self.track.pending_reading(substep) if substep.step and self._is_read(substep) else None
        guess = self.track.steps.guess(substep, states) if (states := solver.guess_length) else ()
        is_last = ends_step and substep.step == self.equation.time.steps
        loads, past = self._loads.of(substep), substep.stage.past
        solver.submit(
            SolveRequest(loads, self._solver_tolerance, past, guess, reading, ends_step, will_repeat, is_last, substep)
        )
