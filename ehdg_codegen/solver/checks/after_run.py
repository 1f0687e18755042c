"""Warnings about a result that cannot be right."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import sympy as sp

from ...arrays import Floats
from ...errors import warn
from ...problem.definition import Definition
from ..measure.merging import of_part
from ..plan import Plan

_OPEN = 0.01  # an imbalance, over the largest flow
_FAR = 0.5  # of the range of the data


def review(plan: Plan, arrays: Mapping[str, np.ndarray]) -> None:
    """`arrays` are those of the Outcome of all the plan's members."""
    for number, (hdg, bounds) in enumerate(zip(plan.hdg.species, plan.bounds.species, strict=True)):
        _review(replace(plan, hdg=hdg, bounds=bounds), of_part(arrays, number))


def _review(plan: Plan, arrays: Mapping[str, np.ndarray]) -> None:
    imbalance = arrays.get("imbalance", np.zeros(1))
    if imbalance.max() > _OPEN:
        worst = int(np.argmax(imbalance))
        contrast = plan.bounds.greatest_diffusion[worst] / plan.bounds.least_diffusion[worst]
        warn(
            f"the flows of member {worst + 1} are lost in rounding: their balance misses by {imbalance[worst]:.0%} of "
            f"the largest, since the diffusion spans a factor of {contrast:.0e}. Lower the greatest diffusion, "
            "or leave the region that has it out of the mesh"
        )
    if not plan.hdg.problem.has_exact and plan.hdg.data.laws.keys() <= {"diffusion"}:
        _check_range(plan, *arrays["outputs"][2:4])


def _check_range(plan: Plan, least: Floats, greatest: Floats) -> None:
    low, high = _allowed_range(plan)
    with np.errstate(all="ignore"):
        span = np.where(np.isfinite(high), high, greatest) - np.where(np.isfinite(low), low, least)
        beyond = np.maximum(low - least, greatest - high)
        rounding = 1e-6 * np.maximum(np.abs(least), np.abs(greatest))
        share = np.where((low <= high) & (beyond > rounding), beyond / np.maximum(span, rounding), 0)
    worst = int(np.argmax(share))
    if share[worst] > _FAR:
        is_below = low[worst] - least[worst] > greatest[worst] - high[worst]
        found, side, bound = (least, "below", low) if is_below else (greatest, "above", high)
        warn(
            f"{plan.hdg.problem.equation.name} of member {worst + 1} reaches {found[worst]:.6g}, but its data "
            f"allow nothing {side} {bound[worst]:.6g}. Refine the mesh where u is steep, and give a value or a "
            "total_flux where a flow comes in"
        )


def _allowed_range(plan: Plan) -> tuple[Floats, Floats]:
    """By the maximum principle. A bound is infinite where a load may push u past it."""
    problem, levels = plan.hdg.problem, plan.hdg.data.levels
    reacts = not all(material.reaction.is_zero for material in problem.materials)
    low, high = levels.bounds([*levels.given, *[sp.S.Zero] * reacts], plan.members)
    least_load, greatest_load = levels.bounds(_loads(problem), plan.members)
    flows = not plan.hdg.data.velocity.is_zero
    piles_up = flows and any(condition.kind == "total_flux" for condition in problem.conditions)
    if piles_up:  # or thins out, towards 0
        low, high = np.where(low < 0, -np.inf, 0), np.where(high > 0, np.inf, 0)
    grows = plan.bounds.least_reaction < 0
    return np.where(grows | (least_load < 0), -np.inf, low), np.where(grows | (greatest_load > 0), np.inf, high)


def _loads(problem: Definition) -> list[sp.Expr]:
    """All that adds to u."""
    added = [material.source for material in problem.materials] + [source.rate for source in problem.point_sources]
    taken = [c.data for c in problem.conditions if c.data and c.kind in ("flux", "total_flux")]
    return [formula.components[0] for formula in added] + [-formula.components[0] for formula in taken]
