"""Warnings about a result that cannot be right."""

from collections.abc import Mapping
from itertools import combinations
from typing import NamedTuple

import numpy as np

from ...arrays import Floats
from ...data.allowed_range import ABOVE, BELOW, AllowedRange, share_signs
from ...errors import warn
from ...formulas.functions import AXES, switches
from ...problem.ensemble.members import Members
from ...problem.subproblem import Subproblem
from ..operator.bounds import Bounds
from ..operator.equation import DiscreteEquation
from ..outcome import EquationResult, Outcome
from ..plan import Plan

_OPEN = 0.01  # an imbalance, over the largest flow
_FAR = 0.1  # of the range of the data
_FAR_FOR_ALL = 0.02  # the same, where it is no mere ripple at a front
_FAR_AT_A_POLE = 0.5  # a ripple of a fifth stays there on every mesh
_UNSEEN = 0.05  # of a level: a dip below it, which leaves no trace in the peak of the norm
_LAGGING = 0.02  # an error of the lag that may explain an excess
_RESOLVED = 3  # cells, over which diffusion has spread u by the end


class _Solved(NamedTuple):
    """One equation with all its members and their results."""

    equation: DiscreteEquation
    bounds: Bounds
    result: EquationResult
    members: Members


def review(plan: Plan, outcome: Outcome) -> None:
    """Warn of what is wrong with the outcome of all the plan's members."""
    each = [
        _Solved(*own, plan.members) for own in zip(plan.discrete.equations, plan.bounds, outcome.equations, strict=True)
    ]
    for solved in each:
        _check_balance(solved)
    if not plan.problem.has_exact:
        ranges = [AllowedRange(s.equation.problem, s.equation.data, s.members, s.bounds.least_reaction) for s in each]
        share_signs(ranges)
        for solved, allowed in zip(each, ranges, strict=True):
            with np.errstate(all="ignore"):
                _check_range(solved, allowed, outcome.lag_error)


def _check_balance(solved: _Solved) -> None:
    """Warn of the member whose flows are most lost in rounding."""
    imbalance = solved.result.imbalance
    if imbalance.max() > _OPEN:
        worst = int(np.argmax(imbalance))
        contrast = solved.bounds.greatest_diffusion[worst] / solved.bounds.least_diffusion[worst]
        warn(
            f"the flows of member {worst + 1} are lost in rounding: their balance misses by {imbalance[worst]:.0%} of "
            f"the largest, since the diffusion spans a factor of {contrast:.0e}. Lower the greatest diffusion, "
            "or leave the region that has it out of the mesh"
        )


def _check_range(solved: _Solved, allowed: AllowedRange, lag_error: Floats) -> None:
    """Warn of the member whose last state lies furthest outside what its data allow."""
    problem = solved.equation.problem
    integral, _, least, greatest = (solved.result.values[name] for name in problem.built_in_outputs)
    found, bounds, ends = {BELOW: least, ABOVE: greatest}, {}, {}
    for side, given in allowed.given.items():
        start = np.where(side * given == -np.inf, found[-side], given)  # a steady problem may give no level
        furthest = side * np.maximum(side * start, side * found[side])
        bounds[side] = allowed.bound(side, start, furthest)
        ends[side] = np.where(
            np.isfinite(bounds[side]), bounds[side], np.where(np.isfinite(start), furthest, found[side])
        )
    span = np.fmax(ends[ABOVE] - ends[BELOW], _earlier_span(solved, bounds))
    rounding = 1e-6 * np.maximum(np.abs(least), np.abs(greatest))
    shares, is_all_out = {}, {}
    for side, bound in bounds.items():
        beyond = side * (found[side] - bound)
        is_all_out[side] = side * (integral / problem.volume - bound) > _FAR_FOR_ALL * span
        runs_away = ~allowed.holds(side, found[side], with_carried=False) & (solved.bounds.least_reaction >= 0)
        limit = np.where(is_all_out[side] | runs_away, _FAR_FOR_ALL, _FAR_AT_A_POLE if _has_pole(problem) else _FAR)
        shares[side] = np.where(beyond > np.maximum(rounding, limit * span), beyond / np.maximum(span, rounding), 0)
    side = max(shares, key=lambda side: shares[side].max())
    worst = int(np.argmax(shares[side]))
    if shares[side][worst] > 0:
        warn(
            f"{problem.name} of member {worst + 1} reaches {found[side][worst]:.6g}, but its data allow "
            f"nothing {'below' if side == BELOW else 'above'} {bounds[side][worst]:.6g}. "
            + _cure(solved, worst, is_all_out[side][worst], lag_error[worst])
        )


def _earlier_span(solved: _Solved, bounds: Mapping[int, Floats]) -> Floats:
    """Return how far a load has taken u from its only bound, as the peak of its norm tells. It may be back by now."""
    is_open = np.isinf(bounds[BELOW]) != np.isinf(bounds[ABOVE])
    if solved.equation.time.steady or not is_open.any():
        return np.zeros(len(is_open))
    bound = np.where(np.isinf(bounds[BELOW]), bounds[ABOVE], bounds[BELOW])
    level = np.abs(bound - solved.equation.data.levels.offsets(solved.members))
    peak = solved.result.peak_norm / np.sqrt(solved.equation.space.volume)
    return np.where(is_open, np.maximum(peak - level, _UNSEEN * level), 0)


def _cure(solved: _Solved, member: int, is_all_out: bool, lag_error: float) -> str:
    """Return the advice. Euler's steps overshoot only where the data jump with u, and a mesh only near a front."""
    if lag_error > _LAGGING:
        return 'Use coupling = "converged", and refine the mesh if u is still out of bounds'
    equation, bounds, time = solved.equation, solved.bounds, solved.equation.time
    flows, is_euler = not equation.data.velocity.is_zero, time.scheme.order == 1
    mesh = "Refine the mesh where u is steep"
    if flows and any(condition.kind in ("flux", "transfer") for condition in equation.problem.conditions):
        mesh += ", and give a value or a total_flux where a flow comes in"
    if _has_pole(equation.problem):
        mesh += ", or spread each point source over a region"
    if has_jump := _values_may_jump(equation.problem):
        mesh += ". Where the boundary's values jump, that only narrows the excess: smooth the jump to remove it"
    if time.steady or (is_euler and (flows or not is_all_out)):
        return mesh
    steps = "Take more steps" + ', or scheme = "euler", which does not overshoot' * (not is_euler)
    spread = np.sqrt(bounds.least_diffusion[member] * time.end / bounds.greatest_capacity[member])
    is_resolved = spread > _RESOLVED * np.ptp(equation.problem.mesh.corners, axis=1).max()
    if not flows and (is_all_out or (is_resolved and not has_jump)):
        return steps
    return f"{mesh}. If the steps are the cause, {steps[0].lower()}{steps[1:]}"


def _has_pole(problem: Subproblem) -> bool:
    """Return whether u may grow as 1/r at a point source."""
    is_solid = problem.dim + problem.is_axisymmetric == 3
    return is_solid and any(not source.is_spread for source in problem.point_sources)


def _values_may_jump(problem: Subproblem) -> bool:
    """Return whether a boundary's value switches along it, or meets another value."""
    values = [(c.data.components[0], c.sides) for c in problem.conditions if c.kind == "value" and c.data]
    if problem.dim == 1:
        return False
    if any(switch.has(*AXES) for value, _ in values for switch in switches(value)):
        return True
    vertices = problem.mesh.side_vertices
    return any(
        a != b and np.isin(vertices(own), vertices(other)).any() for (a, own), (b, other) in combinations(values, 2)
    )
