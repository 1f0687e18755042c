"""The check that an exact solution has no jump which its manufactured source would miss.

Its derivatives are taken piece by piece. That misses a jump of u, or of the normal flux anywhere but between regions.
"""

import numpy as np
import sympy as sp

from ..arrays import Floats
from ..errors import InputError
from ..formulas.functions import AXES, TIME, evaluate, switches
from ..mesh.topology import describe_point
from ..problem.subproblem import Subproblem
from .manufactured import exact_flux, exact_solution

_SAMPLES = 2000
_JUMP = 1e-3  # of the largest value


def check_continuous(problem: Subproblem) -> None:
    """Refuse an exact solution that jumps, or whose flux does, by looking at random places, times and members."""
    generator = np.random.default_rng(0)
    members = problem.members.take(generator.integers(len(problem.members), size=_SAMPLES))

    def values(expression: sp.Expr, places: Floats) -> Floats:
        known = dict(zip((TIME, *AXES), places.T, strict=False))
        known |= {name: series.at(places[:, 0]) for name, series in problem.series.items()}
        return np.broadcast_to(evaluate(expression, problem.constants | members.by_symbol() | known), _SAMPLES)

    def with_times(points: Floats) -> Floats:
        return np.column_stack([generator.random(_SAMPLES) * problem.time.end, points])

    for zone, material in enumerate(problem.materials):
        u, flux = exact_solution(material), exact_flux(material)
        key, corners = material.exact.key if material.exact else "", problem.mesh.corners[problem.zones == zone]
        kappa = sp.Tuple(*material.diffusion.components).xreplace(material.exacts)
        for switch in sorted(switches(u) | switches(kappa), key=str):
            shares = generator.dirichlet(np.ones(problem.dim + 1), (2, _SAMPLES))
            ends = np.einsum("epv,epvd->epd", shares, corners[generator.integers(len(corners), size=(2, _SAMPLES))])
            start, end = with_times(ends[0]), with_times(ends[1])
            near, far = start.copy(), end.copy()
            for _ in range(45):
                middle = (near + far) / 2
                same = (np.sign(values(switch, middle)) == np.sign(values(switch, start)))[:, None]
                near, far = np.where(same, middle, near), np.where(same, far, middle)
            normal = np.array([values(switch.diff(axis), near) for axis in AXES[: problem.dim]])
            normal /= np.maximum(np.linalg.norm(normal, axis=0), 1e-300)
            u_at = np.array([values(u, places) for places in (near, far, start)])
            q_at = np.array([(normal * [values(q, places) for q in flux]).sum(axis=0) for places in (near, far, start)])
            inside = _in_cells(corners, near[:, 1:])
            _refuse_jump(u_at, inside, near, f"{key} jumps", "An exact solution must be continuous")
            cure = "Make a [region] of each side, and the jump is manufactured too"
            _refuse_jump(q_at, inside, near, f"the flux of {key} jumps", cure)

        facing = problem.mesh.across.ravel() // (problem.dim + 1)
        sides = np.flatnonzero((facing >= 0) & (np.repeat(problem.zones, problem.dim + 1) == zone))
        for other in np.unique(problem.zones[facing[sides]]):
            other_u = exact_solution(problem.materials[other])
            if other_u != u:
                shared = problem.mesh.side_midpoints(sides[problem.zones[facing[sides]] == other])
                places = with_times(generator.choice(shared, _SAMPLES))
                within = with_times(generator.choice(corners.mean(axis=1), _SAMPLES))
                u_at = np.array([values(u, places), values(other_u, places), values(u, within)])
                everywhere = np.ones(_SAMPLES, dtype=bool)
                _refuse_jump(u_at, everywhere, places, f"{key} jumps between regions", "Make the formulas agree there")


def _in_cells(corners: Floats, points: Floats) -> np.ndarray:
    """Return whether each point lies in the cell whose midpoint is nearest, since a zone need not be convex."""
    from scipy.spatial import KDTree

    midpoints = corners.mean(axis=1)
    nearest = KDTree(midpoints).query(points)[1]
    edges = corners[nearest, 1:] - corners[nearest, :1]
    inner = np.einsum("pd,pda->pa", points - corners[nearest, 0], np.linalg.inv(edges))
    return np.minimum(inner.min(axis=1), 1 - inner.sum(axis=1)) > -1e-9


def _refuse_jump(values: Floats, counted: np.ndarray, places: Floats, what: str, cure: str) -> None:
    """Raise an InputError if the first two rows of `values` differ by much beside the third, which is the scale."""
    jumps = np.where(counted, np.nan_to_num(np.abs(values[0] - values[1])), 0)
    if jumps.max() > _JUMP * np.nan_to_num(np.abs(values[2])).max():
        time, *point = places[jumps.argmax()]
        raise InputError(f"{what} at {describe_point(point)}, t = {time:.3g}, so no source can be manufactured. {cure}")
