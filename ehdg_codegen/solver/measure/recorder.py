"""What is kept of one equation in a batch's run: outputs, errors, histories and snapshots."""

import numpy as np

from ...arrays import Flags, Floats
from ...compiler.records import from_lanes
from ...data.steps import Substep
from ...errors import InputError
from ..operator.batch import Batch
from ..operator.readings import Reading
from ..outcome import Balance, CellFields, EquationResult, Errors, Rows, Scales
from .fields import squared_errors, u_and_star
from .over_time import OverTimeReducer
from .recording import Recording
from .roughness import RoughnessRecorder, weighed_roughness
from .snapshots import SnapshotRecorder
from .step_errors import StepErrorRecorder


class Recorder:
    """Gathers what a Recording asks for from the readings and the states, as the steps go by."""

    last: Reading

    def __init__(self, batch: Batch, recording: Recording, may_drop: bool) -> None:
        self.batch, self.recording, self._problem = batch, recording, batch.equation.problem
        problem, width, states = self._problem, batch.width, self._problem.time.scheme.states
        self._names = [*problem.outputs_of_a_step, *problem.flows]
        self.followed = self._names if recording.times else problem.followed
        self._followed_rows = [row for row, name in enumerate(self._names) if name in self.followed]
        self.has_course = np.isin(np.arange(len(self._names)), self._followed_rows) | bool(recording.history)
        self.over_time = OverTimeReducer(problem, self.followed, recording.times, width) if self.followed else None
        self.snapshots = SnapshotRecorder(batch, recording, may_drop)
        self._gauging = RoughnessRecorder(batch) if recording.cell_gauges else None
        self._roughness = np.zeros(width)
        self._reads_every_step = recording.reads_every_step(problem)
        self._history = {step: row for row, step in enumerate(recording.history)}
        self._final: CellFields | None = None
        self.step_errors = StepErrorRecorder(problem.time, batch.equation.space.volumes)
        shapes: dict[str, tuple[int, ...]] = {}
        if self.followed:
            shapes["sums"] = (states, len(self.followed), width)
        if problem.has_exact:
            shapes["errors"] = (len(Errors._fields), width)
        if recording.history:
            shapes["history"] = (len(recording.history), len(self._names), width)
            shapes["amounts"] = (max(2, states), len(Balance._fields) - 1 + len(problem.flows), width)
        self.memory: dict[str, Floats] = {name: np.zeros(shape) for name, shape in shapes.items()}

    def wants_reading(self, substep: Substep) -> bool:
        return self._reads_every_step or (substep.ends_step and substep.step == self._problem.time.steps)

    def wants_state(self, step: int) -> bool:
        wants_last = self.recording.final_fields or self.recording.cell_weights is not None
        is_gauged = self._gauging is not None and step in self._gauging.shares
        return (
            (wants_last and step == self._problem.time.steps)
            or is_gauged
            or step in self.snapshots.rows
            or ("errors" in self.memory and step > 0)
        )

    def add_start(self, reading: Reading) -> None:
        """Record the outputs of the first state, which only quantities over time need."""
        assert self.over_time
        self.over_time.add(0, reading.values[self._followed_rows])

    def add_reading(self, substep: Substep, reading: Reading) -> None:
        """Record the outputs and the balance of one solve."""
        self.last, values = reading, reading.values
        if self._history:
            self._accumulate("amounts", substep, np.vstack(reading.balance))
            if substep.ends_step and substep.step in self._history:
                self.memory["history"][self._history[substep.step]] = values
        if self.over_time:
            self._accumulate("sums", substep, followed := values[self._followed_rows])
            if substep.ends_step:
                self.over_time.add(substep.step, followed)
                self.step_errors.courses += [followed] * self.recording.step_errors

    def add_state(self, step: int, state: Floats, kept: Flags) -> None:
        """Record the errors, the snapshot and the final fields of a step, as far as they are wanted."""
        memory, time, equation = self.memory, self._problem.time, self.batch.equation
        if "errors" in memory and step:
            u, q, u_star = squared_errors(self.batch, state, time.at(step))
            before, weight = Errors(*memory["errors"]), time.duration(step)
            memory["errors"] = np.array(Errors(u, before.q + weight * q, before.u_star + weight * u_star, q, u_star))
        if self._gauging and step in self._gauging.shares:
            self._gauging.add(step, state)
        if step == time.steps and (weights := self.recording.cell_weights) is not None:
            own = weights[self._problem.unknowns.index(self._problem.unknown)]
            self._roughness = weighed_roughness(self.batch, state, own)
        is_final = step == time.steps and self.recording.final_fields
        if kept.any() and (is_final or step in self.snapshots.rows):
            fields = u_and_star(self.batch, state, time.at(step))
            if is_final:
                parts = state[:, :, : equation.sizes.q], fields["u"], fields["u_star"]
                self._final = CellFields(*(from_lanes(part)[equation.space.numbering.position] for part in parts))
            if step in self.snapshots.rows:
                self.snapshots.add(step, fields, kept)

    def result(self, kept: Flags, peak_norm: Floats, imbalance: Floats, iterations: Floats) -> EquationResult:
        """Return what was recorded of every lane, after the last step."""
        memory, problem, last = self.memory, self._problem, self.last
        self._check_quantities(kept)
        over_time, at_times = self.over_time.results(memory["sums"][0]) if self.over_time else ((), None)
        at_start = self.over_time.memory["start"] if self.over_time else None
        return EquationResult(
            Rows([*problem.outputs, *problem.flows], np.vstack([last.outputs, *over_time, last.balance.outflows])),
            peak_norm,
            imbalance,
            iterations,
            self._roughness,
            history=Rows(self._names, memory["history"]) if self._history else None,
            at_times=Rows(self._names, at_times) if self.recording.times and at_times is not None else None,
            errors=Errors(*np.sqrt(memory["errors"])) if "errors" in memory else None,
            amounts=Balance.from_stack(memory["amounts"][0]) if self._history else None,
            snapshots=self.snapshots.memory.get("snapshots"),
            scales=Scales(last.variation, last.less_offset.source, last.unit_flows) if self.recording.scales else None,
            final=self._final,
            gauges=self._gauging.gauges if self._gauging else None,
            step_errors=self.step_errors.result(at_start) if self.recording.step_errors else None,
        )

    def _accumulate(self, name: str, substep: Substep, rates: Floats) -> None:
        """Add rates to their sums over time by the scheme's own formula, so that storage sums to the change in content.

        The sums of the latest solves are kept too, the latest first.
        """
        (lead, past, *_), sums = substep.stage, self.memory[name]
        earlier = sum(share * amounts for share, amounts in zip(past, sums, strict=False))
        self.memory[name] = np.array([(earlier + self._problem.time.duration(substep.step) * rates) / lead, *sums[:-1]])

    def _check_quantities(self, kept: Flags) -> None:
        """Raise an InputError if a quantity of a kept member was not finite whenever it was recorded."""
        for quantity in self._problem.over_places:
            row = self._names.index(quantity.name)
            seen = [self.last.outputs[row], *(self.memory["history"][:, row] if self._history else ())]
            is_finite = np.isfinite(seen).all(axis=0)
            if self.over_time and quantity.name in self.followed:
                is_finite &= self.over_time.is_finite(quantity.name)
            for lane in np.flatnonzero(kept & ~is_finite):
                raise InputError(
                    f"{quantity.formula.key} is not finite for member {self.batch.padded.index[lane] + 1}. "
                    "u may stray a little beyond its true range, so guard the formula, as in sqrt(max(u, 0))"
                )
