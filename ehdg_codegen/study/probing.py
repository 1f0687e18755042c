"""u, q and u* of any member at any points, at the final time."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Floats
from ..errors import InputError
from ..inputs.section import naming, whole_number
from ..mesh.locate import Location, locate
from ..solver.coupling.strategies import ALONE, STRATEGIES
from ..solver.executor import Collector, Executor
from ..solver.measure.recorder import Recording
from ..solver.plan import Plan
from ..solver.space.discretisation import Discretisation
from ..solver.threads import ThreadPool
from ..symbolic.basis import tabulate
from ..symbolic.quadrature import data_rule
from .finished import FinishedMembers

_KEPT_BYTES = 8e6


@dataclass(frozen=True, eq=False)
class PointValues:
    """Fields at points: `u` and `u_star` have the shape (points,), and the flux `q` (points, dim)."""

    u: Floats
    q: Floats
    u_star: Floats


def keeps_final_fields(hdg: Discretisation) -> bool:
    """Whether the fields of all members are small enough to keep."""
    per_member = hdg.layout.count * (hdg.sizes.q + hdg.sizes.cell + hdg.sizes.fine)
    return 8 * per_member * len(hdg.problem.members) <= _KEPT_BYTES


class FinalFields:
    """The fields that were kept. Others are solved again, a vector of members at a time, as they were."""

    def __init__(self, plan: Plan, recording: Recording, results: FinishedMembers, threads: int) -> None:
        self._plan, self._strategies, self._threads = plan, results.arrays["way"], threads
        # A history moves the steps at which the lag error is sampled, and so might tip a member into another way.
        self._recording = Recording(history=recording.history[-1:], final_fields=True)
        kept = results.arrays.get("final")
        self._coefficients = {} if kept is None else dict(enumerate(np.moveaxis(kept, -1, 0)))

    def at(self, points: ArrayLike, member: int) -> PointValues:
        """The values at points; on a facet, the mean of the cells that meet there."""
        hdg = self._plan.hdg
        with naming("member"):
            member = whole_number(member, 0, len(self._strategies) - 1)
        places = _as_points(points, hdg.dim)
        location = locate(hdg.problem.mesh, places)
        basis = tabulate(hdg.degree + 1, location.barycentric) * location.share[:, None]
        if member not in self._coefficients:
            self._solve_near(member)
        *q, u, u_star = (
            np.bincount(location.point, np.einsum("pi,pi->p", basis[:, : part.shape[1]], part), len(places))
            for part in np.split(
                self._coefficients[member][location.cell], np.arange(1, hdg.dim + 2) * hdg.sizes.cell, axis=1
            )
        )
        flux = np.stack(q, axis=1) if not hdg.problem.is_axisymmetric else self._flux_of_rings(location, member, places)
        return PointValues(u.astype(float), flux.astype(float), u_star.astype(float))

    def _flux_of_rings(self, location: Location, member: int, places: Floats) -> Floats:
        """The state holds 2πx q, which vanishes on the axis. So q is its projection, weighed by x, on each cell."""
        hdg, rule = self._plan.hdg, data_rule(self._plan.hdg.degree, self._plan.hdg.dim)
        basis, rings = (
            tabulate(hdg.degree, rule.points),
            hdg.problem.ring(rule.points @ hdg.problem.mesh.corners[location.cell]),
        )
        masses = np.einsum("p,cp,pi,pj->cij", rule.weights, rings, basis, basis)
        held = self._coefficients[member][location.cell, : hdg.sizes.q].reshape(-1, hdg.dim, hdg.sizes.cell)
        at_places = tabulate(hdg.degree, location.barycentric) * location.share[:, None]
        flux = np.zeros(places.shape)
        np.add.at(
            flux, location.point, np.einsum("ci,cid->cd", at_places, np.linalg.solve(masses, held.swapaxes(1, 2)))
        )
        return flux

    def _solve_near(self, member: int) -> None:
        plan, strategy, collector = self._plan, STRATEGIES[self._strategies[member]], Collector()
        everyone = np.arange(len(self._strategies))
        group = next(group for group in plan.groups if member in group) if strategy.shares else everyone
        alike = group[(self._strategies[group] == strategy.code) & (group >= member)]
        with ThreadPool(self._threads) as pool:
            executor = Executor(replace(plan, strategy=strategy), self._recording, collector)
            if strategy.shares:
                executor.solve_group(plan.matrix(group), alike[: plan.hdg.lanes], pool)
            else:
                executor.leave(alike[: 1 if strategy is ALONE else plan.hdg.lanes])
            executor.solve_left(pool)
        self._coefficients = {
            int(index): outcome.arrays["final"][..., lane]
            for outcome in collector.outcomes
            for lane, index in enumerate(outcome.index)
        }


def _as_points(points: ArrayLike, dim: int) -> Floats:
    try:
        places = np.asarray(points, dtype=float)
    except (TypeError, ValueError):
        raise InputError("points must be an array of numbers") from None
    places = places.reshape(-1, 1) if dim == 1 and places.ndim < 2 else np.atleast_2d(places)
    if places.ndim != 2 or places.shape[1] != dim or not np.isfinite(places).all():
        raise InputError(f"points must be finite, and of the shape (n, {dim}), not {places.shape}")
    return places
