"""A problem's data for some members, laid along the lanes: values, weights and integrated shapes."""

from functools import cached_property
from typing import Any, NoReturn

import numpy as np
import sympy as sp

from ..arrays import Floats, Ints
from ..compiler.libraries import C
from ..compiler.records import Record, aligned_zeros, c_ints, from_lanes, pointer, to_lanes
from ..errors import InputError
from ..problem.functions import TIME, evaluate
from ..problem.members import Members
from ..problem.mesh import describe_point
from ..symbolic.data import Datum
from ..symbolic.levels import OFFSET
from ..symbolic.quadrature import data_rule, facet_points
from .discretisation import Discretisation
from .expansion import Expansion, Slot, make_terms
from .point_loads import PointLoads
from .team import Team

_INSET = 1e-8  # how far inside its cell a one-sided datum is read


def known_values(space: Discretisation, members: Members, time: Any) -> dict[sp.Symbol, Any]:
    """The value of each symbol that does not depend on the place."""
    series = {name: series.at(time) for name, series in space.problem.series.items()}
    return space.problem.constants | members.by_symbol() | series | {TIME: time}


def refuse_value(
    space: Discretisation, key: str, fault: str, member: int, time: float, point: Floats | None = None
) -> NoReturn:
    """Name the key, the member, the place and the time of a bad value."""
    place = "" if point is None else f" at {describe_point(point)}"
    when = "" if space.problem.time.steady else f", t = {time:.6g}"
    raise InputError(
        f"{key} {fault} for member {member + 1}{place}{when}. Change the formula or that member's parameters"
    )


class Batch:
    """Members that are solved together. The last one is repeated to fill the last vector."""

    def __init__(self, space: Discretisation, members: Members, team: Team) -> None:
        self.space, self.members, self.team = space, members, team
        self.vectors = -(-len(members) // space.lanes)
        self.width = self.vectors * space.lanes
        self.padded = members.take(np.minimum(np.arange(self.width), len(members) - 1))
        self._samplers: dict[Datum, Record] = {}
        self._shapes: dict[Slot, tuple[float, Floats]] = {}
        self._centres: dict[Expansion, Floats] = {}

    @cached_property
    def offset(self) -> Floats:
        """What each member's states hold u less."""
        return self.space.data.levels.offsets(self.padded)

    def known(self, time: Any) -> dict[sp.Symbol, Any]:
        """The value of each symbol that does not depend on the place."""
        return known_values(self.space, self.padded, time) | {OFFSET: self.offset}

    @cached_property
    def _parameters(self) -> Floats:
        values = self.padded.by_symbol() | ({OFFSET: self.offset} if OFFSET in self.space.inputs.member else {})
        rows = np.array([values[symbol] for symbol in self.space.inputs.member]).reshape(-1, self.width)
        return to_lanes(rows, self.space.lanes)

    @cached_property
    def _fields(self) -> list[Record]:
        records = []
        for name, on_points in self.space.inputs.fields:
            field = self.space.problem.fields[name]
            rows = field.rows(self.padded.index)
            values = aligned_zeros(*rows.T.shape)
            values[...] = rows.T
            records.append(Record("Field", values=values, on_points=on_points, per_member=field.per_member))
        return records

    def sampler(self, datum: Datum, time: float) -> Any:
        """A pointer to the datum's Sampler, set to a time."""
        space = self.space
        if datum not in self._samplers:
            sampler = self._samplers[datum] = Record(
                "Sampler",
                cells=space.layout.cells,
                on_sides=datum.on_sides,
                components=len(datum.formulas[0].components),
                vectors=self.vectors,
                parameters=len(space.inputs.member),
                members=self._parameters,
                inset=_INSET if datum.one_sided else 0,
            )
            sampler.set_array("formulas", "Formula", space.formulas[datum])
            if datum.uses(frozenset(space.problem.fields)):
                sampler.set(field_count=len(self._fields))
                sampler.set_array("fields", "Field", self._fields)
        values = known_values(space, self.padded, time)
        self._samplers[datum].set(shared=np.array([values[symbol] for symbol in space.inputs.shared], dtype=float))
        return self._samplers[datum].c

    def sample(self, datum: Datum, time: float, items: Ints, points: Floats) -> Floats:
        """(items, points, components, width). For sides, `points` has a first axis over the facets."""
        sampler, count = self.sampler(datum, time), points.shape[-2]
        values = aligned_zeros(len(items), self.vectors, count * sampler.components, self.space.lanes)
        arguments = sampler, pointer(c_ints(items)), pointer(np.ascontiguousarray(points)), count, pointer(values)
        self.team.ranges(lambda *span: self.space.kernels.sample(*arguments, *span), len(items), 4 * count * self.width)
        return from_lanes(values).reshape(len(items), count, -1, self.width)

    def largest(self, datum: Datum, time: float, points: Floats) -> Floats:
        """(items, vectors, components, lanes): the largest values over the points of each cell or side."""
        sampler, count = self.sampler(datum, time), points.shape[-2]
        items = len(self.space.layout.zones_of(datum.on_sides))
        values = aligned_zeros(items, self.vectors, sampler.components, self.space.lanes)
        arguments = sampler, pointer(np.ascontiguousarray(points)), count, pointer(values)
        self.team.ranges(lambda *span: self.space.kernels.largest(*arguments, *span), items, 4 * count * self.width)
        return values

    def shapes(self, expansion: Expansion, time: float) -> list[Floats]:
        """Each slot's shape at a time. A moving shape is overwritten by the next time that is asked for."""
        return [self._shape(expansion, slot, time) for slot in expansion.slots]

    def centre(self, expansion: Expansion, mean: Floats) -> None:
        """Store the members' own shapes less their mean. Only for a datum that is fixed in time, which has one each."""
        if expansion not in self._centres:
            (own,) = self.shapes(expansion, 0.0)[expansion.shared :]
            self.team.ranges(
                lambda a, b: np.subtract(own[a:b], mean[a:b, None, :, None], own[a:b]), len(own), own[0].size
            )
            self._centres[expansion] = mean

    def _shape(self, expansion: Expansion, slot: Slot, time: float) -> Floats:
        if not (slot.own or slot.moving):
            if slot not in self.space.fixed_shapes:
                self.space.fixed_shapes[slot] = self._integrate(expansion, slot, time, None)
            return self.space.fixed_shapes[slot]
        made_at, shape = self._shapes.get(slot, (None, None))
        if shape is None or (slot.moving and made_at != time):
            shape = self._integrate(expansion, slot, time, shape)
            self._shapes[slot] = time, shape
        return shape

    def _integrate(self, expansion: Expansion, slot: Slot, time: float, shape: Floats | None) -> Floats:
        items, size = len(self.space.layout.zones_of(slot.shape.on_sides)), expansion.size
        if shape is None:
            shape = (
                aligned_zeros(items, self.vectors, size, self.space.lanes) if slot.own else aligned_zeros(items, size)
            )
        arguments = self.sampler(slot.shape, time), expansion.kind, size, slot.own, pointer(shape)
        work = 10 * size * (self.width if slot.own else self.space.lanes)
        for fault in self.team.ranges(lambda *span: self.space.kernels.integrate(*arguments, *span), items, work):
            if fault == -2:
                raise MemoryError
            if fault >= 0:
                self.refuse_not_finite(slot.shape, time, fault, on_facets_too=expansion.kind == C.CONVECTION)
        return shape

    def refuse_not_finite(self, datum: Datum, time: float, item: int, on_facets_too: bool = False) -> None:
        """Raise an InputError if the datum is not finite on a cell or side."""
        space, layout = self.space, self.space.layout
        degree = space.problem.method.degree
        on_facets, inside = facet_points(degree, space.dim), data_rule(degree, space.dim).points
        points = on_facets if datum.on_sides else np.concatenate([inside, *on_facets]) if on_facets_too else inside
        bad = np.argwhere(~np.isfinite(self.sample(datum, time, np.array([item]), points)[0]))
        if len(bad):
            point, _, lane = bad[0]
            cell, facet = divmod(layout.side[item], space.dim + 1) if datum.on_sides else (item, ...)
            key = datum.formulas[layout.zones_of(datum.on_sides)[item]].key
            refuse_value(
                space, key, "is not finite", self.padded.index[lane], time, points[facet][point] @ layout.corners[cell]
            )

    def weights(self, expansion: Expansion, time: float) -> Floats:
        """(zones, slots, width)"""
        keys = [formula.key for formula in expansion.datum.formulas]
        return evaluate_weights(
            self.space, [slot.weights for slot in expansion.slots], keys, self.padded, self.known(time)
        )

    def terms(self, expansion: Expansion, time: float, scale: float = 1) -> Record:
        """The members' own Terms."""
        shapes, weights, first = self.shapes(expansion, time), scale * self.weights(expansion, time), expansion.shared
        shared = shapes[:first]
        if expansion in self._centres:
            shared, weights = [*shared, self._centres[expansion]], np.hstack([weights, weights[:, -1:]])
        return make_terms(expansion.size, shared, shapes[first:], weights, self.space.lanes)

    @cached_property
    def point_loads(self) -> PointLoads:
        return PointLoads(self.space, self.padded)

    def point_sources(self, time: float) -> Record:
        """Terms with a zone for each source."""
        space, rates = self.space, self.space.data.point_rates
        slot, keys = tuple(rate.components[0] for rate in rates), [rate.key for rate in rates]
        weights = evaluate_weights(space, [slot], keys, self.padded, self.known(time))
        return make_terms(space.cell_size, [], [self.point_loads.shapes], weights, space.lanes)


def evaluate_weights(
    space: Discretisation,
    slots: list[tuple[sp.Expr, ...]],
    keys: list[str],
    members: Members,
    values: dict[sp.Symbol, Any],
) -> Floats:
    """(zones, slots, members), from each slot's expression in each zone."""
    weights = np.empty((len(keys), len(slots), len(members)))
    for slot, expressions in enumerate(slots):
        for zone, expression in enumerate(expressions):
            weights[zone, slot] = evaluate(expression, values)
    if not np.isfinite(weights).all():
        zone, _, member = np.argwhere(~np.isfinite(weights))[0]
        refuse_value(space, keys[zone], "is not finite", members.index[member], values[TIME])
    return weights


def chunks(members: Members, width: int, lanes: int) -> list[Members]:
    """The fewest runs of at most `width` members, as even as whole vectors allow."""
    vectors = -(-len(members) // lanes)
    count = -(-vectors * lanes // width)
    if count == 1:
        return [members]
    return [members.take(slice(vectors * i // count * lanes, vectors * (i + 1) // count * lanes)) for i in range(count)]
