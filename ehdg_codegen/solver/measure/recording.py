"""The list of what a run is to record."""

from dataclasses import dataclass, field

import numpy as np

from ...arrays import Floats
from ...problem.subproblem import Subproblem


@dataclass(frozen=True)
class Recording:
    """What to record beside the outputs at the end."""

    history: tuple[int, ...] = ()  # steps; with any, the mass balance is kept too
    snapshots: tuple[int, ...] = ()  # steps
    each_member: bool = False  # snapshots of every member, not only their moments
    final_fields: bool = False  # the coefficients of q, u and u* at the end
    scales: bool = False  # what `accuracy` measures the outputs against
    times: tuple[float, ...] = ()  # at which the outputs of a step and the flows are wanted
    step_errors: bool = False  # an estimate of each step's error
    cell_gauges: bool = False  # where the mesh fails to resolve the solution
    cell_weights: Floats | None = field(default=None, compare=False)  # (equations, cells): for each member's roughness

    def reads_every_step(self, problem: Subproblem) -> bool:
        """Return whether the outputs are needed after every step, and not only after the last."""
        return bool(self.history or self.times or problem.over_time)

    def unbroken_steps(self, problem: Subproblem) -> int:
        """Return the most steps in a row after which no whole field is needed."""
        if problem.has_exact or self.step_errors or self.cell_gauges:
            return 1
        return int(np.diff([0, *self.snapshots, problem.time.steps]).max())
