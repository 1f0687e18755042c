"""What is kept of a batch's run: outputs, errors, histories and snapshots."""

from dataclasses import dataclass

import numpy as np

from ...arrays import Flags, Floats, Ints
from ...compiler.libraries import C
from ...compiler.records import from_lanes
from ...problem.definition import BUILT_IN_OUTPUTS
from ...symbolic.basis import lattice, tabulate
from ..space.discretisation import Discretisation
from ..time.stepper import Stepper
from .measurements import Measurements, boundary_names
from .moments import Moments

ERRORS = ("u", "q", "u_star", "q_final", "u_star_final")
FIELDS = ("u", "u_star")

_CHUNK = 2**17  # numbers


@dataclass(frozen=True)
class Recording:
    """What to record beside the outputs at the end."""

    history: tuple[int, ...] = ()  # steps; with any, the mass balance is kept too
    snapshots: tuple[int, ...] = ()  # steps
    each_member: bool = False  # snapshots of every member, not only their moments
    final_fields: bool = False  # the coefficients of q, u and u* at the end


@dataclass(frozen=True, eq=False)
class Outcome:
    """The results of some members. Each array has them on its last axis."""

    index: Ints
    arrays: dict[str, np.ndarray]
    moments: Moments | None = None  # of (snapshots, FIELDS, cells, nodes), with the cells in the mesh's order


def output_names(hdg: Discretisation) -> list[str]:
    """In the order of `Measurements.outputs`."""
    return [*BUILT_IN_OUTPUTS, *hdg.problem.probes.names]


class Recorder:
    """Fills `memory` as the steps go by."""

    def __init__(self, stepper: Stepper, recording: Recording) -> None:
        self.stepper, self.recording, self.measure = stepper, recording, Measurements(stepper)
        hdg, width = stepper.hdg, stepper.batch.width
        self._history = {step: row for row, step in enumerate(recording.history)}
        self._snapshots = {step: row for row, step in enumerate(recording.snapshots)}
        flows = len(boundary_names(hdg))
        shapes: dict[str, tuple[int, ...]] = {}
        if hdg.problem.has_exact:
            shapes["errors"] = (len(ERRORS), width)
        if recording.history:
            shapes["history"] = (len(recording.history), len(output_names(hdg)) + flows, width)
            shapes["amounts"] = (max(2, hdg.time.scheme.states), C.BALANCE_COUNT + flows, width)  # the latest first
        if recording.snapshots:
            nodal = (len(recording.snapshots), len(FIELDS), hdg.layout.count, hdg.sizes.fine)
            shapes |= {"mean": nodal, "squares": nodal}
            if recording.each_member:
                shapes["snapshots"] = (*nodal, len(stepper.batch.members))
        self.memory: dict[str, Floats] = {name: np.zeros(shape) for name, shape in shapes.items()}

    def record(self, step: int, kept: Flags) -> None:
        """Record what is wanted of the step that was begun last. Only the kept members count in the moments."""
        memory, time = self.memory, self.stepper.hdg.time
        if "errors" in memory and step:
            u, q, u_star = self.measure.squared_errors()
            weight = time.duration
            memory["errors"] = np.array(
                [u, memory["errors"][1] + weight * q, memory["errors"][2] + weight * u_star, q, u_star]
            )
        if self._history and step:
            outputs, _, (rates, flows), _ = self.measure.reading()
            # Summed by the scheme's own formula, the storage is just the change in content.
            lead, past = self.stepper.taken.stage
            earlier = sum(share * amounts for share, amounts in zip(past, memory["amounts"], strict=False))
            total = (earlier + time.duration * np.vstack([rates, flows])) / lead
            memory["amounts"] = np.array([total, *memory["amounts"][:-1]])
            if step in self._history:
                memory["history"][self._history[step]] = np.vstack([outputs, flows])
        if step in self._snapshots:
            self.stepper.finish()  # which may still drop members
            if kept.any():
                self._snapshot(self._snapshots[step], np.flatnonzero(kept))

    def _snapshot(self, row: int, kept: Ints) -> None:
        hdg, memory = self.stepper.hdg, self.memory
        state, star = self.measure.fields()
        degree = hdg.degree + 1
        basis = tabulate(degree, lattice(degree, hdg.dim))
        chunk = max(1, _CHUNK // star[0].size)

        def part(first: int, last: int) -> None:
            for start in range(first, last, chunk):
                span = slice(start, min(start + chunk, last))
                cells = hdg.numbering.order[span]
                for field, coefficients in enumerate((state[span, :, hdg.sizes.q :], star[span])):
                    values = basis[:, : coefficients.shape[2]] @ from_lanes(coefficients)
                    if self.recording.each_member:
                        memory["snapshots"][row, field, cells] = values[..., : len(self.stepper.batch.members)]
                    values = values[..., : len(kept)] if kept[-1] == len(kept) - 1 else values[..., kept]
                    mean = np.einsum("cnm->cn", values) / len(kept)
                    spread = values - mean[..., None]
                    memory["mean"][row, field, cells] = mean
                    memory["squares"][row, field, cells] = np.einsum("cnm,cnm->cn", spread, spread)

        self.stepper.batch.pool.ranges(part, len(star), star[0].size)

    def outcome(self, kept: Flags, more: dict[str, np.ndarray]) -> Outcome:
        """The kept members' results, after the last step."""
        memory, hdg = self.memory, self.stepper.hdg
        arrays = more | {"outputs": self.measure.reading().outputs, "flows": self.measure.reading().balance.flows}
        arrays |= {name: memory[name] for name in ("history", "snapshots") if name in memory}
        if "errors" in memory:
            arrays["errors"] = np.sqrt(memory["errors"])
        if "amounts" in memory:
            arrays["amounts"] = memory["amounts"][0]
        if self.recording.final_fields:
            arrays["final"] = np.hstack([from_lanes(part) for part in self.measure.fields()])[hdg.numbering.position]
        lanes = np.flatnonzero(kept)
        moments = Moments(len(lanes), memory["mean"], memory["squares"]) if "mean" in memory else None
        return Outcome(
            self.stepper.batch.members.index[lanes], {name: a[..., lanes] for name, a in arrays.items()}, moments
        )
