"""One unknown that Newton's method solves for: its states, and its record for the kernels of newton.h."""

from collections.abc import Sequence

import numpy as np
import sympy as sp

from ....arrays import Flags, Floats
from ....compiler.libraries import C, ffi
from ....compiler.records import Record, aligned, aligned_zeros, pointer
from ....data.laws import PAST, frozen
from ....data.steps import Steps, Substep
from ...linear.interface import StateHistory
from ...operator.batch import Batch
from ...operator.bounds import Bounds
from ...operator.expansion import make_terms, unit_weights
from ...operator.operator import Operator
from ...operator.readings import PendingReading, Reading
from ..loads import Loads

_GUESS_ORDER = 3


class _NonlinearOperator(Operator):
    """The linear part of a nonlinear equation. Where the diffusion depends on u, the kernels fill in τ as they go."""

    def __init__(self, batch: Batch, bounds: Bounds, slopes_move: bool) -> None:
        super().__init__(batch, bounds)
        self.moves |= slopes_move
        follows_u = "diffusion" in batch.equation.data.laws and self.tau_rule == "auto"
        self.tau_of_u = {name: batch.cell_array(1) for name in ("tau", "pin") if follows_u}

    def tau_terms(self, time: float) -> dict[str, Record]:
        terms = super().tau_terms(time)
        if self.tau_of_u:
            speed = self.batch.cell_array(1)
            speed[:, :, 0] = self.tau(time).parts().get("tau", 0)
            for name, shapes in (("tau", [speed, self.tau_of_u["tau"]]), ("pin", [self.tau_of_u["pin"]])):
                weights = unit_weights(len(self.equation.problem.materials), [1.0] * len(shapes), self.batch.width)
                terms[name] = make_terms(1, [], shapes, weights, self.equation.lanes)
        return terms


class Unknown(StateHistory):
    """The states of one equation of a block. The block iterates each solve between `open` and `close`."""

    def __init__(self, batch: Batch, bounds: Bounds, steps: Steps, block: Sequence[sp.Symbol]) -> None:
        equation, data, sizes = batch.equation, batch.equation.data, batch.equation.sizes
        self._slopes = {name: [law.slopes.get(unknown) for unknown in block] for name, law in data.laws.items()}
        slopes = [slope for each in self._slopes.values() for slope in each if slope]
        self._in_jumps = [each for each in equation.problem.unknowns if frozen(each) in equation.form.inputs.solved]
        self.has_jumps = not set(self._in_jumps).isdisjoint(block)
        self.is_linear = not (any(s.uses(data.unknowns) for s in slopes) or "diffusion" in data.laws or self.has_jumps)
        self._guess_order = 1 if self.is_linear or equation.time.steady else _GUESS_ORDER
        operator = _NonlinearOperator(batch, bounds, any(slope.uses(frozenset(data.timing.within)) for slope in slopes))
        super().__init__(operator, max(self._guess_order, equation.time.scheme.states), 1)
        self.sums = np.zeros((C.SUM_COUNT, batch.width))  # of the last solve
        self._steps, self._loads, self._kernels = steps, Loads(batch), equation.libraries.cell("newton")
        self._stale_laws = list(self._slopes)  # which the next solve must set
        self._coefficients: Record | None = None
        self._iterate: Floats | None = None
        self._has_flux = True  # whether the latest state's q belongs to its u
        self.added_diffusion = aligned_zeros(batch.width)
        rows = equation.space.cell_count * batch.vectors
        self.record = Record(
            "Unknown",
            cells=equation.space.record,
            reader=self.reader.record,
            iterates=aligned_zeros(rows, 5 * sizes.cell + 4 * sizes.trace, equation.lanes),
            c_inverse=aligned_zeros(rows, equation.form.c_inverse_size, equation.lanes),
            added_diffusion=self.added_diffusion,
            **operator.tau_of_u,
        )

    def open(self, substep: Substep) -> bool:
        """Set the kernels' inputs for a substep, and return whether the linear part of the matrix has changed."""
        equation, batch, earlier, past = self.equation, self.batch, self.states, substep.stage.past
        self._iterate = batch.new_state() if self._iterate is None else self._iterate
        batch.solved.record(equation.problem.unknown, equation).set(values=self._iterate)
        for age, symbol in enumerate(PAST):
            if symbol in equation.form.inputs.solved:
                batch.solved.record(symbol, equation).set(values=earlier[min(age, len(earlier) - 1)])
        batch.weights_of_past = [share * substep.rate for share in past]
        before, self._coefficients = self._coefficients, self.operator.coefficients(substep.time, substep.mass_weight)
        guess = self._steps.guess(substep, min(self._guess_order, len(earlier)))
        self.record.set(
            own=self._coefficients,
            loads=self._loads.of(substep),
            state=self._iterate,
            earlier_count=len(earlier),
            earlier=[pointer(state) for state in earlier],
            in_guess=[*guess, *[0] * (len(earlier) - len(guess))],
            in_past=[*past, *[0] * (len(earlier) - len(past))],
            **{name: self._law(name, substep.time) for name in self._stale_laws},
        )
        laws, timed = equation.data.laws, equation.data.dependence.time
        self._stale_laws = [name for name in self._stale_laws if laws[name].value.uses(timed)]
        return self._coefficients is not before

    def bind_jumps(self, are_frozen: bool) -> None:
        """Let the jumps in the data follow the unknowns, or freeze them as they are now."""
        for unknown in self._in_jumps:
            values = self.batch.solved.record(unknown, self.equation).array("values")
            self.batch.solved.record(frozen(unknown), self.equation).set(
                values=aligned(values) if are_frozen else values
            )

    def restart(self, members: Flags) -> None:
        """Set these members' iterates to the latest state."""
        latest = self.states[0]
        assert self._iterate is not None and latest is not None
        np.copyto(self._iterate, latest, where=members.reshape(-1, 1, self.equation.lanes))

    def close(self) -> None:
        """Make the iterate the latest state."""
        self.states.insert(0, self._iterate)
        self._iterate = self.states.pop() if len(self.states) > self.kept_states else None
        self._has_flux = False

    def read(self, pending: PendingReading) -> Reading:
        """Return the reading of the last solve."""
        self._complete(pending.record)
        return self.reader.completed(pending)

    def finish(self) -> Floats | None:
        if not self._has_flux:
            self._complete(None)
        return self.states[0]

    def finish_without_state(self) -> None:
        pass

    def _complete(self, reading: Record | None) -> None:
        """Find the latest state's q, and fill a reading if one is given."""
        self.record.set(reading=reading)
        alone = Record("Block", count=1, vectors=self.batch.vectors, unknowns=self.record)
        self._kernels.complete(alone.c)
        self._has_flux = not (reading and reading.c.only)

    def _law(self, name: str, time: float) -> Record:
        """Return the Law of cell_types.h for one of the terms that depend on the unknowns."""
        slopes = [self.batch.standing_sampler(slope, time).c if slope else ffi.NULL for slope in self._slopes[name]]
        value = self.batch.standing_sampler(self.equation.data.laws[name].value, time)
        return Record("Law", value=value, slopes=ffi.new("Sampler *[]", slopes))
