"""The right side of each output's adjoint: how that output changes with u and û.

The adjoints only weigh the cells, and the weights are calibrated later. So an output that is not linear in u is
stood in for by one that reads the same place.
"""

from collections.abc import Callable, Mapping
from functools import partial

import numpy as np

from ...arrays import Ints
from ...compiler.libraries import C
from ...compiler.records import from_lanes
from ...data.datum import Datum
from ...formulas.functions import U
from ...problem.requests.quantities import OverPlace
from ...symbolic.basis import lattice, tabulate
from ...symbolic.quadrature import facet_points
from ..operator.batch import Batch
from ..outcome import CellGauges

_MOST_PROBES = 12  # with more, several share an adjoint


class Goal:
    """The derivative of an output, with the cells in the order of the numbering and the members on the last axis."""

    def __init__(self, batch: Batch) -> None:
        space, sizes = batch.equation.space, batch.equation.sizes
        self.in_cells = np.zeros((space.cell_count, sizes.cell, batch.width))  # by u, per volume
        self.on_facets = np.zeros((space.cell_count, space.mesh.dim + 1, batch.width))  # by the mean û, per volume
        self.values = np.zeros((len(space.side), batch.width))  # that the adjoint has on the sides with a value
        self.is_pointwise = False  # it reads u at some points, and so does not feel the size of a cell


GoalMaker = Callable[[Goal], None]


def goal_makers(batch: Batch, gauges: CellGauges, sizes: Mapping[str, float]) -> dict[tuple[str, ...], GoalMaker]:
    """Return the functions that fill the Goals of an equation's outputs and flows, by the names that share each.

    Quantities over time and the built-in extremes of u have none.
    """
    problem, makers = batch.equation.problem, _GoalMakers(batch, gauges)
    integral, norm, *_ = problem.built_in_outputs
    found: dict[tuple[str, ...], GoalMaker] = {(integral,): makers.integral, (norm,): makers.norm}
    for first in range(min(problem.probes.location.count, _MOST_PROBES)):
        names = tuple(problem.prefix + name for name in problem.probes.names[first::_MOST_PROBES])
        found[names] = partial(makers.probes, first)
    for quantity, datum in zip(problem.over_places, batch.equation.data.quantities, strict=True):
        found[quantity.name,] = partial(makers.quantity, quantity, datum, sizes[quantity.name])
    for name, condition in zip(problem.flows, problem.conditions, strict=True):
        found[name,] = partial(makers.flow, condition.sides)
    return found


class _GoalMakers:
    """A method for each kind of output, which fills its Goal."""

    def __init__(self, batch: Batch, gauges: CellGauges) -> None:
        self._batch, self._gauges, self._equation = batch, gauges, batch.equation
        self._space, self._problem = batch.equation.space, batch.equation.problem
        self._rings = self._problem.ring(self._space.corners.mean(axis=1))[:, None]

    def integral(self, goal: Goal) -> None:
        goal.in_cells[:, 0] = self._rings

    def norm(self, goal: Goal) -> None:
        weighed = self._gauges.u * self._rings[..., None]
        norms = np.sqrt(np.einsum("c,cim,cim->m", self._space.volumes, weighed, self._gauges.u))
        goal.in_cells[...] = weighed / np.maximum(norms, 1e-150)

    def probes(self, first: int, goal: Goal) -> None:
        at = self._problem.probes.location
        own = at.point % _MOST_PROBES == first
        cells = self._space.numbering.position[at.cell[own]]
        loads = (
            tabulate(self._space.degree, at.barycentric[own]) * (at.share[own] / self._space.volumes[cells])[:, None]
        )
        np.add.at(goal.in_cells, cells, loads[..., None])
        goal.is_pointwise = True

    def quantity(self, quantity: OverPlace, datum: Datum, size: float, goal: Goal) -> None:
        space, facets, u = self._space, self._space.mesh.dim + 1, self._gauges.u
        if quantity.on_sides:
            cells, facet = np.divmod(space.numbering.renumbered_sides(quantity.items), facets)
        else:
            cells, facet = space.numbering.position[quantity.items], None
        extents = space.volumes[cells] * (1 if facet is None else space.areas[cells, facet])
        if datum.name in self._equation.form.expansions:  # the factor of an integral that is linear in u
            factor = from_lanes(self._batch.integrate(datum, C.LOAD, space.sizes.cell, True, 0.0))
            goal.in_cells[cells] = factor[cells] / (extents @ self._rings[cells, 0] if quantity.kind == "mean" else 1)
            return
        is_u = quantity.formula.components == (U,)
        typical_u = np.sqrt(space.volumes @ u[:, 0] ** 2 / space.volume).max()
        per_unit_of_u = 1.0 if is_u and quantity.kind != "integral" else size / max(typical_u, 1e-150)
        if quantity.kind in ("min", "max"):
            for sign in ({"min": -1, "max": 1}[quantity.kind],) if is_u else (-1, 1):
                self._add_extreme(cells, sign, per_unit_of_u, goal)
        elif facet is None:
            goal.in_cells[cells, 0] = per_unit_of_u / extents.sum()
        else:
            goal.on_facets[cells, facet] = (per_unit_of_u / extents.sum() * space.areas[cells, facet])[:, None]

    def flow(self, sides: Ints, goal: Goal) -> None:
        """Fill the goal of the flow through some sides: the adjoint is 1 where u is given, or has the load h + β·n."""
        space, data = self._space, self._equation.data
        own = np.flatnonzero(np.isin(space.side, space.numbering.renumbered_sides(sides)))
        goal.values[own] = space.side_has_value[own, None]
        if not space.side_has_value[own].any():
            cells, facet = np.divmod(space.side[own], space.mesh.dim + 1)
            where = self._equation.time.end, own, facet_points(0, space.mesh.dim)
            given = [data.transfer] + [data.outward_speed] * ("total_flux" not in space.side_kind[own])
            rates = sum(self._batch.sample(datum, *where)[:, :, 0].mean(axis=1) for datum in given)
            if "on_side" in data.laws:  # whose slope is taken to be of the size of the domain's conductance
                rates += self._gauges.diffusion[cells] / space.mesh.diameter
            goal.on_facets[cells, facet] = rates * space.areas[cells, facet, None]

    def _add_extreme(self, cells: Ints, sign: int, scale: float, goal: Goal) -> None:
        """Add a probe where each member's u times a sign is greatest among some cells."""
        degree, members, goal.is_pointwise = self._space.degree, np.arange(self._batch.width), True
        basis = tabulate(degree, lattice(max(degree, 1), self._space.mesh.dim))
        values = sign * (basis @ self._gauges.u[cells])
        cell, point = np.divmod(values.reshape(-1, len(members)).argmax(axis=0), len(basis))
        goal.in_cells[cells[cell], :, members] += scale * basis[point] / self._space.volumes[cells[cell], None]
