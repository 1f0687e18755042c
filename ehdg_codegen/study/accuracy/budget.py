"""The error budget of a run: each output's error from the mesh, the steps and the coupling."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ...arrays import Floats
from ...errors import SolveError, warn

PARTS = ("mesh", "steps", "coupling")

Chosen = dict[str, dict[str, Any]]  # keys to add to [mesh], and the whole of [time] and [method]


@dataclass(frozen=True, eq=False)
class Budget:
    """The worst member's errors, for each output and flow."""

    names: list[str]
    errors: Floats  # (PARTS, names), absolute
    relative: Floats  # (PARTS, names): over the sizes that `accuracy` goes by; 0 where nothing is promised
    accuracy: float | None = None
    chosen: Chosen | None = None  # the tables that `accuracy` filled in
    shortfall: str = ""  # why the accuracy was not reached
    is_excused: bool = False  # by an override of the problem's own settings

    @property
    def by_output(self) -> dict[str, dict[str, float]]:
        """The errors of each output by part, with their total."""
        return {
            name: dict(zip(PARTS, errors, strict=True)) | {"total": sum(errors)}
            for name, errors in zip(self.names, self.errors.T.tolist(), strict=True)
        }

    @property
    def worst(self) -> tuple[str, str, float]:
        """The output with the greatest relative error, the part that makes most of it, and that error."""
        output = int(np.argmax(self.relative.sum(axis=0)))
        return self.names[output], PARTS[np.argmax(self.relative[:, output])], float(self.relative[:, output].sum())


def enforce(budget: Budget, result: object = None) -> None:
    """Raise a SolveError if the accuracy was missed, or only warn if an override of the settings caused that."""
    if not budget.shortfall:
        return
    if budget.is_excused:
        return warn(budget.shortfall)
    error = SolveError(budget.shortfall)
    error.result = result
    raise error
