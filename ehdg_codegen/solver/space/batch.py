"""A problem's data for some members, laid along the lanes: values, weights and integrated shapes."""

from collections.abc import Sequence
from itertools import zip_longest
from typing import TYPE_CHECKING, Any

import numpy as np
import sympy as sp

from ...arrays import Floats, Ints
from ...compiler.libraries import C, ffi
from ...compiler.records import Record, aligned, aligned_zeros, c_ints, from_lanes, pointer, to_lanes
from ...data.datum import Datum
from ...data.laws import WEIGHTS
from ...data.levels import OFFSET
from ...errors import InputError
from ...formulas.functions import AXES, RING
from ...problem.fields.field import Field
from ...problem.members import Members
from ...symbolic.quadrature import data_rule, facet_points
from ..threads import ThreadPool, lazy
from .discretisation import Discretisation
from .expansion import Expansion, Slot, make_terms
from .weights import coefficient_weights, known_values, refuse_value

if TYPE_CHECKING:
    from .system import Solved

_INSET = 1e-8  # how far inside its cell a one-sided datum is read
_BUDGETS = (16.0, 128.0, float(C.MOST_BUDGET))  # of rough pieces in a cell
_SMALL_ERROR = {1: 1e-4, 2: 2e-3, 3: 8e-3}  # by dimension, as halving it costs more
_LARGE_ERROR = 0.02


class Batch:
    """Members that are solved together. The last one is repeated to fill the last vector."""

    def __init__(self, hdg: Discretisation, members: Members, pool: ThreadPool, solved: "Solved | None" = None) -> None:
        self.hdg, self.members, self.pool = hdg, members, pool
        self.solved = solved or (hdg.system.solved(members, pool) if hdg.system else None)
        self.vectors = -(-len(members) // hdg.lanes)
        self.width = self.vectors * hdg.lanes
        self.padded = members.take(np.minimum(np.arange(self.width), len(members) - 1))
        self.weights_of_past: Sequence[float] = ()  # of the earlier states in u_t, for a capacity that depends on u
        self._samplers: dict[Datum, Record] = {}
        self._shapes: dict[Slot, tuple[float, Floats]] = {}
        self._centres: dict[Expansion, Floats] = {}

    @lazy
    def offset(self) -> Floats:
        """What each member's states hold u less."""
        return self.hdg.data.levels.offsets(self.padded)

    def known(self, time: Any) -> dict[sp.Symbol, Any]:
        """The value of each symbol that does not depend on the place."""
        return known_values(self.hdg, self.padded, time) | {OFFSET: self.offset}

    @lazy
    def _parameters(self) -> Floats:
        values = self.padded.by_symbol() | ({OFFSET: self.offset} if OFFSET in self.hdg.compiled.inputs.member else {})
        rows = np.array([values[symbol] for symbol in self.hdg.compiled.inputs.member]).reshape(-1, self.width)
        return to_lanes(rows, self.hdg.lanes)

    @lazy
    def _fields(self) -> list[Record]:
        records = []
        for name, on_points in self.hdg.compiled.inputs.fields:
            field = self.hdg.problem.fields[name]
            values = self._of_members(field) if field.per_member else aligned(field.rows(self.padded.index))
            records.append(Record("Field", values=values, on_points=on_points, per_member=field.per_member))
        return records

    def _of_members(self, field: Field) -> Floats:
        values, index = aligned_zeros(field.size, self.width), self.padded.index
        step = self.hdg.lanes * max(1, 2**15 // field.size)  # what is transposed at once stays in the cache

        def read(first: int, last: int) -> None:
            for start in range(first * self.hdg.lanes, last * self.hdg.lanes, step):
                span = slice(start, min(start + step, last * self.hdg.lanes))
                values[:, span] = field.rows(index[span]).T

        self.pool.ranges(read, self.vectors, field.size * self.hdg.lanes)
        return values

    def sampler(self, datum: Datum, time: float, within: float | None = None, budget: Floats | None = None) -> Any:
        """A pointer to the datum's Sampler, set to a time."""
        return self._sampler(datum, time, within, budget).c

    def lasting_sampler(self, datum: Datum, time: float) -> Record:
        """One that no later call changes."""
        self._sampler(datum, time, None, None)
        return self._samplers.pop(datum)

    def kept_sampler(self, datum: Datum, time: float) -> Record:
        """One that stays in its place, and is set again only if it changes with time."""
        is_current = datum in self._samplers and not datum.uses(self.hdg.data.dependence.time)
        return self._samplers[datum] if is_current else self._sampler(datum, time, None, None)

    def _sampler(self, datum: Datum, time: float, within: float | None, budget: Floats | None) -> Record:
        hdg = self.hdg
        if datum not in self._samplers:
            sampler = self._samplers[datum] = Record(
                "Sampler",
                cells=hdg.layout.cells,
                on_sides=datum.on_sides,
                components=len(datum.formulas[0].components),
                vectors=self.vectors,
                parameters=len(hdg.compiled.inputs.member),
                members=self._parameters,
                inset=_INSET if datum.one_sided else 0,
                is_placeless=bool(hdg.system) and not datum.uses(frozenset({*AXES, RING})),
            )
            sampler.set_array("formulas", "Formula", hdg.compiled.formulas[datum])
            if datum in hdg.compiled.enclosures:
                sampler.set_array("enclosures", "Formula", hdg.compiled.enclosures[datum])
            if datum.uses(frozenset(hdg.problem.fields)):
                sampler.set(field_count=len(self._fields))
                sampler.set_array("fields", "Field", self._fields)
            if self.solved and datum.uses(hdg.data.solved):
                names = hdg.compiled.inputs.solved
                read = [self.solved.record(name, hdg).c if name in datum.symbols else ffi.NULL for name in names]
                sampler.set(solved_count=len(names), solved=ffi.new("Solved *[]", read))
        values = known_values(hdg, self.padded, time, within)
        if self.solved:
            values |= dict(zip_longest(WEIGHTS, self.weights_of_past, fillvalue=0.0))
        self._samplers[datum].set(
            shared=np.array([values[symbol] for symbol in hdg.compiled.inputs.shared], dtype=float)
        )
        if datum in hdg.compiled.enclosures:
            self._samplers[datum].set(budget=aligned(np.full(self.width, _BUDGETS[0]) if budget is None else budget))
        return self._samplers[datum]

    def sample(self, datum: Datum, time: float, items: Ints, points: Floats, budget: float = _BUDGETS[0]) -> Floats:
        """(items, points, components, width). For sides, `points` has a first axis over the facets.

        Where a datum that is refined is rough on a cell, each point gets the cell's mean.
        """
        sampler, count = self.sampler(datum, time, budget=np.full(self.width, budget, float)), points.shape[-2]
        values = aligned_zeros(len(items), self.vectors, count * sampler.components, self.hdg.lanes)
        arguments = sampler, pointer(c_ints(items)), pointer(np.ascontiguousarray(points)), count, pointer(values)
        if not all(
            self.pool.ranges(
                lambda *span: self.hdg.kernels.sample(*arguments, *span), len(items), 4 * count * self.width
            )
        ):
            raise MemoryError
        return from_lanes(values).reshape(len(items), count, -1, self.width)

    def largest(self, datum: Datum, time: float, points: Floats) -> Floats:
        """(items, vectors, components, lanes): the largest values over the points of each cell or side."""
        sampler, count = self.sampler(datum, time), points.shape[-2]
        items = len(self.hdg.layout.zones_of(datum.on_sides))
        values = aligned_zeros(items, self.vectors, sampler.components, self.hdg.lanes)
        arguments = sampler, pointer(np.ascontiguousarray(points)), count, pointer(values)
        self.pool.ranges(lambda *span: self.hdg.kernels.largest(*arguments, *span), items, 4 * count * self.width)
        return values

    def shapes(self, expansion: Expansion, time: float) -> list[Floats]:
        """Each slot's shape at a time. A moving shape is overwritten by the next time that is asked for."""
        return [self.shape(expansion, slot, time) for slot in expansion.slots]

    def centre(self, expansion: Expansion, mean: Floats) -> None:
        """Store the members' own shapes less their mean. Only for a datum that is fixed in time, which has one each."""
        if expansion not in self._centres:
            (own,) = self.shapes(expansion, 0.0)[expansion.shared :]
            self.pool.ranges(
                lambda a, b: np.subtract(own[a:b], mean[a:b, None, :, None], own[a:b]), len(own), own[0].size
            )
            self._centres[expansion] = mean

    def shape(self, expansion: Expansion, slot: Slot, time: float) -> Floats:
        how = slot.shape, expansion.kind, expansion.size, slot.own, time
        if not (slot.own or slot.moving):
            if slot not in self.hdg.fixed_shapes:
                self.hdg.fixed_shapes[slot] = self.integrate(*how)
            return self.hdg.fixed_shapes[slot]
        made_at, shape = self._shapes.get(slot, (None, None))
        if shape is None or (slot.moving and made_at != time):
            shape = self.integrate(*how, into=shape)
            self._shapes[slot] = time, shape
        return shape

    def integrate(
        self, datum: Datum, kind: int, size: int, own: bool, time: float, within: float | None = None,
        into: Floats | None = None,
    ) -> Floats:  # fmt: skip
        """A shape. Each member's budget of pieces is raised until its doubt is small; if it stays large, warn."""
        hdg, items = self.hdg, len(self.hdg.layout.zones_of(datum.on_sides))
        if into is None:
            into = aligned_zeros(items, self.vectors, size, hdg.lanes) if own else aligned_zeros(items, size)
        budget = np.full(self.width, _BUDGETS[0])
        for larger in (*_BUDGETS[1:], None):
            error = self.integrate_once(datum, kind, size, own, time, within, into, budget) / C.DOUBT_OVER_ERROR
            is_doubtful = error > _SMALL_ERROR[hdg.dim]
            if not (larger and is_doubtful.any()):
                break
            budget = np.where(is_doubtful | (not own), larger, budget)
        if error.max() > _LARGE_ERROR:
            keys = " or ".join(dict.fromkeys(datum.formulas[zone].key for zone in hdg.data.rough_zones(datum)))
            doubt = f"{error.max():.0%}" if error.max() < 1 else "more than its size"
            hdg.warn_once(
                keys,
                f"{keys} has features too fine to integrate within a cell: its amount for member "
                f"{self.padded.index[np.argmax(error)] + 1} is in doubt by {doubt}. Refine the mesh there"
                + ", or use a point source"
                * datum.name.startswith("source"),
            )
        return into

    def integrate_once(
        self, datum: Datum, kind: int, size: int, own: bool, time: float, within: float | None, into: Floats,
        budget: Floats,
    ) -> Floats:  # fmt: skip
        """Returns each member's worst case of the error, relative to the datum's total."""
        hdg, sampler = self.hdg, self.sampler(datum, time, within, budget)

        def part(first: int, last: int) -> Floats:
            totals = aligned_zeros(self.vectors, C.TOTAL_COUNT, hdg.lanes)
            fault = hdg.kernels.integrate(sampler, kind, size, own, pointer(into), pointer(totals), first, last)
            return np.append(from_lanes(totals), fault)

        parts = np.array(self.pool.ranges(part, len(into), 10 * size * (self.width if own else hdg.lanes)))
        for fault in parts[:, -1].astype(int):
            if fault == -2:
                raise MemoryError
            if fault >= 0:
                self.refuse_not_finite(datum, time if within is None else within, fault, kind == C.CONVECTION)
                key = datum.formulas[hdg.layout.zones_of(datum.on_sides)[fault]].key
                raise InputError(f"{key} is not finite in a part of a cell. Change the formula")
        seen, doubt = parts[:, :-1].sum(axis=0).reshape(C.TOTAL_COUNT, -1)
        return np.minimum(doubt, 1e9 * seen + 1e-200) / (seen + 1e-210)

    def refuse_not_finite(self, datum: Datum, time: float, item: int, on_facets_too: bool = False) -> None:
        """Raise an InputError if the datum is not finite on a cell or side."""
        hdg, layout = self.hdg, self.hdg.layout
        degree = hdg.degree
        on_facets, inside = facet_points(degree, hdg.dim), data_rule(degree, hdg.dim).points
        points = on_facets if datum.on_sides else np.concatenate([inside, *on_facets]) if on_facets_too else inside
        bad = np.argwhere(~np.isfinite(self.sample(datum, time, np.array([item]), points)[0]))
        if len(bad):
            point, _, lane = bad[0]
            cell, facet = divmod(layout.side[item], hdg.dim + 1) if datum.on_sides else (item, ...)
            key = datum.formulas[layout.zones_of(datum.on_sides)[item]].key
            refuse_value(
                hdg, key, "is not finite", self.padded.index[lane], time, points[facet][point] @ layout.corners[cell]
            )

    def weights(self, expansion: Expansion, time: float) -> Floats:
        """(zones, slots, width)"""
        return coefficient_weights(self.hdg, expansion, self.padded, time)

    def terms(self, expansion: Expansion, time: float, scale: float = 1) -> Record:
        """The members' own Terms."""
        shapes, weights, first = self.shapes(expansion, time), scale * self.weights(expansion, time), expansion.shared
        shared = shapes[:first]
        if expansion in self._centres:
            shared, weights = [*shared, self._centres[expansion]], np.hstack([weights, weights[:, -1:]])
        return make_terms(expansion.size, shared, shapes[first:], weights, self.hdg.lanes)
