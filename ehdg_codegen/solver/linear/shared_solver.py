"""The linear solver on a shared matrix, with each member's difference from it applied to a guess.

A solve is begun by condensing its right side and solving forward, and finished by solving backward and recovering q
and u. Where the next solve reads only that state and has the same matrix, one *fused sweep* finishes one and begins
the next.
"""

import numpy as np

from ...arrays import Flags, Floats
from ...compiler.libraries import C
from ...compiler.records import Record, aligned_zeros, pointer
from ..operator.operator import Operator
from ..operator.stabilisation import cellwise_terms, tau_differs
from .interface import ApproximateSolver, Repeat, SolveRequest
from .shared_factors import SharedFactors
from .shared_matrix import SharedMatrix
from .sweeps import Sweeps, lane_mask, sweep_threads


class SharedSolver(ApproximateSolver):
    """Solves for a batch on the factors of a SharedMatrix. It is exact if that is each member's own matrix."""

    def __init__(
        self,
        operator: Operator,
        matrix: SharedMatrix,
        past_states: int,
        guess_order: int = 1,
        lags_tau: bool = True,
        kept_factors: int = 1,
    ) -> None:
        """Unless `lags_tau`, members are solved with the matrix's τ, and not with their own."""
        batch, equation = operator.batch, operator.equation
        super().__init__(operator, max(guess_order, past_states), sweep_threads(equation, batch.vectors, batch.pool))
        is_its_own = batch.members is matrix.reference and len(batch.members) == 1
        self.is_exact = is_its_own or not equation.form.matrices_differ
        self.guess_order, self.last_defect = guess_order, np.zeros(batch.width)
        self._matrix, self._kept_factors = matrix, kept_factors
        self._lags_tau = lags_tau and not self.is_exact and tau_differs(equation)
        self._sweeps = Sweeps(equation, batch.vectors)
        self._step = Record("Step", vectors=batch.vectors, rhs=self._sweeps.rhs, trace=self._sweeps.trace)
        self._step.set(pending=batch.cell_array(equation.sizes.q + equation.sizes.cell), reader=self.reader.record)
        self._past = batch.cell_array(equation.sizes.cell)
        self._spare_trace = aligned_zeros(*self._sweeps.trace.shape)
        self._factors: SharedFactors | None = None
        self._time = self._mass_weight = np.nan  # of the matrix in use
        self._open: SolveRequest | None = None  # begun, but not finished
        self._needs_backward = False
        self._own_coefficients: Record | None = None
        self._carried: dict[str, Floats] = {}

    def use_matrix(self, time: float, mass_weight: float) -> None:
        is_ready = self._factors is not None and self._factors.key == self.operator.key(time, mass_weight)
        if not is_ready or self.kept_states > 1:
            self.finish()
        if is_ready:
            return
        self._factors = self._matrix.factors(self.operator, time, mass_weight, self._kept_factors)
        lag = {} if self.is_exact else self._matrix.differences(self.batch, time, mass_weight)
        if self._lags_tau:
            shared = self._matrix.tau.parts()
            for name, own in self.operator.tau(time).parts().items():
                lag[name] = cellwise_terms(self.equation, self.batch.vectors, shared[name][:, None, None] - own)
        self._time, self._mass_weight, self._own_coefficients = time, mass_weight, None
        self._step.set(shared=self._factors.cell_operators, lag=Record("Coefficients", **lag))

    @property
    def guess_length(self) -> int:
        return 0 if self._open else min(self.guess_order, len(self.states))

    def submit(self, request: SolveRequest) -> None:
        reading = request.reading and request.reading.record
        self._step.set(loads=request.loads, past=self._past if request.will_repeat else None, begun=reading)
        if not self._open:
            self._set_earlier_states(request)
        self.last_defect = np.sqrt(self._sweep(C.ADVANCE if self._open else C.BEGIN)[C.DEFECT])
        self._step.set(begun=None)
        self._open, self._needs_backward = request, True

    def finish(self) -> Floats | None:
        self.finish_repeats(None)
        return self.states[0]

    def finish_repeats(self, updated: Flags | None) -> None:
        if self._open:
            oldest = self.states.pop() if len(self.states) == self.kept_states else None
            self.states.insert(0, self.batch.new_state() if oldest is None else oldest)
            self._step.set(state=self.states[0])
            self._sweep(C.FINISH, updated)
            self._open = None

    def watch_defects(self) -> None:
        self._carried["lagged"] = self.batch.cell_array(self.guess_order)
        self._step.set(lagged=self._carried["lagged"], lag_order=self.guess_order)

    def repeat(self, active: Flags, updated: Flags) -> Repeat:
        sums = self._repeat_sweep(active, updated)
        self._needs_backward = True
        change = np.sqrt(sums[C.TRACE_CHANGE] + sums[C.U_CHANGE] + sums[C.Q_CHANGE])
        return Repeat(self.operator.norms(sums), np.sqrt(sums[C.DEFECT]), change)

    def trial_repeat(self) -> Repeat:
        assert self._factors
        everyone = np.ones(self.batch.width, dtype=bool)
        sums = self._repeat_sweep(~everyone, everyone)
        self._spare_trace[...] = self._sweeps.trace
        moved = self._sweeps.run(self._factors.lu, self.batch.pool, backward=True, trace=self._spare_trace)
        change = np.sqrt(moved[C.TRACE_CHANGE] + sums[C.U_CHANGE])
        return Repeat(self.operator.norms(sums), np.sqrt(sums[C.DEFECT]), change)

    def carried_arrays(self) -> dict[str, Floats]:
        return self._carried

    def coefficients(self, time: float, mass_weight: float) -> Record:
        self.use_matrix(time, mass_weight)
        return self._coefficients_to_read()

    def _repeat_sweep(self, active: Flags, updated: Flags) -> Floats:
        self._step.set(active=lane_mask(active))
        return self._sweep(C.REPEAT, updated)

    def _sweep(self, mode: int, updated: Flags | None = None) -> Floats:
        """Make one pass in a mode of step.h, tell the listener of a solve that it ends, and return its sums."""
        assert self._factors
        backward, self._needs_backward = self._needs_backward, False
        ending = self._open if mode in (C.ADVANCE, C.FINISH) else None
        reading = ending and ending.reading
        own = self._coefficients_to_read() if reading else None
        self._step.set(mode=mode, finished=reading and reading.record, own=own)
        mask = None if updated is None else lane_mask(updated)
        sums = self._sweeps.run(self._factors.lu, self.batch.pool, backward, self._step, mode != C.FINISH, mask)
        if ending:
            if backward:
                self._report_norms(ending, sums)
            self._report_reading(ending)
        return sums

    def _set_earlier_states(self, request: SolveRequest) -> None:
        used = [(i, state) for i, state in enumerate(self.states) if state is not None]
        self._step.set(
            earlier_count=len(used),
            earlier=[pointer(state) for _, state in used],
            in_guess=[request.guess[i] if i < len(request.guess) else 0 for i, _ in used],
            in_past=[request.past[i] if i < len(request.past) else 0 for i, _ in used],
        )

    def _coefficients_to_read(self) -> Record:
        """Return the members' own Coefficients at the matrix in use, as far as a reading needs them."""
        if self._own_coefficients is None:
            batch, time = self.batch, self._time
            shared = {name: part[:, None, None] for name, part in self._matrix.tau.parts().items()}
            tau = self.operator.tau(time).parts() if self._lags_tau else shared
            self._own_coefficients = Record(
                "Coefficients",
                **{name: batch.terms(name, time) for name in ("c", "velocity", "reaction")},
                capacity=batch.terms("capacity", time, self._mass_weight),
                **{name: cellwise_terms(self.equation, batch.vectors, part) for name, part in tau.items()},
            )
        return self._own_coefficients
