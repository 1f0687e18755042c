"""The levels that u is drawn to: its initial, boundary and ambient values, and where a reaction balances the source."""

from collections import defaultdict
from collections.abc import Iterable
from functools import cached_property

import numpy as np
import sympy as sp

from ..arrays import Floats
from ..formulas.functions import AXES, NORMAL, RING, TIME, call
from ..problem.ensemble.members import Members
from ..problem.equations.materials import Material
from ..problem.subproblem import Subproblem
from ..symbolic.enclosure import UNBOUNDED, Enclosure, Span, rough_parts

OFFSET = sp.Symbol("u.offset")  # the solver works on u less this, so that kelvin and pascals cost no digits

_ENDLESS = 1e-20 * UNBOUNDED


def less_offset(datum: sp.Expr, factor: sp.Expr, varying: frozenset[sp.Symbol]) -> sp.Expr:
    """Return datum − factor × OFFSET, with their rough parts gathered so that they cancel before any quadrature."""
    if not rough_parts(factor, varying):
        return datum - factor * OFFSET
    by_shape, by_test = _gathered_terms(datum, factor, varying)
    branches = (call("where", test, *values) for test, values in by_test.items())
    return sp.Add(*branches, *(scale * shape for shape, scale in by_shape.items()))


def _gathered_terms(
    datum: sp.Expr, factor: sp.Expr, varying: frozenset[sp.Symbol]
) -> tuple[dict[sp.Expr, sp.Expr], dict[sp.Expr, sp.Matrix]]:
    """Return the terms of datum − factor × OFFSET: the scale of each shape, and both branches of each `where`."""
    by_shape: dict[sp.Expr, sp.Expr] = defaultdict(lambda: sp.S.Zero)
    by_test: dict[sp.Expr, sp.Matrix] = defaultdict(lambda: sp.zeros(2, 1))
    for term in (*sp.Add.make_args(datum), *(-OFFSET * part for part in sp.Add.make_args(factor))):
        scale, shape = term.as_independent(*varying, as_Add=False)
        for part in sp.Add.make_args(shape):
            inner_scale, core = part.as_independent(*varying, as_Add=False)
            if type(core).__name__ == "where":
                by_test[core.args[0]] += scale * inner_scale * sp.Matrix(core.args[1:])
            else:
                by_shape[core] += scale * inner_scale
    return by_shape, by_test


def _equilibrium_levels(material: Material, varying: frozenset[sp.Symbol]) -> list[sp.Expr]:
    """Return the values of u at which each term of the reaction cancels the like terms of the source."""
    by_shape, by_test = _gathered_terms(material.source.components[0], material.reaction.components[0], varying)
    rates = [*by_shape.values(), *(branch for branches in by_test.values() for branch in branches)]
    return [-rate.xreplace({OFFSET: 0}) / rate.diff(OFFSET) for rate in rates if rate.diff(OFFSET) != 0]


class Levels:
    """The levels of one equation, the offset that they give, and bounds on formulas over the mesh and the run."""

    def __init__(self, problem: Subproblem) -> None:
        self._problem = problem
        self.given = [c.data.components[0] for c in problem.conditions if c.data and c.kind in ("value", "transfer")]
        if not (problem.time.steady or problem.starts_steady):
            self.given += [material.initial.components[0] for material in problem.materials]
        place = frozenset({*AXES, RING, *problem.fields, *problem.flow_symbols})
        self._all = [
            *self.given,
            *(level for material in problem.materials for level in _equilibrium_levels(material, place)),
        ]
        flows = not all(material.velocity.is_zero for material in problem.materials)
        if flows and any(c.kind == "total_flux" and c.data and c.data.is_zero for c in problem.conditions):
            self._all.append(sp.S.Zero)  # what enters there is clean
        self.has_offset = bool(self._all) and 0 not in self._all and not (problem.has_exact or problem.has_first_rules)
        self.has_offset &= not (problem.needs_newton or any(material.water for material in problem.materials))

    def offsets(self, members: Members) -> Floats:
        """Return each member's offset: its level nearest to 0, so that a u which decays to 0 keeps its digits."""
        if not self.has_offset:
            return np.zeros(len(members))
        spans = np.array([self.bounds([level], members) for level in self._all])
        # A member with no reaction has no level of it.
        spans[:, 0][np.isinf(spans).all(axis=1)], spans[:, 1][np.isinf(spans).all(axis=1)] = np.inf, -np.inf
        nearest = np.maximum(spans[:, 0].min(axis=0), np.minimum(spans[:, 1].max(axis=0), 0))
        return np.where(np.abs(nearest) < 1e90, nearest, 0)

    def middle(self, members: Members) -> Floats:
        """Return the middle of each member's given levels, or else 0. Newton's method starts there by default."""
        with np.errstate(all="ignore"):
            return np.nan_to_num(np.mean(self.bounds(self.given, members), axis=0), nan=0, posinf=0, neginf=0)

    def bounds(self, expressions: Iterable[sp.Expr], members: Members) -> tuple[Floats, Floats]:
        """Return each member's lower and upper bound on all the expressions; infinite where one may be undefined."""
        low, high = np.full(len(members), np.inf), np.full(len(members), -np.inf)
        known = self._problem.constants | members.by_symbol()
        for expression in expressions:
            span = Enclosure([known], ranges=self.ranges_of(expression.free_symbols, members))(expression)
            is_defined = (np.abs(span.low) < _ENDLESS) & (np.abs(span.high) < _ENDLESS)
            low = np.minimum(low, np.where(is_defined, span.low, -np.inf))
            high = np.maximum(high, np.where(is_defined, span.high, np.inf))
        return low, high

    def ranges_of(self, used: set[sp.Symbol], members: Members) -> dict[sp.Symbol, Span]:
        """Return the range of each symbol in `ranges`, and of each field in `used`."""
        return self.ranges | {name: self._field_span(name, members) for name in used & self._problem.fields.keys()}

    @cached_property
    def ranges(self) -> dict[sp.Symbol, Span]:
        """The range of each coordinate, the time, each series, the normal and the solved fields, by symbol."""
        problem, corners = self._problem, self._problem.mesh.corners
        ranges = dict(zip(AXES, map(Span, corners.min(axis=(0, 1)), corners.max(axis=(0, 1))), strict=False))
        ranges |= {name: Span(series.values.min(), series.values.max()) for name, series in problem.series.items()}
        anything = Span(np.float64(-UNBOUNDED), np.float64(UNBOUNDED))
        return (
            ranges
            | dict.fromkeys((*problem.unknowns, *problem.flow_symbols), anything)
            | {RING: Span(*(2 * np.pi * end for end in ranges[AXES[0]][:2]))}
            | dict.fromkeys(NORMAL, Span(np.float64(-1), np.float64(1)))
            | {TIME: Span(np.float64(0), np.float64(problem.time.end))}
        )

    def _field_span(self, name: sp.Symbol, members: Members) -> Span:
        """Return the least and the greatest value of a field, for each member or for all."""
        field = self._problem.fields[name]
        parts = np.array_split(members.index, -(-len(members) // 64)) if field.per_member else [members.index]
        ends = [(rows.min(axis=-1), rows.max(axis=-1)) for rows in map(field.rows, parts)]
        return Span(*map(np.hstack, zip(*ends, strict=True)))
