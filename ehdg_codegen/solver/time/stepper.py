"""The states of a batch, and the sweeps that carry them from step to step.

A step is begun by condensing its right side and solving forward, and finished by solving backward and recovering q
and u. Euler steps with an unchanged matrix finish one step and begin the next in a single sweep.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...arrays import Flags, Floats
from ...compiler.libraries import C
from ...compiler.records import Record, aligned_zeros, pointer
from ..space.batch import Batch
from ..space.bounds import Bounds
from ..space.stabilisation import Tau, cellwise_terms, own_tau, tau_differs
from ..trace.shared_matrix import Factors, SharedMatrix
from ..trace.sweeps import Sweeps, lane_mask
from .amounts import BDF2, EULER, Taken
from .loads import Loads

_UNIFORM = 1e-7  # of its norm: a smaller variation of u is rounding


class Norms(NamedTuple):
    """L² norms of a step's solution."""

    norm: Floats
    variation: Floats  # about its mean, which no offset changes
    change: Floats  # of the trace, from the guess


Listener = Callable[[int, Norms], None]


class Stepper:
    """Steps one batch on a shared matrix.

    `on_solved` hears of each step as its solution becomes known.
    """

    def __init__(self, matrix: SharedMatrix, batch: Batch, bounds: Bounds, guess_order: int, lags_tau: bool) -> None:
        self.matrix, self.batch, self.bounds, self.hdg = matrix, batch, bounds, batch.hdg
        hdg = self.hdg
        self.time, self.guess_order = hdg.problem.time, guess_order
        self.is_exact = not hdg.members_differ or (batch.members is matrix.reference and len(batch.members) == 1)
        self.lags_tau = lags_tau and not self.is_exact and tau_differs(hdg)
        self.on_solved: Listener | None = None

        self.states: list[Floats | None] = []  # the latest first; None is zero
        self.kept_states = max(guess_order, 2 if self.time.scheme == "bdf2" else 1)
        self.sweeps = Sweeps(hdg, batch.vectors)
        self.step = Record("Step", vectors=batch.vectors, rhs=self.sweeps.rhs, trace=self.sweeps.trace)
        self.step.set(pending=self._cell_array(hdg.q_size + hdg.cell_size))
        self.lagged: Floats | None = None
        self.number = 0  # of the step that was begun last
        self.formula = EULER
        self._past = self._cell_array(hdg.cell_size)
        self._spare_trace = aligned_zeros(*self.sweeps.trace.shape)
        self._factors: Factors | None = None
        self._is_open = self._needs_backward = False
        self._loads = Loads(batch)
        self._own_tau: tuple[float, Tau] | None = None
        self._tau_in_force: dict[str, Record] = {}  # for the balance

    def _cell_array(self, entries: int) -> Floats:
        return aligned_zeros(self.hdg.layout.count, self.batch.vectors, entries, self.hdg.lanes)

    def new_state(self) -> Floats:
        return self._cell_array(self.hdg.state_size)

    def start(self) -> None:
        """Project the initial value."""
        hdg, batch = self.hdg, self.batch
        if self.time.steady or hdg.data.initial.is_zero:
            self.states = [None]
            return
        state, cells, work = self.new_state(), hdg.layout.count, 10 * hdg.state_size * batch.width
        projected = batch.integrate(hdg.data.initial, C.FINE_LOAD, hdg.fine_size, True, 0.0)
        given = pointer(projected), batch.sampler(hdg.data.diffusion, 0.0), pointer(state)
        for fault in batch.pool.ranges(lambda *span: hdg.kernels.start(*given, *span), cells, work):
            if fault >= 0:
                batch.refuse_not_finite(hdg.data.diffusion, 0.0, fault)
        arguments = hdg.layout.cells.c, batch.vectors, pointer(state)
        batch.pool.ranges(lambda *span: hdg.kernels.average_traces(*arguments, *span), cells, work / 20)
        if self.matrix.tau_rule == "auto" and not hdg.problem.has_first_rules:
            batch.pool.ranges(lambda *span: hdg.kernels.close_pins(*arguments, *span), cells, work / 20)
        self.states = [state]

    def watch_defects(self) -> None:
        """Have `begin` and `first_correction` measure defects, for a guess of order 1 or 2."""
        self.lagged = self._cell_array(self.guess_order)
        self.step.set(lagged=self.lagged, lag_order=self.guess_order)

    def begin(self, number: int, keep_past: bool) -> Floats:
        """Begin a step, and return the last one's defect. `keep_past` is needed to repeat it or measure its storage."""
        formula = BDF2 if self.time.scheme == "bdf2" and not self.hdg.restarts[number] else EULER
        lead = self._per_step(formula[0])
        is_ready = self.matrix.is_ready(self._factors, self.time.at(number), lead)
        if not is_ready or self.kept_states > 1:
            self.finish()
        self._load(self.time.at(number), lead, is_ready)
        self._loads.fill(self.step, Taken(number, formula))
        self.step.set(past=self._past if keep_past else None)
        if self._is_open:
            sums = self._sweep(C.ADVANCE)
        else:
            self._set_earlier(formula[1])
            sums = self._sweep(C.BEGIN)
        self.number, self.formula = number, formula
        self._is_open = self._needs_backward = True
        return np.sqrt(sums[C.DEFECT])

    def finish(self, updated: Flags | None = None) -> Floats | None:
        """The state of the last step that was begun."""
        if self._is_open:
            oldest = self.states.pop() if len(self.states) == self.kept_states else None
            self.states.insert(0, self.new_state() if oldest is None else oldest)
            self.step.set(state=self.states[0])
            self._sweep(C.FINISH, updated)
            self._is_open = False
        return self.states[0]

    def repeat(self, active: Flags, updated: Flags) -> Floats:
        """Solve the open step again for the active members, with its result as the guess. Returns the sweep's sums."""
        self.step.set(active=lane_mask(active))
        sums = self._sweep(C.REPEAT, updated, is_final=False)
        self._needs_backward = True
        return sums

    def first_correction(self) -> tuple[Norms, Floats, Floats]:
        """For the open step: its sizes, its defect, and how far one repeat would move u. The solution stays."""
        assert self._factors
        everyone = np.ones(self.batch.width, dtype=bool)
        sums = self.repeat(~everyone, everyone)
        self._spare_trace[...] = self.sweeps.trace
        moved = self.sweeps.run(self._factors.lu, self.batch.pool, backward=True, trace=self._spare_trace)
        self._needs_backward = False
        return self.sizes(sums), np.sqrt(sums[C.DEFECT]), np.sqrt(moved[C.TRACE_CHANGE] + sums[C.U_CHANGE])

    def sizes(self, sums: Floats) -> Norms:
        """From the sums of a sweep."""
        square = sums[C.U_NORM]
        about_mean = np.maximum(square - sums[C.U_SUM] ** 2 / self.hdg.layout.volume, _UNIFORM**2 * square)
        variation = square if self.hdg.problem.has_first_rules else about_mean
        return Norms(np.sqrt(square), np.sqrt(variation), np.sqrt(sums[C.TRACE_CHANGE]))

    def _sweep(self, mode: int, updated: Flags | None = None, is_final: bool = True) -> Floats:
        assert self._factors
        backward, self._needs_backward = self._needs_backward, False
        self.step.set(mode=mode)
        mask = None if updated is None else lane_mask(updated)
        sums = self.sweeps.run(self._factors.lu, self.batch.pool, backward, self.step, mode != C.FINISH, mask)
        if backward and is_final and self.on_solved:
            self.on_solved(self.number, self.sizes(sums))
        return sums

    def _per_step(self, factor: float) -> float:
        return 0.0 if self.time.steady else factor / self.time.step

    def _set_earlier(self, in_past: tuple[float, ...]) -> None:
        """The guess continues the polynomial through the latest states."""
        order = min(self.guess_order, len(self.states))
        used = [(i, state) for i, state in enumerate(self.states) if state is not None]
        self.step.set(
            earlier_count=len(used),
            earlier=[pointer(state) for _, state in used],
            in_guess=[(-1) ** i * math.comb(order, i + 1) for i, _ in used],
            in_past=[in_past[i] if i < len(in_past) else 0 for i, _ in used],
        )

    def _load(self, time: float, lead: float, is_ready: bool) -> None:
        """Bring the matrix and the members' coefficients to a time."""
        batch, hdg = self.batch, self.hdg
        if not is_ready:
            self._factors = self.matrix.factors(batch, time, lead, lambda: self._tau_alone(time))
            lag = {} if self.is_exact else self.matrix.lag(batch, time, lead)
            if self.lags_tau:
                shared = self.matrix.tau.parts()
                for name, own in self._tau_alone(time).parts().items():
                    lag[name] = cellwise_terms(hdg, batch.vectors, shared[name][:, None, None] - own)
            self._tau_in_force = {}
            capacity = batch.terms(hdg.expansions["capacity"], time, self._per_step(1))
            self.step.set(shared=self._factors.operator, lag=Record("Coefficients", **lag), capacity=capacity)

    def _tau_alone(self, time: float) -> Tau:
        if self._own_tau is None or (self.hdg.matrix_moves and self._own_tau[0] != time):
            self._own_tau = time, own_tau(self.batch, time, self.bounds.greatest_speed, self.matrix.tau_rule)
        return self._own_tau[1]

    def own_coefficients(self) -> Record:
        """The Coefficients of the members' own equations at the last step, for the balance kernel."""
        time, expansions = self.time.at(max(self.number, 1)), self.hdg.expansions
        if self._factors is None:  # the start is measured with the data of the first step
            self._load(time, self._per_step(EULER[0]), is_ready=False)
        if not self._tau_in_force:
            shared = {name: part[:, None, None] for name, part in self.matrix.tau.parts().items()}
            for name, part in (self._tau_alone(time).parts() if self.lags_tau else shared).items():
                self._tau_in_force[name] = cellwise_terms(self.hdg, self.batch.vectors, part)
        self.step.set(past=self._past)
        return Record(
            "Coefficients",
            velocity=self.batch.terms(expansions["velocity"], time),
            reaction=self.batch.terms(expansions["reaction"], time),
            capacity=self.batch.terms(expansions["capacity"], time, self._per_step(self.formula[0])),
            **self._tau_in_force,
        )
