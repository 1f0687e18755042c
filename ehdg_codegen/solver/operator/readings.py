"""The outputs and the balance of a solve, which the sweeps read off the cells. The members are on the last axis."""

from typing import NamedTuple

import numpy as np

from ...arrays import Floats
from ...compiler.libraries import C
from ...compiler.records import Record, aligned, aligned_zeros, c_ints, from_lanes, pointer
from ...symbolic.basis import lattice, tabulate
from ..outcome import Balance
from ..space.space import first_of_each_cell
from .batch import Batch
from .quantities import Quantities


class Reading(NamedTuple):
    """The outputs and the rates of the mass balance that one solve shows."""

    outputs: Floats  # a row for each of the subproblem's `outputs_of_a_step`
    variation: Floats  # the norm of u about its mean
    balance: Balance
    less_offset: Balance  # of u less the offset, which decisions go by
    unit_flows: Floats  # what u = 1 would carry through each boundary

    @property
    def values(self) -> Floats:
        """The outputs and then the flows."""
        return np.vstack([self.outputs, self.balance.outflows])


class PendingReading(NamedTuple):
    """A Reading of cell_types.h, and the sums that the kernels have yet to fill."""

    record: Record
    sums: Floats


class Reader:
    """What reads a batch's outputs, in sweeps on some number of threads."""

    def __init__(self, batch: Batch, threads: int) -> None:
        self._batch, self._equation = batch, batch.equation
        self.record = batch.equation.cached(("reader", threads), lambda: _reader_record(batch, threads))
        self._parts = int(self.record.array("part")[-1]) + 1
        self._quantities, self._offset = Quantities(batch), aligned(batch.offset)
        self._least, self._greatest = (
            [kind, *(self.record.c.first_quantity + n for n, own in enumerate(self._quantities.kinds) if own == kind)]
            for kind in (C.LEAST, C.GREATEST)
        )

    def restrict(self, names: list[str]) -> None:
        """Let restricted readings visit only the cells that these outputs need."""
        problem, space, position = self._equation.problem, self._equation.space, self._equation.space.numbering.position
        places = [quantity for quantity in problem.over_places if quantity.name in names]
        has_norms = not set(names).isdisjoint(problem.built_in_outputs)
        only = np.full(space.cell_count, has_norms)
        only[position[problem.probes.location.cell]] = True
        if not set(names).isdisjoint(problem.flows) or any(quantity.on_sides for quantity in places):
            only[space.side // (problem.dim + 1)] = True
        for quantity in (quantity for quantity in places if not quantity.on_sides):
            only[position[quantity.items]] = True
        self._names, self._restriction = names, {"only": c_ints(only), "skips_norms": not has_norms}

    def pending(self, time: float, is_restricted: bool = False) -> PendingReading:
        """Return room for the sums of one solve."""
        quantities = self._quantities.at(time, self._names if is_restricted else None)
        sums = aligned_zeros(self._parts, self._batch.vectors, self.record.c.size, self._equation.lanes)
        sums[:, :, self._least], sums[:, :, self._greatest] = np.inf, -np.inf
        record = Record("Reading", sums=sums, count=len(quantities), offset=self._offset)
        if is_restricted:
            record.set(**self._restriction)
        if quantities:
            record.set_array("quantities", "Quantity", quantities)
        return PendingReading(record, sums)

    def read_state(self, state: Floats, coefficients: Record, time: float) -> Reading:
        """Return the outputs and the flows of any state. Its balance lacks the terms that only a solve gives."""
        pending, cells = self.pending(time), self._equation.space.record
        self._equation.kernels.read_states(
            cells.c, self.record.c, coefficients.c, self._batch.vectors, pointer(state), pending.record.c
        )
        return self.completed(pending)

    def completed(self, pending: PendingReading) -> Reading:
        """Return the reading whose sums the kernels have filled, with the offset added back."""
        offset, volume, first_flow = self._batch.offset, self._equation.problem.volume, self.record.c.first_flow
        whole = pending.sums.sum(axis=0)
        whole[:, self._least] = pending.sums[:, :, self._least].min(axis=0)
        whole[:, self._greatest] = pending.sums[:, :, self._greatest].max(axis=0)
        sums, first_quantity = from_lanes(whole), self.record.c.first_quantity
        outputs = np.vstack([sums[: C.STORAGE], sums[C.FIRST_PROBE : first_quantity]])
        outputs[C.LEAST :] += offset
        outputs[C.INTEGRAL] += offset * volume
        outputs[C.SQUARE] = np.sqrt(np.maximum(sums[C.SQUARE] + offset * (2 * sums[C.INTEGRAL] + offset * volume), 0))
        variation = np.sqrt(np.maximum(sums[C.SQUARE] - sums[C.INTEGRAL] ** 2 / volume, 0))

        divisors = self._quantities.divisors
        quantities, of_water = np.split(sums[first_quantity:first_flow], [len(divisors)])
        outputs = np.vstack([outputs, quantities / divisors])
        if len(of_water):  # the form has them as a reaction and a divergence, and users as a source
            added, taken = of_water
            sums[[C.REACTION, C.SOURCE, C.DIVERGENCE]] -= added, taken, added - taken
        flows, unit_flows = sums[first_flow:-2:2], sums[first_flow + 1 : -2 : 2]
        sums[C.SOURCE] -= sums[-2]  # a manufactured jump of the flux is a source on the interface
        less = Balance(sums[C.STORAGE], sums[C.REACTION], sums[C.SOURCE], sums[C.DIVERGENCE], flows)
        # The step has taken the offset's reaction from its source.
        carried, reacted = offset * unit_flows, offset * sums[C.UNIT_REACTION]
        balance = Balance(
            less.stored,
            less.reacted + reacted,
            less.source + reacted,
            less.divergence + carried.sum(axis=0),
            flows + carried,
        )
        return Reading(outputs, variation, balance, less, unit_flows)


def _reader_record(batch: Batch, threads: int) -> Record:
    """Return the Reader of cell_types.h, which is the same for all of an equation's batches."""
    equation = batch.equation
    problem = batch.equation.problem
    space = batch.equation.space
    degree = batch.equation.degree
    probes, names = problem.probes.location, [condition.name for condition in problem.conditions]
    places, on_side = (lattice(2 * degree if degree > 1 else 1, dim) for dim in (problem.dim, problem.dim - 1))
    points = np.ascontiguousarray(tabulate(degree, places))
    cells = space.numbering.position[probes.cell]
    order = np.argsort(cells, kind="stable")
    owners = [
        names.index(zone.condition.name) if zone.condition and len(zone.sides) else len(names)
        for zone in equation.data.side_zones
    ]
    first_flow = C.FIRST_PROBE + probes.count + len(problem.over_places) + len(equation.data.water)
    of_star = problem.method.probes == "u_star"
    side_places = [np.insert(on_side, facet, 0, axis=1) for facet in range(problem.dim + 1)]
    record = Record(
        "Reader",
        size=first_flow + 2 * (len(names) + 1),
        first_quantity=C.FIRST_PROBE + probes.count,
        first_flow=first_flow,
        lattice_places=np.ascontiguousarray(places, float),
        side_points=len(on_side),
        side_lattice=np.ascontiguousarray(tabulate(degree, on_side)),
        side_places=np.array(side_places, float, order="C"),
        of_star=of_star,
        part=space.numbering.parts(threads),
        lattice=points,
        lattice_points=len(points),
        probe_start=first_of_each_cell(cells, space.cell_count),
        probe=c_ints(probes.point[order]),
        probe_basis=np.ascontiguousarray(
            (tabulate(degree + of_star, probes.barycentric) * probes.share[:, None])[order]
        ),
        boundary=c_ints(np.array(owners)[space.side_zone]),
    )
    if problem.is_axisymmetric:  # one vector serves, since the ring is the same for all members
        record.set(ring=batch.with_members(batch.members.take(slice(1))).terms("ring", 0.0))
    return record
