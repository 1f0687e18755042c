"""One solve of a block: Newton's method, and where that fails, easier problems that lead it to the solution."""

from typing import NoReturn

import numpy as np

from ....arrays import Flags, Floats
from ....compiler.libraries import C
from ....data.steps import Substep, step_tolerance
from ....errors import SolveError, warn_once
from ....formulas.functions import HEAD
from .block import NewtonBlock
from .iteration import Iteration

_MOST_ROUNDS, _PATIENCE = 200, 20
_FREEZES = 4, 30  # in a step, and in a steady solve
_LOOSE = 1e-2  # the tolerance of a step in pseudo-time
_SETTLED = 1e-3  # the change in such a step
_FIRST_FALL, _LEAST_FALL, _GREATEST_FALL = 4, 1.5, 10  # of an added diffusion, from one solve to the next
_ON_THE_WAY = 1e-6  # the tolerance with an added diffusion; a looser one would not see the smallest cells
_NEGLIGIBLE = 1e-8  # of the greatest diffusion
_LARGE_STORAGE_ERROR = 0.02


class BlockSolver:
    """Takes the solves of one block, and makes sure that each ends at the right root.

    A long step may have several roots. That at which u would grow faster than the step is the wrong one.
    """

    def __init__(self, block: NewtonBlock) -> None:
        self._block, self._iteration = block, Iteration(block)
        self._everyone = np.ones(block.batch.width, bool)

    def solve(self, substep: Substep) -> None:
        """Solve one substep for every member, or raise a SolveError that names one that fails."""
        block, equation = self._block, self._block.equation
        self._iteration.is_stale |= block.open(substep)
        tolerance = step_tolerance(equation.method.tolerance, equation.time.steps)
        done = self._iteration.converge(self._everyone, tolerance)
        # A first guess may be meant to pick an unstable state.
        is_chosen = block.is_linear or (not substep.rate and not equation.problem.starts_steady and self._has_guess)
        done &= is_chosen | ~block.is_indefinite
        if not done.all():
            left = ~done
            if not block.is_linear:
                left = (self._freeze_jumps if block.has_jumps else self._lead)(left, substep, tolerance)
            if left.any():
                self._give_up(int(np.argmax(left)), substep)
        elif block.is_indefinite.any():
            self._warn_of_growth(int(np.argmax(block.is_indefinite)), substep)
        self._check_storage()
        block.close()

    @property
    def _has_guess(self) -> bool:
        return any(unknown.equation.problem.equation.has_initial for unknown in self._block.unknowns)

    def _freeze_jumps(self, left: Flags, substep: Substep, tolerance: float) -> Flags:
        """Solve with the jumps frozen at the last result until that stays, and return the members that fail.

        If it never does, each side of a jump leads to the other. A step then takes either, with an error of the order
        of its length, and a steady state only if they hardly differ.
        """
        block, iteration, moving = self._block, self._iteration, left.copy()
        block.move(left * C.RETURN)
        for _ in range(_FREEZES[not substep.rate]):
            block.bind_jumps(are_frozen=True)
            block.move(left * C.ANCHOR)
            iteration.is_stale |= moving
            done = iteration.converge(moving, tolerance) & ~block.is_indefinite
            change = iteration.first_change
            if (moving & ~done).any() and (failed := self._lead(moving & ~done, substep, tolerance)).any():
                return failed
            if not (moving := moving & (change > tolerance)).any():
                break
        return moving & (change > _SETTLED) & (not substep.rate)

    def _lead(self, left: Flags, substep: Substep, tolerance: float) -> Flags:
        """Lead members from their anchors to the solution in each way that applies, and return those that fail."""
        if not self._block.has_diffusion_law:
            return self._continue(left, substep, tolerance)
        first, second = (self._continue, self._sharpen) if substep.rate else (self._sharpen, self._continue)
        if not (left := first(left, substep, tolerance)).any():
            return left
        self._block.restart(left)
        return second(left, substep, tolerance)

    def _sharpen(self, left: Flags, substep: Substep, tolerance: float) -> Flags:
        """Solve with an added diffusion that falls to 0, and return the members that fail.

        Where κ(u) vanishes, as in a dry cell, the traces are hardly determined, and an inertia of u does not hold them.
        Where the path of solutions turns back, steps in pseudo-time cross over to its next branch.
        """
        block, iteration, failed = self._block, self._iteration, np.zeros_like(left)
        fall = np.full(len(left), float(_FIRST_FALL))
        share = fall.copy()  # of the greatest diffusion, in the last solve that succeeded
        block.move(left * C.RETURN)
        for _ in range(_MOST_ROUNDS):
            tried = np.where(left & (share / fall > _NEGLIGIBLE), share / fall, 0)
            block.add_diffusion(tried)
            iteration.is_stale |= left
            done = iteration.converge(left, goal := np.where(tried > 0, _ON_THE_WAY, tolerance))
            done &= ~block.is_indefinite | block.has_one_root
            if (is_stuck := left & ~done & (fall < _LEAST_FALL)).any():
                failed |= self._continue(is_stuck, substep, goal)
            fall, done = np.where(done, np.minimum(fall**1.5, _GREATEST_FALL), fall), done | (is_stuck & ~failed)
            block.move(left * np.where(done, C.ANCHOR, C.RETURN))
            share, fall = np.where(done, tried, share), np.where(done, fall, np.sqrt(fall))
            if not (left := left & ~failed & (share > 0)).any():
                break
        block.add_diffusion(np.zeros(len(left)))
        block.is_indefinite[:], iteration.is_stale[:] = False, True
        return left | failed

    def _continue(self, left: Flags, substep: Substep, tolerance: Floats | float) -> Flags:
        """Take steps in a pseudo-time, and return the members that still fail.

        Each step ties u to its last result by an inertia. After each that succeeds, a solve without is tried.
        """
        block, iteration = self._block, self._iteration
        bounds, length = block.unknowns[0].operator.bounds, block.equation.problem.mesh.diameter
        inertia = bounds.greatest_diffusion / length**2 + substep.mass_weight * bounds.greatest_capacity
        inertia = np.pad(inertia, (0, len(left) - len(inertia)), "edge")
        is_alone, is_settled, moves = np.full(len(left), substep.rate > 0), np.zeros_like(left), left * C.RETURN
        for attempt in range(_MOST_ROUNDS):
            block.move(moves)
            block.inertia[:], iteration.is_stale[left] = np.where(left & ~is_alone, inertia, 0), True
            done = iteration.converge(left, np.where(is_alone, tolerance, _LOOSE))
            done &= ~block.is_indefinite | (is_alone & is_settled)
            left, advanced = left & ~(done & is_alone), done & ~is_alone
            if not left.any():
                break
            is_settled = advanced & (iteration.first_change < _SETTLED) & (attempt > _PATIENCE)
            moves = left * np.where(advanced, C.ANCHOR, C.RETURN)
            inertia, is_alone = inertia * np.where(is_alone, 1, np.where(advanced, 1 / 3, 4)), advanced
        block.inertia[:], block.is_indefinite[:], iteration.is_stale[:] = 0, False, True
        return left

    def _check_storage(self) -> None:
        """Warn if a capacity changes too fast with u for the stored amount to be integrated well."""
        block = self._block
        for unknown, error in zip(block.unknowns, block.storage_error, strict=True):
            if error.max() > _LARGE_STORAGE_ERROR:
                key = " or ".join(dict.fromkeys(m.given["capacity"].key for m in unknown.equation.problem.materials))
                warn_once(
                    key,
                    f"{key} changes so much with u within a step that the stored amount of member "
                    f"{block.batch.padded.index[np.argmax(error)] + 1} is in doubt. Take more steps, or smooth it",
                )

    def _warn_of_growth(self, lane: int, substep: Substep) -> None:
        fault = (
            "grows faster than a step resolves. Take more steps"
            if substep.rate
            else "has a steady state that is likely unstable"
        )
        warn_once("growth", f"{self._named(lane)} {fault}")

    def _named(self, lane: int) -> str:
        names = " and ".join(unknown.equation.problem.name for unknown in self._block.unknowns)
        return f"{names} of member {self._block.batch.padded.index[lane] + 1}"

    def _give_up(self, lane: int, substep: Substep) -> NoReturn:
        block, equation = self._block, self._block.equation
        when = (
            f"at step {substep.step} of {equation.time.steps}, t = {substep.time:.6g}"
            if substep.rate
            else "in the steady state"
        )
        what = self._named(lane)
        block.blame_stalls(lane)
        if block.is_linear:
            cure = "Take more steps" if substep.rate else "Give a boundary a value or a transfer, or add a decay"
            raise SolveError(f"the equations for {what} have no unique solution {when}. {cure}")
        cure = "Take more steps" if substep.rate else "Give a first guess in `initial`"
        if substep.rate and equation.time.scheme.order > 1:
            cure += ', or scheme = "euler", which does not overshoot'
        elif not substep.rate and equation.problem.unknown != HEAD:
            cure += ", or run the problem in time"
        raise SolveError(
            f"Newton's method does not converge for {what} {when}. There may be no solution, as in a runaway. {cure}. "
            "The solution may also stray beyond its true range: guard a formula that cannot take that, as in "
            "max(u, 0), and keep the diffusion and the capacity positive"
        )
