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
from .batch import Batch
from .bounds import midpoint, speed_points
from .discretisation import Discretisation
from .expansion import make_terms
from .weights import refuse_value


class Tau(NamedTuple):
    """What τ is on every facet, and the κ of the pin. Each is None where it is 0."""

    tau: Floats | None
    pin: Floats | None

    def parts(self) -> dict[str, Floats]:
        """By their names in Coefficients."""
        return {name: part for name, part in self._asdict().items() if part is not None}


def cellwise_terms(hdg: Discretisation, vectors: int, values: Floats) -> Record:
    """Terms for an array that broadcasts to (cells, vectors, lanes). It takes room only if it differs both ways."""
    cells, lanes = hdg.layout.count, hdg.lanes
    weights = np.ones((len(hdg.problem.materials), 1, vectors * lanes))
    if len(values) == 1:
        return make_terms(1, [np.ones(cells)], [], weights * values.ravel(), lanes)
    if values[0].size == 1:
        return make_terms(1, [np.ascontiguousarray(values.ravel())], [], weights, lanes)
    own = aligned_zeros(cells, vectors, lanes)
    own[...] = values
    return make_terms(1, [], [own], weights, lanes)


def by_radius(hdg: Discretisation) -> Floats:
    """What a given τ is multiplied by on each cell, as the equation is; or a single 1."""
    return hdg.problem.ring(hdg.layout.corners).max(axis=1) if hdg.problem.is_axisymmetric else np.ones(1)


def tau_differs(hdg: Discretisation) -> bool:
    """Whether members that are solved alone would have different τ."""
    tau, data = hdg.method.tau, hdg.data
    inputs = {"auto": [data.speed, data.mean_diffusion], "paper": [data.speed]}.get(str(tau), [])
    return any(datum.uses(data.dependence.member) for datum in inputs)


def own_tau(batch: Batch, time: float, greatest_speed: Floats, tau: str | float) -> Tau:
    """The τ that each member would have alone: (cells, vectors, lanes), or what broadcasts to that."""
    hdg = batch.hdg
    if tau == "paper":
        padded = np.pad(greatest_speed, (0, batch.width - len(greatest_speed)), "edge")
        return Tau((1 + padded.reshape(1, -1, hdg.lanes)) * by_radius(hdg)[:, None, None], None)
    if tau != "auto":
        return Tau(float(tau) * by_radius(hdg)[:, None, None], None)
    speed = None if hdg.data.velocity.is_zero else _speed(batch, time)
    if hdg.problem.has_first_rules:
        kappa = batch.largest(hdg.data.mean_diffusion, time, midpoint(hdg.dim))[:, :, 0]
        return Tau(kappa / hdg.problem.mesh.diameter + (0 if speed is None else speed), None)
    return Tau(speed, None if "diffusion" in hdg.data.laws else _diffusion(batch, time))  # which Newton's method sets


def _speed(batch: Batch, time: float) -> Floats:
    hdg = batch.hdg
    speed = batch.largest(hdg.data.speed, time, speed_points(hdg))[:, :, 0]
    if not np.isfinite(speed.max()):
        cell, lane = np.argwhere(~np.isfinite(speed.reshape(len(speed), -1)))[0]
        key, place = hdg.data.velocity.formulas[hdg.layout.zone[cell]].key, hdg.layout.corners[cell].mean(axis=0)
        refuse_value(hdg, key, "is not finite", batch.padded.index[lane], time, place)
    return speed


def _diffusion(batch: Batch, time: float) -> Floats:
    """A scalar κ is taken from the c that groups are made by, so that a group's pins differ no more than its c."""
    hdg, data = batch.hdg, batch.hdg.data
    is_scalar = len(data.c.formulas[0].components) == 1 and not data.holds_diffusion
    datum = data.c if is_scalar else data.mean_diffusion
    is_uniform = len(datum.formulas) == 1 and not datum.uses(data.dependence.place)
    values = batch.sample(datum, time, np.arange(1 if is_uniform else hdg.layout.count), midpoint(hdg.dim))
    with np.errstate(divide="ignore"):
        return (1 / values if is_scalar else values).reshape(len(values), batch.vectors, hdg.lanes)
