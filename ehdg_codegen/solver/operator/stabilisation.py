"""The stabilisation τ, cell by cell.

The paper asks for τ + β·n/2 ≥ max|β|/2, which τ = max|β| meets. A cell's source can leave its highest modes only
through τ (u - û), so the error of u falls with the largest τ of the cell's facets, while that of q grows only with the
second largest (Cockburn, Gopalakrishnan and Sayas, Math. Comp. 79, 2010). So "auto" also pins u to û on one facet of
each cell, by a large multiple of κ/h.
"""

from typing import NamedTuple

import numpy as np

from ...arrays import Floats
from ...compiler.records import Record, aligned_zeros
from ..space.space import midpoint
from .batch import Batch
from .equation import DiscreteEquation
from .expansion import make_terms
from .sampling import speed_points
from .weights import refuse_value


class Tau(NamedTuple):
    """The τ that all facets of a cell have, and the κ that sizes its pin. Each is None where it is 0."""

    tau: Floats | None
    pin: Floats | None

    def parts(self) -> dict[str, Floats]:
        """Return the parts that are not 0, by their names in the Coefficients of cell_types.h."""
        return {name: part for name, part in self._asdict().items() if part is not None}


def cellwise_terms(equation: DiscreteEquation, vectors: int, values: Floats) -> Record:
    """Return the Terms of an array that broadcasts to (cells, vectors, lanes), stored whole only if it must be."""
    cells, lanes = equation.space.cell_count, equation.lanes
    weights = np.ones((len(equation.problem.materials), 1, vectors * lanes))
    if len(values) == 1:
        return make_terms(1, [np.ones(cells)], [], weights * values.ravel(), lanes)
    if values[0].size == 1:
        return make_terms(1, [np.ascontiguousarray(values.ravel())], [], weights, lanes)
    own = aligned_zeros(cells, vectors, lanes)
    own[...] = values
    return make_terms(1, [], [own], weights, lanes)


def ring_factors(equation: DiscreteEquation) -> Floats:
    """Return what a given τ is multiplied by on each cell of an axisymmetric problem, or else a single 1."""
    problem = equation.problem
    return problem.ring(equation.space.corners).max(axis=1) if problem.is_axisymmetric else np.ones(1)


def tau_differs(equation: DiscreteEquation) -> bool:
    """Return whether members that are solved alone would have different τ."""
    data = equation.data
    inputs = {"auto": [data.speed, data.mean_diffusion], "paper": [data.speed]}.get(str(equation.method.tau), [])
    return any(datum.uses(data.dependence.member) for datum in inputs)


def own_tau(batch: Batch, time: float, greatest_speed: Floats, rule: str | float) -> Tau:
    """Return the τ that each member would have alone, in arrays that broadcast to (cells, vectors, lanes)."""
    equation, data = batch.equation, batch.equation.data
    if rule == "paper":
        padded = np.pad(greatest_speed, (0, batch.width - len(greatest_speed)), "edge")
        return Tau((1 + padded.reshape(1, -1, equation.lanes)) * ring_factors(equation)[:, None, None], None)
    if rule != "auto":
        return Tau(float(rule) * ring_factors(equation)[:, None, None], None)
    speed = None if data.velocity.is_zero else _cell_speeds(batch, time)
    if equation.problem.has_first_rules:
        kappa = batch.largest(data.mean_diffusion, time, midpoint(equation.dim))[:, :, 0]
        return Tau(kappa / equation.problem.mesh.diameter + (0 if speed is None else speed), None)
    return Tau(speed, None if "diffusion" in data.laws else _cell_diffusions(batch, time))  # which Newton's method sets


def _cell_speeds(batch: Batch, time: float) -> Floats:
    """Return each member's greatest speed in each cell."""
    equation, space = batch.equation, batch.equation.space
    speed = batch.largest(equation.data.speed, time, speed_points(equation))[:, :, 0]
    if not np.isfinite(speed.max()):
        cell, lane = np.argwhere(~np.isfinite(speed.reshape(len(speed), -1)))[0]
        key, place = equation.data.velocity.formulas[space.zone[cell]].key, space.corners[cell].mean(axis=0)
        refuse_value(equation, key, "is not finite", batch.padded.index[lane], time, place)
    return speed


def _cell_diffusions(batch: Batch, time: float) -> Floats:
    """Return each member's κ at each cell's midpoint.

    A scalar κ is taken from the c that groups are made by, so that a group's pins differ no more than its c.
    """
    equation, data = batch.equation, batch.equation.data
    is_scalar = len(data.c.formulas[0].components) == 1 and not data.holds_diffusion
    datum = data.c if is_scalar else data.mean_diffusion
    is_uniform = len(datum.formulas) == 1 and not datum.uses(data.dependence.place)
    cells = np.arange(1 if is_uniform else equation.space.cell_count)
    values = batch.sample(datum, time, cells, midpoint(equation.dim))
    with np.errstate(divide="ignore"):
        return (1 / values if is_scalar else values).reshape(len(values), batch.vectors, equation.lanes)
