"""One batch, from the start to the final time."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..arrays import Floats
from ..problem.members import Members
from .coupling.couplings import Exact
from .coupling.strategies import ALONE, Strategy
from .measure.recorder import Outcome, Recorder, Recording
from .space.batch import Batch
from .space.bounds import Bounds
from .threads import ThreadPool
from .time.blow_up import BlowUpGuard
from .time.stepper import Stepper
from .trace.shared_matrix import SharedMatrix
from .trace.shared_stepper import SharedStepper


@dataclass(frozen=True)
class Job:
    """Members with their bounds, the matrix that they use, and the strategy."""

    matrix: SharedMatrix
    members: Members
    bounds: Bounds
    strategy: Strategy

    def stepper(self, pool: ThreadPool) -> Stepper:
        """The way of solving for û."""
        hdg, strategy = self.matrix.hdg, self.strategy
        batch = Batch(hdg, self.members, pool)
        return SharedStepper(self.matrix, batch, self.bounds, strategy.states(hdg), strategy.lags_tau)


class TimeLoop:
    """Runs a job. Members that its coupling cannot serve are dropped, and the rest go on."""

    def __init__(self, job: Job, recording: Recording, pool: ThreadPool) -> None:
        self.job, self.stepper = job, job.stepper(pool)
        self.hdg, batch = self.stepper.hdg, self.stepper.batch
        self.kept = np.arange(batch.width) < len(job.members)
        self.recorder = Recorder(self.stepper, recording)
        bounds = job.bounds.take(np.minimum(np.arange(batch.width), len(job.members) - 1))
        self.guard = BlowUpGuard(self.hdg, batch.padded, bounds, self.stepper.tau_rule, partial(_safe_norm, job, pool))
        coupling = Exact if self.stepper.is_exact else job.strategy.coupling
        self.coupling = coupling(self.recorder, self.guard, self.kept)

    def run(self, after_step: Callable[["TimeLoop"], None] | None = None, last_step: int | None = None) -> None:
        """Step to the end, or until no member is left."""
        stepper, coupling, steps = self.stepper, self.coupling, self.hdg.time.steps
        stepper.on_solved = coupling.on_solved
        try:
            with np.errstate(all="ignore"):  # dropped members may hold anything
                if not stepper.states:
                    stepper.start()
                    self._after(0)
                for number in range(stepper.number + 1, (last_step or steps) + 1):
                    for taken in self.hdg.steps.solves(number):
                        coupling.solve(taken, is_read=bool(self.recorder.recording.history) or number == steps)
                    self._after(number)
                    if not self.kept.any():
                        return
                    if after_step and number < steps:
                        after_step(self)
                stepper.finish()
        finally:
            stepper.on_solved = None  # no cycle, so that the batch's arrays are freed at once

    def _after(self, number: int) -> None:
        self.coupling.check(number)
        self.recorder.record(number, self.kept)

    def outcome(self) -> Outcome:
        """The results of the members that were kept."""
        with np.errstate(all="ignore"):
            more = {
                "lag_error": np.minimum(self.coupling.relative_error(), 1e300),
                "imbalance": self.coupling.imbalance(),
                "way": np.full(len(self.kept), self.job.strategy.code),
                "solves": np.full(len(self.kept), self.coupling.solves),
                "peak_norm": self.guard.memory["peak"],
            }
            return self.recorder.outcome(self.kept, more)

    def _memories(self) -> dict[str, dict[str, Floats]]:
        return {"recorder": self.recorder.memory, "guard": self.guard.memory} | self.coupling.memories()

    def save(self) -> dict[str, np.ndarray]:
        """All that `restore` needs to go on from the last step, on a machine with the same number of lanes."""
        stepper = self.stepper
        stepper.finish()
        saved = {f"{owner}.{name}": a for owner, memory in self._memories().items() for name, a in memory.items()}
        saved |= {f"state.{i}": np.zeros(0) if state is None else state for i, state in enumerate(stepper.states)}
        saved |= {f"cells.{name}": array for name, array in stepper.extra_states.items()}
        saved["offset"] = stepper.batch.offset  # so that a later version may choose another
        progress = {"step": stepper.number, "solves": self.coupling.solves, "way": self.job.strategy.code}
        return (
            saved | {"index": self.job.members.index, "kept": self.kept} | {k: np.array(v) for k, v in progress.items()}
        )

    def restore(self, saved: Mapping[str, np.ndarray]) -> None:
        stepper = self.stepper
        for owner, memory in self._memories().items():
            memory.update({name: saved[f"{owner}.{name}"] for name in memory if f"{owner}.{name}" in saved})
        for name, array in stepper.extra_states.items():
            array[...] = saved[f"cells.{name}"]
        for i in range(min(sum(name.startswith("state.") for name in saved), stepper.kept_states)):
            stored, state = saved[f"state.{i}"], stepper.new_state()
            if stored.size:
                state[...] = stored
            stepper.states.append(state)
        stepper.number, self.coupling.solves, self.kept[:] = int(saved["step"]), int(saved["solves"]), saved["kept"]


def _safe_norm(job: Job, pool: ThreadPool, lane: int, step: int) -> float:
    alone, bounds = job.members.take(np.array([lane])), job.bounds.take(np.array([lane]))
    loop = TimeLoop(
        Job(SharedMatrix(job.matrix.hdg, alone, bounds, tau="auto"), alone, bounds, ALONE), Recording(), pool
    )
    loop.run(last_step=step)
    return float(loop.guard.memory["peak"][0])
