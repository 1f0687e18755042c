"""What each way of solving would cost, from counts of its work.

The unit is about a nanosecond of one core with eight lanes. The weights are fitted to runs in 1 to 3 dimensions at
degrees 0 to 3, and hold within a factor of about 1.5. No clock is read, so that a run repeats on any machine.
"""

import math

import numpy as np

from ...data.steps import step_tolerance
from ...inputs.limits import memory_limit
from ..space.discretisation import Discretisation
from ..space.memory import block_sizes, lane_bytes, lane_entries

SLACK = 3e7  # a difference that nobody would notice beside the start of a process
ITERATIONS = 30, 20  # that the iterative solver takes in a steady solve, and in a step

_LANES, _WIDTH = 8, 64
_BATCH, _SWEEP = 6e5, 1.2e5  # Python's share of a batch or a factorisation, and of a sweep
_IN_CACHE, _IN_MEMORY = 1.2e5, 4e5  # entries of a member's own factors
_CORRECTIONS = 3  # of Newton's method in a usual solve
_PYAMG = 1e7  # the least of a set-up
_STEPS_IN_A_CHANGE = 8  # a run is taken to change over this share of its length


class Costs:
    """For one discretisation."""

    def __init__(self, hdg: Discretisation) -> None:
        self._hdg, self._solves = hdg, hdg.steps.solve_count
        numbering, sizes, cells = hdg.numbering, hdg.sizes, hdg.layout.count
        self._states, self._entries = cells * sizes.state, 2 * numbering.half_entries
        self._own_shapes = cells * sum(
            e.size for e in hdg.expansions.values() for slot in e.slots if slot.own and not e.datum.on_sides
        )
        self._columns = columns = self._states * (sizes.cell + sizes.trace)
        factorisations = self._solves if hdg.matrix_moves else hdg.steps.factorisations
        self._factoring = factorisations * (
            _BATCH + 0.04 * numbering.half_products + 3 * numbering.half_fronts + 3 * columns
        )
        own_factor = hdg.halves * (0.35 * numbering.half_products + 4.5 * numbering.half_fronts) + 5 * columns
        per_entry = np.interp(lane_entries(hdg), [_IN_CACHE, _IN_MEMORY], [1, 2.6])
        own_solve = per_entry * (lane_entries(hdg) + (2 - hdg.halves) * numbering.half_entries) + _SWEEP / 16
        if hdg.needs_newton:  # which iterates, and factors again now and then
            own_factor *= sum(size**3 for size in block_sizes(hdg)) * (1 + self._solves / factorisations / 10)
            own_solve = _CORRECTIONS * (own_solve + 20 * len(hdg.species) * self._states + _SWEEP / 2)
        if hdg.flow_differs:
            factorisations += 2
        self._vector = float(factorisations * own_factor + self._solves * own_solve + 30 * self._states)

    def shared(self, members: int, sweeps: float = 1) -> float:
        """Of a group, with this many sweeps in each solve."""
        vectors, batches = math.ceil(members / _LANES), math.ceil(members / _WIDTH)
        of_batch = _SWEEP + 0.25 * self._entries + 4 * self._states
        of_vector = 0.2 * self._entries + 7 * self._states + 2.5 * self._own_shapes
        factoring = self._factoring * (batches if self._hdg.matrix_moves or self._hdg.steps.matrices > 8 else 1)
        start = batches * _BATCH + vectors * 30 * self._states
        return factoring + start + self._solves * sweeps * (batches * of_batch + vectors * of_vector)

    def iterated(self, members: int, strain: float, tolerance: float, guess_order: int) -> float:
        """Of a group whose every solve is repeated until it meets the tolerance of the run."""
        steps, rate = self._hdg.time.steps, min(max(0.8 * strain, 1e-3), 0.9)
        wanted, guessed = math.log(step_tolerance(tolerance, steps)), min(1, _STEPS_IN_A_CHANGE / steps) ** guess_order
        early, late = (max(1, (wanted - math.log(start)) / math.log(rate)) for start in (1, guessed))
        share = min(1, 2 * guess_order / steps)  # of the steps, which have no good guess yet
        return self.shared(members, 1.15 * (1 + share * early + (1 - share) * late))

    def by_krylov(self, members: int) -> float:
        """Of members whose trace systems are solved iteratively."""
        hdg, solves = self._hdg, self._solves * (_CORRECTIONS if self._hdg.needs_newton else 1)
        blocks = hdg.numbering.rows * hdg.sizes.facet * (1 + hdg.dim * hdg.halves)
        setting_up = (
            5 * self._columns + 8 * blocks * hdg.sizes.facet + _LANES * (_PYAMG + 8e3 * len(hdg.problem.mesh.points))
        )
        each = (12 if hdg.members_differ else 6) * blocks + 60 * hdg.numbering.rows
        factorisations = (
            self._solves if hdg.matrix_moves else hdg.steps.factorisations + hdg.needs_newton * self._solves / 10
        )
        solving = solves * (ITERATIONS[not hdg.time.steady] * each + 4 * _SWEEP)
        return len(hdg.species) * math.ceil(members / _LANES) * (factorisations * setting_up + solving)

    def uses_lanes(self, members: int) -> bool:
        """Whether members with their own matrices are solved a vector at a time, rather than one by one."""
        if self._hdg.needs_newton or self._hdg.uses_krylov:
            return True
        fits = lane_bytes(self._hdg) < memory_limit() / 4
        return fits and math.ceil(members / _LANES) * self._vector < members * self.shared(1)

    def own(self, members: int) -> float:
        """Of members with their own matrices."""
        if self._hdg.uses_krylov:
            return self.by_krylov(members)
        return math.ceil(members / _LANES) * self._vector if self.uses_lanes(members) else members * self.shared(1)
