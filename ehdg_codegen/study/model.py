"""A problem as a function from rows of parameters to rows of outputs."""

import threading
from collections.abc import Sequence
from typing import Any

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike

from ..arrays import Floats, Ints
from ..compiler.arguments import real_array
from ..errors import InputError, SolveError, suggestion
from ..formulas.functions import NUMBER
from ..problem.definition import Definition
from ..problem.members import Members
from ..solver.checks.before_run import diagnose
from ..solver.coupling import costs
from ..solver.coupling.grouping import strain_limit
from ..solver.coupling.strain import StrainGauge
from ..solver.coupling.strategies import CONVERGED
from ..solver.executor import Collector, Executor
from ..solver.measure.recorder import Outcome, Recording
from ..solver.plan import Plan
from ..solver.space.bounds import coefficient_bounds
from ..solver.space.memory import check_memory, matrix_bytes
from ..solver.system import discretise
from ..solver.threads import ThreadPool
from ..solver.trace.shared_matrix import SharedMatrix

TOLERANCE = 1e-12  # optimisers take differences over steps of 1e-8

_KEPT_BYTES = 1e9
_MOST_KEPT = 16


def check_only_parameters_vary(problem: Definition, parameters: Sequence[str], use: str) -> None:
    """Refuse a problem whose members differ in anything but these parameters."""
    others = {NUMBER, *map(sp.Symbol, problem.members.names), *(n for n, f in problem.fields.items() if f.per_member)}
    for name in sorted(map(str, (others & problem.used_symbols) - set(map(sp.Symbol, parameters)))):
        raise InputError(f"'{name}' differs from member to member, but {use}. Make it a constant or such a parameter")


def checked_outputs(
    problem: Definition, outputs: Sequence[str] | str | None, times: Sequence[float] = ()
) -> tuple[str, ...]:
    """By default all, but for the flows. With times, only those that have a value at each step."""
    default = problem.outputs_of_a_step if len(times) else problem.outputs
    names = tuple(default if outputs is None else [outputs] if isinstance(outputs, str) else outputs)
    for name in names:
        if name in problem.outputs_of_the_flow:
            continue
        if name in problem.outputs and name not in default:
            raise InputError(f"'{name}' is taken over the whole run, so it has no value at chosen times")
        if name not in (known := [*default, *problem.flows]):
            raise InputError(f"there is no output '{name}'. {suggestion(str(name), known)}")
    return names


def checked_times(problem: Definition, times: ArrayLike | None) -> tuple[float, ...]:
    if times is None:
        return ()
    if problem.time.steady:
        raise InputError("times cannot be chosen, since the problem is steady")
    array, end = real_array("times", times).ravel(), problem.time.end
    if not len(array) or array.min() < 0 or array.max() > end * (1 + 1e-12):
        raise InputError(f"times must list one or more from 0 to the end of the run, {end:g}")
    return tuple(np.minimum(array, end).tolist())


class _Rows(Collector):
    """Writes the chosen outputs of each member into its row of `values`."""

    def __init__(self, values: Floats, chosen: list[int]) -> None:
        self._values, self._chosen = values, chosen

    def finished(self, outcome: Outcome) -> None:
        arrays = outcome.arrays
        found = np.vstack([arrays["outputs"], arrays["flows"]])
        if "at_times" in arrays:  # what holds at all times comes after what has a course
            found = np.hstack([arrays["at_times"], np.broadcast_to(found, (len(arrays["at_times"]), *found.shape))])
        self._values[outcome.index] = np.moveaxis(found[..., self._chosen, :], -1, 0)


class Evaluator:
    """Solves rows to convergence, on matrices that are kept from call to call."""

    def __init__(
        self, problem: Definition, outputs: tuple[str, ...], times: tuple[float, ...], threads: int | None
    ) -> None:
        self.parameters, self.outputs, self._times = problem.members.names, outputs, times
        with ThreadPool(threads) as pool:
            self._hdg, self._threads, self._given_threads = discretise(problem, pool), pool.size, threads
        known = [*problem.outputs_of_a_step, *problem.flows] * bool(times) + [*problem.outputs, *problem.flows]
        self._rows = [known.index(name) for name in outputs]
        self._matrices: list[SharedMatrix] = []  # the one used last comes first
        self._lock = threading.Lock()  # calls from several threads would refactor each other's matrices
        self._is_diagnosed = False

    def __reduce__(self) -> tuple[Any, ...]:
        return Evaluator, (self._hdg.whole, self.outputs, self._times, self._given_threads)

    def __call__(self, rows: ArrayLike) -> Floats:
        table = self._as_table(rows)
        values = np.empty((len(table), *[len(self._times)] * bool(self._times), len(self.outputs)))
        if len(table):
            with self._lock, ThreadPool(self._threads) as pool:
                try:
                    self._solve(
                        Members(self.parameters, table.T, np.arange(len(table))), _Rows(values, self._rows), pool
                    )
                except (InputError, SolveError) as error:
                    raise type(error)(f"{error}. The members are this call's rows, counted from 1") from None
        return values if np.ndim(rows) == 2 else values[0]

    def _as_table(self, rows: ArrayLike) -> Floats:
        try:
            table = np.array(rows, ndmin=2)
            if table.dtype.kind not in "fiubO":
                raise TypeError
            table = table.astype(float)
        except (TypeError, ValueError):
            raise InputError("the rows must be an array of real numbers") from None
        if table.ndim != 2 or table.shape[1] != len(self.parameters):
            raise InputError(
                f"each row must hold ({', '.join(self.parameters)}), but the array's shape is {np.shape(rows)}"
            )
        for row, column in np.argwhere(~np.isfinite(table)):
            raise InputError(f"{self.parameters[column]} is not finite in row {row + 1}, counted from 1")
        return table

    def _solve(self, members: Members, collector: _Rows, pool: ThreadPool) -> None:
        hdg = self._hdg
        check_memory(hdg, len(members), CONVERGED.states(hdg))
        plan = Plan(hdg, members, coefficient_bounds(hdg, members, pool), [], CONVERGED)
        if not self._is_diagnosed:
            diagnose(hdg, members, plan.bounds, "converged", pool)
            self._is_diagnosed = True
        executor = Executor(plan, Recording(times=self._times), collector)
        if not hdg.can_share or (len(members) == 1 and hdg.members_differ and not self._matrices):  # nothing to keep
            executor.leave(members.index)
            return executor.solve_left(pool)
        gauge, limit = StrainGauge(hdg, pool), strain_limit()

        def solve(matrix: SharedMatrix, positions: Ints) -> None:
            # It is kept only once it has served: an error may leave it half made.
            self._matrices = [other for other in self._matrices if other is not matrix]
            matrix.is_reused = True
            executor.solve_group(matrix, positions, pool)
            kept = int(np.clip(_KEPT_BYTES / matrix_bytes(hdg), 1, _MOST_KEPT))
            self._matrices = [matrix, *self._matrices][:kept]

        left, chooser = members.index, plan.chooser
        own_each = chooser.costs.own(len(members)) / len(members)
        for matrix in self._matrices:
            strains = gauge.of_each(members.take(left), matrix.reference) if len(left) else np.zeros(0)
            near, count = strains <= limit, int(np.sum(strains <= limit))
            if count and chooser.cost(max(count, 2), strains[near].max()) < count * own_each + costs.SLACK:
                solve(matrix, left[near])
                left = left[~near]
        groups = chooser.groups(members.take(left), pool) if len(left) and hdg.members_differ else [slice(None)]
        for group in groups if len(left) else ():
            solve(plan.matrix(left[group]), left[group])
        executor.leave(np.setdiff1d(left, np.concatenate([left[:0], *(left[group] for group in groups)])))
        executor.solve_left(pool)
