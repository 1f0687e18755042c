"""Steps on a shared matrix, in which each member's difference from it is lagged.

A solve is begun by condensing its right side and solving forward, and finished by solving backward and recovering q
and u. Where the next solve reads only that state and has the same matrix, one sweep finishes one and begins the next.
"""

import numpy as np

from ...arrays import Flags, Floats
from ...compiler.libraries import C
from ...compiler.records import Record, aligned_zeros, pointer
from ...data.steps import Taken
from ..measure.readings import Blank
from ..space.batch import Batch
from ..space.bounds import Bounds
from ..space.stabilisation import cellwise_terms, tau_differs
from ..time.stepper import Norms, Stepper
from .shared_matrix import Factors, SharedMatrix
from .sweeps import Sweeps, lane_mask, sweep_work


class SharedStepper(Stepper):
    """The lagged term is taken at a guess, which continues the polynomial through `guess_order` states."""

    def __init__(self, matrix: SharedMatrix, batch: Batch, bounds: Bounds, guess_order: int, lags_tau: bool) -> None:
        hdg = batch.hdg
        threads = batch.pool.threads_for(sweep_work(hdg, batch.vectors))
        super().__init__(batch, bounds, matrix.tau_rule, max(guess_order, hdg.time.scheme.states), threads)
        self.matrix, self.guess_order = matrix, guess_order
        self.is_exact = not hdg.members_differ or (batch.members is matrix.reference and len(batch.members) == 1)
        self.lags_tau = lags_tau and not self.is_exact and tau_differs(hdg)
        self.sweeps = Sweeps(hdg, batch.vectors)
        self.step = Record("Step", vectors=batch.vectors, rhs=self.sweeps.rhs, trace=self.sweeps.trace)
        self.step.set(pending=self.cell_array(hdg.sizes.q + hdg.sizes.cell), reader=self.reader.record)
        self.last_defect = np.zeros(batch.width)  # of the solve before the one that was begun last
        self._past = self.cell_array(hdg.sizes.cell)
        self._spare_trace = aligned_zeros(*self.sweeps.trace.shape)
        self._factors: Factors | None = None
        self._is_open = self._needs_backward = False
        self._taken = hdg.steps.solves(1)[0]
        self._sums: Blank | None = None  # of the open solve, if it is read
        self._own: Record | None = None
        self._extra: dict[str, Floats] = {}

    def extra_states(self) -> dict[str, Floats]:
        return self._extra

    def latest_u(self) -> list[Floats]:
        self.finish()
        u = slice(self.hdg.sizes.q, self.hdg.sizes.q + self.hdg.sizes.cell)
        return [(self.new_state() if state is None else state)[:, :, u] for state in self.states]

    def watch_defects(self) -> None:
        """Have `begin` and `first_correction` measure defects, for a guess of order 1 or 2."""
        self._extra["lagged"] = self.cell_array(self.guess_order)
        self.step.set(lagged=self._extra["lagged"], lag_order=self.guess_order)

    def begin(self, taken: Taken, is_read: bool, is_repeated: bool = False) -> None:
        is_ready = self.matrix.is_ready(self._factors, taken.time, taken.lead)
        if not is_ready or self.kept_states > 1:
            self.finish()
        if not is_ready:
            self._load(taken)
        begun = self.reader.blank(taken.time, taken.number) if is_read else None
        self.step.set(
            loads=self._loads.of(taken), past=self._past if is_repeated else None, begun=begun and begun.record
        )
        if not self._is_open:
            self._set_earlier(taken)
        self.last_defect = np.sqrt(self._sweep(C.ADVANCE if self._is_open else C.BEGIN)[C.DEFECT])
        self.step.set(begun=None)
        self.number, self._taken, self._sums = taken.number, taken, begun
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
        sums = self._sweep(C.REPEAT, updated)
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

    def _first_coefficients(self) -> Record:
        self._load(self.hdg.steps.solves(1)[0])
        return self.in_force()

    def _sweep(self, mode: int, updated: Flags | None = None) -> Floats:
        assert self._factors
        backward, self._needs_backward = self._needs_backward, False
        finished = self._sums if mode in (C.ADVANCE, C.FINISH) else None
        self.step.set(
            mode=mode, finished=finished and finished.record, own=None if finished is None else self.in_force()
        )
        mask = None if updated is None else lane_mask(updated)
        sums = self.sweeps.run(self._factors.lu, self.batch.pool, backward, self.step, mode != C.FINISH, mask)
        if backward and mode != C.REPEAT and self._taken.ends_step and self.number:
            self.listener.on_solved(self.number, self.norms(sums))
        if finished is not None:
            self.listener.on_read(self._taken, self.reader.reading(finished))
        return sums

    def _set_earlier(self, taken: Taken) -> None:
        in_past, in_guess = taken.stage.past, self.hdg.steps.guess(taken, min(self.guess_order, len(self.states)))
        used = [(i, state) for i, state in enumerate(self.states) if state is not None]
        self.step.set(
            earlier_count=len(used),
            earlier=[pointer(state) for _, state in used],
            in_guess=[in_guess[i] if i < len(in_guess) else 0 for i, _ in used],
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
        self._taken, self._own = taken, None
        self.step.set(shared=self._factors.operator, lag=Record("Coefficients", **lag))

    def in_force(self) -> Record:
        if self._own is None:
            time, expansions = self._taken.time, self.hdg.expansions
            shared = {name: part[:, None, None] for name, part in self.matrix.tau.parts().items()}
            tau = self.tau_alone(time).parts() if self.lags_tau else shared
            self._own = Record(
                "Coefficients",
                c=self.batch.terms(expansions["c"], time),
                velocity=self.batch.terms(expansions["velocity"], time),
                reaction=self.batch.terms(expansions["reaction"], time),
                capacity=self.batch.terms(expansions["capacity"], time, self._taken.lead),
                **{name: cellwise_terms(self.hdg, self.batch.vectors, part) for name, part in tau.items()},
            )
        return self._own
