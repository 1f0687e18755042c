"""What is done about a member's difference from the matrix that it uses: nothing, lag it, check the lag, or iterate."""

from weakref import WeakKeyDictionary

import numpy as np

from ...arrays import Flags, Floats
from ...data.steps import STEADY_START, Taken, step_tolerance
from ..measure.readings import Reading
from ..measure.recorder import Recorder
from ..time.blow_up import BlowUpGuard
from ..time.stepper import Norms, Stepper
from ..trace.shared_matrix import SharedMatrix
from ..trace.shared_stepper import SharedStepper
from .iteration import converge
from .lag_error import LagError
from .output_error import OutputLagError
from .strain import StrainGauge

AUTO_ACCURACY = 0.03  # what "auto" promises, of the field's variation and of each output's range

_ALLOWED = AUTO_ACCURACY / (1 + AUTO_ACCURACY)
CORRECTION_TOLERANCE = 1e-4
_CONTRAST = 1e6  # of diffusions, beyond which a flow may be lost in the digits of u
_CLOSED = 1e-3  # the imbalance that an iteration may leave

_flux_strains: WeakKeyDictionary[SharedMatrix, Floats] = WeakKeyDictionary()


class Exact:
    """Every member has its own coefficients in its matrix. The other couplings add to this one.

    A coupling clears `kept` for the members that it cannot serve.
    """

    def __init__(self, stepper: Stepper, recorder: Recorder, guard: BlowUpGuard, kept: Flags) -> None:
        self.stepper, self.recorder, self.guard, self.kept = stepper, recorder, guard, kept
        self.hdg, self.bounds = self.stepper.hdg, guard.bounds
        self.norms = Norms(*np.zeros((3, len(kept))))
        self.solves = 0

    def solve(self, taken: Taken) -> None:
        self.stepper.begin(taken, self._is_read(taken))
        self.solves += 1

    def start_steady(self) -> None:
        """Replace the zero state by the steady one, which no coupling may lag."""
        stepper = self.stepper
        if isinstance(stepper, SharedStepper) and not stepper.is_exact:
            stepper.begin(STEADY_START, is_read=False, is_repeated=True)
            converge(stepper, step_tolerance(self.hdg.method.tolerance, 0), self.kept)
        else:
            stepper.begin(STEADY_START, is_read=False)
        stepper.states = [stepper.finish()]

    def _is_read(self, taken: Taken) -> bool:
        return self.recorder.wants_reading(taken)

    def on_read(self, taken: Taken, reading: Reading) -> None:
        self.recorder.add_reading(taken, reading)

    def on_unsound(self, members: Flags) -> None:
        self.kept &= ~members

    def on_solved(self, number: int, norms: Norms) -> None:
        self.norms = norms
        self.guard.check(number, norms.norm, None, self.kept)

    def check(self, number: int) -> None:
        """After a step, or after the start."""

    def relative_error(self) -> Floats:
        """From above, each member's distance from its separate solve."""
        return np.zeros(len(self.kept))

    def imbalance(self) -> Floats:
        """What the last step's balance misses, for members whose flows may be lost in the digits of u."""
        imbalance = self.recorder.last.less_offset.imbalance
        has_contrast = self.bounds.greatest_diffusion > _CONTRAST * self.bounds.least_diffusion
        is_open = any(condition.kind in ("value", "transfer") for condition in self.hdg.problem.conditions)
        return np.where(has_contrast & (self.norms.variation > 1e-6 * self.norms.norm) & is_open, imbalance, 0)

    def memories(self) -> dict[str, dict[str, Floats]]:
        """What a checkpoint must keep, by the names that it has there."""
        return {}


class Converged(Exact):
    """Iterates each solve to the problem's tolerance."""

    stepper: SharedStepper

    @property
    def tolerance(self) -> float:
        return self.hdg.method.tolerance

    def solve(self, taken: Taken) -> None:
        self.stepper.begin(taken, self._is_read(taken), is_repeated=True)
        self.solves += 1 + converge(self.stepper, step_tolerance(self.tolerance, self.hdg.time.steps), self.kept)

    def check(self, number: int) -> None:
        if number == self.hdg.time.steps:
            self.kept &= self.imbalance() <= _CLOSED

    def relative_error(self) -> Floats:
        return np.full(len(self.kept), self.tolerance)


class Corrected(Converged):
    """Iterates only as far as "auto" needs."""

    @property
    def tolerance(self) -> float:
        return CORRECTION_TOLERANCE


class Lagged(Exact):
    """The paper's scheme, with an estimate of what the lag costs."""

    stepper: SharedStepper

    def __init__(self, stepper: Stepper, recorder: Recorder, guard: BlowUpGuard, kept: Flags) -> None:
        super().__init__(stepper, recorder, guard, kept)
        self.error = LagError(self.hdg, self.bounds)
        if not (self.hdg.problem.has_first_rules or self.hdg.matrix_moves):  # a moving matrix has every step sampled
            self.stepper.watch_defects()

    def solve(self, taken: Taken) -> None:
        sampled = self.error.to_sample(taken.number) & self.kept
        self.stepper.begin(taken, self._is_read(taken), is_repeated=bool(sampled.any()))
        self.solves += 1
        if taken.number > 1:
            self.error.add_defect(self.stepper.last_defect)
        if sampled.any():
            norms, defect, correction = self.stepper.first_correction()
            self.error.add_step(taken.number, norms.change)
            self.error.add_sample(sampled, norms, defect, correction)
            self._watch(taken.number, norms)
            self.solves += 1

    def on_solved(self, number: int, norms: Norms) -> None:
        self.error.add_step(number, norms.change)
        self._watch(number, norms)

    def _watch(self, number: int, norms: Norms) -> None:
        self.norms = norms
        self.guard.check(number, norms.norm, self.error.bound, self.kept)

    def relative_error(self) -> Floats:
        return self.error.bound / np.maximum(self.norms.variation, np.finfo(float).tiny)

    def imbalance(self) -> Floats:
        return np.zeros(len(self.kept))  # the lag's own error hides it

    def memories(self) -> dict[str, dict[str, Floats]]:
        return {"lag_error": self.error.memory}


class Checked(Lagged):
    """Lags, and keeps only the members for which that meets the promise of "auto"."""

    def __init__(self, stepper: Stepper, recorder: Recorder, guard: BlowUpGuard, kept: Flags) -> None:
        super().__init__(stepper, recorder, guard, kept)
        self.outputs, self._reviews = None, [self.hdg.time.steps // share for share in (8, 4, 2)]
        self._reviews = [number for number in self._reviews if number > 4]
        if not self.hdg.problem.has_first_rules:
            order = self.stepper.guess_order
            self.outputs = OutputLagError(self.hdg, self.bounds, self._flux_strain(), order, recorder.has_course)

    def _flux_strain(self) -> Floats:
        """The share of a flux's change that lagging holds back."""
        matrix, batch = self.stepper.matrix, self.stepper.batch
        if matrix not in _flux_strains:
            gauge = StrainGauge(self.hdg, batch.pool)
            _flux_strains[matrix] = gauge.of_each(matrix.reference, matrix.reference, only=("c", "transfer"))
        return _flux_strains[matrix][np.searchsorted(matrix.reference.index, batch.padded.index)]

    def _watch(self, number: int, norms: Norms) -> None:
        self.kept &= self.error.bound <= np.fmax(self.guard.memory["peak"], norms.norm) / 2
        super()._watch(number, norms)

    def check(self, number: int) -> None:
        is_last = number == self.hdg.time.steps
        if is_last or (self.outputs and number and number in self.recorder.recording.snapshots):
            self.stepper.finish()
            self.kept &= self.relative_error() <= _ALLOWED
        if self.outputs and number == self.outputs.first_step == 0:
            self.outputs.add(0, self.stepper.first_reading(), self.error.bound, self.norms.change)
        if self.outputs and is_last:
            self.kept &= self.outputs.relative() <= _ALLOWED
        elif self.outputs and number in self._reviews:  # an error this large has no time to fade
            error = np.maximum(self.relative_error(), self.outputs.relative() if self.recorder.has_course.all() else 0)
            self.kept &= error * (number / self.hdg.time.steps) ** 2 <= _ALLOWED

    def _is_read(self, taken: Taken) -> bool:
        return super()._is_read(taken) or bool(self.outputs and taken.number >= self.outputs.first_step)

    def on_read(self, taken: Taken, reading: Reading) -> None:
        super().on_read(taken, reading)
        if self.outputs:
            self.outputs.add(taken.number, reading, self.error.bound, self.norms.change)

    def memories(self) -> dict[str, dict[str, Floats]]:
        return super().memories() | ({"drift": self.outputs.memory} if self.outputs else {})
