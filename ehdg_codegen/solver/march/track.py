"""One unknown of a batch on its way through time: its states, what is recorded of them, and what watches them."""

import numpy as np

from ...arrays import Flags, Floats
from ...data.steps import Steps, Substep
from ..linear.interface import StateHistory
from ..measure.recorder import Recorder
from ..operator.operator import Norms
from ..operator.readings import PendingReading, Reading
from ..outcome import EquationResult
from .blow_up import BlowUpGuard

_CONTRAST = 1e6  # of diffusions, beyond which a flow may be lost in the digits of u
_JUDGED_STEPS = 3  # at the end of a run, from which the error of a lag is judged


class Track:
    """The states of one unknown, with its recorder and its guard against a blow-up."""

    def __init__(self, history: StateHistory, steps: Steps, recorder: Recorder, guard: BlowUpGuard) -> None:
        self.history, self.steps, self.recorder, self.guard = history, steps, recorder, guard
        self.batch, self.equation = history.batch, history.equation
        self.norms = Norms(*np.zeros((3, self.batch.width)))  # of the last step
        self._last_restricted = 0
        if recorder.followed and not recorder.recording.history:
            history.reader.restrict(recorder.followed)
            self._last_restricted = self.equation.time.steps - _JUDGED_STEPS

    def pending_reading(self, substep: Substep) -> PendingReading:
        """Return room for the reading of a solve, restricted to the followed outputs where no more are needed."""
        return self.history.reader.pending(substep.time, 0 < substep.step <= self._last_restricted)

    def first_reading(self) -> Reading:
        """Return the reading of the first state, with the coefficients of the first step."""
        first, state = self.steps.substeps(1)[0], self.history.states[0]
        coefficients = self.history.coefficients(first.time, first.mass_weight)
        return self.history.reader.read_state(self.batch.new_state() if state is None else state, coefficients, 0.0)

    def watch(self, step: int, norms: Norms, kept: Flags, lag_error: Floats | None = None) -> None:
        """Note the norms of a step, and raise a SolveError if a kept member has blown up."""
        self.norms = norms
        self.guard.check(step, norms.norm, lag_error, kept)

    def record_state(self, step: int, kept: Flags) -> None:
        """Hand the recorder the state after a step, if it wants that."""
        if self.recorder.wants_state(step):
            state = self.history.finish()
            self.recorder.add_state(step, self.batch.new_state() if state is None else state, kept)
        if self.recorder.recording.step_errors:
            self.recorder.step_errors.add(self.history.latest_u())

    def imbalance(self) -> Floats:
        """Return what the last step's balance misses, for members whose flows may be lost in the digits of u."""
        bounds, norms = self.guard.bounds, self.norms
        has_contrast = bounds.greatest_diffusion > _CONTRAST * bounds.least_diffusion
        is_open = any(condition.kind in ("value", "transfer") for condition in self.equation.problem.conditions)
        is_at_risk = has_contrast & (norms.variation > 1e-6 * norms.norm) & is_open
        return np.where(is_at_risk, self.recorder.last.less_offset.relative_imbalance, 0)

    def result(self, kept: Flags, has_balance: bool) -> EquationResult:
        """Return the results of every lane. Unless `has_balance`, a lag's own error would hide any imbalance."""
        imbalance = self.imbalance() if has_balance else np.zeros(len(kept))
        iterations = self.history.iterations / self.steps.solve_count
        return self.recorder.result(kept, self.guard.memory["peak"], imbalance, iterations)
