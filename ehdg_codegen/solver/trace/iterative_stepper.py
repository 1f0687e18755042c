"""Steps whose trace systems are solved iteratively, with each member's own matrix or with one that all have."""

import numpy as np

from ...arrays import Floats
from ...compiler.libraries import C
from ...compiler.records import Record
from ...data.steps import Taken, step_tolerance
from .krylov import Krylov
from .own_stepper import OwnStepper
from .workspace import Workspace

_GUESS_ORDER = 3


class IterativeStepper(OwnStepper):
    """A span is one solve, between whose two passes the Krylov method runs. A member that stalls is unsound."""

    def _prepare_solver(self, workspace: Workspace) -> None:
        hdg, self._is_reused = self.hdg, workspace.keeps
        self._krylov: Krylov = workspace.kept("krylov", lambda: Krylov(hdg, is_shared=not hdg.members_differ))
        self._traces: list[list[Floats]] = [[] for _ in range(self.batch.vectors)]  # the latest first
        self._most_queued = 1
        trace, sweep = self._krylov.sweep()
        self._span.set(trace=trace, sweep=sweep)

    def _thread_count(self) -> int:
        return 1

    def _keeps_factors(self) -> bool:
        return self.batch.vectors == 1

    def _run_span(self, solves: list[tuple[Taken, Record]]) -> None:
        ((taken, solve),), hdg, krylov = solves, self.hdg, self._krylov
        is_last = taken.ends_step and taken.number == hdg.time.steps
        stalled = np.zeros((self.batch.vectors, hdg.lanes), bool)
        for vector, earlier in enumerate(self._traces):
            self._span.set(only_vector=vector, only_pass=0, arrivals=np.zeros(1, np.intc))
            self._assemble(solves, bool(solve.c.refactors))
            krylov.trace[...] = 0
            for share, trace in zip(hdg.steps.guess(taken, len(earlier)) if earlier else (), earlier, strict=True):
                krylov.trace += share * trace
            status, iterations = krylov.solve(step_tolerance(hdg.method.tolerance, hdg.time.steps), self.batch.pool)
            stalled[vector] = status != C.SOLVED
            self.iterations.reshape(stalled.shape)[vector] += iterations / hdg.steps.solve_count
            earlier[:] = [] if is_last else [krylov.trace.copy(), *earlier[: _GUESS_ORDER - 1]]
            if is_last and vector == self.batch.vectors - 1 and not self._is_reused:
                krylov.release()
            self._span.set(only_pass=1, arrivals=np.zeros(1, np.intc))
            super()._run_span(solves)
        self.listener.on_unsound(stalled.ravel())

    def _assemble(self, solves: list[tuple[Taken, Record]], has_changed: bool) -> None:
        """The first pass, which gives the right side, and a new matrix where the solver does not hold it yet."""
        ((taken, _),), hdg, krylov = solves, self.hdg, self._krylov
        key = taken.time * hdg.matrix_moves, taken.lead
        is_new = has_changed and (hdg.members_differ or key != krylov.key)
        krylov.record.set(assembles=is_new)
        krylov.key = None if is_new else key
        super()._run_span(solves)
        if is_new:
            krylov.factor()
            krylov.key = key
