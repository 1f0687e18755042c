"""Equations that read each other's solutions: species, a nonlinear equation, and the flow that carries them."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
import sympy as sp

from ...arrays import Floats
from ...compiler.records import Record
from ...data.laws import held
from ...formulas.functions import FLOW, HEAD, INJECTED, WITHDRAWN
from ...problem.definition import Definition
from ...problem.members import Members
from ..threads import ThreadPool, lazy
from .batch import Batch
from .discretisation import Discretisation
from .numbering import Numbering
from .sizes import Sizes
from .start import first_state


class SolvedFlow(NamedTuple):
    """The flow of some members, or a single one for all."""

    values: Floats  # (cells, vectors, entries, lanes), in the order of the species' numbering
    arrays: dict[str, np.ndarray]  # of its Outcome


def flow_entries(sizes: Sizes, dim: int) -> dict[sp.Symbol, slice]:
    """Where `SolvedFlow.values` holds each polynomial."""
    counts = dict.fromkeys(FLOW[:dim], sizes.fine) | {HEAD: sizes.cell, INJECTED: 1, WITHDRAWN: 1}
    ends = np.cumsum(list(counts.values())).tolist()
    return {symbol: slice(end - count, end) for (symbol, count), end in zip(counts.items(), ends, strict=True)}


@dataclass(frozen=True, eq=False)
class System:
    """What the Discretisations of one problem have in common."""

    problem: Definition
    flow: Discretisation | None
    solve_flow: Callable[[Members, ThreadPool], SolvedFlow] | None
    species: list[Discretisation] = field(default_factory=list)
    numberings: dict[int, Numbering] = field(default_factory=dict)  # by the size of a block

    @cached_property
    def blocks(self) -> list[list[int]]:
        """The species that must be solved together, each block after those that it reads."""
        unknowns = [each.problem.equation.unknown for each in self.species]
        read = [frozenset().union(*(law.value.symbols for law in each.data.laws.values())) for each in self.species]
        reads = np.eye(len(read), dtype=bool) | [
            [bool({unknown, held(unknown)} & symbols) for unknown in unknowns] for symbols in read
        ]
        for through in range(len(reads)):
            reads |= reads[:, through, None] & reads[through]
        order = np.argsort(reads.sum(axis=1), kind="stable")
        return [
            list(block) for block in dict.fromkeys(tuple(np.flatnonzero((reads & reads.T)[n]).tolist()) for n in order)
        ]

    def numbering(self, unknowns: int) -> Numbering:
        """Of the traces of a block."""
        first = self.species[0]
        if unknowns > 1 and unknowns not in self.numberings:
            self.numberings[unknowns] = Numbering(first.problem.mesh, first.sizes.facet, first.trace_kernels, unknowns)
        return self.numberings.get(unknowns, first.numbering)

    def solved(self, members: Members, pool: ThreadPool) -> "Solved":
        return Solved(self, members, pool)


class Solved:
    """What the formulas of some members read of the solutions. Until it is bound, an unknown has its first state."""

    def __init__(self, system: System, members: Members, pool: ThreadPool) -> None:
        self._system, self._members, self._pool = system, members, pool
        self._records: dict[object, Record] = {}
        self._first: dict[sp.Symbol, Floats] = {}

    @lazy
    def flow(self) -> SolvedFlow:
        assert self._system.solve_flow
        return self._system.solve_flow(self._members, self._pool)

    def first_state(self, hdg: Discretisation) -> Floats:
        unknown = hdg.problem.equation.unknown
        if unknown not in self._first:
            # Closed pins would give a facet two traces, which no correction brings together.
            self._first[unknown] = first_state(Batch(hdg, self._members, self._pool, self), closes_pins=False)
        return self._first[unknown]

    def record(self, symbol: sp.Symbol, reader: Discretisation) -> Record:
        """A Solved of cell_types.h. Each equation has its own earlier states and held unknowns."""
        key = symbol if symbol in (*reader.problem.unknowns, *reader.problem.of_flow) else (symbol, reader)
        if key in self._records:
            return self._records[key]
        if symbol in reader.problem.of_flow:
            values, place = self.flow.values, flow_entries(reader.sizes, reader.dim)[symbol]
            record = Record("Solved", values=values, per_member=reader.flow_differs, stride=values.shape[2])
            record.set(first=place.start, size=place.stop - place.start)
        else:
            owners = zip(reader.problem.unknowns, self._system.species, strict=True)
            owner = next((hdg for unknown, hdg in owners if symbol in (unknown, held(unknown))), reader)
            sizes = owner.sizes
            record = Record("Solved", values=self.first_state(owner), per_member=True, stride=sizes.state)
            record.set(first=sizes.q, size=sizes.cell, trace=sizes.q + sizes.cell)
        return self._records.setdefault(key, record)
