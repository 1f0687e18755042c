"""A problem as a function from rows of parameters to rows of outputs."""

import threading
from collections.abc import Sequence
from typing import Any

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike

from ..arrays import Floats, Ints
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
from ..solver.measure.readings import boundary_names
from ..solver.measure.recorder import Outcome, Recording, output_names
from ..solver.plan import Plan
from ..solver.space.bounds import coefficient_bounds
from ..solver.space.discretisation import discretise
from ..solver.space.memory import check_memory, matrix_bytes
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


class _Rows(Collector):
    """Writes the chosen outputs of each member into its row of `values`."""

    def __init__(self, values: Floats, chosen: list[int]) -> None:
        self._values, self._chosen = values, chosen

    def finished(self, outcome: Outcome) -> None:
        self._values[outcome.index] = np.vstack([outcome.arrays["outputs"], outcome.arrays["flows"]])[self._chosen].T


class Evaluator:
    """Solves rows to convergence, on matrices that are kept from call to call."""

    def __init__(self, problem: Definition, outputs: Sequence[str] | None, threads: int | None) -> None:
        self.parameters, self._given_threads = problem.members.names, threads
        if not self.parameters:
            raise InputError("a model needs parameters. Declare them in [members]")
        check_only_parameters_vary(problem, self.parameters, "a row of a model holds only the parameters of [members]")
        with ThreadPool(threads) as pool:
            self._hdg, self._threads = discretise(problem, pool), pool.size
        known = [*output_names(self._hdg), *(f"flow.{name}" for name in boundary_names(self._hdg))]
        self.outputs = tuple(
            output_names(self._hdg) if outputs is None else [outputs] if isinstance(outputs, str) else outputs
        )
        for name in self.outputs:
            if name not in known:
                raise InputError(f"there is no output '{name}'. {suggestion(str(name), known)}")
        self._rows = [known.index(name) for name in self.outputs]
        self._matrices: list[SharedMatrix] = []  # the one used last comes first
        self._lock = threading.Lock()  # calls from several threads would refactor each other's matrices

    def __reduce__(self) -> tuple[Any, ...]:
        return Evaluator, (self._hdg.problem, self.outputs, self._given_threads)

    def __call__(self, rows: ArrayLike) -> Floats:
        table = self._as_table(rows)
        values = np.empty((len(table), len(self.outputs)))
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
        if not self._matrices:
            diagnose(hdg, members, plan.bounds, "converged", pool)
        gauge, limit, executor = StrainGauge(hdg, pool), strain_limit(), Executor(plan, Recording(), collector)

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
