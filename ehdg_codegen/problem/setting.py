"""What all the equations of a problem have in common: the mesh, the steps, the members and the declared names."""

from dataclasses import dataclass

import numpy as np
import sympy as sp

from ..arrays import Floats
from ..mesh.locate import Location
from ..mesh.topology import Mesh
from .ensemble.members import Members
from .fields.field import Field
from .requests.options import Method, Output
from .timeline.series import Series
from .timeline.time import Time


@dataclass(frozen=True)
class Points:
    """Named points and the cells that hold them."""

    names: tuple[str, ...]
    places: Floats
    location: Location


@dataclass(frozen=True, eq=False, repr=False)
class Setting:
    """The part of a problem that is the same for the whole `Definition` and for each `Subproblem` of it."""

    mesh: Mesh
    is_periodic: bool
    is_axisymmetric: bool
    volume: float
    time: Time
    method: Method
    output: Output
    members: Members
    constants: dict[sp.Symbol, float]
    fields: dict[sp.Symbol, Field]
    series: dict[sp.Symbol, Series]
    probes: Points
    unknowns: tuple[sp.Symbol, ...]  # all that are stepped together
    flow_symbols: frozenset[sp.Symbol]  # the names by which formulas read a solved flow; empty without one
    member_symbols: frozenset[sp.Symbol]  # the names whose values differ between members
    needs_newton: bool  # there are several species, or some term depends on an unknown
    has_exact: bool
    starts_steady: bool
    has_first_rules: bool  # see Definition.under_first_rules

    @property
    def dim(self) -> int:
        return self.mesh.dim

    def ring(self, points: Floats) -> Floats:
        """Return the true volume per unit of the mesh's volume at each point: 2πx if axisymmetric, and otherwise 1."""
        return ring_weights(points, self.is_axisymmetric)


def ring_weights(points: Floats, is_axisymmetric: bool) -> Floats:
    """Return the circumference of each point's ring in an axisymmetric problem, and otherwise ones."""
    return 2 * np.pi * points[..., 0] if is_axisymmetric else np.ones(points.shape[:-1])
