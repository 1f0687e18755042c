"""One batch, from the start to the final time."""

import weakref
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..arrays import Flags, Floats
from ..data.steps import STEADY_START
from ..problem.members import Members
from .coupling.couplings import Exact, Lagged
from .coupling.strategies import ALONE, Strategy
from .measure.merging import merged
from .measure.recorder import Outcome, Recorder, Recording
from .newton.block import Block
from .newton.solver import BlockSolver
from .newton.stepper import NewtonStepper
from .space.batch import Batch
from .space.bounds import Bounds
from .space.discretisation import Discretisation
from .threads import ThreadPool
from .time.blow_up import BlowUpGuard
from .time.stepper import Stepper
from .trace.iterative_stepper import IterativeStepper
from .trace.own_stepper import OwnStepper
from .trace.shared_matrix import SharedMatrix
from .trace.shared_stepper import SharedStepper
from .trace.workspace import Workspace


@dataclass(frozen=True)
class Job:
    """Members with their bounds, the strategy, and the matrix that they share or the room for their own."""

    hdg: Discretisation
    matrix: SharedMatrix | Workspace
    members: Members
    bounds: Bounds
    strategy: Strategy

    def steppers(self, pool: ThreadPool) -> tuple[list[Stepper], list[BlockSolver]]:
        """The way of solving for û, for each species; and Newton's method for each block, if that is the way."""
        hdg, strategy = self.hdg, self.strategy
        batch = Batch(hdg, self.members, pool)
        if not isinstance(self.matrix, Workspace):
            assert not hdg.needs_newton
            return [SharedStepper(self.matrix, batch, self.bounds, strategy.states(hdg), strategy.lags_tau)], []
        if not (hdg.system and hdg.needs_newton):
            return [(IterativeStepper if hdg.uses_krylov else OwnStepper)(batch, self.bounds, self.matrix)], []
        found, solvers = {}, []
        for block in hdg.system.blocks:
            unknowns = [hdg.problem.unknowns[n] for n in block]
            for n in block:
                own = Batch(hdg.species[n], self.members, pool, batch.solved)
                found[n] = NewtonStepper(own, self.bounds.species[n], unknowns)
            solvers.append(BlockSolver(Block([found[n] for n in block], self.matrix, str(block))))
        return [found[n] for n in sorted(found)], solvers


class Track:
    """One unknown of a batch: its states, what is recorded of them, and what watches them."""

    def __init__(self, job: Job, stepper: Stepper, bounds: Bounds, recording: Recording, kept: Flags) -> None:
        self.stepper, batch, hdg = stepper, stepper.batch, stepper.hdg
        coupling = Exact if stepper.is_exact else job.strategy.coupling
        self.recorder = Recorder(batch, recording, may_drop=coupling not in (Exact, Lagged))
        if self.recorder.followed and not recording.history:  # the lag's error is judged by the last three steps
            stepper.reader.follow(self.recorder.followed_names, hdg.time.steps - 2)
        bounds = bounds.take(np.minimum(np.arange(batch.width), len(job.members) - 1))
        self.guard = BlowUpGuard(hdg, batch.padded, bounds, stepper.tau_rule, partial(_safe_norm, job, batch.pool))
        self.coupling = coupling(stepper, self.recorder, self.guard, kept)
        stepper.listener = weakref.proxy(self.coupling)  # no cycle, so that the batch's arrays are freed at once

    def after(self, number: int) -> None:
        """After a step, or after the start."""
        self.coupling.check(number)
        if self.recorder.wants_state(number):
            state = self.stepper.finish()
            self.recorder.add_state(number, self.stepper.new_state() if state is None else state, self.coupling.kept)

    def outcome(self, way: int) -> Outcome:
        kept = self.coupling.kept
        more = {
            "lag_error": np.minimum(self.coupling.relative_error(), 1e300),
            "imbalance": self.coupling.imbalance(),
            "way": np.full(len(kept), way),
            "solves": np.full(len(kept), self.coupling.solves),
            "iterations": self.stepper.iterations,
            "peak_norm": self.guard.memory["peak"],
        }
        return self.recorder.outcome(kept, more)

    def _memories(self) -> dict[str, dict[str, Floats]]:
        return {"recorder": self.recorder.memory, "guard": self.guard.memory} | self.coupling.memories()

    def save(self, ending: str) -> dict[str, np.ndarray]:
        stepper = self.stepper
        stepper.finish()
        saved = {f"{owner}.{name}": a for owner, memory in self._memories().items() for name, a in memory.items()}
        saved |= {f"state.{i}": np.zeros(0) if state is None else state for i, state in enumerate(stepper.states)}
        saved |= {f"cells.{name}": array for name, array in stepper.extra_states().items()}
        saved["offset"] = stepper.batch.offset  # so that a later version may choose another
        saved["iterations"] = stepper.iterations
        return {name + ending: array for name, array in saved.items()}

    def restore(self, saved: Mapping[str, np.ndarray], ending: str) -> None:
        stepper = self.stepper
        for owner, memory in self._memories().items():
            memory.update({name: saved[key] for name in memory if (key := f"{owner}.{name}{ending}") in saved})
        for name, array in stepper.extra_states().items():
            array[...] = saved[f"cells.{name}{ending}"]
        for key in (key for i in range(stepper.kept_states) if (key := f"state.{i}{ending}") in saved):
            stored, state = saved[key], stepper.new_state()
            if stored.size:
                state[...] = stored
            stepper.states.append(state)
        stepper.iterations[:] = saved.get(f"iterations{ending}", 0)
        stepper.number, self.coupling.solves = int(saved["step"]), int(saved["solves"])


class TimeLoop:
    """Runs a job. Members that its coupling cannot serve are dropped, and the rest go on."""

    def __init__(self, job: Job, recording: Recording, pool: ThreadPool) -> None:
        self.job, self.hdg = job, job.hdg
        steppers, self._solvers = job.steppers(pool)
        self.stepper = steppers[0]
        self.kept = np.arange(self.stepper.batch.width) < len(job.members)
        self.tracks = [
            Track(job, *pair, recording, self.kept) for pair in zip(steppers, job.bounds.species, strict=True)
        ]

    def start(self) -> None:
        """Find the first state."""
        with np.errstate(all="ignore"):
            for track in self.tracks:
                track.stepper.start()
            if self.hdg.problem.starts_steady:
                for solver in self._solvers:
                    solver.solve(STEADY_START)
                for track in self.tracks:
                    track.coupling.start_steady()
            for track in self.tracks:
                if track.recorder.followed:
                    track.recorder.add_start(track.stepper.first_reading())
                track.after(0)

    def run(
        self, after_step: Callable[["TimeLoop"], None] | None = None, last_step: int | None = None, settles: bool = True
    ) -> None:
        """Step to the end, or until no member is left. A run that `settles` may leave no last state."""
        stepper, steps = self.stepper, self.hdg.time.steps
        if not stepper.states:
            self.start()
        with np.errstate(all="ignore"):  # dropped members may hold anything
            for number in range(stepper.number + 1, (last_step or steps) + 1):
                for taken in self.hdg.steps.solves(number):
                    for solver in self._solvers:
                        solver.solve(taken)
                    for track in self.tracks:
                        track.coupling.solve(taken)
                for track in self.tracks:
                    track.after(number)
                if not self.kept.any():
                    return
                if after_step and number < steps:
                    after_step(self)
            if settles:
                stepper.settle()

    def outcome(self) -> Outcome:
        """The results of the members that were kept."""
        with np.errstate(all="ignore"):
            outcomes = [track.outcome(self.job.strategy.code) for track in self.tracks]
        if len(outcomes) == 1 and not self.hdg.whole.darcy:
            return outcomes[0]
        solved, of_flow = self.stepper.batch.solved, None
        if solved and self.hdg.whole.darcy:
            lanes = np.flatnonzero(self.kept) * self.hdg.flow_differs
            of_flow = {name: values[..., lanes] for name, values in solved.flow.arrays.items()}
        return merged(self.hdg.whole, outcomes, of_flow)

    def save(self) -> dict[str, np.ndarray]:
        """All that `restore` needs to go on from the last step, on a machine with the same number of lanes."""
        saved = {"index": self.job.members.index, "kept": self.kept}
        with np.errstate(all="ignore"):
            for number, track in enumerate(self.tracks):
                saved |= track.save(_ending(number))
        progress = {
            "step": self.stepper.number,
            "solves": self.tracks[0].coupling.solves,
            "way": self.job.strategy.code,
        }
        return saved | {name: np.array(value) for name, value in progress.items()}

    def restore(self, saved: Mapping[str, np.ndarray]) -> None:
        for number, track in enumerate(self.tracks):
            track.restore(saved, _ending(number))
        self.kept[:] = saved["kept"]


def _ending(species: int) -> str:
    return f"@{species}" if species else ""


def _safe_norm(job: Job, pool: ThreadPool, lane: int, step: int) -> float:
    alone, bounds = job.members.take(np.array([lane])), job.bounds.take(np.array([lane]))
    matrix = SharedMatrix(job.hdg, alone, bounds, tau="auto")
    loop = TimeLoop(Job(job.hdg, matrix, alone, bounds, ALONE), Recording(), pool)
    loop.run(last_step=step)
    return float(loop.tracks[0].guard.memory["peak"][0])
