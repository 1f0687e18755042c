"""Telling a solution that blows up from one that really grows."""

from collections.abc import Callable

import numpy as np

from ...arrays import Flags, Floats
from ...errors import SolveError
from ...symbolic.equation import LEAST_DIFFUSION
from ..operator.operator import Operator
from ..outcome import take_members

_LARGEST_NORM = 1e140  # norms are sums of squares
_GROWTH = 10
_STAGNANT = float(LEAST_DIFFUSION) ** -0.5  # a steady u that only the least diffusion bounds

SafeNorm = Callable[[int, int], float]  # a member's greatest norm up to a step, solved alone with an automatic τ


class BlowUpGuard:
    """Watches the norms of a batch. Growth that the scheme may have caused is checked against a safe solve."""

    def __init__(self, operator: Operator, safe_norm: SafeNorm | None) -> None:
        """Without `safe_norm` nothing may be lagged, and a low τ is not watched."""
        equation, batch, members, tau = operator.equation, operator.batch, operator.batch.padded, operator.tau_rule
        bounds = take_members(operator.bounds, np.minimum(np.arange(batch.width), len(batch.members) - 1))
        self.members, self.time, self.bounds, self._safe_norm = members, equation.time, bounds, safe_norm
        least_tau = np.inf if isinstance(tau, str) or not safe_norm else tau
        self._low_tau = bounds.greatest_speed > least_tau * (1 + 1e-9)
        loads = [equation.data.source, equation.data.side_data]
        is_forced = equation.form.matrix_moves or any(datum.uses(equation.data.dependence.time) for datum in loads)
        is_forced |= bool(equation.problem.point_sources or equation.data.laws)
        self._is_bounded = (bounds.least_reaction >= 0) & (not is_forced)
        self._may_stagnate = equation.time.steady & (bounds.least_diffusion < 10 * float(LEAST_DIFFUSION))
        self.memory = {name: np.zeros(len(members)) for name in ("first", "trusted", "peak")}

    def check(self, step: int, norm: Floats, lag_error: Floats | None, watched: Flags) -> None:
        """Raise a SolveError if a watched member has blown up."""
        memory = self.memory
        memory["peak"] = np.fmax(memory["peak"], norm)
        memory["first"] = np.where(memory["first"] > 0, memory["first"], norm)
        lagging = np.zeros(len(norm), bool) if lag_error is None else ~(lag_error <= memory["peak"] / 2)
        suspect = watched & (lagging | self._low_tau)
        memory["trusted"] = np.where(suspect & (memory["trusted"] > 0), memory["trusted"], memory["peak"])

        grown = suspect & ~(norm <= _GROWTH * memory["trusted"])
        if self._safe_norm and grown.any():
            worst = int(np.argmax(np.where(grown, np.nan_to_num(norm / memory["trusted"], nan=np.inf), 0)))
            safe = self._safe_norm(worst, step)
            if not norm[worst] <= _GROWTH / 2 * safe:
                cure = 'Set tau = "auto"' if self._low_tau[worst] else ""
                if lagging[worst]:
                    cure = f'Lagging is unstable for this ensemble: use coupling = "auto" or "converged". {cure}'
                self._stop(
                    worst,
                    step,
                    f"blows up: its norm is {norm[worst]:.3g}, where a safe solve stays below {safe:.3g}",
                    cure,
                )
            memory["trusted"] = np.where(grown, memory["peak"], memory["trusted"])

        # With data that is constant in time and no negative reaction, u grows no faster than linearly.
        firsts = 1 if self.time.steady else self.time.at(step) / self.time.at(1)
        for member in np.flatnonzero(watched & self._is_bounded & (norm > 1e6 * firsts * memory["first"])).tolist():
            cure = "Refine the mesh, or give a value where the flow enters"
            self._stop(
                member, step, f"blows up: its norm has grown to {norm[member]:.3g} with nothing to drive it", cure
            )
        for member in np.flatnonzero(watched & self._may_stagnate & (norm > _STAGNANT)).tolist():
            self._stop(member, step, "grows without end where the water stands still", "Give it a diffusion")
        for member in np.flatnonzero(watched & ~(norm < _LARGEST_NORM)).tolist():
            cure = "If it really grows so far, shorten the run or change the units; otherwise take shorter steps"
            self._stop(member, step, f"is not finite, or its norm has passed {_LARGEST_NORM:.0e}", cure)

    def _stop(self, member: int, step: int, fault: str, cure: str) -> None:
        when = "" if self.time.steady else f" at step {step} of {self.time.steps}, t = {self.time.at(step):.6g},"
        raise SolveError(f"the solution of member {self.members.index[member] + 1}{when} {fault}. {cure}".strip())
