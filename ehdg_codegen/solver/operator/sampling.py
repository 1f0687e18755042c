"""Evaluating an equation's formulas at points, for some members laid along the lanes."""

from collections.abc import Sequence
from itertools import zip_longest
from typing import Any

import numpy as np
import sympy as sp

from ...arrays import Floats, Ints
from ...compiler.libraries import C, ffi
from ...compiler.records import Record, aligned, aligned_zeros, c_ints, from_lanes, pointer, to_lanes
from ...data.datum import Datum
from ...data.laws import WEIGHTS
from ...data.levels import OFFSET
from ...formulas.functions import AXES, RING
from ...problem.ensemble.members import Members
from ...problem.fields.field import Field
from ...symbolic.basis import lattice
from ...symbolic.quadrature import data_rule, facet_points
from ..space.space import midpoint
from ..threads import ThreadPool, lazy
from .equation import DiscreteEquation
from .solved_fields import SolvedFields
from .weights import known_values, refuse_value

BUDGETS = (16.0, 128.0, float(C.MOST_BUDGET))  # of rough pieces in a cell

_INSET = 1e-8  # how far inside its cell a one-sided datum is read
_FEW_TIMES = 9
_CHEAP = 2e6  # evaluations


class MemberData:
    """An equation's formulas bound to some members. The last member is repeated to fill the last vector."""

    def __init__(
        self, equation: DiscreteEquation, members: Members, pool: ThreadPool, solved: SolvedFields | None = None
    ) -> None:
        self.equation, self.members, self.pool, self.solved = equation, members, pool, solved or SolvedFields()
        self.vectors = -(-len(members) // equation.lanes)
        self.width = self.vectors * equation.lanes
        self.padded = members.take(np.minimum(np.arange(self.width), len(members) - 1))
        self.weights_of_past: Sequence[float] = ()  # of the earlier states in u_t, for a capacity that depends on u
        self._samplers: dict[Datum, Record] = {}

    @lazy
    def offset(self) -> Floats:
        """The level that is taken off each member's u in its states."""
        return self.equation.data.levels.offsets(self.padded)

    def known(self, time: Any) -> dict[sp.Symbol, Any]:
        """Return the value of each symbol that does not depend on the place."""
        return known_values(self.equation, self.padded, time) | {OFFSET: self.offset}

    def cell_array(self, entries: int) -> Floats:
        """Return zeros of the shape (cells, vectors, entries, lanes)."""
        return aligned_zeros(self.equation.space.cell_count, self.vectors, entries, self.equation.lanes)

    def new_state(self) -> Floats:
        """Return a state of zeros: q, u and û on each cell."""
        return self.cell_array(self.equation.sizes.state)

    @lazy
    def _parameters(self) -> Floats:
        names = self.equation.form.inputs.member
        values = self.padded.by_symbol() | ({OFFSET: self.offset} if OFFSET in names else {})
        return to_lanes(np.array([values[name] for name in names]).reshape(-1, self.width), self.equation.lanes)

    @lazy
    def _fields(self) -> list[Record]:
        records = []
        for name, on_points in self.equation.form.inputs.fields:
            field = self.equation.problem.fields[name]
            values = self._field_by_member(field) if field.per_member else aligned(field.rows(self.padded.index))
            records.append(Record("Field", values=values, on_points=on_points, per_member=field.per_member))
        return records

    def _field_by_member(self, field: Field) -> Floats:
        """Return each member's values of a field, as (cells or points, members)."""
        values, index, lanes = aligned_zeros(field.size, self.width), self.padded.index, self.equation.lanes
        step = lanes * max(1, 2**15 // field.size)  # what is transposed at once stays in the cache

        def read(first: int, last: int) -> None:
            for start in range(first * lanes, last * lanes, step):
                span = slice(start, min(start + step, last * lanes))
                values[:, span] = field.rows(index[span]).T

        self.pool.ranges(read, self.vectors, field.size * lanes)
        return values

    def sampler(self, datum: Datum, time: float, within: float | None = None, budget: Floats | None = None) -> Any:
        """Return a pointer to the datum's Sampler, set to a time. The next call for the datum changes it."""
        return self._set_sampler(datum, time, within, budget).c

    def private_sampler(self, datum: Datum, time: float) -> Record:
        """Return a Sampler of the datum at a time, which no later call changes."""
        self._set_sampler(datum, time, None, None)
        return self._samplers.pop(datum)

    def standing_sampler(self, datum: Datum, time: float) -> Record:
        """Return the datum's Sampler, which keeps its address and is set again only if it changes with time."""
        is_current = datum in self._samplers and not datum.uses(self.equation.data.dependence.time)
        return self._samplers[datum] if is_current else self._set_sampler(datum, time, None, None)

    def _set_sampler(self, datum: Datum, time: float, within: float | None, budget: Floats | None) -> Record:
        equation, form = self.equation, self.equation.form
        if datum not in self._samplers:
            self._samplers[datum] = self._new_sampler(datum)
        sampler, values = self._samplers[datum], known_values(equation, self.padded, time, within)
        if equation.problem.needs_newton:
            values |= dict(zip_longest(WEIGHTS, self.weights_of_past, fillvalue=0.0))
        sampler.set(shared=np.array([values[symbol] for symbol in form.inputs.shared], dtype=float))
        if datum in form.enclosures:
            sampler.set(budget=aligned(np.full(self.width, BUDGETS[0]) if budget is None else budget))
        return sampler

    def _new_sampler(self, datum: Datum) -> Record:
        equation, problem, form = self.equation, self.equation.problem, self.equation.form
        reads_solutions = problem.needs_newton or bool(problem.flow_symbols)
        sampler = Record(
            "Sampler",
            cells=equation.space.record,
            on_sides=datum.on_sides,
            components=len(datum.formulas[0].components),
            vectors=self.vectors,
            parameters=len(form.inputs.member),
            members=self._parameters,
            inset=_INSET if datum.one_sided else 0,
            is_placeless=reads_solutions and not datum.uses(frozenset({*AXES, RING})),
        )
        sampler.set_array("formulas", "Formula", form.formulas[datum])
        if datum in form.enclosures:
            sampler.set_array("enclosures", "Formula", form.enclosures[datum])
        if datum.uses(frozenset(problem.fields)):
            sampler.set(field_count=len(self._fields))
            sampler.set_array("fields", "Field", self._fields)
        if datum.uses(equation.data.solved):
            names = form.inputs.solved
            read = [self.solved.record(name, equation).c if name in datum.symbols else ffi.NULL for name in names]
            sampler.set(solved_count=len(names), solved=ffi.new("Solved *[]", read))
        return sampler

    def sample(self, datum: Datum, time: float, items: Ints, points: Floats, budget: float = BUDGETS[0]) -> Floats:
        """Return a datum at barycentric points of some cells or sides, as (items, points, components, members).

        For sides, `points` has a first axis over the facets. Where a datum that is refined is rough on a cell, each
        point gets the cell's mean.
        """
        sampler, count = self.sampler(datum, time, budget=np.full(self.width, budget, float)), points.shape[-2]
        values = aligned_zeros(len(items), self.vectors, count * sampler.components, self.equation.lanes)
        arguments = sampler, pointer(c_ints(items)), pointer(np.ascontiguousarray(points)), count, pointer(values)
        kernel = self.equation.kernels.sample
        if not all(self.pool.ranges(lambda *span: kernel(*arguments, *span), len(items), 4 * count * self.width)):
            raise MemoryError
        return from_lanes(values).reshape(len(items), count, -1, self.width)

    def largest(self, datum: Datum, time: float, points: Floats) -> Floats:
        """Return a datum's largest value at the points of each cell or side, as (items, vectors, components, lanes)."""
        sampler, count, kernel = self.sampler(datum, time), points.shape[-2], self.equation.kernels.largest
        items = len(self.equation.space.zones_of(datum.on_sides))
        values = aligned_zeros(items, self.vectors, sampler.components, self.equation.lanes)
        arguments = sampler, pointer(np.ascontiguousarray(points)), count, pointer(values)
        self.pool.ranges(lambda *span: kernel(*arguments, *span), items, 4 * count * self.width)
        return values

    def refuse_not_finite(self, datum: Datum, time: float, item: int, on_facets_too: bool = False) -> None:
        """Raise an InputError if the datum is not finite on a cell or side."""
        equation, space = self.equation, self.equation.space
        on_facets, inside = facet_points(equation.degree, equation.dim), data_rule(equation.degree, equation.dim).points
        points = on_facets if datum.on_sides else np.concatenate([inside, *on_facets]) if on_facets_too else inside
        bad = np.argwhere(~np.isfinite(self.sample(datum, time, np.array([item]), points)[0]))
        if len(bad):
            point, _, lane = bad[0]
            cell, facet = divmod(space.side[item], equation.dim + 1) if datum.on_sides else (item, ...)
            key, place = datum.formulas[space.zones_of(datum.on_sides)[item]].key, points[facet][point]
            refuse_value(equation, key, "is not finite", self.padded.index[lane], time, place @ space.corners[cell])


def speed_points(equation: DiscreteEquation) -> Floats:
    """Return where a cell's greatest speed is looked for: its midpoint, and beside its vertices and edges' middles."""
    middle = midpoint(equation.dim)
    if not equation.data.speed.uses(equation.data.within_cell):
        return middle
    points = np.concatenate([lattice(2, equation.dim), middle])
    return points + 1e-13 * (middle - points)


def sample_times(equation: DiscreteEquation, timed: bool, values_per_time: float) -> Floats:
    """Return the times at which to check a datum: every step's if that is cheap, or else some, unevenly spaced."""
    time = equation.time
    count = max(_FEW_TIMES, int(_CHEAP / max(values_per_time, 1))) if timed else 1
    if count >= time.steps:
        return np.asarray(time.at(np.arange(1, time.steps + 1)))
    fractions = np.append(np.arange(count - 1) * 0.6180339887 % 1, 1)  # which keep clear of any period
    return np.asarray(time.at(np.unique(np.round(1 + fractions * (time.steps - 1)).astype(int))))
