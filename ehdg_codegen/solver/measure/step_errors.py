"""The estimates of each step's own error, from which steps are chosen."""

from collections.abc import Sequence

import numpy as np

from ...arrays import Floats
from ...problem.timeline.time import Time
from ...symbolic.schemes import difference_over
from ..outcome import StepErrors


class StepErrorRecorder:
    """Estimates each step's error: by the scheme's embedded formula, or else by the next difference of the states."""

    def __init__(self, time: Time, volumes: Floats) -> None:
        self._time, self._weights = time, volumes / volumes.sum()
        self._earlier: list[Floats] = []  # u at the ends of the last steps, the latest first
        self._rows: list[list[Floats]] = []
        self._level = np.zeros(0)
        self.courses: list[Floats] = []  # the followed outputs after each step

    def add(self, latest_u: Sequence[Floats]) -> None:
        """Take u in the stages of a step, the latest first, or u at the start."""
        scheme, step, u = self._time.scheme, len(self._rows), latest_u[0].copy()
        shares: tuple[float, ...]
        if not step:
            self._level, shares, states = np.tensordot(self._weights, u[:, :, 0], 1), (0.0,), [u]
        elif scheme.error:
            shares, states = scheme.error, [*latest_u[: scheme.stages], *self._earlier]
        else:
            lengths = [float(self._time.length(step - back)) for back in range(len(self._earlier))]
            shares, states = difference_over(lengths), [u, *self._earlier]
        error = shares[0] * states[0]
        for share, state in zip(shares[1:], states[1:], strict=True):
            error += share * state
        errors, shapes = (np.einsum("cvil,cvil->cvl", part, part) for part in (error, u[:, :, 1:]))
        squares = np.array([errors, shapes + (u[:, :, 0] - self._level) ** 2, shapes + u[:, :, 0] ** 2])
        squares = squares.reshape(3, len(u), -1)
        self._rows.append([*(self._weights @ squares), *squares[:2].max(axis=1)])
        self._earlier = [u, *self._earlier[: 0 if scheme.error else scheme.order]]

    def result(self, at_start: Floats | None) -> StepErrors:
        """Return the estimates of the whole run. `at_start` are the first values of the followed outputs, if any."""
        norms = np.sqrt(self._rows).swapaxes(0, 1)
        none = np.zeros((len(self._rows), 0, norms.shape[-1]))
        return StepErrors._make([*norms, none if at_start is None else np.array([at_start, *self.courses])])
