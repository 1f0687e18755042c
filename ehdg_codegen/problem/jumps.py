"""The jumps in a problem's formulas that all members share, and that stay in place."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from ..arrays import Ints
from ..formulas.functions import number
from ..formulas.scope import Formula
from .geometry.geometry import Jump
from .geometry.outlines import jumps_in


def shared_jumps(content: Mapping[str, Any]) -> list[Jump]:
    """Return the jumps in the formulas among the fields of a Definition, each once, and those on sides first."""
    found: dict[tuple[Any, bool], Jump] = {}
    for formula, items, on_sides in _placed_formulas(content):
        known = {name: number(content["constants"][name]) for name in formula.symbols & content["constants"].keys()}
        for part in (part for each in formula.components if each.args for part in jumps_in(each.xreplace(known))):
            first = found.get((part, on_sides), Jump(formula.key, part, items, on_sides))
            found[part, on_sides] = Jump(first.key, part, np.union1d(first.items, items), on_sides)
    return sorted(found.values(), key=lambda jump: not jump.on_sides)


def _placed_formulas(content: Mapping[str, Any]) -> Iterator[tuple[Formula, Ints, bool]]:
    """Yield each formula with the cells or the sides on which it holds, and whether they are sides."""
    for equation in filter(None, (*content["equations"], content["darcy"])):
        for zone, material in enumerate(equation.materials):
            cells = np.flatnonzero(equation.zones == zone)
            parts = (
                *material.given.values(),
                material.molecular,
                material.dispersivity,
                material.initial,
                material.exact,
            )
            yield from ((formula, cells, False) for formula in (*parts, material.source, material.reaction) if formula)
        for condition in equation.conditions:
            parts = (condition.data, condition.transfer, condition.in_u)
            yield from ((formula, condition.sides, True) for formula in parts if formula)
    for outputs in content["reported"]:
        yield from ((place.formula, place.items, place.on_sides) for place in outputs.over_places)
