"""One batch, from the start to the final time."""

import weakref
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..arrays import Floats
from ..problem.members import Members
from .coupling.couplings import Exact, Lagged
from .coupling.strategies import ALONE, Strategy
from .measure.recorder import Outcome, Recorder, Recording
from .space.batch import Batch
from .space.bounds import Bounds
from .space.discretisation import Discretisation
from .threads import ThreadPool
from .time.blow_up import BlowUpGuard
from .time.stepper import Stepper
from .trace.own_stepper import OwnStepper, Workspace
from .trace.shared_matrix import SharedMatrix
from .trace.shared_stepper import SharedStepper


@dataclass(frozen=True)
class Job:
    """Members with their bounds, the strategy, and the matrix that they share or the room for their own."""

    hdg: Discretisation
    matrix: SharedMatrix | Workspace
    members: Members
    bounds: Bounds
    strategy: Strategy

    def stepper(self, pool: ThreadPool) -> Stepper:
        """The way of solving for û."""
        batch, strategy = Batch(self.hdg, self.members, pool), self.strategy
        if isinstance(self.matrix, Workspace):
            return OwnStepper(batch, self.bounds, self.matrix)
        return SharedStepper(self.matrix, batch, self.bounds, strategy.states(self.hdg), strategy.lags_tau)


class TimeLoop:
    """Runs a job. Members that its coupling cannot serve are dropped, and the rest go on."""

    def __init__(self, job: Job, recording: Recording, pool: ThreadPool) -> None:
        self.job, self.stepper = job, job.stepper(pool)
        self.hdg, batch = self.stepper.hdg, self.stepper.batch
        self.kept = np.arange(batch.width) < len(job.members)
        coupling = Exact if self.stepper.is_exact else job.strategy.coupling
        self.recorder = Recorder(batch, recording, may_drop=coupling not in (Exact, Lagged))
        if self.recorder.followed and not recording.history:  # the lag's error is judged by the last three steps
            self.stepper.reader.follow(self.recorder.followed_names, self.hdg.time.steps - 2)
        bounds = job.bounds.take(np.minimum(np.arange(batch.width), len(job.members) - 1))
        self.guard = BlowUpGuard(self.hdg, batch.padded, bounds, self.stepper.tau_rule, partial(_safe_norm, job, pool))
        self.coupling = coupling(self.stepper, self.recorder, self.guard, self.kept)
        self.stepper.listener = weakref.proxy(self.coupling)  # no cycle, so that the batch's arrays are freed at once

    def start(self) -> None:
        """Find the first state."""
        with np.errstate(all="ignore"):
            self.stepper.start()
            if self.hdg.problem.starts_steady:
                self.coupling.start_steady()
            if self.recorder.followed:
                self.recorder.add_start(self.stepper.first_reading())
            self._after(0)

    def run(self, after_step: Callable[["TimeLoop"], None] | None = None, last_step: int | None = None) -> None:
        """Step to the end, or until no member is left."""
        stepper, steps = self.stepper, self.hdg.time.steps
        if not stepper.states:
            self.start()
        with np.errstate(all="ignore"):  # dropped members may hold anything
            for number in range(stepper.number + 1, (last_step or steps) + 1):
                for taken in self.hdg.steps.solves(number):
                    self.coupling.solve(taken)
                self._after(number)
                if not self.kept.any():
                    return
                if after_step and number < steps:
                    after_step(self)
            stepper.settle()

    def _after(self, number: int) -> None:
        self.coupling.check(number)
        if self.recorder.wants_state(number):
            state = self.stepper.finish()
            self.recorder.add_state(number, self.stepper.new_state() if state is None else state, self.kept)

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
        with np.errstate(all="ignore"):
            stepper.finish()
        saved = {f"{owner}.{name}": a for owner, memory in self._memories().items() for name, a in memory.items()}
        saved |= {f"state.{i}": np.zeros(0) if state is None else state for i, state in enumerate(stepper.states)}
        saved |= {f"cells.{name}": array for name, array in stepper.extra_states().items()}
        saved["offset"] = stepper.batch.offset  # so that a later version may choose another
        progress = {"step": stepper.number, "solves": self.coupling.solves, "way": self.job.strategy.code}
        return (
            saved | {"index": self.job.members.index, "kept": self.kept} | {k: np.array(v) for k, v in progress.items()}
        )

    def restore(self, saved: Mapping[str, np.ndarray]) -> None:
        stepper = self.stepper
        for owner, memory in self._memories().items():
            memory.update({name: saved[f"{owner}.{name}"] for name in memory if f"{owner}.{name}" in saved})
        for name, array in stepper.extra_states().items():
            array[...] = saved[f"cells.{name}"]
        for i in range(min(sum(name.startswith("state.") for name in saved), stepper.kept_states)):
            stored, state = saved[f"state.{i}"], stepper.new_state()
            if stored.size:
                state[...] = stored
            stepper.states.append(state)
        stepper.number, self.coupling.solves, self.kept[:] = int(saved["step"]), int(saved["solves"]), saved["kept"]


def _safe_norm(job: Job, pool: ThreadPool, lane: int, step: int) -> float:
    alone, bounds = job.members.take(np.array([lane])), job.bounds.take(np.array([lane]))
    matrix = SharedMatrix(job.hdg, alone, bounds, tau="auto")
    loop = TimeLoop(Job(job.hdg, matrix, alone, bounds, ALONE), Recording(), pool)
    loop.run(last_step=step)
    return float(loop.guard.memory["peak"][0])
