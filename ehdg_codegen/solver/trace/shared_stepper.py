"""Steps on a shared matrix, in which each member's difference from it is lagged.

A solve is begun by condensing its right side and solving forward, and finished by solving backward and recovering q
and u. Where the next solve reads only that state and has the same matrix, one sweep finishes one and begins the next.
"""

import math

import numpy as np

from ...arrays import Flags, Floats
from ...compiler.libraries import C
from ...compiler.records import Record, aligned_zeros, pointer
from ...data.steps import Taken
from ..space.batch import Batch
from ..space.bounds import Bounds
from ..space.stabilisation import cellwise_terms, tau_differs
from ..time.stepper import Norms, Stepper
from .shared_matrix import Factors, SharedMatrix
from .sweeps import Sweeps, lane_mask


class SharedStepper(Stepper):
    """The lagged term is taken at a guess, which continues the polynomial through `guess_order` states."""

    def __init__(self, matrix: SharedMatrix, batch: Batch, bounds: Bounds, guess_order: int, lags_tau: bool) -> None:
        hdg = batch.hdg
        super().__init__(batch, bounds, matrix.tau_rule, max(guess_order, hdg.time.scheme.states))
        self.matrix, self.guess_order = matrix, guess_order
        self.is_exact = not hdg.members_differ or (batch.members is matrix.reference and len(batch.members) == 1)
        self.lags_tau = lags_tau and not self.is_exact and tau_differs(hdg)
        self.sweeps = Sweeps(hdg, batch.vectors)
        self.step = Record("Step", vectors=batch.vectors, rhs=self.sweeps.rhs, trace=self.sweeps.trace)
        self.step.set(pending=self.cell_array(hdg.sizes.q + hdg.sizes.cell))
        self.last_defect = np.zeros(batch.width)  # of the solve before the one that was begun last
        self._past = self.cell_array(hdg.sizes.cell)
        self._spare_trace = aligned_zeros(*self.sweeps.trace.shape)
        self._factors: Factors | None = None
        self._is_open = self._needs_backward = False
        self._tau_in_force: dict[str, Record] = {}  # for the balance

    def watch_defects(self) -> None:
        """Have `begin` and `first_correction` measure defects, for a guess of order 1 or 2."""
        self.extra_states["lagged"] = self.cell_array(self.guess_order)
        self.step.set(lagged=self.extra_states["lagged"], lag_order=self.guess_order)

    def begin(self, taken: Taken, is_read: bool) -> None:
        """A solve that is to be repeated counts as read."""
        is_ready = self.matrix.is_ready(self._factors, taken.time, taken.lead)
        if not is_ready or self.kept_states > 1:
            self.finish()
        if not is_ready:
            self._load(taken)
        self._loads.fill(self.step, taken)
        self.step.set(past=self._past if is_read else None)
        if not self._is_open:
            self._set_earlier(taken.stage.past)
        self.last_defect = np.sqrt(self._sweep(C.ADVANCE if self._is_open else C.BEGIN)[C.DEFECT])
        self.number, self.taken = taken.number, taken
        self._is_open = self._needs_backward = True

    def finish(self, updated: Flags | None = None) -> Floats | None:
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
        """For the open step: its norms, its defect, and how far one repeat would move u. The solution stays."""
        assert self._factors
        everyone = np.ones(self.batch.width, dtype=bool)
        sums = self.repeat(~everyone, everyone)
        self._spare_trace[...] = self.sweeps.trace
        moved = self.sweeps.run(self._factors.lu, self.batch.pool, backward=True, trace=self._spare_trace)
        self._needs_backward = False
        return self.norms(sums), np.sqrt(sums[C.DEFECT]), np.sqrt(moved[C.TRACE_CHANGE] + sums[C.U_CHANGE])

    def _sweep(self, mode: int, updated: Flags | None = None, is_final: bool = True) -> Floats:
        assert self._factors
        backward, self._needs_backward = self._needs_backward, False
        self.step.set(mode=mode)
        mask = None if updated is None else lane_mask(updated)
        sums = self.sweeps.run(self._factors.lu, self.batch.pool, backward, self.step, mode != C.FINISH, mask)
        if backward and is_final and self.on_solved:
            self.on_solved(self.number, self.norms(sums))
        return sums

    def _set_earlier(self, in_past: tuple[float, ...]) -> None:
        order = min(self.guess_order, len(self.states))
        used = [(i, state) for i, state in enumerate(self.states) if state is not None]
        self.step.set(
            earlier_count=len(used),
            earlier=[pointer(state) for _, state in used],
            in_guess=[(-1) ** i * math.comb(order, i + 1) for i, _ in used],
            in_past=[in_past[i] if i < len(in_past) else 0 for i, _ in used],
        )

    def _load(self, taken: Taken) -> None:
        """Bring the matrix and the members' coefficients to a solve."""
        batch, hdg, time = self.batch, self.hdg, taken.time
        self._factors = self.matrix.factors(batch, time, taken.lead, lambda: self.tau_alone(time))
        lag = {} if self.is_exact else self.matrix.lag(batch, time, taken.lead)
        if self.lags_tau:
            shared = self.matrix.tau.parts()
            for name, own in self.tau_alone(time).parts().items():
                lag[name] = cellwise_terms(hdg, batch.vectors, shared[name][:, None, None] - own)
        self._tau_in_force = {}
        capacity = batch.terms(hdg.expansions["capacity"], time, taken.rate)
        self.step.set(shared=self._factors.operator, lag=Record("Coefficients", **lag), capacity=capacity)

    def own_coefficients(self) -> Record:
        time, expansions = self.taken.time, self.hdg.expansions
        if self._factors is None:  # the start is measured with the data of the first step
            self._load(self.taken)
        if not self._tau_in_force:
            shared = {name: part[:, None, None] for name, part in self.matrix.tau.parts().items()}
            for name, part in (self.tau_alone(time).parts() if self.lags_tau else shared).items():
                self._tau_in_force[name] = cellwise_terms(self.hdg, self.batch.vectors, part)
        self.step.set(past=self._past)
        return Record(
            "Coefficients",
            velocity=self.batch.terms(expansions["velocity"], time),
            reaction=self.batch.terms(expansions["reaction"], time),
            capacity=self.batch.terms(expansions["capacity"], time, self.taken.lead),
            **self._tau_in_force,
        )
