"""What is kept of a batch's run: outputs, errors, histories and snapshots."""

from dataclasses import dataclass

import numpy as np

from ...arrays import Flags, Floats, Ints
from ...compiler.records import from_lanes
from ...data.steps import Taken
from ...problem.definition import BUILT_IN_OUTPUTS
from ..space.batch import Batch
from ..space.discretisation import Discretisation
from .fields import FIELDS, fill_nodal, squared_errors, u_and_star
from .moments import Moments
from .readings import RATES, Reading, boundary_names

ERRORS = ("u", "q", "u_star", "q_final", "u_star_final")


@dataclass(frozen=True)
class Recording:
    """What to record beside the outputs at the end."""

    history: tuple[int, ...] = ()  # steps; with any, the mass balance is kept too
    snapshots: tuple[int, ...] = ()  # steps
    each_member: bool = False  # snapshots of every member, not only their moments
    final_fields: bool = False  # the coefficients of q, u and u* at the end
    scales: bool = False  # what `accuracy` measures the outputs against

    def unbroken_steps(self, hdg: Discretisation) -> int:
        """The most steps in a row that need no whole state."""
        return 1 if hdg.problem.has_exact else int(np.diff([0, *self.snapshots, hdg.time.steps]).max())


@dataclass(frozen=True, eq=False)
class Outcome:
    """The results of some members. Each array has them on its last axis."""

    index: Ints
    arrays: dict[str, np.ndarray]
    moments: Moments | None = None  # of (snapshots, FIELDS, cells, nodes), with the cells in the mesh's order


def output_names(hdg: Discretisation) -> list[str]:
    """In the order of `Reading.outputs`."""
    return [*BUILT_IN_OUTPUTS, *hdg.problem.probes.names]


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
        flows = len(boundary_names(hdg))
        shapes: dict[str, tuple[int, ...]] = {}
        if hdg.problem.has_exact:
            shapes["errors"] = (len(ERRORS), width)
        if recording.history:
            shapes["history"] = (len(recording.history), len(output_names(hdg)) + flows, width)
            shapes["amounts"] = (max(2, hdg.time.scheme.states), len(RATES) + flows, width)  # the latest first
        if recording.snapshots:
            nodal = (len(recording.snapshots), len(FIELDS), hdg.layout.count, hdg.sizes.fine)
            shapes |= {"mean": nodal, "squares": nodal}
            if recording.each_member:
                shapes["snapshots"] = (*nodal, len(batch.members))
        self.memory: dict[str, Floats] = {name: np.zeros(shape) for name, shape in shapes.items()}

    def wants_reading(self, taken: Taken) -> bool:
        return bool(self._history) or (taken.ends_step and taken.number == self.batch.hdg.time.steps)

    def wants_state(self, step: int) -> bool:
        is_final = self.recording.final_fields and step == self.batch.hdg.time.steps
        return is_final or step in self._snapshots or ("errors" in self.memory and step > 0)

    def add_reading(self, taken: Taken, reading: Reading) -> None:
        memory, self.last = self.memory, reading
        if self._history:
            # Summed by the scheme's own formula, the storage is just the change in content.
            lead, past, *_ = taken.stage
            earlier = sum(share * amounts for share, amounts in zip(past, memory["amounts"], strict=False))
            total = (earlier + self.batch.hdg.time.duration(taken.number) * np.vstack(reading.balance)) / lead
            memory["amounts"] = np.array([total, *memory["amounts"][:-1]])
            if taken.ends_step and taken.number in self._history:
                memory["history"][self._history[taken.number]] = np.vstack([reading.outputs, reading.balance.flows])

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
        for number, field in enumerate(fields):
            each = memory["snapshots"][row, number] if self.recording.each_member else None
            moments = memory["mean"][row, number], memory["squares"][row, number]
            fill_nodal(self.batch, field, np.flatnonzero(kept), *moments, each)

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
