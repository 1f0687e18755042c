"""What lagging costs each member, measured during the run.

A lagged step solves the member's own equations up to a defect: the lagged form applied to the step's change. One
more solve gives the error that this defect makes. That is done at a few steps; at the others, the error is taken to be
the same multiple of the change or of the defect's cell means, whichever gives more: every step measures both, and the
second sees a pulse where the members differ beside a larger change where they do not. The errors are added as if none
cancelled, and fade only as fast as diffusion and reaction are sure to make them. So the sum errs on the safe side.
"""

import numpy as np

from ....arrays import Flags, Floats
from ...operator.bounds import Bounds
from ...operator.equation import DiscreteEquation
from ...operator.operator import Norms

_EVEN_SAMPLES = 6
_SURGE = 3  # a change or a defect this many times any that was sampled calls for a new sample


class LagError:
    """A running bound on each member's distance from its separate solve, in the L² norm."""

    def __init__(self, equation: DiscreteEquation, bounds: Bounds) -> None:
        time = equation.time
        self._steps, self._every_step = time.steps, equation.form.matrix_moves or time.edges is not None
        self._time, self._decay = time, decay_rate(equation, bounds)
        self._lead = time.scheme.last.lead  # an error in one step turns into one this much larger
        self._most_by_defect = time.step / bounds.least_capacity
        names = "rated", "unrated", "ratio", "sampled_change", "surged", "sampled"
        names_of_defects = "unrated_defect", "defect_ratio", "sampled_defect"
        self.memory: dict[str, Floats] = {name: np.zeros(len(self._decay)) for name in (*names, *names_of_defects)}

    @property
    def bound(self) -> Floats:
        """The bound after the last step that was added."""
        memory = self.memory
        return memory["rated"] + np.maximum(
            memory["ratio"] * memory["unrated"], memory["defect_ratio"] * memory["unrated_defect"]
        )

    def to_sample(self, step: int) -> Flags:
        """Return the members whose error is measured at a step. Each has its own schedule, whatever its batch."""
        gap = max(self._steps // _EVEN_SAMPLES, 4)
        is_due = self._every_step or step in (1, 4) or (self._steps - step) % gap == 0
        return (self.memory["surged"] > 0) | is_due

    def add_step(self, step: int, change: Floats) -> None:
        """Let the earlier errors fade over a step, and add the norm of that step's change."""
        memory, fading = self.memory, 1 / np.maximum(1 + self._time.length(step) * self._decay, 0.1)
        memory["rated"] = fading * memory["rated"]
        memory["unrated"] = fading * memory["unrated"] + change
        memory["unrated_defect"] = fading * memory["unrated_defect"]
        memory["surged"] = np.maximum(memory["surged"], change > _SURGE * memory["sampled_change"])
        memory["sampled"] = np.zeros_like(change)

    def add_defect(self, defect: Floats) -> None:
        """Add the defect of the step that was added last."""
        memory = self.memory
        defect = np.where(memory["sampled"] > 0, 0, defect)
        memory["unrated_defect"] = memory["unrated_defect"] + defect
        memory["surged"] = np.maximum(memory["surged"], defect > _SURGE * memory["sampled_defect"])

    def add_sample(self, sampled: Flags, norms: Norms, defect: Floats, correction: Floats) -> None:
        """Use a measured correction to put a size on the errors of the steps since the last sample."""
        memory, change, rounding = self.memory, norms.change, 1e-12 * norms.norm
        ratio = np.where(correction > 0, correction / (change + rounding), correction)
        growth = self._lead / (1 - np.minimum(ratio, 0.75))  # the corrections that would follow the first
        defect_ratio = growth * np.minimum(np.where(defect > 0, correction / defect, 0), self._most_by_defect)
        since_last = np.maximum(
            np.maximum(growth * ratio, memory["ratio"]) * (memory["unrated"] - change),
            np.maximum(defect_ratio, memory["defect_ratio"]) * memory["unrated_defect"],
        )
        updated: dict[str, Floats | float] = {
            "rated": memory["rated"] + since_last + growth * correction,
            "ratio": growth * ratio,
            "defect_ratio": defect_ratio,
            "sampled_change": np.maximum(memory["sampled_change"], change),
            "sampled_defect": np.maximum(memory["sampled_defect"], defect + rounding / self._most_by_defect),
            "sampled": 1.0,
        } | dict.fromkeys(("unrated", "unrated_defect", "surged"), 0.0)
        memory.update({name: np.where(sampled, value, memory[name]) for name, value in updated.items()})


def decay_rate(equation: DiscreteEquation, bounds: Bounds) -> Floats:
    """Return the least rate at which any disturbance of a member decays; it is negative if one can grow.

    Poincaré's inequality holds along each axis whose lines all end at a boundary value: with π/L if they do so at
    both ends, and π/2L if at one.
    """
    space, dim = equation.space, equation.dim
    is_free = ~space.side_has_value & (space.numbering.across[space.side] < 0)
    cell, facet = np.divmod(space.side[is_free], dim + 1)
    inward = space.inward(cell)[np.arange(len(cell)), facet]
    inward /= np.linalg.norm(inward, axis=1, keepdims=True)
    fixed_ends = 2 - (inward > 1e-9).any(axis=0).astype(int) - (inward < -1e-9).any(axis=0)
    fixed_ends[: dim if equation.problem.is_periodic else int(equation.problem.is_axisymmetric)] = 0
    eigenvalue = np.sum((fixed_ends * np.pi / 2 / equation.problem.mesh.extent) ** 2)
    rate = eigenvalue * bounds.least_diffusion + bounds.least_reaction
    return rate / np.where(rate > 0, bounds.greatest_capacity, bounds.least_capacity)
