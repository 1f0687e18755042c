"""A datum as the Terms that the kernels take: slots that each zone fills with one of its own terms."""

from collections import defaultdict
from dataclasses import dataclass, replace

import numpy as np
import sympy as sp

from ...arrays import Floats
from ...compiler.cell_source import triangle_size
from ...compiler.libraries import C
from ...compiler.records import Record, to_lanes
from ...data.datum import Datum
from ...data.equation_data import EquationData
from ...formulas.scope import Formula
from ...symbolic.splitting import Dependence, Term, split
from ..space.sizes import Sizes


@dataclass(frozen=True, eq=False)
class Slot:
    """One term of a datum: a shape and a weight in every zone."""

    shape: Datum
    weights: tuple[sp.Expr, ...]
    own: bool  # each member has its own shape
    varies: bool  # the term differs between members
    moving: bool  # the shape changes with time


@dataclass(frozen=True, eq=False)
class Expansion:
    """The slots of a datum, those with shared shapes first, and how their shapes are integrated."""

    datum: Datum
    kind: int
    size: int
    slots: tuple[Slot, ...]
    timed: bool

    @property
    def shared(self) -> int:
        """The number of slots whose shape is the same for all members."""
        return sum(not slot.own for slot in self.slots)


def _expand(datum: Datum, kind: int, size: int, on: Dependence) -> Expansion:
    """Split a datum into slots. Zones share a slot where their terms are of one sort, so more zones cost no more."""
    by_sort: dict[tuple[bool, bool, bool], dict[int, list[Term]]] = defaultdict(lambda: defaultdict(list))
    for zone, formula in enumerate(datum.formulas):
        for term in split(formula.components, on):
            symbols = sp.Tuple(*term.shape).free_symbols
            own = bool(symbols & on.member)
            by_sort[own, own or bool(term.weight.free_symbols & on.member), bool(symbols & on.time)][zone].append(term)

    nothing = Term(sp.S.Zero, (sp.S.Zero,) * len(datum.formulas[0].components))
    slots = []
    for sort, zones in sorted(by_sort.items()):
        for index in range(max(map(len, zones.values()))):
            terms = [[*zones[zone][index:], nothing][0] for zone in range(len(datum.formulas))]
            shapes = tuple(
                Formula(formula.key, term.shape) for formula, term in zip(datum.formulas, terms, strict=True)
            )
            shape = replace(datum, name=f"{datum.name}_shape", formulas=shapes)
            slots.append(Slot(shape, tuple(term.weight for term in terms), *sort))
    return Expansion(datum, kind, size, tuple(slots), datum.uses(on.time))


def make_terms(size: int, shared: list[Floats], own: list[Floats], weights: Floats, lanes: int) -> Record:
    """Return the Terms of cell_types.h for some shapes and their weights, which are (zones, terms, members)."""
    terms = Record("Terms", size=size, shared=len(shared), count=len(shared) + len(own))
    if shared or own:
        terms.set(weights=to_lanes(weights, lanes))
        terms.set_array("shapes", "double *", [*shared, *own])
    return terms


def unit_weights(zones: int, factors: list[float], members: int) -> Floats:
    """Return weights that are the same in every zone and for every member."""
    return np.broadcast_to(np.array(factors)[:, None], (zones, len(factors), members))


def expand_data(data: EquationData, sizes: Sizes) -> dict[str, Expansion]:
    """Return the expansion of every coefficient and load, by its name in C."""

    def mass(datum: Datum) -> tuple[int, int]:
        if len(datum.formulas[0].components) > 1:
            return C.TENSOR, sizes.q**2
        return (C.MASS, triangle_size(sizes.cell)) if datum.uses(data.within_cell) else (C.CELLWISE, 1)

    on_facets = sizes.trace // sizes.facet * triangle_size(sizes.facet)
    shapes = {datum: mass(datum) for datum in filter(None, (data.c, data.reaction, data.capacity, data.ring))} | {
        data.velocity: (C.CONVECTION, sizes.cell * (sizes.cell - 1) + on_facets),
        data.exchange: (C.SIDE_MASS, triangle_size(sizes.facet)),
        data.source: (C.LOAD, sizes.cell),
        data.side_data: (C.SIDE_LOAD, sizes.facet),
    }
    shapes |= dict.fromkeys(data.factors_of_u, (C.LOAD, sizes.cell))
    return {datum.name: _expand(datum, kind, size, data.dependence) for datum, (kind, size) in shapes.items()}
