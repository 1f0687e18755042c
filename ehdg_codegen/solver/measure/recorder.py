"""What is kept of a batch's run: outputs, errors, histories and snapshots."""

from dataclasses import dataclass

import numpy as np

from ...arrays import Flags, Floats, Ints
from ...compiler.records import from_lanes
from ...data.steps import Taken
from ...errors import InputError
from ..space.batch import Batch
from ..space.discretisation import Discretisation
from .fields import FIELDS, fill_nodal, flow_fields, map_count, squared_errors, u_and_star
from .moments import Moments
from .over_time import Course
from .readings import RATES, Reading

ERRORS = ("u", "q", "u_star", "q_final", "u_star_final")


@dataclass(frozen=True)
class Recording:
    """What to record beside the outputs at the end."""

    history: tuple[int, ...] = ()  # steps; with any, the mass balance is kept too
    snapshots: tuple[int, ...] = ()  # steps
    each_member: bool = False  # snapshots of every member, not only their moments
    final_fields: bool = False  # the coefficients of q, u and u* at the end
    scales: bool = False  # what `accuracy` measures the outputs against
    times: tuple[float, ...] = ()  # at which the outputs of a step and the flows are wanted

    def reads_every_step(self, hdg: Discretisation) -> bool:
        return bool(self.history or self.times or hdg.problem.over_time)

    def unbroken_steps(self, hdg: Discretisation) -> int:
        """The most steps in a row that need no whole state."""
        return 1 if hdg.problem.has_exact else int(np.diff([0, *self.snapshots, hdg.time.steps]).max())


@dataclass(frozen=True, eq=False)
class Outcome:
    """The results of some members. Each array has them on its last axis."""

    index: Ints
    arrays: dict[str, np.ndarray]
    moments: Moments | None = None  # of (snapshots, FIELDS, cells, nodes), with the cells in the mesh's order


class Recorder:
    """Fills `memory` as the steps go by. Where members may yet be dropped, it holds their snapshots until the end."""

    def __init__(self, batch: Batch, recording: Recording, may_drop: bool) -> None:
        self.batch, self.recording, self._may_drop = batch, recording, may_drop
        hdg, width = batch.hdg, batch.width
        self._history = {step: row for row, step in enumerate(recording.history)}
        self._snapshots = {step: row for row, step in enumerate(recording.snapshots)}
        self._held: dict[int, tuple[Floats, Floats]] = {}
        self._counted: dict[int, int] = {}  # by snapshot, the members in its moments
        self._final: Floats | None = None
        self.last: Reading
        self.reads_every_step, flows = recording.reads_every_step(hdg), len(hdg.problem.flows)
        self._names = [*hdg.problem.outputs_of_a_step, *hdg.problem.flows]
        of_quantities = {quantity.of for quantity in hdg.problem.over_time}
        self.followed = [row for row, name in enumerate(self._names) if recording.times or name in of_quantities]
        self.followed_names = [self._names[row] for row in self.followed]
        self.has_course = np.array([bool(recording.history) or name in self.followed_names for name in self._names])
        shapes: dict[str, tuple[int, ...]] = {}
        if self.followed:
            shapes["courses"] = (hdg.time.steps + 1, len(self.followed), width)
            shapes["sums"] = (hdg.time.scheme.states, len(self.followed), width)
        if hdg.problem.has_exact:
            shapes["errors"] = (len(ERRORS), width)
        if recording.history:
            shapes["history"] = (len(recording.history), len(self._names), width)
            shapes["amounts"] = (max(2, hdg.time.scheme.states), len(RATES) + flows, width)  # the latest first
        if recording.snapshots:
            nodal = len(recording.snapshots), map_count(hdg), hdg.layout.count, hdg.sizes.fine
            shapes |= {"mean": nodal, "squares": nodal}
            if recording.each_member:
                shapes["snapshots"] = (nodal[0], len(FIELDS), *nodal[2:], len(batch.members))
        self.memory: dict[str, Floats] = {name: np.zeros(shape) for name, shape in shapes.items()}

    def wants_reading(self, taken: Taken) -> bool:
        return self.reads_every_step or (taken.ends_step and taken.number == self.batch.hdg.time.steps)

    def wants_state(self, step: int) -> bool:
        is_final = self.recording.final_fields and step == self.batch.hdg.time.steps
        return is_final or step in self._snapshots or ("errors" in self.memory and step > 0)

    def add_start(self, reading: Reading) -> None:
        self.memory["courses"][0] = np.vstack([reading.outputs, reading.balance.flows])[self.followed]

    def add_reading(self, taken: Taken, reading: Reading) -> None:
        memory, self.last = self.memory, reading
        values = np.vstack([reading.outputs, reading.balance.flows])
        if self._history:
            self._sum("amounts", taken, np.vstack(reading.balance))
            if taken.ends_step and taken.number in self._history:
                memory["history"][self._history[taken.number]] = values
        if self.followed:
            self._sum("sums", taken, values[self.followed])
            memory["courses"][taken.number] = values[self.followed]

    def _sum(self, name: str, taken: Taken, rates: Floats) -> None:
        """By the scheme's own formula, so that the sum of the storage is just the change in content."""
        (lead, past, *_), sums = taken.stage, self.memory[name]
        earlier = sum(share * amounts for share, amounts in zip(past, sums, strict=False))
        self.memory[name] = np.array(
            [(earlier + self.batch.hdg.time.duration(taken.number) * rates) / lead, *sums[:-1]]
        )

    def _over_time(self) -> dict[str, Floats]:
        """The outputs with the quantities over time, and the values at the chosen times."""
        problem, courses, sums = self.batch.hdg.problem, {}, {}
        for row, values, total in zip(
            self.followed, self.memory["courses"].swapaxes(0, 1), self.memory["sums"][0], strict=True
        ):
            name = self._names[row]
            if name in problem.flows and not problem.starts_steady:  # the first state has no flows of its own
                values[0] = values[1]
            courses[name] = Course(values, problem.time)
            sums[name] = total if name in problem.flows or problem.time.scheme.stages > 1 else None
        quantities = [courses[quantity.of].quantity(quantity, sums[quantity.of]) for quantity in problem.over_time]
        found = {"outputs": np.vstack([self.last.outputs, *quantities])}
        if self.recording.times:
            found["at_times"] = np.stack([course.at(np.array(self.recording.times)) for course in courses.values()], 1)
        return found

    def _check_quantities(self, kept: Flags) -> None:
        for quantity in self.batch.hdg.problem.over_places:
            row = self._names.index(quantity.name)
            seen = [self.last.outputs[row], *(self.memory["history"][:, row] if self._history else ())]
            seen += [*self.memory["courses"][:, self.followed.index(row)]] if row in self.followed else []
            for lane in np.flatnonzero(kept & ~np.isfinite(seen).all(axis=0)):
                raise InputError(
                    f"{quantity.formula.key} is not finite for member {self.batch.padded.index[lane] + 1}. "
                    "u may stray a little beyond its true range, so guard the formula, as in sqrt(max(u, 0))"
                )

    def add_state(self, step: int, state: Floats, kept: Flags) -> None:
        """Only the kept members count in the moments."""
        memory, hdg = self.memory, self.batch.hdg
        time, is_last = hdg.time.at(step), step == hdg.time.steps
        if "errors" in memory and step:
            u, q, u_star = squared_errors(self.batch, state, time)
            weight = hdg.time.duration(step)
            memory["errors"] = np.array(
                [u, memory["errors"][1] + weight * q, memory["errors"][2] + weight * u_star, q, u_star]
            )
        is_final = is_last and self.recording.final_fields
        if kept.any() and (is_final or step in self._snapshots):
            fields = u_and_star(self.batch, state, time)
            if is_final:
                parts = state[:, :, : hdg.sizes.q], *fields
                self._final = np.hstack([from_lanes(part) for part in parts])[hdg.numbering.position]
            if step in self._snapshots:
                self._snapshot(self._snapshots[step], fields, kept)
                if (self._may_drop or not step) and not is_last:
                    self._held[self._snapshots[step]] = fields

    def _snapshot(self, row: int, fields: tuple[Floats, Floats], kept: Flags) -> None:
        memory, self._counted[row] = self.memory, int(kept.sum())
        levels, of_flow = self.batch.hdg.problem.output.exceeds, flow_fields(self.batch)
        maps = zip(
            [*fields, *[fields[0]] * len(levels), *of_flow], [None, None, *levels, *[None] * len(of_flow)], strict=True
        )
        for number, (field, level) in enumerate(maps):
            each = memory["snapshots"][row, number] if self.recording.each_member and number < len(FIELDS) else None
            moments = memory["mean"][row, number], memory["squares"][row, number]
            fill_nodal(self.batch, field, level, np.flatnonzero(kept), *moments, each)

    def can_leave_out(self, kept: Flags) -> bool:
        """Whether dropped members can be taken out of every snapshot. Those before a checkpoint are not held."""
        return all(row in self._held or self._counted.get(row) == kept.sum() for row in self._snapshots.values())

    def outcome(self, kept: Flags, more: dict[str, np.ndarray]) -> Outcome:
        """The kept members' results, after the last step."""
        memory, lanes = self.memory, np.flatnonzero(kept)
        for row, fields in self._held.items():
            if self._counted[row] != len(lanes):
                self._snapshot(row, fields, kept)
        arrays = more | {"outputs": self.last.outputs, "flows": self.last.balance.flows}
        self._check_quantities(kept)
        if self.followed:
            arrays |= self._over_time()
        arrays |= {name: memory[name] for name in ("history", "snapshots") if name in memory}
        if "errors" in memory:
            arrays["errors"] = np.sqrt(memory["errors"])
        if "amounts" in memory:
            arrays["amounts"] = memory["amounts"][0]
        if self.recording.scales:
            arrays["scales"] = np.vstack([self.last.variation, self.last.less_offset.rates[2], self.last.unit_flows])
        if self._final is not None:
            arrays["final"] = self._final
        moments = Moments(len(lanes), memory["mean"], memory["squares"]) if "mean" in memory else None
        return Outcome(self.batch.members.index[lanes], {name: a[..., lanes] for name, a in arrays.items()}, moments)
