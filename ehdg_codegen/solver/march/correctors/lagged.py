"""Taking a member's difference from the shared matrix from an earlier state, as the paper does."""

from collections.abc import Callable

import numpy as np

from ....arrays import Floats
from ....data.steps import Substep
from ...linear.interface import ApproximateSolver
from ...operator.operator import Norms
from ...operator.readings import Reading
from ..track import Track
from .iterated import Iterating
from .lag_error import LagError
from .output_error import OutputLagError

AUTO_ACCURACY = 0.03  # what "auto" promises, of the field's variation and of each output's range

_ALLOWED = AUTO_ACCURACY / (1 + AUTO_ACCURACY)


class Lagged(Iterating):
    """The paper's scheme, with an estimate of the error that the lag makes."""

    has_balance = False

    def __init__(self, track: Track, solver: ApproximateSolver) -> None:
        super().__init__(track, solver)
        self.error = LagError(self.equation, track.guard.bounds)
        if not (self.equation.problem.has_first_rules or self.equation.form.matrix_moves):  # then all are sampled
            solver.watch_defects()

    def solve(self, substep: Substep) -> None:
        sampled = self.error.to_sample(substep.step) & self.kept
        self._submit(substep, will_repeat=bool(sampled.any()))
        if substep.step > 1:
            self.error.add_defect(self.solver.last_defect)
        if sampled.any():
            norms, defect, correction = self.solver.trial_repeat()
            self.error.add_step(substep.step, norms.change)
            self.error.add_sample(sampled, norms, defect, correction)
            self._watch(substep.step, norms)

    def on_solved(self, substep: Substep, norms: Norms) -> None:
        self.error.add_step(substep.step, norms.change)
        self._watch(substep.step, norms)

    def relative_error(self) -> Floats:
        return self.error.bound / np.maximum(self.track.norms.variation, np.finfo(float).tiny)

    def memories(self) -> dict[str, dict[str, Floats]]:
        return {"lag_error": self.error.memory}

    def _watch(self, step: int, norms: Norms) -> None:
        self.track.watch(step, norms, self.kept, self.error.bound)


class CheckedLag(Lagged):
    """Lags, and keeps only the members for which that meets the promise of the coupling "auto"."""

    may_drop = True

    def __init__(self, track: Track, solver: ApproximateSolver, flux_strain: Callable[[], Floats]) -> None:
        """`flux_strain` gives for each member the share of a flux's change that lagging holds back."""
        super().__init__(track, solver)
        self._reviews = [step for share in (8, 4, 2) if (step := self.equation.time.steps // share) > 4]
        self._outputs = None
        if not self.equation.problem.has_first_rules:
            watched = solver.guess_order, track.recorder.has_course
            self._outputs = OutputLagError(self.equation, track.guard.bounds, flux_strain(), *watched)

    def review(self, step: int) -> None:
        outputs, recorder, steps = self._outputs, self.track.recorder, self.equation.time.steps
        if step == steps or (outputs and step and step in recorder.recording.snapshots):
            self.solver.finish()
            self.kept &= self.relative_error() <= _ALLOWED
        if outputs and step == outputs.first_step == 0:
            outputs.add(0, self.track.first_reading(), self.error.bound, self.track.norms.change)
        if outputs and step == steps:
            self.kept &= outputs.relative() <= _ALLOWED
        elif outputs and step in self._reviews:  # an error this large has no time to fade
            error = np.maximum(self.relative_error(), outputs.relative() if recorder.has_course.all() else 0)
            self.kept &= error * (step / steps) ** 2 <= _ALLOWED

    def on_read(self, substep: Substep, reading: Reading) -> None:
        super().on_read(substep, reading)
        if self._outputs:
            self._outputs.add(substep.step, reading, self.error.bound, self.track.norms.change)

    def memories(self) -> dict[str, dict[str, Floats]]:
        return super().memories() | ({"drift": self._outputs.memory} if self._outputs else {})

    def _watch(self, step: int, norms: Norms) -> None:
        self.kept &= self.error.bound <= np.fmax(self.track.guard.memory["peak"], norms.norm) / 2
        super()._watch(step, norms)

    def _is_read(self, substep: Substep) -> bool:
        return super()._is_read(substep) or bool(self._outputs and substep.step >= self._outputs.first_step)
