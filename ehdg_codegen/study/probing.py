"""u, q and u* of any member at any points, at the final time."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Floats
from ..errors import InputError, suggestion
from ..inputs.section import naming, whole_number
from ..mesh.locate import Location, locate
from ..solver.coupling.strategies import ALONE, STRATEGIES
from ..solver.executor import Collector, Executor
from ..solver.measure.merging import Arrays, of_part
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
    return 8 * per_member * len(hdg.species) * len(hdg.problem.members) <= _KEPT_BYTES


class FinalFields:
    """The fields that were kept. Others are solved again, a vector of members at a time, as they were."""

    def __init__(self, plan: Plan, recording: Recording, results: FinishedMembers, threads: int) -> None:
        self._plan, self._strategies, self._threads = plan, results.arrays["way"], threads
        # A history moves the steps at which the lag error is sampled, and so might tip a member into another way.
        self._recording = Recording(history=recording.history[-1:], final_fields=True)
        self._coefficients = self._by_member(np.arange(len(self._strategies)), results.arrays)

    def _by_member(self, index: np.ndarray, arrays: Arrays) -> dict[int, Floats]:
        """(species, cells, coefficients)"""
        parts = [of_part(arrays, number) for number in range(len(self._plan.hdg.species))]
        if "final" not in parts[0]:
            return {}
        return dict(zip(index.tolist(), np.moveaxis(np.array([part["final"] for part in parts]), -1, 0), strict=True))

    def _species_number(self, name: str | None) -> int:
        names = [each.name for each in self._plan.hdg.whole.equations if each.prefix]
        if name is None and len(names) < 2:
            return 0
        if name not in names:
            fault = "must be given" if name is None else f"'{name}' is not in the problem"
            raise InputError(f"species {fault}. {suggestion(str(name), names)}")
        return names.index(name)

    def at(self, points: ArrayLike, member: int, species: str | None = None) -> PointValues:
        """The values at points; on a facet, the mean of the cells that meet there."""
        hdg = self._plan.hdg
        with naming("member"):
            member = whole_number(member, 0, len(self._strategies) - 1)
        places = _as_points(points, hdg.dim)
        location = locate(hdg.problem.mesh, places)
        basis = tabulate(hdg.degree + 1, location.barycentric) * location.share[:, None]
        if member not in self._coefficients:
            self._solve_near(member)
        coefficients = self._coefficients[member][self._species_number(species)][location.cell]
        *q, u, u_star = (
            np.bincount(location.point, np.einsum("pi,pi->p", basis[:, : part.shape[1]], part), len(places))
            for part in np.split(coefficients, np.arange(1, hdg.dim + 2) * hdg.sizes.cell, axis=1)
        )
        flux = (
            np.stack(q, axis=1)
            if not hdg.problem.is_axisymmetric
            else self._flux_of_rings(location, coefficients, places)
        )
        return PointValues(u.astype(float), flux.astype(float), u_star.astype(float))

    def _flux_of_rings(self, location: Location, coefficients: Floats, places: Floats) -> Floats:
        """The state holds 2πx q, which vanishes on the axis. So q is its projection, weighed by x, on each cell."""
        hdg, rule = self._plan.hdg, data_rule(self._plan.hdg.degree, self._plan.hdg.dim)
        basis, rings = (
            tabulate(hdg.degree, rule.points),
            hdg.problem.ring(rule.points @ hdg.problem.mesh.corners[location.cell]),
        )
        masses = np.einsum("p,cp,pi,pj->cij", rule.weights, rings, basis, basis)
        held = coefficients[:, : hdg.sizes.q].reshape(-1, hdg.dim, hdg.sizes.cell)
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
            index: found
            for outcome in collector.outcomes
            for index, found in self._by_member(outcome.index, outcome.arrays).items()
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
