"""The equations that are stepped together, and the order in which they are solved."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...data.laws import frozen
from ...data.steps import Steps
from ...errors import TooLargeError
from ...problem.subproblem import Subproblem
from ..space.numbering import Numbering
from .equation import DiscreteEquation

_LARGEST_ELEMENT = 256  # rows of the trace on one cell, whose matrix lies on a thread's stack


@dataclass(frozen=True, eq=False)
class Block:
    """Equations that read each other's unknowns, and so share one trace system."""

    positions: tuple[int, ...]  # in the system
    numbering: Numbering


@dataclass(frozen=True, eq=False)
class System:
    """The equation for u or for the head, or those of all species. Each solve takes the blocks in their order."""

    equations: tuple[DiscreteEquation, ...]
    blocks: tuple[Block, ...]  # each after those that it reads
    steps: Steps

    @property
    def first(self) -> DiscreteEquation:
        """The first equation, whose sizes, steps and method the others share."""
        return self.equations[0]

    @property
    def needs_newton(self) -> bool:
        return self.first.problem.needs_newton

    @property
    def block_sizes(self) -> list[int]:
        """The number of unknowns in each block."""
        return [len(block.positions) for block in self.blocks]

    def with_problems(self, problems: Sequence[Subproblem]) -> "System":
        """Return the same system in other steps or with another precision."""
        equations = tuple(each.with_problem(problem) for each, problem in zip(self.equations, problems, strict=True))
        return System(equations, self.blocks, _steps_of(equations))


def join_equations(equations: Sequence[DiscreteEquation]) -> System:
    """Return the system of these equations, or raise if a block of them is too large for the kernels."""
    first, groups = equations[0], _blocks_in_order(equations)
    numberings = {1: first.space.numbering}
    for size in sorted({len(group) for group in groups} - {1}):
        if size > (most := _LARGEST_ELEMENT // first.sizes.trace):
            raise TooLargeError(
                f"species: {size} depend on each other both ways, and at degree {first.degree} in {first.dim}D the "
                f"limit is {most}. Lower the degree"
            )
        numberings[size] = Numbering(first.space.mesh, first.sizes.facet, first.libraries.trace(), size)
    blocks = tuple(Block(group, numberings[len(group)]) for group in groups)
    return System(tuple(equations), blocks, _steps_of(equations))


def _steps_of(equations: Sequence[DiscreteEquation]) -> Steps:
    return Steps(equations[0].problem, [equation.data for equation in equations])


def _blocks_in_order(equations: Sequence[DiscreteEquation]) -> list[tuple[int, ...]]:
    """Return the positions of the equations that must be solved together, each group after those that it reads."""
    unknowns = [equation.problem.unknown for equation in equations]
    read = [frozenset().union(*(law.value.symbols for law in each.data.laws.values())) for each in equations]
    reads = np.eye(len(read), dtype=bool) | [
        [bool({unknown, frozen(unknown)} & symbols) for unknown in unknowns] for symbols in read
    ]
    for through in range(len(reads)):
        reads |= reads[:, through, None] & reads[through]
    order = np.argsort(reads.sum(axis=1), kind="stable")
    return list(dict.fromkeys(tuple(np.flatnonzero((reads & reads.T)[n]).tolist()) for n in order))
