"""How far lagging may have moved the outputs and the flows that people read.

The lag's error is made of the steps' changes, so an output is taken to answer the error as it answers those changes.
An extreme moves from place to place and may show less of them, so its error is raised towards the field's own share.
A flow also carries the lag of its own coefficient, even where u does not.
"""

import numpy as np

from ....arrays import Flags, Floats
from ....compiler.libraries import C
from ...operator.bounds import Bounds
from ...operator.equation import DiscreteEquation
from ...operator.readings import Reading

_NEGLIGIBLE = 0.01  # of the range of u, or of the largest rate
_WANDERING = 3  # the most by which an extreme is taken to hide its error
_STILL = 1e-3  # of the rate that would empty the domain during the run


class OutputLagError:
    """An estimate of the lag's error in the outputs: at every step for those that are followed, else at the last."""

    def __init__(
        self, equation: DiscreteEquation, bounds: Bounds, flux_strain: Floats, guess_order: int, has_course: Flags
    ) -> None:
        time, self._flux_strain, self._has_course = equation.time, flux_strain, has_course[:, None]
        self._order = min(guess_order, 2)
        self.first_step = 0 if has_course.any() else max(time.steps - self._order, 0)
        self._last = time.steps
        self._volume, self._to_plane = equation.problem.volume, (equation.space.volume / equation.problem.volume) ** 0.5
        self._emptying = bounds.greatest_capacity * self._volume / time.end
        self._outputs = len(equation.problem.outputs_of_a_step)
        self._quantities = slice(self._outputs - len(equation.problem.over_places), self._outputs)
        shape = self._outputs + len(equation.problem.conditions), len(flux_strain)
        self.memory: dict[str, Floats] = {name: np.zeros(shape) for name in ("last", "before", "error")}
        self.memory |= {"low": np.full(shape, np.inf), "high": np.full(shape, -np.inf), "rate": np.zeros(shape[1])}

    def add(self, step: int, reading: Reading, lag_error: Floats, change: Floats) -> None:
        """Add the reading of a step, with the field's lag error and the norm of its change in that step."""
        memory, values = self.memory, np.vstack([reading.outputs, reading.less_offset.outflows])
        values[C.SQUARE] = reading.variation  # stands for the norm, under any offset
        if step and (rated := self._has_course | (step == self._last)).any():
            guess = 2 * memory["last"] - memory["before"] if min(self._order, step) == 2 else memory["last"]
            share = np.tile(np.where(change > 0, lag_error / change, 0), (len(values), 1))
            share[self._outputs :] = np.maximum(share[self._outputs :], self._flux_strain)
            moved = np.maximum(np.abs(values - guess) - 1e-14 * np.abs(values), 0)
            error, extremes = share * moved, [C.LEAST, C.GREATEST]
            like_u = np.where(lag_error > 0, lag_error / np.maximum(self._to_plane * reading.variation, lag_error), 0)
            like_u *= values[C.GREATEST] - values[C.LEAST]
            error[extremes] = np.clip(like_u, error[extremes], _WANDERING * error[extremes])
            for name, keep, new in (
                ("error", np.maximum, error),
                ("low", np.minimum, values),
                ("high", np.maximum, values),
            ):
                memory[name] = np.where(rated, keep(memory[name], new), memory[name])
            memory["rate"] = np.maximum(memory["rate"], np.abs(np.vstack(reading.less_offset)).max(axis=0))
        memory["last"], memory["before"] = values, memory["last"]

    def relative(self) -> Floats:
        """Return the worst output's error over the range of its history, or else of u or of the largest rate."""
        low, high = self.memory["low"], self.memory["high"]
        of_u = high[C.GREATEST] - low[C.LEAST]
        natural = np.tile(of_u, (len(low), 1))
        natural[:2] *= [[self._volume], [np.sqrt(self._volume)]]
        size = np.maximum(np.abs(low), np.abs(high))
        natural[self._quantities] *= size[self._quantities] / size[[C.LEAST, C.GREATEST]].max(axis=0)
        natural[self._outputs :] = np.maximum(self.memory["rate"], _STILL * self._emptying * of_u)
        scale = np.where(self._has_course, np.maximum(high - low, _NEGLIGIBLE * natural), natural)
        return np.max(np.where(self.memory["error"] == 0, 0, self.memory["error"] / scale), axis=0)
