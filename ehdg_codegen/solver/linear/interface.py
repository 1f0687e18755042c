"""What every linear solver offers: solving (A + w M) x = b for a batch, once or as a stream of related solves."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from ...arrays import Flags, Floats
from ...compiler.records import Record, aligned
from ...errors import SolveError
from ..operator.operator import Norms, Operator
from ..operator.readings import PendingReading, Reader, Reading


class SolveRequest(NamedTuple):
    """One solve. Its right side is the loads, plus their capacity times a combination of the latest states."""

    loads: Record  # the Loads of cell_types.h
    tolerance: float  # relative, for a solver that iterates
    past: Sequence[float] = (0.0,)  # the share of each of the latest states in the right side
    guess: Sequence[float] = ()  # their shares in a guess of the solution; see `guess_length`
    reading: PendingReading | None = None
    wants_norms: bool = False
    will_repeat: bool = False  # see ApproximateSolver
    is_last: bool = False  # nothing more will be solved, so memory may be given up
    label: Any = None  # handed back to the listener


class Listener(Protocol):
    """Whatever hears of each solve once it is done, which may be long after it was submitted."""

    def on_solved(self, label: Any, norms: Norms) -> None: ...

    def on_read(self, label: Any, reading: Reading) -> None: ...

    def on_failed(self, members: Flags) -> None:
        """Hear that this solver cannot solve for these members."""


class StateHistory(ABC):
    """The latest states of one unknown for a batch."""

    def __init__(self, operator: Operator, kept_states: int, threads: int) -> None:
        self.operator, self.batch, self.equation = operator, operator.batch, operator.equation
        self.kept_states = kept_states
        self.states: list[Floats | None] = []  # the latest first; None is zero
        self.iterations = np.zeros(self.batch.width)  # of the iterative solver, in all solves so far
        self.reader = Reader(self.batch, threads)

    def start_from(self, state: Floats | None) -> None:
        """Make a state the only one so far. None is zero."""
        self.states = [state]

    @abstractmethod
    def finish(self) -> Floats | None:
        """Complete every solve that is under way, and return the latest state."""

    def finish_without_state(self) -> None:
        """Complete every solve that is under way, when the whole state is not needed."""
        self.finish()

    def latest_u(self) -> list[Floats]:
        """Return u of the latest states, the latest first, each as (cells, vectors, coefficients, lanes)."""
        self.finish()
        u = self.equation.sizes.u_entries
        return [(self.batch.new_state() if state is None else state)[:, :, u] for state in self.states]

    def carried_arrays(self) -> dict[str, Floats]:
        """Return the arrays on the cells, other than the states, that pass from solve to solve."""
        return {}

    def coefficients(self, time: float, mass_weight: float) -> Record:
        """Return the Coefficients of the members' own equations, with the τ that is used to solve them."""
        return self.operator.coefficients(time, mass_weight)


class LinearSolver(StateHistory):
    """A solver of an operator's systems, which keeps its factors for as long as the matrix stays.

    A stream of solves goes through `use_matrix` and `submit`. The solver may put them off until `finish`, so that it
    can take several in one pass over the mesh.
    """

    is_exact = True  # whether the matrix has each member's own coefficients

    def __init__(self, operator: Operator, kept_states: int, threads: int) -> None:
        super().__init__(operator, kept_states, threads)
        self.listener: Listener | None = None
        self._has_failed = np.zeros(self.batch.width, bool)

    @abstractmethod
    def use_matrix(self, time: float, mass_weight: float) -> None:
        """Choose the matrix of the next solve. Call this before making its request, which may overwrite shapes."""

    @property
    @abstractmethod
    def guess_length(self) -> int:
        """The number of latest states that the next request's guess should combine, or 0 if none is needed."""

    @abstractmethod
    def submit(self, request: SolveRequest) -> None:
        """Begin a solve, whose solution becomes the latest state."""

    def solve(self, right_side: Floats, time: float, mass_weight: float, tolerance: float = 1e-12) -> Floats:
        """Return the state that `Operator.apply` takes to any right side. It also becomes the latest state."""
        loads, flux = self.operator.as_loads(right_side, time, mass_weight)
        state = self.solve_loads(loads, time, mass_weight, tolerance)
        state[:, :, : self.equation.sizes.q] += flux
        return aligned(state)

    def solve_loads(self, loads: Record, time: float, mass_weight: float, tolerance: float) -> Floats:
        """Return the latest state after one solve with any Loads, or raise a SolveError if that fails."""
        assert self.is_exact, "the solution would be that of the members' mean"
        self.states = self.states or [None]
        self.finish()
        self.use_matrix(time, mass_weight)
        self.submit(SolveRequest(loads, tolerance, guess=(0.0,) * self.guess_length))
        state = self.finish()
        assert state is not None
        for lane in np.flatnonzero(self._has_failed):
            raise SolveError(f"this solver cannot solve the system of member {self.batch.padded.index[lane] + 1}")
        return state

    def _report_failure(self, members: Flags) -> None:
        self._has_failed |= members
        if self.listener:
            self.listener.on_failed(members)

    def _report_norms(self, request: SolveRequest, sums: Floats) -> None:
        if request.wants_norms and self.listener:
            self.listener.on_solved(request.label, self.operator.norms(sums))

    def _report_reading(self, request: SolveRequest) -> None:
        if request.reading and self.listener:
            self.listener.on_read(request.label, self.reader.completed(request.reading))


class Repeat(NamedTuple):
    """What one more solve with the last result as its guess shows, as L² norms by member."""

    norms: Norms
    defect: Floats  # of the last result in the member's own equations
    change: Floats  # from the last result


class ApproximateSolver(LinearSolver):
    """A solver whose matrix may be only near each member's own. The difference is applied to the request's guess."""

    guess_order: int  # the most states that a guess combines
    last_defect: Floats  # of the solve before the one that was submitted last, once `watch_defects` was called

    @abstractmethod
    def watch_defects(self) -> None:
        """Measure defects from now on. The guess must be of order 1 or 2."""

    @abstractmethod
    def repeat(self, active: Flags, updated: Flags) -> Repeat:
        """Solve the open request again for the active members. Only the updated ones take the solve before that."""

    @abstractmethod
    def finish_repeats(self, updated: Flags) -> None:
        """Complete the open request, in which only the updated members take the last repeat."""

    @abstractmethod
    def trial_repeat(self) -> Repeat:
        """Return what one repeat of the open request would show, and leave its solution as it is."""
