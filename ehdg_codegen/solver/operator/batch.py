"""Integrating an equation's data against the basis, for members that are solved together."""

import numpy as np

from ...arrays import Floats
from ...compiler.libraries import C
from ...compiler.records import Record, aligned_zeros, from_lanes, pointer
from ...data.datum import Datum
from ...errors import InputError, warn_once
from ...problem.ensemble.members import Members
from ..threads import ThreadPool
from .equation import DiscreteEquation
from .expansion import Expansion, Slot, make_terms
from .sampling import BUDGETS, MemberData
from .solved_fields import SolvedFields
from .weights import coefficient_weights

_SMALL_ERROR = {1: 1e-4, 2: 2e-3, 3: 8e-3}  # by dimension, as halving it costs more
_LARGE_ERROR = 0.02


class Batch(MemberData):
    """Members that are solved together, with each datum as weights times integrated shapes."""

    def __init__(
        self, equation: DiscreteEquation, members: Members, pool: ThreadPool, solved: SolvedFields | None = None
    ) -> None:
        super().__init__(equation, members, pool, solved)
        self._shapes: dict[Slot, tuple[float, Floats]] = {}
        self._centres: dict[Expansion, Floats] = {}

    def with_members(self, members: Members) -> "Batch":
        """Return a batch of other members, which can read only those solved fields that all members share."""
        flow = None if self.equation.form.flow_differs else self.solved.flow
        return Batch(self.equation, members, self.pool, SolvedFields(flow))

    def terms(self, name: str, time: float, scale: float = 1) -> Record:
        """Return the Terms of the members' own datum of this name, at a time and times a scale."""
        expansion = self.equation.form.expansions[name]
        shapes, weights, first = self.shapes(expansion, time), scale * self.weights(expansion, time), expansion.shared
        shared = shapes[:first]
        if expansion in self._centres:
            shared, weights = [*shared, self._centres[expansion]], np.hstack([weights, weights[:, -1:]])
        return make_terms(expansion.size, shared, shapes[first:], weights, self.equation.lanes)

    def weights(self, expansion: Expansion, time: float) -> Floats:
        """Return the weights of a datum's terms at a time, as (zones, slots, members)."""
        return coefficient_weights(self.equation, expansion, self.padded, time)

    def shapes(self, expansion: Expansion, time: float) -> list[Floats]:
        """Return the integrated shape of each of a datum's slots at a time."""
        return [self.shape(expansion, slot, time) for slot in expansion.slots]

    def shape(self, expansion: Expansion, slot: Slot, time: float) -> Floats:
        """Return one slot's integrated shape. A shape that moves is overwritten by the next time that is asked for."""
        how = slot.shape, expansion.kind, expansion.size, slot.own, time
        if not (slot.own or slot.moving):
            return self.equation.cached(slot, lambda: self.integrate(*how))
        made_at, shape = self._shapes.get(slot, (None, None))
        if shape is None or (slot.moving and made_at != time):
            shape = self.integrate(*how, into=shape)
            self._shapes[slot] = time, shape
        return shape

    def centre(self, expansion: Expansion, mean: Floats) -> None:
        """Take a mean off the members' own shapes of a datum, which must be fixed in time and have one such shape."""
        if expansion not in self._centres:
            (own,) = self.shapes(expansion, 0.0)[expansion.shared :]
            self.pool.ranges(
                lambda a, b: np.subtract(own[a:b], mean[a:b, None, :, None], own[a:b]), len(own), own[0].size
            )
            self._centres[expansion] = mean

    def integrate(
        self, datum: Datum, kind: int, size: int, own: bool, time: float, within: float | None = None,
        into: Floats | None = None,
    ) -> Floats:  # fmt: skip
        """Return a datum integrated against the basis, with rough cells cut into as many pieces as each member needs.

        If the error stays large with the most pieces, warn.
        """
        equation, items = self.equation, len(self.equation.space.zones_of(datum.on_sides))
        if into is None:
            into = aligned_zeros(items, self.vectors, size, equation.lanes) if own else aligned_zeros(items, size)
        budget = np.full(self.width, BUDGETS[0])
        for larger in (*BUDGETS[1:], None):
            error = self.integrate_once(datum, kind, size, own, time, within, into, budget) / C.BOUND_OVER_ERROR
            needs_more = error > _SMALL_ERROR[equation.dim]
            if not (larger and needs_more.any()):
                break
            budget = np.where(needs_more | (not own), larger, budget)
        if error.max() > _LARGE_ERROR:
            keys = " or ".join(dict.fromkeys(datum.formulas[zone].key for zone in equation.data.rough_zones(datum)))
            share = f"{error.max():.0%}" if error.max() < 1 else "more than its size"
            warn_once(
                keys,
                f"{keys} has features too fine to integrate within a cell: its amount for member "
                f"{self.padded.index[np.argmax(error)] + 1} is in doubt by {share}. Refine the mesh there"
                + ", or use a point source"
                * datum.name.startswith("source"),
            )
        return into

    def integrate_once(
        self, datum: Datum, kind: int, size: int, own: bool, time: float, within: float | None, into: Floats,
        budget: Floats,
    ) -> Floats:  # fmt: skip
        """Integrate a datum with a given budget of pieces, and return a bound on each member's relative error."""
        equation, sampler = self.equation, self.sampler(datum, time, within, budget)

        def part(first: int, last: int) -> Floats:
            totals = aligned_zeros(self.vectors, C.TOTAL_COUNT, equation.lanes)
            fault = equation.kernels.integrate(sampler, kind, size, own, pointer(into), pointer(totals), first, last)
            return np.append(from_lanes(totals), fault)

        parts = np.array(self.pool.ranges(part, len(into), 10 * size * (self.width if own else equation.lanes)))
        for fault in parts[:, -1].astype(int):
            if fault == -2:
                raise MemoryError
            if fault >= 0:
                self.refuse_not_finite(datum, time if within is None else within, fault, kind == C.CONVECTION)
                key = datum.formulas[equation.space.zones_of(datum.on_sides)[fault]].key
                raise InputError(f"{key} is not finite in a part of a cell. Change the formula")
        total, bound = parts[:, :-1].sum(axis=0).reshape(C.TOTAL_COUNT, -1)
        return np.minimum(bound, 1e9 * total + 1e-200) / (total + 1e-210)
