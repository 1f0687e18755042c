"""Newton's method as the corrector of a system."""

from collections.abc import Sequence

from ....data.steps import STEADY_START, Substep
from ..correctors.base import Corrector
from ..track import Track
from .block_solver import BlockSolver
from .unknown import Unknown


class NewtonCorrector(Corrector):
    """Solves the blocks one after another, and only then reads the equations, whose outputs may use any unknown."""

    def __init__(self, tracks: Sequence[Track], unknowns: Sequence[Unknown], blocks: Sequence[BlockSolver]) -> None:
        super().__init__(tracks[0])
        self._pairs, self._blocks = list(zip(tracks, unknowns, strict=True)), blocks

    def start(self) -> None:
        for _, unknown in self._pairs:
            unknown.start_from(unknown.batch.solved.first_states[unknown.equation.problem.unknown])
        if self._pairs[0][0].equation.problem.starts_steady:
            for block in self._blocks:
                block.solve(STEADY_START)
            for _, unknown in self._pairs:
                unknown.start_from(unknown.finish())

    def solve(self, substep: Substep) -> None:
        for block in self._blocks:
            block.solve(substep)
        for track, unknown in self._pairs:
            if substep.ends_step:
                track.watch(substep.step, unknown.operator.norms(unknown.sums), self.kept)
            if track.recorder.wants_reading(substep):
                track.recorder.add_reading(substep, unknown.read(track.pending_reading(substep)))

    def review(self, step: int) -> None:
        pass
