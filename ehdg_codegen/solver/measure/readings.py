"""The outputs and the balance of a solve, which the sweeps read off the cells. The members are on the last axis."""

from typing import NamedTuple

import numpy as np

from ...arrays import Floats
from ...compiler.libraries import C
from ...compiler.records import Record, aligned, aligned_zeros, c_ints, from_lanes, pointer
from ...symbolic.basis import lattice, tabulate
from ..space.batch import Batch
from ..space.discretisation import Discretisation
from ..space.layout import first_of_each_cell
from .quantities import Quantities

RATES = ("stored", "reacted", "source", "divergence")


def boundary_names(hdg: Discretisation) -> list[str]:
    """The boundaries that have a flow of their own."""
    return [condition.name for condition in hdg.problem.conditions]


class Balance(NamedTuple):
    """The terms of one step's mass balance."""

    rates: Floats  # of RATES
    flows: Floats  # outward, through each boundary

    @property
    def imbalance(self) -> Floats:
        """Over the largest term."""
        terms = np.vstack([self.rates * [[1], [1], [-1], [-1]], self.flows])
        return np.abs(terms.sum(axis=0)) / np.maximum(np.abs(terms).max(axis=0), np.finfo(float).tiny)


class Reading(NamedTuple):
    """What one solve shows."""

    outputs: Floats  # the integral, the norm, the least and the greatest u, the probes and the quantities
    variation: Floats  # the norm of u about its mean
    balance: Balance
    less_offset: Balance  # of u less the offset, which decisions go by
    unit_flows: Floats  # what u = 1 would carry through each boundary


class Blank(NamedTuple):
    """A Reading of cell_types.h, and its sums."""

    record: Record
    sums: Floats


class Reader:
    """The Reader of read.h, for sweeps on some number of threads."""

    def __init__(self, batch: Batch, threads: int) -> None:
        self._batch, hdg = batch, batch.hdg
        if threads not in hdg.readers:
            record = _reader_record(hdg, threads)
            if "ring" in hdg.expansions:
                record.set(ring=_ring(batch))
            hdg.readers[threads] = record  # only when it is whole, since other threads take it at once
        self.record, self._parts = hdg.readers[threads], int(hdg.numbering.parts(threads)[-1]) + 1
        self._quantities, self._offset = Quantities(batch), aligned(batch.offset)
        self._until = 0
        self._least, self._greatest = (
            [kind, *(self.record.c.first_quantity + n for n, own in enumerate(self._quantities.kinds) if own == kind)]
            for kind in (C.LEAST, C.GREATEST)
        )

    def follow(self, names: list[str], until: int) -> None:
        """Read no more than these outputs need, in the steps from the first to the one before `until`."""
        hdg, problem = self._batch.hdg, self._batch.hdg.problem
        places = [quantity for quantity in problem.over_places if quantity.name in names]
        has_norms = not set(names).isdisjoint(problem.built_in_outputs)
        only = np.full(hdg.layout.count, has_norms)
        only[hdg.numbering.position[problem.probes.location.cell]] = True
        if not set(names).isdisjoint(problem.flows) or any(quantity.on_sides for quantity in places):
            only[hdg.layout.side // (hdg.dim + 1)] = True
        for quantity in (quantity for quantity in places if not quantity.on_sides):
            only[hdg.numbering.position[quantity.items]] = True
        self._followed, self._until, self._glance = names, until, {"only": c_ints(only), "skips_norms": not has_norms}

    def blank(self, time: float, step: int = 0) -> Blank:
        """Room for the sums of one solve."""
        is_glance = 0 < step < self._until
        batch, quantities = self._batch, self._quantities.at(time, self._followed if is_glance else None)
        sums = aligned_zeros(self._parts, batch.vectors, self.record.c.size, batch.hdg.lanes)
        sums[:, :, self._least], sums[:, :, self._greatest] = np.inf, -np.inf
        record = Record("Reading", sums=sums, count=len(quantities), offset=self._offset)
        if is_glance:
            record.set(**self._glance)
        if quantities:
            record.set_array("quantities", "Quantity", quantities)
        return Blank(record, sums)

    def of_state(self, state: Floats, own: Record, time: float) -> Reading:
        """The outputs and the flows of a state that no solve made."""
        hdg, blank = self._batch.hdg, self.blank(time)
        hdg.kernels.read_states(
            hdg.layout.cells.c, self.record.c, own.c, self._batch.vectors, pointer(state), blank.record.c
        )
        return self.reading(blank)

    def reading(self, blank: Blank) -> Reading:
        offset, volume, first_flow = self._batch.offset, self._batch.hdg.problem.volume, self.record.c.first_flow
        whole = blank.sums.sum(axis=0)
        whole[:, self._least] = blank.sums[:, :, self._least].min(axis=0)
        whole[:, self._greatest] = blank.sums[:, :, self._greatest].max(axis=0)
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
        carried = offset * unit_flows
        sums[C.SOURCE] -= sums[-2]  # a manufactured jump of the flux is a source on the interface
        rates, reacted = sums[C.STORAGE : C.UNIT_REACTION], offset * sums[C.UNIT_REACTION]
        # The step has taken the offset's reaction from its source.
        of_offset = np.array([0 * reacted, reacted, reacted, carried.sum(axis=0)])
        return Reading(
            outputs, variation, Balance(rates + of_offset, flows + carried), Balance(rates, flows), unit_flows
        )


def _ring(batch: Batch) -> Record:
    """As the Terms of a single vector, since it is the same for all members."""
    hdg = batch.hdg
    return Batch(hdg, batch.members.take(slice(1)), batch.pool).terms(hdg.expansions["ring"], 0.0)


def _reader_record(hdg: Discretisation, threads: int) -> Record:
    degree, probes, names = hdg.degree, hdg.problem.probes.location, boundary_names(hdg)
    places, on_side = (lattice(2 * degree if degree > 1 else 1, dim) for dim in (hdg.dim, hdg.dim - 1))
    points = np.ascontiguousarray(tabulate(degree, places))
    cells = hdg.numbering.position[probes.cell]
    order = np.argsort(cells, kind="stable")
    owners = [
        names.index(zone.condition.name) if zone.condition and len(zone.sides) else len(names)
        for zone in hdg.data.side_zones
    ]
    first_flow = C.FIRST_PROBE + probes.count + len(hdg.problem.over_places) + len(hdg.data.water)
    of_star = hdg.method.probes == "u_star"
    return Record(
        "Reader",
        size=first_flow + 2 * (len(names) + 1),
        first_quantity=C.FIRST_PROBE + probes.count,
        first_flow=first_flow,
        lattice_places=np.ascontiguousarray(places, float),
        side_points=len(on_side),
        side_lattice=np.ascontiguousarray(tabulate(degree, on_side)),
        side_places=np.array([np.insert(on_side, facet, 0, axis=1) for facet in range(hdg.dim + 1)], float, order="C"),
        of_star=of_star,
        part=hdg.numbering.parts(threads),
        lattice=points,
        lattice_points=len(points),
        probe_start=first_of_each_cell(cells, hdg.layout.count),
        probe=c_ints(probes.point[order]),
        probe_basis=np.ascontiguousarray(
            (tabulate(degree + of_star, probes.barycentric) * probes.share[:, None])[order]
        ),
        boundary=c_ints(np.array(owners)[hdg.layout.side_zone]),
    )
