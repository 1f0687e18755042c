"""The states of a batch, and what any way of solving for û must offer to carry them from step to step."""

from abc import ABC, abstractmethod
from typing import NamedTuple, Protocol

import numpy as np

from ...arrays import Flags, Floats
from ...compiler.libraries import C
from ...compiler.records import Record, aligned_zeros
from ...data.steps import Taken
from ..measure.readings import Reader, Reading
from ..space.batch import Batch
from ..space.bounds import Bounds
from ..space.discretisation import COEFFICIENTS
from ..space.stabilisation import Tau, cellwise_terms, own_tau
from ..space.start import first_state
from .loads import Loads

_UNIFORM = 1e-7  # of its norm: a smaller variation of u is rounding


class Norms(NamedTuple):
    """L² norms of a solution."""

    norm: Floats
    variation: Floats  # about its mean, which no offset changes
    change: Floats  # of the trace, from the guess


class Listener(Protocol):
    """Hears of each solve as it is done."""

    def on_solved(self, number: int, norms: Norms) -> None: ...

    def on_read(self, taken: Taken, reading: Reading) -> None: ...

    def on_unsound(self, members: Flags) -> None:
        """These cannot be solved in this way."""


class Stepper(ABC):
    """Takes the solves of one batch. It may put them off until `finish` or `settle`."""

    is_exact: bool  # whether each member is solved with its own coefficients
    listener: Listener

    def __init__(self, batch: Batch, bounds: Bounds, tau_rule: str | float, kept_states: int, threads: int) -> None:
        self.batch, self.bounds, self.hdg = batch, bounds, batch.hdg
        self.tau_rule, self.kept_states = tau_rule, kept_states
        self.states: list[Floats | None] = []  # the latest first; None is zero
        self.number = 0  # of the step that was begun last
        self.iterations = np.zeros(batch.width)  # of the iterative solver, in a mean solve
        self._loads, self.reader = Loads(batch), Reader(batch, threads)
        self._own_tau: tuple[float, Tau] | None = None

    @abstractmethod
    def begin(self, taken: Taken, is_read: bool) -> None:
        """Begin a solve."""

    @abstractmethod
    def finish(self) -> Floats | None:
        """The state of the last solve that was begun."""

    def settle(self) -> None:
        """End the run, whose last state is not needed."""
        self.finish()

    @abstractmethod
    def extra_states(self) -> dict[str, Floats]:
        """Other arrays on the cells that pass from step to step."""

    @abstractmethod
    def latest_u(self) -> list[Floats]:
        """(cells, vectors, coefficients, lanes) of the latest states, the latest first."""

    @abstractmethod
    def in_force(self) -> Record:
        """The Coefficients of the members' own equations in the last solve, as far as a reading needs them."""

    @abstractmethod
    def _first_coefficients(self) -> Record: ...

    def first_reading(self) -> Reading:
        """Of the start, with the coefficients of the first step."""
        state = self.new_state() if self.states[0] is None else self.states[0]
        return self.reader.of_state(state, self._first_coefficients(), 0.0)

    @property
    def state_bytes(self) -> int:
        return 8 * self.kept_states * self.hdg.layout.count * self.hdg.sizes.state * self.batch.width

    def cell_array(self, entries: int) -> Floats:
        return aligned_zeros(self.hdg.layout.count, self.batch.vectors, entries, self.hdg.lanes)

    def new_state(self) -> Floats:
        return self.cell_array(self.hdg.sizes.state)

    def start(self) -> None:
        """Project the initial value."""
        hdg = self.hdg
        if hdg.time.steady or hdg.problem.starts_steady or hdg.data.initial.is_zero:
            self.states = [None]
            return
        self.states = [first_state(self.batch, self.tau_rule == "auto" and not hdg.problem.has_first_rules)]

    def norms(self, sums: Floats) -> Norms:
        """From the sums of a sweep."""
        square = sums[C.U_NORM]
        about_mean = np.maximum(square - sums[C.U_SUM] ** 2 / self.hdg.layout.volume, _UNIFORM**2 * square)
        variation = square if self.hdg.problem.has_first_rules else about_mean
        return Norms(np.sqrt(square), np.sqrt(variation), np.sqrt(sums[C.TRACE_CHANGE]))

    def tau_alone(self, time: float) -> Tau:
        """The τ that each member has with its own matrix."""
        if self._own_tau is None or (self.hdg.matrix_moves and self._own_tau[0] != time):
            self._own_tau = time, own_tau(self.batch, time, self.bounds.greatest_speed, self.tau_rule)
        return self._own_tau[1]


class ExactStepper(Stepper):
    """One in which each member's matrix has that member's own coefficients."""

    is_exact = True

    def __init__(self, batch: Batch, bounds: Bounds, tau_rule: str | float, kept_states: int, threads: int) -> None:
        super().__init__(batch, bounds, tau_rule, kept_states, threads)
        self._key, self._own = (np.nan, np.nan), Record("Coefficients")
        self._terms: dict[str, Record] = {}

    def in_force(self) -> Record:
        return self._own

    def _load(self, taken: Taken, matrix_moves: bool) -> bool:
        """Bring the coefficients to a solve. Returns whether they have changed."""
        key = taken.time if matrix_moves else 0.0, taken.lead
        if is_new := key != self._key:
            self._key, self._own = key, self._coefficients(taken)
        return is_new

    def _first_coefficients(self) -> Record:
        return self._coefficients(self.hdg.steps.solves(1)[0])

    def _coefficients(self, taken: Taken) -> Record:
        if not self._terms or self.hdg.matrix_moves:
            self._terms = self._own_terms(taken.time)
        capacity = self.batch.terms(self.hdg.expansions["capacity"], taken.time, taken.lead)
        return Record("Coefficients", **self._terms | {"capacity": capacity})

    def _own_terms(self, time: float) -> dict[str, Record]:
        hdg, batch = self.hdg, self.batch
        tau = {name: cellwise_terms(hdg, batch.vectors, part) for name, part in self.tau_alone(time).parts().items()}
        return tau | {name: batch.terms(hdg.expansions[name], time) for name in COEFFICIENTS}
