"""The fields that were solved for and that formulas read: a flow, and the unknowns themselves."""

from typing import NamedTuple

import numpy as np
import sympy as sp

from ...arrays import Floats
from ...compiler.records import Record
from ...data.laws import frozen
from ...formulas.functions import FLOW, HEAD, INJECTED, WITHDRAWN
from ..outcome import FlowResult
from ..space.sizes import Sizes
from .equation import DiscreteEquation


class SolvedFlow(NamedTuple):
    """The flow of some members, or a single one for all."""

    values: Floats  # (cells, vectors, entries, lanes), in the order of the numbering of the equations that it carries
    result: FlowResult


def flow_entries(sizes: Sizes, dim: int) -> dict[sp.Symbol, slice]:
    """Return the entries of `SolvedFlow.values` that hold each of its polynomials."""
    counts = dict.fromkeys(FLOW[:dim], sizes.fine) | {HEAD: sizes.cell, INJECTED: 1, WITHDRAWN: 1}
    ends = np.cumsum(list(counts.values())).tolist()
    return {symbol: slice(end - count, end) for (symbol, count), end in zip(counts.items(), ends, strict=True)}


class SolvedFields:
    """The solved fields of one batch of members. Nothing is solved here: whoever makes a batch fills this first."""

    def __init__(self, flow: SolvedFlow | None = None) -> None:
        self.flow = flow
        self.first_states: dict[sp.Symbol, Floats] = {}  # by unknown
        self._records: dict[object, Record] = {}

    def record(self, symbol: sp.Symbol, reader: DiscreteEquation) -> Record:
        """Return the Solved of cell_types.h through which an equation reads a field.

        An unknown starts as its first state, until Newton's method points the record at its iterate. Each equation
        has its own records for earlier states and for frozen unknowns.
        """
        problem, sizes = reader.problem, reader.sizes
        key = symbol if symbol in (*problem.unknowns, *problem.flow_symbols) else (symbol, reader)
        if key in self._records:
            return self._records[key]
        if symbol in problem.flow_symbols:
            assert self.flow, f"{symbol} is read, but the batch was made without the flow"
            values, place = self.flow.values, flow_entries(sizes, reader.dim)[symbol]
            record = Record("Solved", values=values, per_member=reader.form.flow_differs, stride=values.shape[2])
            record.set(first=place.start, size=place.stop - place.start)
        else:
            record = Record("Solved", values=self.first_states[unknown_behind(symbol, reader)], per_member=True)
            record.set(stride=sizes.state, first=sizes.q, size=sizes.cell, trace=sizes.q + sizes.cell)
        return self._records.setdefault(key, record)


def unknown_behind(symbol: sp.Symbol, reader: DiscreteEquation) -> sp.Symbol:
    """Return the unknown that a symbol stands for: itself, its frozen copy, or an earlier state of the reader's own."""
    named = (unknown for unknown in reader.problem.unknowns if symbol in (unknown, frozen(unknown)))
    return next(named, reader.problem.unknown)
