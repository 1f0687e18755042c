"""The model of time: how many seconds of one core each way of solving a system takes, from counts of its work.

The weights are fitted to runs with eight lanes in 1 to 3 dimensions at degrees 0 to 3, and hold within a factor of
about 1.5. No clock is read, so that a run makes the same choices on any machine.
"""

import math

import numpy as np

from ...data.steps import step_tolerance
from ..operator.equations import System
from .memory import lane_entries, own_shape_entries

SLACK = 0.03  # a difference that nobody would notice beside the start of a process
KRYLOV_ITERATIONS = 30, 20  # in a steady solve, and in a step
RECORDED_SOLVE = 2e-4  # Python's share of a solve whose result is looked at

_NANO = 1e-9
_LANES, _WIDTH = 8, 64
_BATCH, _SWEEP = 6e-4, 1.2e-4  # Python's share of a batch or a factorisation, and of a sweep
_PYAMG = 0.01  # the least of a set-up
_IN_CACHE, _IN_MEMORY = 1.2e5, 4e5  # entries of a member's own factors
_CORRECTIONS = 3  # of Newton's method in a usual solve
_STEPS_IN_A_CHANGE = 8  # a run is taken to change over this share of its length
_SOLVE_OF_CELL = (3e-8, 1.5e-7, 1.5e-6)  # by dimension, at degree 3 in 1D and 2D and at degree 2 in 3D


def seconds_from_sizes(dim: int, cells: float, solves: float) -> float:
    """Return a rough time of some solves at a high degree, for use before anything is discretised."""
    return cells * solves * _SOLVE_OF_CELL[dim - 1]


def sampling_seconds(dim: int, values: float) -> float:
    """Return the time of sampling a coefficient for this many places and members, and comparing it with its mean."""
    return _BATCH / 2 + 10 * _NANO * dim * values


class Work:
    """The times of solving members of one system."""

    def __init__(self, system: System) -> None:
        self._system, self._equation, self._solves = system, system.first, system.steps.solve_count
        form, numbering, sizes = system.first.form, system.first.space.numbering, system.first.sizes
        cells, entries = system.first.space.cell_count, lane_entries(system)
        self._states, self._entries = cells * sizes.state, 2 * numbering.triangle_entries
        self._own_shapes = cells * own_shape_entries(system.first)
        self._columns = columns = self._states * (sizes.cell + sizes.trace)
        products, fronts = numbering.cholesky_products, numbering.front_entries
        factorisations = self._solves if form.matrix_moves else system.steps.factorisations
        self._factoring = factorisations * (_BATCH + _NANO * (0.04 * products + 3 * fronts + 3 * columns))
        own_factor = _NANO * (form.triangles * (0.35 * products + 4.5 * fronts) + 5 * columns)
        per_entry = _NANO * np.interp(entries, [_IN_CACHE, _IN_MEMORY], [1, 2.6])
        own_solve = per_entry * (entries + (2 - form.triangles) * numbering.triangle_entries) + _SWEEP / 16
        if system.needs_newton:  # which iterates, and factors again now and then
            own_factor *= sum(size**3 for size in system.block_sizes) * (1 + self._solves / factorisations / 10)
            own_solve = _CORRECTIONS * (own_solve + 20 * _NANO * len(system.equations) * self._states + _SWEEP / 2)
        if form.flow_differs:
            factorisations += 2
        self._vector = float(factorisations * own_factor + self._solves * own_solve + 30 * _NANO * self._states)

    def shared(self, members: int, sweeps: float = 1) -> float:
        """Return the time of a group on one matrix, with this many sweeps in each solve."""
        vectors, batches = math.ceil(members / _LANES), math.ceil(members / _WIDTH)
        of_batch = _SWEEP + _NANO * (0.25 * self._entries + 4 * self._states)
        of_vector = _NANO * (0.2 * self._entries + 7 * self._states + 2.5 * self._own_shapes)
        factors_again = self._equation.form.matrix_moves or self._system.steps.matrices > 8
        start = batches * _BATCH + vectors * 30 * _NANO * self._states
        solving = self._solves * sweeps * (batches * of_batch + vectors * of_vector)
        return self._factoring * (batches if factors_again else 1) + start + solving

    def iterated(self, members: int, strain: float, tolerance: float, guess_order: int) -> float:
        """Return the time of a group whose every solve is repeated until it meets the tolerance of the run."""
        steps, rate = self._equation.time.steps, min(max(0.8 * strain, 1e-3), 0.9)
        wanted, guessed = math.log(step_tolerance(tolerance, steps)), min(1, _STEPS_IN_A_CHANGE / steps) ** guess_order
        early, late = (max(1, (wanted - math.log(start)) / math.log(rate)) for start in (1, guessed))
        share = min(1, 2 * guess_order / steps)  # of the steps, which have no good guess yet
        return self.shared(members, 1.15 * (1 + share * early + (1 - share) * late))

    def one_by_one(self, members: int) -> float:
        """Return the time of members that are each solved alone, on their own direct factors."""
        return members * self.shared(1)

    def in_lanes(self, members: int) -> float:
        """Return the time of members with their own direct factors, a vector at a time."""
        return math.ceil(members / _LANES) * self._vector

    def by_krylov(self, members: int) -> float:
        """Return the time of members whose trace systems are solved iteratively."""
        system, equation, form, facet = self._system, self._equation, self._equation.form, self._equation.sizes.facet
        rows, solves = equation.space.numbering.rows, self._solves * (_CORRECTIONS if system.needs_newton else 1)
        blocks = rows * facet * (1 + equation.dim * form.triangles)
        multigrids = _LANES * (_PYAMG + 8e3 * _NANO * len(equation.space.mesh.points))
        setting_up = _NANO * (5 * self._columns + 8 * blocks * facet) + multigrids
        iteration = _NANO * ((12 if form.matrices_differ else 6) * blocks + 60 * rows)
        factorisations = system.steps.factorisations + system.needs_newton * self._solves / 10
        solving = solves * (KRYLOV_ITERATIONS[not equation.time.steady] * iteration + 4 * _SWEEP)
        each = (self._solves if form.matrix_moves else factorisations) * setting_up + solving
        return len(system.equations) * math.ceil(members / _LANES) * each
