"""Cutting an ensemble into batches, each with the solved fields that it reads."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ...arrays import Ints
from ...data.datum import Datum
from ...problem.ensemble.members import Members
from ..threads import ThreadPool
from .batch import Batch
from .equation import DiscreteEquation
from .equations import System
from .solved_fields import SolvedFields, SolvedFlow, unknown_behind
from .start import first_state


class FlowSource(Protocol):
    """Whatever gives the flow that carries a system."""

    def solve(self, members: Members, pool: ThreadPool) -> SolvedFlow: ...


@dataclass(frozen=True, eq=False)
class Batches:
    """The maker of a system's batches. It first finds the flow, and then the first states, as far as they are read."""

    system: System
    pool: ThreadPool
    width: int  # the most members in a batch that is only sampled
    flow: FlowSource | None = None

    def for_solving(self, members: Members) -> list[Batch]:
        """Return a batch of these members for each equation. They share all the solved fields."""
        solved = SolvedFields(self.flow.solve(members, self.pool) if self.flow else None)
        if self.system.needs_newton:
            self._add_first_states(solved, members, self.system.equations)
        return [Batch(equation, members, self.pool, solved) for equation in self.system.equations]

    def for_sampling(self, equation: DiscreteEquation, members: Members, *data: Datum) -> Batch:
        """Return a batch in which these data can be sampled. Unknowns that they read have their first states."""
        symbols = frozenset().union(*(datum.symbols for datum in data))
        unknowns = {unknown_behind(symbol, equation) for symbol in symbols & equation.data.unknowns}
        owners = [each for each in self.system.equations if each.problem.unknown in unknowns]
        symbols = symbols.union(*(each.data.initial.symbols | each.data.start_diffusion.symbols for each in owners))
        reads_flow = not symbols.isdisjoint(equation.problem.flow_symbols)
        solved = SolvedFields(self.flow.solve(members, self.pool) if self.flow and reads_flow else None)
        self._add_first_states(solved, members, owners)
        return Batch(equation, members, self.pool, solved)

    def covering(self, equation: DiscreteEquation, members: Members, *data: Datum, width: int = 0) -> Iterator[Batch]:
        """Yield batches for sampling these data, which together hold all the members."""
        for some in split_members(members, width or self.width, equation.lanes):
            yield self.for_sampling(equation, some, *data)

    def _add_first_states(self, solved: SolvedFields, members: Members, equations: Sequence[DiscreteEquation]) -> None:
        for equation in equations:
            # Closed pins would give a facet two traces, which no correction brings together.
            state = first_state(Batch(equation, members, self.pool, solved), closes_pins=False)
            solved.first_states[equation.problem.unknown] = state


def split_positions(positions: Ints, width: int, lanes: int, multiple: int = 1) -> list[Ints]:
    """Return the fewest parts of at most `width`, as even as whole vectors allow, in a multiple if that can be."""
    vectors = -(-len(positions) // lanes)
    count = min(-(-vectors * lanes // (width * multiple)) * multiple, vectors)
    return [positions[vectors * i // count * lanes : vectors * (i + 1) // count * lanes] for i in range(count)]


def split_members(members: Members, width: int, lanes: int) -> list[Members]:
    """Return the members in the fewest parts of at most `width`."""
    parts = split_positions(np.arange(len(members)), width, lanes)
    return [members] if len(parts) == 1 else [members.take(part) for part in parts]


def flow_sample(equation: DiscreteEquation, members: Members) -> Members:
    """Return the members that a check looks at: all, or only one vector if each would need its own flow solved."""
    return members.take(slice(equation.lanes)) if equation.form.flow_differs else members
