"""The discrete form of one equation, in which each member of a batch has its own coefficients.

A *state* holds q, u and û on every cell, as (cells, vectors, entries, lanes). A *right side* has the same shape, and
holds each cell's integrals against the test functions r, v and v̂. The rows of a facet are the sum of what its two
cells hold, except on a side with a value condition, where they hold the value.
"""

from typing import NamedTuple

import numpy as np

from ...arrays import Floats
from ...compiler.libraries import C
from ...compiler.records import Record, aligned, pointer
from .batch import Batch
from .bounds import Bounds
from .expansion import make_terms, unit_weights
from .form import COEFFICIENTS
from .stabilisation import Tau, cellwise_terms, own_tau

_UNIFORM = 1e-7  # of its norm: a smaller variation of u is rounding


class Norms(NamedTuple):
    """L² norms of a solution, by member."""

    norm: Floats
    variation: Floats  # about its mean, which no offset changes
    change: Floats  # of the trace, from the guess


class Operator:
    """The matrix A(t) + w M(t) of a batch: the steady form A, and the capacity's mass M times a weight w."""

    is_transposed = False

    def __init__(self, batch: Batch, bounds: Bounds, tau_rule: str | float | None = None) -> None:
        self.batch, self.equation, self.bounds = batch, batch.equation, bounds
        self.tau_rule = tau_rule or self.equation.method.tau
        self.moves = self.equation.form.matrix_moves  # whether another time means another matrix
        self._tau: tuple[float, Tau] | None = None
        self._terms: dict[str, Record] = {}
        self._key, self._coefficients = (np.nan, np.nan), Record("Coefficients")

    def key(self, time: float, mass_weight: float) -> tuple[float, float]:
        """Return a value that is equal for two solves just if they have the same matrix."""
        return time if self.moves else 0.0, mass_weight

    def coefficients(self, time: float, mass_weight: float) -> Record:
        """Return the Coefficients of cell_types.h. It is the same object as last time if the matrix is the same."""
        if (key := self.key(time, mass_weight)) != self._key:
            terms = self.terms(time, mass_weight)
            self._key, self._coefficients = key, Record("Coefficients", is_transposed=self.is_transposed, **terms)
        return self._coefficients

    def terms(self, time: float, mass_weight: float) -> dict[str, Record]:
        """Return the Terms of every coefficient, by its name in Coefficients."""
        if not self._terms or self.equation.form.matrix_moves:
            self._terms = self.tau_terms(time) | {name: self.batch.terms(name, time) for name in COEFFICIENTS}
        return self._terms | {"capacity": self.batch.terms("capacity", time, mass_weight)}

    def tau(self, time: float) -> Tau:
        """Return the τ that each member has in its own matrix."""
        if self._tau is None or (self.equation.form.matrix_moves and self._tau[0] != time):
            self._tau = time, own_tau(self.batch, time, self.bounds.greatest_speed, self.tau_rule)
        return self._tau[1]

    def tau_terms(self, time: float) -> dict[str, Record]:
        """Return the Terms of τ and of the pin, by their names in Coefficients."""
        parts = self.tau(time).parts()
        return {name: cellwise_terms(self.equation, self.batch.vectors, part) for name, part in parts.items()}

    def apply(self, state: Floats, time: float, mass_weight: float) -> Floats:
        """Return the right side for which a state is the solution."""
        return self.apply_terms(self.coefficients(time, mass_weight), state, whole_form=True)

    def apply_mass(self, state: Floats, time: float) -> Floats:
        """Return the capacity's mass matrix times a state, as a right side."""
        return self.apply_terms(Record("Coefficients", capacity=self.batch.terms("capacity", time)), state, False)

    def apply_terms(self, terms: Record, state: Floats, whole_form: bool) -> Floats:
        """Return some Coefficients applied to a state; with `whole_form` also the terms that have no coefficient."""
        rows = self.batch.new_state()
        self._on_cells("apply", terms.c, whole_form, pointer(aligned(state)), pointer(rows))
        return rows

    def right_side(self, loads: Record) -> Floats:
        """Return the sources and the boundary data of a Loads of cell_types.h, as a right side."""
        rows = self.batch.new_state()
        self._on_cells("gather_loads", loads.c, pointer(rows))
        return rows

    def as_loads(self, right_side: Floats, time: float, mass_weight: float) -> tuple[Record, Floats]:
        """Return any right side as the Loads that the linear solvers take, and the q to add to their solution."""
        equation, batch, space, sizes = self.equation, self.batch, self.equation.space, self.equation.sizes
        rows = aligned(right_side)
        cell, facet = np.divmod(space.side, equation.dim + 1)
        on_sides = rows[:, :, sizes.trace_entries].reshape(
            -1, batch.vectors, equation.dim + 1, sizes.facet, equation.lanes
        )
        values = on_sides[cell, :, facet] * space.side_has_value[:, None, None, None]
        self._on_cells("eliminate_flux", self.coefficients(time, mass_weight).c, pointer(rows))

        def terms(shape: Floats, zones: int) -> Record:
            return make_terms(
                shape.shape[2], [], [aligned(shape)], unit_weights(zones, [1], batch.width), equation.lanes
            )

        loads = Record(
            "Loads",
            source=terms(rows[:, :, sizes.u_entries], len(equation.problem.materials)),
            on_facets=terms(rows[:, :, sizes.trace_entries], len(equation.problem.materials)),
            side_data=terms(values, len(equation.data.side_zones)),
        )
        return loads, rows[:, :, : sizes.q]

    def norms(self, sums: Floats) -> Norms:
        """Return the norms that follow from the sums of a sweep."""
        square = sums[C.U_NORM]
        about_mean = np.maximum(square - sums[C.U_SUM] ** 2 / self.equation.space.volume, _UNIFORM**2 * square)
        variation = square if self.equation.problem.has_first_rules else about_mean
        return Norms(np.sqrt(square), np.sqrt(variation), np.sqrt(sums[C.TRACE_CHANGE]))

    def _on_cells(self, name: str, *arguments: object) -> None:
        """Run one of the OperatorKernels of cell_types.h on all cells."""
        kernel, batch, space = getattr(self.equation.libraries.cell("operator"), name), self.batch, self.equation.space
        work = 10 * self.equation.sizes.state * batch.width
        batch.pool.ranges(
            lambda *span: kernel(space.record.c, batch.vectors, *arguments, *span), space.cell_count, work
        )
