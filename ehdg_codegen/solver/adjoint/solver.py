"""Solving the adjoints of one equation's outputs, all on one factorisation of its transposed matrix."""

from typing import NamedTuple

import numpy as np

from ...arrays import Floats
from ...compiler.libraries import C
from ...compiler.records import Record, from_lanes, to_lanes
from ...errors import SolveError
from ..measure.roughness import mean_squares
from ..operator.batch import Batch
from ..operator.bounds import Bounds
from ..operator.expansion import make_terms, unit_weights
from ..operator.operator import Operator
from ..operator.stabilisation import cellwise_terms, ring_factors
from ..outcome import CellGauges
from ..policy.steppers import Steppers
from .goals import Goal

_TOLERANCE = 1e-5  # of the iterative solver
_LEAST_DIFFUSION = 1e-6  # of the greatest, where it depends on u


class Adjoint(NamedTuple):
    """An adjoint's roughness, gradient and mean on each cell, as (cells, members) in the order of the numbering."""

    roughness: Floats
    gradient: Floats
    mean: Floats


class _TransposedOperator(Operator):
    """The transposed matrix of a single step over the whole run.

    A nonlinear equation has its diffusion frozen, and a slight reaction in the place of its other laws.
    """

    is_transposed = True

    def __init__(self, batch: Batch, bounds: Bounds, gauges: CellGauges) -> None:
        super().__init__(batch, bounds)
        time, equation = batch.equation.time, batch.equation
        self.mass_weight = 0.0 if time.steady else 1 / time.end
        capacity = np.pad(bounds.least_capacity, (0, batch.width - len(bounds.least_capacity)), "edge")
        self.rate = self.mass_weight * capacity * ring_factors(equation)[:, None]
        self.diffusion = gauges.diffusion
        if "diffusion" in equation.data.laws:
            self.diffusion = np.maximum(gauges.diffusion, _LEAST_DIFFUSION * gauges.diffusion.max(axis=0) + 1e-150)

    def terms(self, time: float, mass_weight: float) -> dict[str, Record]:
        terms, laws = super().terms(time, mass_weight), self.equation.data.laws
        frozen = dict.fromkeys(("c", "pin"), self.diffusion) if "diffusion" in laws else {}
        if laws:
            frozen["capacity"] = self.rate + self.diffusion / self.equation.space.mesh.diameter**2
        for name, values in frozen.items():
            by_lane = values.reshape(len(values), self.batch.vectors, -1)
            terms[name] = cellwise_terms(self.equation, self.batch.vectors, by_lane)
        return terms


class AdjointSolver:
    """Solves the adjoints of one equation's outputs for a batch.

    They are steady: in a run in time, the capacity over the run's length acts as a reaction.
    """

    def __init__(self, steppers: Steppers, batch: Batch, bounds: Bounds, gauges: CellGauges) -> None:
        self._batch, self._gauges, space = batch, gauges, batch.equation.space
        self._operator = operator = _TransposedOperator(batch, bounds, gauges)
        self._solver = steppers.lane_solver(operator, steppers.new_workspace())
        reach = (space.mesh.dim / space.areas.mean(axis=1) / (space.degree + 1))[:, None]
        self.conductance = space.volumes[:, None] * (gauges.diffusion + gauges.speed * reach + operator.rate * reach**2)

    def solve(self, goal: Goal) -> Adjoint | None:
        """Return a goal's adjoint, summarised by cell, or None if the matrix cannot be solved without pivoting."""
        batch, equation, sizes = self._batch, self._batch.equation, self._batch.equation.sizes

        def terms(rows: Floats, zones: int) -> Record:
            weights = unit_weights(zones, [1], batch.width)
            return make_terms(rows.shape[1], [], [to_lanes(rows, equation.lanes)], weights, equation.lanes)

        def as_means(values: Floats) -> Floats:
            rows = np.zeros((*values.shape[:-1], sizes.facet, batch.width))
            rows[..., 0, :] = values
            return rows.reshape(len(values), -1, batch.width) if len(values) else rows

        zones = len(equation.problem.materials)
        loads = Record("Loads", source=terms(goal.in_cells, zones), on_facets=terms(as_means(goal.on_facets), zones))
        loads.set(side_data=terms(as_means(goal.values), len(equation.data.side_zones)))
        try:
            state = self._solver.solve_loads(loads, equation.time.end, self._operator.mass_weight, _TOLERANCE)
        except SolveError:
            return None
        roots = np.sqrt(mean_squares(batch, state))
        return Adjoint(
            roots[C.GAUGE_ROUGHNESS], roots[C.GAUGE_GRADIENT], from_lanes(state[:, :, sizes.q : sizes.q + 1])[:, 0]
        )
