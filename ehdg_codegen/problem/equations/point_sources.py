"""The [point_sources] table: rates at places, which may differ by member."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass

import numpy as np
import sympy as sp

from ...errors import InputError
from ...formulas.functions import AXES, HEAD, NUMBER, evaluate
from ...formulas.scope import Formula, Scope
from ...inputs.section import Section, is_list, shown
from ...mesh.locate import Location, locate
from ...mesh.topology import Mesh
from ..ensemble.members import Members

POINT_KEYS = ("at", "rate")


@dataclass(frozen=True)
class PointSource:
    """An amount per unit time, at one point."""

    at: Formula
    rate: Formula
    is_fixed: bool  # at the same place for every member
    in_u: Formula | None = None  # a further rate, which depends on the unknowns there
    is_spread: bool = False  # evenly over the cell that holds it

    @property
    def rate_there(self) -> Formula:
        return self.there(self.rate)

    def there(self, formula: Formula) -> Formula:
        """Return a formula with the source's place put in for the coordinates."""
        place = dict(zip(AXES, self.at.components, strict=False))
        return Formula(formula.key, (formula.components[0].xreplace(place),))

    def locate(self, mesh: Mesh, constants: Mapping[sp.Symbol, float], members: Members) -> Location:
        """Return the cells that hold the source: for each member, or once if its place is fixed."""
        known, count = {**constants, **members.by_symbol()}, 1 if self.is_fixed else len(members)
        places = np.column_stack([np.broadcast_to(evaluate(part, known), count) for part in self.at.components])

        def name(point: int) -> str:
            return self.at.key + ("" if self.is_fixed else f" of member {members.index[point] + 1}")

        for point in np.flatnonzero(~np.isfinite(places).all(axis=1)).tolist():
            raise InputError(f"{name(point)} is not finite. Change the formula or that member's parameters")
        return locate(mesh, places, name)


def read_point_sources(
    sections: Iterable[Section], scope: Scope, mesh: Mesh, members: Members, unknowns: Collection[sp.Symbol]
) -> tuple[PointSource, ...]:
    """Return the point sources, and refuse one that lies outside the mesh for some member."""
    by_member, sources = {NUMBER, *map(sp.Symbol, members.names)}, []
    for section in sections:
        key, given = section.path("at"), section["at"] if is_list(section["at"]) else [section["at"]]
        if len(given) != mesh.dim:
            raise InputError(f"{key} must be a list of {mesh.dim} numbers, not {shown(given)}")
        at = scope.formula(given, key)
        for name in sorted(map(str, at.symbols - by_member - scope.constants.keys())):
            raise InputError(f"{key} uses '{name}', but a place may use only constants and the parameters of [members]")
        rate, in_u = scope.formula([section["rate"]], section.path("rate")).split_by({*unknowns, HEAD})
        source = PointSource(at, rate, not at.symbols & by_member, None if in_u.is_zero else in_u)
        source.locate(mesh, scope.constants, members)
        sources.append(source)
    return tuple(sources)
