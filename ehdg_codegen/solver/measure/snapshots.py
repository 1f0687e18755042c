"""The snapshots of a batch: the moments of its fields over the members, and perhaps each member's own."""

import numpy as np

from ...arrays import Flags, Floats
from ..moments import Moments
from ..operator.batch import Batch
from .fields import FIELDS, fill_nodal, flow_field, maps_of
from .recording import Recording


class SnapshotRecorder:
    """Takes a batch's snapshots. Where members may yet be dropped, it retains their fields until the end."""

    def __init__(self, batch: Batch, recording: Recording, may_drop: bool) -> None:
        self._batch, self._may_drop, self._maps = batch, may_drop, maps_of(batch.equation.problem)
        self.rows = {step: row for row, step in enumerate(recording.snapshots)}
        self._retained: dict[int, dict[str, Floats]] = {}
        self._counted: dict[int, int] = {}  # by snapshot, the members in its moments
        self.memory: dict[str, Floats] = {}
        if count := len(recording.snapshots):
            nodal = batch.equation.space.cell_count, batch.equation.sizes.fine
            self.memory = {name: np.zeros((count, len(self._maps), *nodal)) for name in ("mean", "squares")}
            if recording.each_member:
                self.memory["snapshots"] = np.zeros((count, len(FIELDS), *nodal, len(batch.members)))

    def add(self, step: int, fields: dict[str, Floats], kept: Flags) -> None:
        """Take the snapshot of a step from u and u*. Only the kept members count in the moments."""
        self._fill(self.rows[step], fields, kept)
        if (self._may_drop or not step) and step < self._batch.equation.time.steps:
            self._retained[self.rows[step]] = fields

    def can_leave_out(self, kept: Flags) -> bool:
        """Return whether dropped members can be taken out of every snapshot; not of those before a checkpoint."""
        return all(row in self._retained or self._counted.get(row) == kept.sum() for row in self.rows.values())

    def moments(self, kept: Flags) -> Moments | None:
        """Return the moments over the members that were kept to the end."""
        for row, fields in self._retained.items():
            if self._counted[row] != kept.sum():
                self._fill(row, fields, kept)
        return Moments(int(kept.sum()), self.memory["mean"], self.memory["squares"]) if self.memory else None

    def _fill(self, row: int, fields: dict[str, Floats], kept: Flags) -> None:
        memory, self._counted[row] = self.memory, int(kept.sum())
        for number, (name, _, level) in enumerate(self._maps):
            field = fields[name] if name in fields else flow_field(self._batch, name)
            each = memory["snapshots"][row, number] if "snapshots" in memory and number < len(FIELDS) else None
            moments = memory["mean"][row, number], memory["squares"][row, number]
            fill_nodal(self._batch, field, level, np.flatnonzero(kept), *moments, each)
