"""Each cell's share of each output's error: the roughness of the solution there times that of the output's adjoint.

This stands for the dual-weighted residual (Becker and Rannacher, Acta Numerica 10, 2001), with both factors taken
from the modes of the top degree. Its scale is right only roughly, so those who use it calibrate it.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ...arrays import Floats
from ..measure.recording import Recording
from ..operator.batch import Batch
from ..outcome import CellGauges, Outcome, take_members
from ..plan import Plan
from ..policy.steppers import Steppers
from ..threads import ThreadPool
from .goals import Goal, GoalMaker, goal_makers
from .solver import Adjoint, AdjointSolver


@dataclass(frozen=True, eq=False)
class Indicator:
    """Where one output's error arises. Arrays by cell are in the mesh's order, and hold the worst member's."""

    by_cell: Floats
    total: Floats  # by member
    geometry_by_cell: Floats  # from straight facets that stand for curved ones; this part needs no calibration
    geometry: Floats  # by member
    weights: Floats  # (equations, cells): what each unknown's roughness is multiplied by

    def joined(self, other: "Indicator") -> "Indicator":
        """Return the indicator of this one's members and then another's."""
        return Indicator(
            np.maximum(self.by_cell, other.by_cell),
            np.concatenate([self.total, other.total]),
            np.maximum(self.geometry_by_cell, other.geometry_by_cell),
            np.concatenate([self.geometry, other.geometry]),
            np.maximum(self.weights, other.weights),
        )


def error_indicators(
    plan: Plan, outcome: Outcome, sizes: Mapping[str, float], pool: ThreadPool
) -> dict[str, Indicator]:
    """Return the indicator of every output and flow but the extremes of u, from an outcome with `cell_gauges`.

    The plan holds just the outcome's members, which should fill at most one vector.
    """
    with np.errstate(all="ignore"):
        return _Weighing(plan, outcome, sizes, pool).indicators()


class _Weighing:
    """The equations of some solved members, each with its gauges and the solver of its adjoints."""

    def __init__(self, plan: Plan, outcome: Outcome, sizes: Mapping[str, float], pool: ThreadPool) -> None:
        discrete, self._problem, self._count = plan.discrete, plan.problem, len(plan.members)
        self._sizes, self._defects = dict(sizes), plan.problem.geometry_defects()
        steppers = Steppers(discrete.policy.in_lanes_for(self._count), discrete.batches(pool), Recording())
        self._batches = steppers.batches.for_solving(plan.members)
        lanes = np.minimum(np.arange(self._batches[0].width), self._count - 1)
        padded = take_members((outcome.equations, outcome.flow), lanes)
        self._gauges = [result.gauges for result in padded[0] if result.gauges]
        self._peaks = [np.maximum(result.peak_norm, 1e-150) for result in padded[0]]
        self._makers = [(steppers, bounds) for bounds in plan.bounds]
        self._head: tuple[Batch, CellGauges, AdjointSolver] | None = None
        if discrete.flow and (flow := padded[1]) and (gauges := flow.head.gauges):
            of_head = Steppers(discrete.flow.policy.in_lanes_for(self._count), discrete.flow.batches(pool), Recording())
            (batch,) = of_head.batches.for_solving(plan.members)
            self._head = batch, gauges, AdjointSolver(of_head, batch, plan.bounds[0], gauges)

    def indicators(self) -> dict[str, Indicator]:
        found: dict[str, Indicator] = {}
        for number, (batch, gauges, (steppers, bounds)) in enumerate(
            zip(self._batches, self._gauges, self._makers, strict=True)
        ):
            solver = AdjointSolver(steppers, batch, bounds, gauges)
            for names, make in goal_makers(batch, gauges, self._sizes).items():
                found |= self._of_species(number, names, make, solver)
        if self._head:
            batch, gauges, solver = self._head
            reported = {own: name for name, own in self._problem.outputs_of_the_flow.items()}
            for names, make in goal_makers(batch, gauges, {}).items():
                if names[0] in reported:
                    goal, adjoint = _solved(make, batch, gauges, solver, self._sizes[reported[names[0]]])
                    errors = _in_mesh_order(batch, solver.conductance * adjoint.roughness * gauges.roughness)
                    geometry = self._geometry(batch, gauges, goal, adjoint)
                    indicator = self._indicator(errors, geometry, np.zeros((len(self._batches), len(errors))))
                    found |= dict.fromkeys((reported[name] for name in names), indicator)
        return found

    def _of_species(
        self, number: int, names: tuple[str, ...], make: GoalMaker, solver: AdjointSolver
    ) -> dict[str, Indicator]:
        """Return the indicators of the outputs that share a goal, and of the quantities over time that follow them."""
        batch, gauges = self._batches[number], self._gauges[number]
        goal, adjoint = _solved(make, batch, gauges, solver, self._sizes[names[0]])
        # Species are taken to pass their relative errors on to each other where they are made.
        factors = [solver.conductance * adjoint.roughness * self._peaks[number] / peak for peak in self._peaks]
        weights = np.array([_in_mesh_order(batch, factor)[:, : self._count].max(axis=1) for factor in factors])
        of_flow, geometry = self._through_flow(batch, gauges, adjoint), self._geometry(batch, gauges, goal, adjoint)

        def indicator(scale: float, by_step: bool) -> Indicator:
            roughness = (each.roughness_by_step if by_step else each.roughness for each in self._gauges)
            errors = _in_mesh_order(batch, np.sum([a * b for a, b in zip(factors, roughness, strict=True)], axis=0))
            return self._indicator(scale * (errors + of_flow), scale * geometry, scale * weights)

        found = dict.fromkeys(names, indicator(1, by_step=False))
        for quantity in (each for each in batch.equation.problem.over_time if each.of in names):
            scale = {"integral": self._problem.time.end}.get(quantity.kind, 1.0)
            if quantity.is_a_time:
                passing = np.sum(solver.conductance * gauges.gradient * adjoint.gradient, axis=0).max()
                scale = self._sizes[quantity.name] / max(passing, self._sizes[quantity.of])
            found[quantity.name] = indicator(min(scale, 1e100), by_step=quantity.kind not in ("integral", "mean"))
        return found

    def _through_flow(self, batch: Batch, gauges: CellGauges, adjoint: Adjoint) -> Floats | float:
        """Return each cell's share of an output's error that comes through the solved velocity, by the chain rule."""
        if not self._head or not batch.equation.data.velocity.uses(batch.equation.problem.flow_symbols):
            return 0.0
        of_head, head, solver = self._head
        space, goal = of_head.equation.space, Goal(of_head)
        pull = (
            _in_mesh_order(batch, adjoint.mean[:, None] * gauges.slope)[space.numbering.order] * head.diffusion[:, None]
        )
        goal.on_facets[...] = space.mesh.dim * np.einsum("cfd,cdm->cfm", space.inward(), pull)
        found = solver.solve(goal)
        return _in_mesh_order(of_head, solver.conductance * found.roughness * head.roughness) if found else 0.0

    def _geometry(self, batch: Batch, gauges: CellGauges, goal: Goal, adjoint: Adjoint) -> Floats:
        """Return a bound on what each cell's straight facets change an output by, after Hadamard's formula."""
        space, (sides, volumes, areas) = batch.equation.space, self._defects
        if not len(sides):
            return np.zeros((space.cell_count, 1))
        cells = space.numbering.position[sides // (space.mesh.dim + 1)]
        # A wrong area only matters where the flow through a side is given per area.
        areas = areas * np.isin(space.numbering.renumbered_sides(sides), space.side[~space.side_has_value])
        flux, size = gauges.diffusion[cells] * gauges.gradient[cells], np.abs(adjoint.mean[cells])
        read = np.abs(goal.in_cells[cells, 0] * gauges.u[cells, 0]) * (not goal.is_pointwise)
        per_volume = flux * adjoint.gradient[cells] + gauges.net_source[cells] * size + read
        found = np.zeros((space.cell_count, batch.width))
        np.add.at(found, space.numbering.order[cells], volumes[:, None] * per_volume + areas[:, None] * flux * size)
        return found

    def _indicator(self, errors: Floats, geometry: Floats, weights: Floats) -> Indicator:
        errors, geometry = (np.nan_to_num(each[:, : self._count], posinf=1e200) for each in (errors, geometry))
        by_member = np.broadcast_to(geometry.sum(axis=0), self._count)
        return Indicator(
            errors.max(axis=1), errors.sum(axis=0), geometry.max(axis=1), by_member, np.nan_to_num(weights)
        )


def _solved(
    make: GoalMaker, batch: Batch, gauges: CellGauges, solver: AdjointSolver, size: float
) -> tuple[Goal, Adjoint]:
    """Return a goal and its adjoint. If that cannot be solved for, the scaled solution stands in."""
    make(goal := Goal(batch))
    if adjoint := solver.solve(goal):
        return goal, adjoint
    scale = size / np.sum(solver.conductance * gauges.gradient**2, axis=0)
    return goal, Adjoint(scale * gauges.roughness, scale * gauges.gradient, scale * gauges.u[:, 0])


def _in_mesh_order(batch: Batch, by_cell: Floats) -> Floats:
    return by_cell[batch.equation.space.numbering.position]
