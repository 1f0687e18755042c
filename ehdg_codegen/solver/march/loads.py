"""The sources and the boundary data of a batch, solve by solve."""

from functools import cache
from typing import Any

import numpy as np
import sympy as sp

from ...arrays import Floats
from ...compiler.records import Record, aligned, c_ints, to_lanes
from ...data.amounts import Amounts
from ...data.stages import NODES, node_shares
from ...data.steps import Substep
from ...formulas.functions import evaluate
from ...symbolic.basis import tabulate
from ..operator.batch import Batch
from ..operator.expansion import Expansion, Slot, make_terms
from ..operator.weights import checked_weights
from ..space.space import first_of_each_cell


class Loads:
    """The maker of a batch's Loads of cell_types.h, in which each load has its true amount over the step."""

    def __init__(self, batch: Batch) -> None:
        self._batch, self._equation = batch, batch.equation
        timing = batch.equation.data.timing
        self._amounts = Amounts(batch.equation.problem, timing, batch.known(0.0), batch.width)
        self._is_amount = cache(lambda expression: not timing.symbols.isdisjoint(expression.free_symbols))
        self._point_shapes: Floats | None = None
        self._parts: dict[str, Any] = {}
        self._rate, self._nodes = np.nan, NODES
        self._at_nodes: dict[sp.Expr | Slot, Floats] = {}  # in this step

    def of(self, substep: Substep) -> Record:
        """Return the loads of one solve. A shape that moves is overwritten by the next call."""
        equation, expansions, parts = self._equation, self._equation.form.expansions, self._parts
        if self._is_staged(substep) and not substep.place:
            self._nodes, self._at_nodes = equation.time.at(substep.step) - (1 - NODES) / substep.rate, {}
        if substep.rate != self._rate or expansions["capacity"].timed:
            parts["capacity"], self._rate = self._batch.terms("capacity", substep.time, substep.rate), substep.rate
        for name in ("source", "side_data"):
            if name not in parts or expansions[name].timed:
                parts[name] = self._terms(expansions[name], substep)
        if rates := equation.data.point_rates:
            if self._point_shapes is None:
                self._point_shapes = self._place_points()
            weights = self._weights([tuple(r.components[0] for r in rates)], [rate.key for rate in rates], substep)
            parts["point_sources"] = make_terms(equation.sizes.cell, [], [self._point_shapes], weights, equation.lanes)
        return Record("Loads", **parts)

    def _terms(self, expansion: Expansion, substep: Substep) -> Record:
        shapes, first = [self._shape(expansion, slot, substep) for slot in expansion.slots], expansion.shared
        keys = [formula.key for formula in expansion.datum.formulas]
        weights = self._weights([slot.weights for slot in expansion.slots], keys, substep)
        return make_terms(expansion.size, shapes[:first], shapes[first:], weights, self._equation.lanes)

    def _weights(self, slots: list[tuple[sp.Expr, ...]], keys: list[str], substep: Substep) -> Floats:
        """Return a load's weights in one solve, as (zones, slots, members)."""
        batch = self._batch

        def value(key: str, weight: sp.Expr) -> Any:
            if self._is_amount(weight) and substep.step:
                return self._amounts.quotient(key, weight, substep)
            if not self._is_staged(substep):
                return evaluate(weight, batch.known(substep.time))
            if weight not in self._at_nodes:
                values = evaluate(weight, batch.known(self._nodes[:, None]))
                self._at_nodes[weight] = np.broadcast_to(values, (len(NODES), batch.width))
            return _combined(node_shares(substep.stage), self._at_nodes[weight])

        return checked_weights(self._equation, slots, keys, batch.padded, substep.time, value)

    def _shape(self, expansion: Expansion, slot: Slot, substep: Substep) -> Floats:
        """Return one integrated shape of a load in one solve."""
        batch, how = self._batch, (slot.shape, expansion.kind, expansion.size, slot.own)
        amounts = [formula for formula in slot.shape.formulas if self._is_amount(formula.components[0])]
        if amounts and substep.step:
            rough = sp.Tuple(*(formula.components[0] for formula in amounts))
            parts = (
                weight * batch.integrate(*how, within if self._is_staged(substep) else substep.time, within)
                for within, weight in self._amounts.times(amounts[0].key, rough, substep)
            )
            return aligned(sum(parts, np.zeros(())))
        if not (slot.moving and self._is_staged(substep)):
            return batch.shape(expansion, slot, substep.time)
        if slot not in self._at_nodes:
            self._at_nodes[slot] = np.array([batch.integrate(*how, time) for time in self._nodes])
        return aligned(_combined(node_shares(substep.stage), self._at_nodes[slot]))

    def _is_staged(self, substep: Substep) -> bool:
        return substep.step > 0 and self._equation.time.scheme.stages > 1

    def _place_points(self) -> Floats:
        """Return the point sources' shapes: one for each source and each cell that holds it for some member."""
        equation, members = self._equation, self._batch.padded
        problem, keys, loads = equation.problem, [], []
        for number, source in enumerate(problem.point_sources):
            at = source.locate(problem.mesh, problem.constants, members)
            cells, entry = np.unique(equation.space.numbering.position[at.cell], return_inverse=True)
            density = at.share / problem.mesh.volumes[at.cell]
            load = np.zeros((len(cells), equation.sizes.cell, at.count))
            load[entry, :, at.point] = tabulate(equation.degree, at.barycentric) * density[:, None]
            load[:, 1:] *= not source.is_spread
            keys.append(cells.astype(int) * len(problem.point_sources) + number)
            loads.append(np.broadcast_to(load, (*load.shape[:2], len(members))))
        order = np.argsort(np.concatenate(keys))
        cell, source_number = np.divmod(np.concatenate(keys)[order], len(problem.point_sources))
        starts = first_of_each_cell(cell, equation.space.cell_count)
        self._parts.update(point_start=starts, point_source=c_ints(source_number))
        return to_lanes(np.concatenate(loads)[order], equation.lanes)


def _combined(shares: Floats, values: Floats) -> Floats:
    """Return a combination of values along their first axis. The shares sum to 1, and a constant keeps every digit."""
    return values[-1] + np.einsum("n,n...->...", shares, values - values[-1])
