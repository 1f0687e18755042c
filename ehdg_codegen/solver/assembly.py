"""One member's operator as explicit matrices, found by applying it to the columns of the identity."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ..arrays import Floats, Ints
from ..compiler.records import aligned
from ..data.steps import STEADY_START
from ..problem.ensemble.members import Members
from .discrete import DiscreteProblem
from .march.loads import Loads
from .operator.bounds import Bounds
from .operator.operator import Operator
from .operator.readings import Reader
from .operator.start import constant_state, first_state
from .outcome import Rows
from .space.space import Space
from .threads import ThreadPool


def unknown_numbers(space: Space) -> Ints:
    """Return the number in a whole vector of each entry of a state, as (cells, entries).

    The vector holds all q, then all u, and then all û. Cells are in the mesh's order, and facets in the order in which
    those cells meet them, so no number depends on how the solver has ordered them.
    """
    sizes, numbering, cells = space.sizes, space.numbering, space.cell_count
    cell, rows = numbering.order[:, None].astype(int), numbering.gather.reshape(cells, -1) // sizes.facet
    first_seen = np.unique(rows[numbering.position], return_index=True)[1]
    facet = np.argsort(np.argsort(first_seen))[rows]
    return np.hstack(
        [
            cell * sizes.q + np.arange(sizes.q),
            cells * sizes.q + cell * sizes.cell + np.arange(sizes.cell),
            cells * (sizes.q + sizes.cell)
            + (facet[..., None] * sizes.facet + np.arange(sizes.facet)).reshape(cells, -1),
        ]
    )


class Assembly:
    """The cells' matrices and loads of one member of a linear equation at one time, for u itself with no offset.

    The rows and the columns of a facet with a value are those of the identity, and its value is in the load.
    """

    def __init__(self, discrete: DiscreteProblem, member: Members, bounds: Bounds, time: float) -> None:
        (self._batch,) = discrete.batches(ThreadPool()).for_solving(member)
        self._problem, self._time, self._operator = discrete.problem, time, Operator(self._batch, bounds)
        space, self._sizes = self._batch.equation.space, self._batch.equation.sizes
        self._numbers, self._inner = unknown_numbers(space), self._sizes.q + self._sizes.cell
        self.size, self.first_trace = int(self._numbers.max()) + 1, space.cell_count * self._inner
        self._offset = constant_state(self._batch, self._batch.offset)
        self._matrices = self._columns(lambda state: self._operator.apply(state, time, 0.0))
        shifted = self._operator.right_side(Loads(self._batch).of(STEADY_START._replace(time=time)))
        self._loads = (shifted + self._operator.apply(self._offset, time, 0.0))[:, 0, :, 0]
        cell, facet = np.divmod(space.side[space.side_has_value], space.mesh.dim + 1)
        has_value = np.zeros(self._loads.shape, bool)
        has_value[cell[:, None], self._inner + facet[:, None] * self._sizes.facet + np.arange(self._sizes.facet)] = True
        self._loads -= ~has_value * np.einsum("cij,cj->ci", self._matrices, has_value * self._loads)
        self._matrices[~has_value[:, :, None] & has_value[:, None, :]] = 0

    def matrix(self) -> Any:
        """Return the matrix of the steady equation."""
        return _summed(self._matrices, self._numbers, self.size)

    def mass(self) -> Any:
        """Return the matrix that multiplies the rate of change."""
        return _summed(
            self._columns(lambda state: self._operator.apply_mass(state, self._time)), self._numbers, self.size
        )

    def load(self) -> Floats:
        return _summed_vector(self._loads, self._numbers, self.size)

    def trace_system(self) -> tuple[Any, Floats]:
        """Return the matrix and the load of the steady equation for û alone."""
        inner, numbers = self._inner, self._numbers[:, self._inner :] - self.first_trace
        left = np.dstack([self._matrices[:, inner:, inner:], self._loads[:, inner:]])
        condensed, size = left - self._matrices[:, inner:, :inner] @ self._elimination, self.size - self.first_trace
        return _summed(condensed[..., :-1], numbers, size), _summed_vector(condensed[..., -1], numbers, size)

    def recovered(self, trace: Floats) -> Floats:
        """Return the whole vector whose q and u meet the steady equation on each cell for a given û."""
        whole = np.concatenate([np.zeros(self.first_trace), trace])
        of_trace = np.einsum("cij,cj->ci", self._elimination[..., :-1], whole[self._numbers[:, self._inner :]])
        whole[self._numbers[:, : self._inner]] = self._elimination[..., -1] - of_trace
        return whole

    def initial(self) -> Floats:
        """Return the projection of the initial value, as a whole vector."""
        whole = np.zeros(self.size)
        whole[self._numbers] = (first_state(self._batch, closes_pins=False) + self._offset)[:, 0, :, 0]
        return whole

    def outputs(self, whole: Floats) -> dict[str, float]:
        """Return the outputs of a step, those of a solved flow, and the flows, for a whole vector."""
        batch, problem, flow = self._batch, self._batch.equation.problem, self._batch.solved.flow
        state = aligned(whole[self._numbers][:, None, :, None] - self._offset)
        reading = Reader(batch, 1).read_state(state, self._operator.coefficients(self._time, 0.0), self._time)
        found = dict(Rows([*problem.outputs_of_a_step, *problem.flows], reading.values))
        if flow:
            found |= {name: flow.result.head.values[own] for name, own in self._problem.outputs_of_the_flow.items()}
        return {name: float(values[0]) for name, values in found.items()}

    @cached_property
    def _elimination(self) -> Floats:
        """Each cell's block of q and u, solved for the columns of û and then for the load."""
        inner = self._inner
        right = np.dstack([self._matrices[:, :inner, inner:], self._loads[:, :inner]])
        # The rows of q and of u have different units, which would mislead the pivoting.
        scale = 1 / np.abs(self._matrices[:, :inner, :inner]).max(axis=2, keepdims=True)
        return np.linalg.solve(scale * self._matrices[:, :inner, :inner], scale * right)

    def _columns(self, apply: Any) -> Floats:
        """Return each cell's matrix of a linear map. Every lane holds the member, so each takes another column."""
        count, lanes = self._sizes.state, self._batch.equation.lanes
        state, matrices = self._batch.new_state(), np.empty((len(self._numbers), count, count))
        for first in range(0, count, lanes):
            state[...] = np.eye(count, lanes, -first)
            matrices[:, :, first : first + lanes] = apply(state)[:, 0, :, : count - first]
        return matrices


def _summed_vector(loads: Floats, numbers: Ints, size: int) -> Floats:
    return np.bincount(numbers.ravel(), loads.ravel(), size).astype(float)


def _summed(matrices: Floats, numbers: Ints, size: int) -> Any:
    """Return the sum of the cells' matrices in compressed rows, without the entries that are 0."""
    cell, row, column = np.nonzero(matrices)
    return sparse.csr_array((matrices[cell, row, column], (numbers[cell, row], numbers[cell, column])), (size, size))
