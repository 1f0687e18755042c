"""Numbers and fields read off the state of a batch. Every array has the members on its last axis."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ...arrays import Floats
from ...compiler.libraries import C
from ...compiler.records import aligned_zeros, from_lanes, pointer
from ...symbolic.basis import lattice, tabulate
from ..space.discretisation import Discretisation
from ..time.stepper import Stepper


def boundary_names(hdg: Discretisation) -> list[str]:
    """The boundaries that have a flow of their own."""
    return [condition.name for condition in hdg.problem.conditions]


class Balance(NamedTuple):
    """The terms of one step's mass balance."""

    rates: Floats  # of storage, reaction, source and divergence
    flows: Floats  # outward, through each boundary

    @property
    def imbalance(self) -> Floats:
        """Over the largest term."""
        terms = np.vstack([self.rates * [[1], [1], [-1], [-1]], self.flows])
        return np.abs(terms.sum(axis=0)) / np.maximum(np.abs(terms).max(axis=0), np.finfo(float).tiny)


class Reading(NamedTuple):
    """What one step shows."""

    outputs: Floats
    variation: Floats  # the norm of u about its mean
    balance: Balance
    less_offset: Balance  # of u less the offset, which decisions go by


class Measurements:
    """Measures the last step of a stepper, which it finishes if need be."""

    def __init__(self, stepper: Stepper) -> None:
        self.stepper, self.batch, self.hdg = stepper, stepper.batch, stepper.hdg
        hdg, degree = self.hdg, self.hdg.degree
        self._u = slice(hdg.sizes.q, hdg.sizes.q + hdg.sizes.cell)
        probes = hdg.problem.probes.location
        self._probe_basis = tabulate(degree, probes.barycentric) * probes.share[:, None]
        self._lattice_basis = np.ascontiguousarray(tabulate(degree, lattice(2 * degree if degree > 1 else 1, hdg.dim)))
        self._last: tuple[int, Reading] | None = None
        names = boundary_names(hdg)
        owners = [names.index(zone.condition.name) if zone.condition else len(names) for zone in hdg.data.side_zones]
        self._side_owner = np.array(owners)[hdg.layout.side_zone]

    @property
    def _state(self) -> Floats:
        state = self.stepper.finish()
        return self.stepper.new_state() if state is None else state

    @property
    def _time(self) -> float:
        return self.hdg.time.at(self.stepper.number)

    def _over_cells(self, kernel: Callable[..., Any], start: list[float]) -> Floats:
        """(threads, quantities, width): run a kernel that adds to a few quantities."""

        def part(first: int, last: int) -> Floats:
            sums = aligned_zeros(self.batch.vectors, len(start), self.hdg.lanes)
            sums[...] = np.array(start)[:, None]
            kernel(pointer(sums), first, last)
            return from_lanes(sums)

        return np.array(
            self.batch.pool.ranges(part, self.hdg.layout.count, 2 * self.hdg.sizes.state * self.batch.width)
        )

    def outputs(self) -> tuple[Floats, Floats]:
        """The integral, the norm, the least and the greatest u, then the probes; and the variation."""
        hdg, state, basis = self.hdg, self._state, self._lattice_basis
        arguments = hdg.layout.cells.c, self.batch.vectors, pointer(state), pointer(basis), len(basis)
        parts = self._over_cells(lambda *rest: hdg.kernels.summarise(*arguments, *rest), [0, 0, np.inf, -np.inf])
        location = hdg.problem.probes.location
        probes = np.zeros((location.count, self.batch.width))
        coefficients = from_lanes(state[hdg.numbering.position[location.cell], :, self._u])
        np.add.at(probes, location.point, np.einsum("pi,pim->pm", self._probe_basis, coefficients))
        sums = parts.sum(axis=0, where=(np.arange(C.SUMMARY_COUNT) <= C.SQUARE)[:, None])
        extremes = parts[:, C.LEAST].min(axis=0), parts[:, C.GREATEST].max(axis=0)
        offset, volume = self.batch.offset, hdg.layout.volume
        square = np.maximum(sums[C.SQUARE] + offset * (2 * sums[C.INTEGRAL] + offset * volume), 0)
        outputs = [sums[C.INTEGRAL] + offset * volume, np.sqrt(square), np.vstack([*extremes, probes]) + offset]
        return np.vstack(outputs), np.sqrt(np.maximum(sums[C.SQUARE] - sums[C.INTEGRAL] ** 2 / volume, 0))

    def reading(self) -> Reading:
        if self._last is None or self._last[0] != self.stepper.number:
            self._last = self.stepper.number, Reading(*self.outputs(), *self.balance())
        return self._last[1]

    def squared_errors(self) -> Floats:
        """Of u, q and u*."""
        hdg, state, exact = self.hdg, self._state, self.hdg.data.exact
        assert exact
        c, sampler = self.batch.terms(hdg.expansions["c"], self._time), self.batch.sampler(exact, self._time)
        squares = self._over_cells(lambda *rest: hdg.kernels.errors(sampler, c.c, pointer(state), *rest), [0] * 3).sum(
            axis=0
        )
        for cell in range(0 if np.isfinite(squares).all() or not np.isfinite(state).all() else hdg.layout.count):
            self.batch.refuse_not_finite(exact, self._time, cell)
        return squares

    def balance(self) -> tuple[Balance, Balance]:
        """Of u, and of u less the offset."""
        hdg, batch = self.hdg, self.batch
        self.stepper.step.set(state=self._state)
        own = self.stepper.own_coefficients()
        by_side = aligned_zeros(len(hdg.layout.side), batch.vectors, 2, hdg.lanes)

        def kernel(sums: Any, first: int, last: int) -> None:
            hdg.kernels.balance(self.stepper.step.c, own.c, sums, pointer(by_side), first, last)

        sums = self._over_cells(kernel, [0] * (C.BALANCE_COUNT + 1)).sum(axis=0)
        owners = range(len(boundary_names(hdg)) + 1)
        flows = from_lanes(np.array([by_side[self._side_owner == owner].sum(axis=0) for owner in owners]))
        rates, of_offset, carried = sums[:-1], np.zeros_like(sums[:-1]), batch.offset * flows[:-1, 1]
        rates[C.SOURCE] -= flows[-1, 0]  # a manufactured jump of the flux is a source on the interface
        of_offset[[C.REACTION, C.SOURCE]] = batch.offset * sums[-1]  # which the step has taken from its source
        of_offset[C.DIVERGENCE] = carried.sum(axis=0)
        return Balance(rates + of_offset, flows[:-1, 0] + carried), Balance(rates, flows[:-1, 0])

    def fields(self) -> tuple[Floats, Floats]:
        """(cells, vectors, coefficients, lanes): q and u together, and u*, in the order of the numbering."""
        hdg, state = self.hdg, self._state
        star = aligned_zeros(hdg.layout.count, self.batch.vectors, hdg.sizes.fine, hdg.lanes)
        c = self.batch.terms(hdg.expansions["c"], self._time)
        arguments = hdg.layout.cells.c, c.c, self.batch.vectors, pointer(state), pointer(star)
        self.batch.pool.ranges(lambda *span: hdg.kernels.postprocess(*arguments, *span), len(star), star[0].size * 10)
        q_and_u = state[:, :, : self._u.stop]
        if self.batch.offset.any():
            q_and_u, offset = q_and_u.copy(), self.batch.offset.reshape(-1, hdg.lanes)
            q_and_u[:, :, self._u.start] += offset
            star[:, :, 0] += offset
        return q_and_u, star
