"""The values of u, q and u* of any member at any points, at the final time."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Floats
from ..errors import InputError, naming_memory_errors, quietly, suggestion
from ..inputs.section import naming, whole_number
from ..mesh.locate import Location, locate
from ..solver.discrete import DiscreteProblem
from ..solver.executor import solve_again
from ..solver.measure.recording import Recording
from ..solver.outcome import CellFields, Outcome, take_members
from ..solver.plan import Plan
from ..solver.threads import ThreadPool
from ..symbolic.basis import tabulate
from ..symbolic.quadrature import data_rule

_KEPT_BYTES = 8e6


@dataclass(frozen=True, eq=False)
class PointValues:
    """Fields at points: `u` and `u_star` have the shape (points,), and the flux `q` (points, dim)."""

    u: Floats
    q: Floats
    u_star: Floats


def keeps_final_fields(discrete: DiscreteProblem) -> bool:
    """Return whether the final fields of all members are small enough to keep."""
    sizes, problem = discrete.system.first.sizes, discrete.problem
    per_member = len(problem.mesh.cells) * (sizes.q + sizes.cell + sizes.fine)
    return 8 * per_member * len(problem.equations) * len(problem.members) <= _KEPT_BYTES


class FinalFields:
    """The members' fields at the final time. Those that were not kept are solved again, just as they were."""

    def __init__(self, plan: Plan, recording: Recording, outcome: Outcome, threads: int) -> None:
        self._plan, self._strategies, self._threads = plan, outcome.strategy, threads
        # A history moves the steps at which the lag error is sampled, and so might change a member's strategy.
        self._recording = Recording(history=recording.history[-1:], final_fields=True)
        self._fields = _fields_by_member([outcome])

    @naming_memory_errors()
    def at(self, points: ArrayLike, member: int, species: str | None = None) -> PointValues:
        """Return one member's values at points; on a facet, the mean of the cells that meet there."""
        problem = self._plan.problem
        with naming("member"):
            member = whole_number(member, 0, len(self._strategies) - 1)
        places = _as_points(points, problem.dim)
        location = locate(problem.mesh, places)
        basis = tabulate(problem.method.degree + 1, location.barycentric) * location.share[:, None]
        if member not in self._fields:
            with ThreadPool(self._threads) as pool, quietly():
                self._fields = _fields_by_member(
                    solve_again(self._plan, self._strategies, member, self._recording, pool)
                )
        q, u, u_star = (part[location.cell] for part in self._fields[member][self._species_number(species)])

        def at_places(part: Floats) -> Floats:
            in_cells = np.einsum("pi,pi->p", basis[:, : part.shape[1]], part)
            return np.bincount(location.point, in_cells, len(places)).astype(float)

        q = q.reshape(len(q), problem.dim, u.shape[1])
        q = self._flux_of_rings(location, q) if problem.is_axisymmetric else q
        return PointValues(at_places(u), np.stack([at_places(part) for part in q.swapaxes(0, 1)], 1), at_places(u_star))

    def _species_number(self, name: str | None) -> int:
        """Return the position of a species among the equations, or refuse its name."""
        names = [each.name for each in self._plan.problem.equations if each.prefix]
        if name is None and len(names) < 2:
            return 0
        if name not in names:
            fault = "must be given" if name is None else f"'{name}' is not in the problem"
            raise InputError(f"species {fault}. {suggestion(str(name), names)}")
        return names.index(name)

    def _flux_of_rings(self, location: Location, stored: Floats) -> Floats:
        """Return the coefficients of q from those of 2πx q, which a state holds, by a projection weighed by x."""
        problem = self._plan.problem
        rule = data_rule(problem.method.degree, problem.dim)
        basis = tabulate(problem.method.degree, rule.points)
        rings = problem.ring(rule.points @ problem.mesh.corners[location.cell])
        masses = np.einsum("p,cp,pi,pj->cij", rule.weights, rings, basis, basis)
        return np.linalg.solve(masses, stored.swapaxes(1, 2)).swapaxes(1, 2)


def _fields_by_member(outcomes: list[Outcome]) -> dict[int, list[CellFields]]:
    """Return the final fields of each equation, for every member of some outcomes that has them."""
    return {
        index: [take_members(result.final, np.array(position)) for result in outcome.equations if result.final]
        for outcome in outcomes
        for position, index in enumerate(outcome.index.tolist())
        if outcome.equations[0].final
    }


def _as_points(points: ArrayLike, dim: int) -> Floats:
    """Return a user's points as an array of the shape (points, dim), or refuse them."""
    try:
        places = np.asarray(points, dtype=float)
    except (TypeError, ValueError):
        raise InputError("points must be an array of numbers") from None
    places = places.reshape(-1, 1) if dim == 1 and places.ndim < 2 else np.atleast_2d(places)
    if places.ndim != 2 or places.shape[1] != dim or not np.isfinite(places).all():
        raise InputError(f"points must be finite, and of the shape (n, {dim}), not {places.shape}")
    return places
