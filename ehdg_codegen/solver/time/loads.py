"""The sources and the boundary data of a batch, step by step."""

from functools import cache
from typing import Any

import numpy as np
import sympy as sp

from ...arrays import Floats
from ...compiler.records import Record, aligned, c_ints, to_lanes
from ...data.amounts import Amounts
from ...data.stages import NODES, node_shares
from ...data.steps import Taken
from ...formulas.functions import evaluate
from ...symbolic.basis import tabulate
from ..space.batch import Batch
from ..space.expansion import Expansion, Slot, make_terms
from ..space.layout import first_of_each_cell
from ..space.weights import checked_weights


class Loads:
    """Makes the Loads of cell_types.h for each solve."""

    def __init__(self, batch: Batch) -> None:
        self._batch, self._hdg = batch, batch.hdg
        timing = batch.hdg.data.timing
        self._amounts = Amounts(batch.hdg.problem, timing, batch.known(0.0), batch.width)
        self._is_amount = cache(lambda expression: not timing.symbols.isdisjoint(expression.free_symbols))
        self._point_shapes: Floats | None = None
        self._parts: dict[str, Any] = {}
        self._rate, self._nodes = np.nan, NODES
        self._at_nodes: dict[sp.Expr | Slot, Floats] = {}  # in this step

    def of(self, taken: Taken) -> Record:
        """A shape that moves is overwritten by the next call."""
        hdg, parts = self._hdg, self._parts
        if self._is_staged(taken) and not taken.place:
            self._nodes, self._at_nodes = hdg.time.at(taken.number) - (1 - NODES) / taken.rate, {}
        if taken.rate != self._rate or hdg.expansions["capacity"].timed:
            parts["capacity"] = self._batch.terms(hdg.expansions["capacity"], taken.time, taken.rate)
            self._rate = taken.rate
        for name in ("source", "side_data"):
            if name not in parts or hdg.expansions[name].timed:
                parts[name] = self._terms(hdg.expansions[name], taken)
        if rates := hdg.data.point_rates:
            if self._point_shapes is None:
                self._point_shapes = self._place_points()
            weights = self._weights([tuple(rate.components[0] for rate in rates)], [rate.key for rate in rates], taken)
            parts["point_sources"] = make_terms(hdg.sizes.cell, [], [self._point_shapes], weights, hdg.lanes)
        return Record("Loads", **parts)

    def _terms(self, expansion: Expansion, taken: Taken) -> Record:
        shapes, first = [self._shape(expansion, slot, taken) for slot in expansion.slots], expansion.shared
        keys = [formula.key for formula in expansion.datum.formulas]
        weights = self._weights([slot.weights for slot in expansion.slots], keys, taken)
        return make_terms(expansion.size, shapes[:first], shapes[first:], weights, self._hdg.lanes)

    def _weights(self, slots: list[tuple[sp.Expr, ...]], keys: list[str], taken: Taken) -> Floats:
        batch = self._batch

        def value(key: str, weight: sp.Expr) -> Any:
            if self._is_amount(weight) and taken.number:
                return self._amounts.quotient(key, weight, taken)
            if not self._is_staged(taken):
                return evaluate(weight, batch.known(taken.time))
            if weight not in self._at_nodes:
                values = evaluate(weight, batch.known(self._nodes[:, None]))
                self._at_nodes[weight] = np.broadcast_to(values, (len(NODES), batch.width))
            return _combined(node_shares(taken.stage), self._at_nodes[weight])

        return checked_weights(self._hdg, slots, keys, batch.padded, taken.time, value)

    def _shape(self, expansion: Expansion, slot: Slot, taken: Taken) -> Floats:
        batch, how = self._batch, (slot.shape, expansion.kind, expansion.size, slot.own)
        amounts = [formula for formula in slot.shape.formulas if self._is_amount(formula.components[0])]
        if amounts and taken.number:
            rough = sp.Tuple(*(formula.components[0] for formula in amounts))
            parts = (
                weight * batch.integrate(*how, within if self._is_staged(taken) else taken.time, within)
                for within, weight in self._amounts.times(amounts[0].key, rough, taken)
            )
            return aligned(sum(parts, np.zeros(())))
        if not (slot.moving and self._is_staged(taken)):
            return batch.shape(expansion, slot, taken.time)
        if slot not in self._at_nodes:
            self._at_nodes[slot] = np.array([batch.integrate(*how, time) for time in self._nodes])
        return aligned(_combined(node_shares(taken.stage), self._at_nodes[slot]))

    def _is_staged(self, taken: Taken) -> bool:
        return taken.number > 0 and self._hdg.time.scheme.stages > 1

    def _place_points(self) -> Floats:
        """An entry for each source and each cell that holds it for some member, in the order of the cells."""
        hdg, members = self._hdg, self._batch.padded
        problem, keys, loads = hdg.problem, [], []
        for number, source in enumerate(problem.point_sources):
            at = source.locate(problem.mesh, problem.constants, members)
            cells, entry = np.unique(hdg.numbering.position[at.cell], return_inverse=True)
            density = at.share / problem.mesh.volumes[at.cell]
            load = np.zeros((len(cells), hdg.sizes.cell, at.count))
            load[entry, :, at.point] = tabulate(problem.method.degree, at.barycentric) * density[:, None]
            load[:, 1:] *= not source.is_spread
            keys.append(cells.astype(int) * len(problem.point_sources) + number)
            loads.append(np.broadcast_to(load, (*load.shape[:2], len(members))))
        order = np.argsort(np.concatenate(keys))
        cell, source_number = np.divmod(np.concatenate(keys)[order], len(problem.point_sources))
        self._parts.update(point_start=first_of_each_cell(cell, hdg.layout.count), point_source=c_ints(source_number))
        return to_lanes(np.concatenate(loads)[order], hdg.lanes)


def _combined(shares: Floats, values: Floats) -> Floats:
    """Over the first axis. The shares sum to 1, and a constant keeps every digit."""
    return values[-1] + np.einsum("n,n...->...", shares, values - values[-1])
