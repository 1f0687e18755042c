"""The states of one unknown that Newton's method solves for, and its readings."""

from collections.abc import Sequence

import numpy as np
import sympy as sp

from ...arrays import Floats
from ...compiler.libraries import C, ffi
from ...compiler.records import Record, aligned, aligned_zeros, pointer
from ...data.laws import PAST, held
from ...data.steps import Taken
from ..space.batch import Batch
from ..space.bounds import Bounds
from ..space.expansion import make_terms, unit_weights
from ..time.stepper import ExactStepper

_GUESS_ORDER = 3


class NewtonStepper(ExactStepper):
    """Its Block takes each solve, between `open` and `close`. `begin` then only reads the result."""

    def __init__(self, batch: Batch, bounds: Bounds, block: Sequence[sp.Symbol]) -> None:
        hdg, sizes = batch.hdg, batch.hdg.sizes
        self.slopes = {name: [law.slopes.get(unknown) for unknown in block] for name, law in hdg.data.laws.items()}
        slopes = [slope for each in self.slopes.values() for slope in each if slope]
        self.is_linear = not any(slope.uses(hdg.data.unknowns) for slope in slopes) and "diffusion" not in self.slopes
        self._jumping = [unknown for unknown in hdg.problem.unknowns if held(unknown) in hdg.compiled.inputs.solved]
        self.jumps = not set(self._jumping).isdisjoint(block)
        self.is_linear &= not self.jumps
        self.matrix_moves = hdg.matrix_moves or any(slope.uses(frozenset(hdg.data.timing.within)) for slope in slopes)
        self._guess_order = 1 if self.is_linear or hdg.time.steady else _GUESS_ORDER
        super().__init__(batch, bounds, hdg.method.tau, max(self._guess_order, hdg.time.scheme.states), 1)
        self.sums = np.zeros((C.SUM_COUNT, batch.width))  # of the last solve
        self._unset = list(self.slopes)  # the laws that the next solve must set
        self._iterate: Floats | None = None
        self._has_flux = True
        self._following = [
            self.cell_array(1) for _ in range(2 * ("diffusion" in self.slopes and self.tau_rule == "auto"))
        ]
        rows = hdg.layout.count * batch.vectors
        self.record = Record(
            "Unknown",
            cells=hdg.layout.cells,
            reader=self.reader.record,
            iterates=aligned_zeros(rows, 5 * sizes.cell + 4 * sizes.trace, hdg.lanes),
            c_inverse=aligned_zeros(rows, hdg.c_inverse_size, hdg.lanes),
            **dict(zip(("tau", "pin"), self._following, strict=False)),
        )

    def extra_states(self) -> dict[str, Floats]:
        return {}

    def latest_u(self) -> list[Floats]:
        sizes = self.hdg.sizes
        return [state[:, :, sizes.q : sizes.q + sizes.cell] for state in self.states if state is not None]

    def start(self) -> None:
        assert self.batch.solved
        self.states = [self.batch.solved.first_state(self.hdg)]

    def open(self, taken: Taken) -> bool:
        """Bring the record to a solve. Returns whether its linear part has changed."""
        hdg, batch, earlier, past = self.hdg, self.batch, self.states, taken.stage.past
        assert batch.solved
        self._iterate = self.new_state() if self._iterate is None else self._iterate
        batch.solved.record(hdg.problem.equation.unknown, hdg).set(values=self._iterate)
        for age, symbol in enumerate(PAST):
            if symbol in hdg.compiled.inputs.solved:
                batch.solved.record(symbol, hdg).set(values=earlier[min(age, len(earlier) - 1)])
        batch.weights_of_past = [share * taken.rate for share in past]
        is_new = self._load(taken, self.matrix_moves)
        guess = hdg.steps.guess(taken, min(self._guess_order, len(earlier)))
        self.record.set(
            own=self._own,
            loads=self._loads.of(taken),
            state=self._iterate,
            earlier_count=len(earlier),
            earlier=[pointer(state) for state in earlier],
            in_guess=[*guess, *[0] * (len(earlier) - len(guess))],
            in_past=[*past, *[0] * (len(earlier) - len(past))],
            **{name: self._law(name, taken.time) for name in self._unset},
        )
        self._unset = [name for name in self._unset if hdg.data.laws[name].value.uses(hdg.data.dependence.time)]
        return is_new

    def bind_jumps(self, holds: bool) -> None:
        """Let the jumps follow the unknowns, or hold them as they are now."""
        solved = self.batch.solved
        assert solved
        for unknown in self._jumping:
            values = solved.record(unknown, self.hdg).array("values")
            solved.record(held(unknown), self.hdg).set(values=aligned(values) if holds else values)

    def close(self) -> None:
        """The iterate becomes the latest state."""
        self.states.insert(0, self._iterate)
        self._iterate = self.states.pop() if len(self.states) > self.kept_states else None
        self._has_flux = False

    def begin(self, taken: Taken, is_read: bool) -> None:
        self.number = taken.number
        if taken.ends_step and taken.number:
            self.listener.on_solved(taken.number, self.norms(self.sums))
        if is_read:
            blank = self.reader.blank(taken.time, taken.number)
            self._complete(blank.record)
            self.listener.on_read(taken, self.reader.reading(blank))

    def finish(self) -> Floats | None:
        if not self._has_flux:
            self._complete(None)
        return self.states[0]

    def settle(self) -> None:
        pass

    def _complete(self, reading: Record | None) -> None:
        self.record.set(reading=reading)
        alone = Record("Block", count=1, vectors=self.batch.vectors, unknowns=self.record)
        self.hdg.library("newton").complete(alone.c)
        self._has_flux = not (reading and reading.c.only)

    def _law(self, name: str, time: float) -> Record:
        slopes = [self.batch.kept_sampler(slope, time).c if slope else ffi.NULL for slope in self.slopes[name]]
        value = self.batch.kept_sampler(self.hdg.data.laws[name].value, time)
        return Record("Law", value=value, slopes=ffi.new("Sampler *[]", slopes))

    def _own_terms(self, time: float) -> dict[str, Record]:
        terms, hdg = super()._own_terms(time), self.hdg
        if self._following:
            (front, pin), speed = self._following, self.cell_array(1)
            speed[:, :, 0] = self.tau_alone(time).parts().get("tau", 0)
            for name, shapes in (("tau", [speed, front]), ("pin", [pin])):
                weights = unit_weights(len(hdg.problem.materials), [1.0] * len(shapes), self.batch.width)
                terms[name] = make_terms(1, [], shapes, weights, hdg.lanes)
        return terms
