"""One batch, from the start to the final time, under one way of coupling."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from ..arrays import Floats
from ..problem.members import Members
from .checks.blow_up import BlowUpGuard
from .coupling.iteration import converge, guess_order
from .coupling.lag_error import LagError
from .coupling.output_error import OutputLagError
from .measure.recorder import Outcome, Recorder, Recording
from .space.batch import Batch
from .space.bounds import Bounds
from .space.discretisation import Discretisation
from .threads import ThreadPool
from .time.stepper import Norms, Stepper
from .trace.shared_matrix import SharedMatrix

AUTO_ACCURACY = 0.03  # what "auto" promises, of the field's variation and of each output's range
_CORRECTION_TOLERANCE = 1e-4
_CONTRAST = 1e6  # of diffusions, beyond which a flow may be lost in the digits of u
_CLOSED = 1e-3  # the imbalance that an iteration may leave
_SPARE_STEPS = 20  # the steps share the tolerance; few steps need a margin, since their errors have no time to fade


class Strategy(IntEnum):
    """How a member is solved. One that fails a way is given the next that can succeed."""

    LAGGED = 0  # the paper's scheme, whatever its error
    CHECKED = 1  # the same, kept only if its error is small
    CORRECTED = 2  # iterated, loosely
    CONVERGED = 3
    ALONE = 4  # with its own matrix


def states_kept(hdg: Discretisation, strategy: Strategy) -> int:
    """How many states a step of this way reads."""
    if hdg.problem.time.steady:
        return 1
    if strategy in (Strategy.CORRECTED, Strategy.CONVERGED) and hdg.members_differ:
        return guess_order(hdg.problem.time.steps) if strategy == Strategy.CONVERGED else 2
    return 2 if hdg.problem.time.scheme == "bdf2" else 1


@dataclass(frozen=True)
class Job:
    """Members with their bounds, the matrix that they use, and the way."""

    matrix: SharedMatrix
    members: Members
    bounds: Bounds
    strategy: Strategy


class TimeLoop:
    """Runs a job. Members that the way cannot serve are dropped, and the rest go on."""

    def __init__(self, job: Job, recording: Recording, pool: ThreadPool) -> None:
        hdg, self.job = job.matrix.hdg, job
        self.time, self.batch = hdg.problem.time, Batch(hdg, job.members, pool)
        self.stepper = Stepper(
            job.matrix, self.batch, job.bounds, states_kept(hdg, job.strategy), job.strategy != Strategy.LAGGED
        )
        self.recorder = Recorder(self.stepper, recording)
        bounds = job.bounds.take(np.minimum(np.arange(self.batch.width), len(job.members) - 1))
        self.guard = BlowUpGuard(hdg, self.batch.padded, bounds, job.matrix.tau_rule)
        self.iterates = job.strategy in (Strategy.CORRECTED, Strategy.CONVERGED) and not self.stepper.is_exact
        self.lag_error = None if self.iterates or self.stepper.is_exact else LagError(hdg, bounds)
        self.tolerance = hdg.problem.method.tolerance if job.strategy == Strategy.CONVERGED else _CORRECTION_TOLERANCE
        self.kept = np.arange(self.batch.width) < len(job.members)
        self.sizes = Norms(*np.zeros((3, self.batch.width)))
        self.is_checked = job.strategy == Strategy.CHECKED and self.lag_error is not None
        self._has_contrast = bounds.greatest_diffusion > _CONTRAST * bounds.least_diffusion
        self.drift = None
        if self.lag_error and not hdg.problem.has_first_rules:
            if not hdg.matrix_moves:  # or else every step is sampled
                self.stepper.watch_defects()
            if self.is_checked:
                self.drift = OutputLagError(hdg, bounds, job.matrix.flux_strain(self.batch), bool(recording.history))
        self.solves = 0

    def run(self, after_step: Callable[["TimeLoop"], None] | None = None, last_step: int | None = None) -> None:
        """Step to the end, or until no member is left."""
        stepper = self.stepper
        stepper.on_solved = self._on_solved
        try:
            with np.errstate(all="ignore"):  # dropped members may hold anything
                if not stepper.states:
                    stepper.start()
                    self._check(0)
                    self.recorder.record(0, self.kept)
                last_step = last_step or self.time.steps
                for number in range(stepper.number + 1, last_step + 1):
                    self._step(number)
                    if not self.kept.any():
                        return
                    if after_step and number < last_step:
                        after_step(self)
                stepper.finish()
        finally:
            stepper.on_solved = None  # no cycle, so that the batch's arrays are freed at once

    def _step(self, number: int) -> None:
        stepper, lag_error = self.stepper, self.lag_error
        sampled = lag_error.to_sample(number) & self.kept if lag_error else ~np.ones_like(self.kept)
        is_read = self.recorder.recording.history or number == self.time.steps
        defect = stepper.begin(number, keep_past=bool(self.iterates or sampled.any() or is_read))
        self.solves += 1
        if self.iterates:
            self.solves += converge(stepper, self.tolerance / (self.time.steps + _SPARE_STEPS), self.kept)
        elif lag_error:
            if number > 1:
                lag_error.add_defect(defect)
            if sampled.any():
                sizes, defect, correction = stepper.first_correction()
                lag_error.add_step(sizes.change)
                lag_error.add_sample(sampled, sizes, defect, correction)
                self._watch(number, sizes)
                self.solves += 1
        self._check(number)
        self.recorder.record(number, self.kept)

    def _check(self, number: int) -> None:
        """Drop the members for whom the way has not kept its promise."""
        allowed, is_last = AUTO_ACCURACY / (1 + AUTO_ACCURACY), number == self.time.steps
        if self.is_checked and (is_last or (self.drift and number and number in self.recorder.recording.snapshots)):
            self.stepper.finish()
            self.kept &= self.relative_lag_error() <= allowed
        if self.drift and self.lag_error and number >= self.drift.first_step:
            reading = self.recorder.measure.reading()
            self.drift.add(number, reading, self.lag_error.bound, self.sizes.change)
            if is_last:
                self.kept &= self.drift.relative() <= allowed
        if is_last and self.iterates:
            self.kept &= self._imbalance() <= _CLOSED

    def _imbalance(self) -> Floats:
        """What the last step's balance misses, for members whose flows may be lost in the digits of u."""
        imbalance = self.recorder.measure.reading().less_offset.imbalance
        is_open = any(condition.kind in ("value", "transfer") for condition in self.batch.hdg.problem.conditions)
        varies = self.sizes.variation > 1e-6 * self.sizes.norm
        return np.where(self._has_contrast & varies & (is_open and not self.lag_error), imbalance, 0)

    def _on_solved(self, number: int, sizes: Norms) -> None:
        if self.lag_error:
            self.lag_error.add_step(sizes.change)
        self._watch(number, sizes)

    def _watch(self, number: int, sizes: Norms) -> None:
        self.sizes = sizes
        bound = self.lag_error.bound if self.lag_error else None
        if bound is not None and self.is_checked:
            self.kept &= bound <= np.fmax(self.guard.memory["peak"], sizes.norm) / 2
        self.guard.check(number, sizes.norm, bound, self.kept, self._safe_norm)

    def _safe_norm(self, lane: int, step: int) -> float:
        alone, bounds = self.job.members.take(np.array([lane])), self.job.bounds.take(np.array([lane]))
        job = Job(SharedMatrix(self.batch.hdg, alone, bounds, tau="auto"), alone, bounds, Strategy.ALONE)
        loop = TimeLoop(job, Recording(), self.batch.pool)
        loop.run(last_step=step)
        return float(loop.guard.memory["peak"][0])

    def relative_lag_error(self) -> Floats:
        if not self.lag_error:
            return np.full(self.batch.width, self.tolerance if self.iterates else 0.0)
        return self.lag_error.bound / np.maximum(self.sizes.variation, np.finfo(float).tiny)

    def outcome(self) -> Outcome:
        """The results of the members that were kept."""
        with np.errstate(all="ignore"):
            more = {
                "lag_error": np.minimum(self.relative_lag_error(), 1e300),
                "imbalance": self._imbalance(),
                "way": np.full(self.batch.width, self.job.strategy),
            }
            more |= {"solves": np.full(self.batch.width, self.solves), "peak_norm": self.guard.memory["peak"]}
            return self.recorder.outcome(self.kept, more)

    def _memories(self) -> dict[str, dict[str, Floats]]:
        memories = {"recorder": self.recorder.memory, "guard": self.guard.memory}
        memories |= {"lag_error": self.lag_error.memory} if self.lag_error else {}
        return memories | ({"drift": self.drift.memory} if self.drift else {})

    def save(self) -> dict[str, np.ndarray]:
        """All that `restore` needs to go on from the last step, on a machine with the same number of lanes."""
        self.stepper.finish()
        saved = {
            f"{owner}.{name}": array for owner, memory in self._memories().items() for name, array in memory.items()
        }
        saved |= {f"state.{i}": np.zeros(0) if state is None else state for i, state in enumerate(self.stepper.states)}
        if self.stepper.lagged is not None:
            saved["cells.lagged"] = self.stepper.lagged
        saved["offset"] = self.batch.offset  # so that a later version may choose another
        progress = {
            "step": self.stepper.number,
            "solves": self.solves,
            "way": self.job.strategy,
            "lanes": self.batch.hdg.lanes,
        }
        return (
            saved | {"index": self.job.members.index, "kept": self.kept} | {k: np.array(v) for k, v in progress.items()}
        )

    def restore(self, saved: Mapping[str, np.ndarray]) -> None:
        for owner, memory in self._memories().items():
            memory.update({name: saved[f"{owner}.{name}"] for name in memory if f"{owner}.{name}" in saved})
        if self.stepper.lagged is not None:
            self.stepper.lagged[...] = saved["cells.lagged"]
        for i in range(sum(name.startswith("state.") for name in saved)):
            stored, state = saved[f"state.{i}"], self.stepper.new_state()
            if stored.size:
                state[...] = stored
            self.stepper.states.append(state)
        del self.stepper.states[self.stepper.kept_states :]
        self.stepper.number, self.solves, self.kept = int(saved["step"]), int(saved["solves"]), saved["kept"].copy()
