"""A problem as a function from rows of parameters to rows of outputs."""

import threading
from collections.abc import Sequence
from typing import Any

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike

from ..arrays import Floats
from ..compiler.arguments import real_array
from ..errors import InputError, SolveError, naming_memory_errors, suggestion
from ..formulas.functions import NUMBER
from ..problem.definition import Definition
from ..problem.ensemble.members import Members
from ..solver.discrete import discretise
from ..solver.executor import Collector
from ..solver.measure.recording import Recording
from ..solver.outcome import Outcome
from ..solver.repeated import RepeatedSolver
from ..solver.threads import ThreadPool

TOLERANCE = 1e-12  # optimisers take differences over steps of 1e-8


def check_only_parameters_vary(problem: Definition, parameters: Sequence[str], use: str) -> None:
    """Refuse a problem whose members differ in anything but these parameters."""
    others = {NUMBER, *map(sp.Symbol, problem.members.names), *(n for n, f in problem.fields.items() if f.per_member)}
    for name in sorted(map(str, (others & problem.used_symbols) - set(map(sp.Symbol, parameters)))):
        raise InputError(f"'{name}' differs from member to member, but {use}. Make it a constant or such a parameter")


def checked_outputs(
    problem: Definition, outputs: Sequence[str] | str | None, times: Sequence[float] = ()
) -> tuple[str, ...]:
    """Return the names of the wanted outputs, or refuse one that is unknown or has no value at the times.

    By default these are all but the flows; with times, all that have a value at each step.
    """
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
    """Return the times at which outputs are wanted, or refuse them if they do not lie within the run."""
    if times is None:
        return ()
    if problem.time.steady:
        raise InputError("times cannot be chosen, since the problem is steady")
    array, end = real_array("times", times).ravel(), problem.time.end
    if not len(array) or array.min() < 0 or array.max() > end * (1 + 1e-12):
        raise InputError(f"times must list one or more from 0 to the end of the run, {end:g}")
    return tuple(np.minimum(array, end).tolist())


class _RowWriter(Collector):
    """An observer that writes the chosen outputs of each member into its row of a table."""

    def __init__(self, problem: Definition, outputs: tuple[str, ...], table: Floats) -> None:
        self._problem, self._outputs, self._table = problem, outputs, table

    def finished(self, outcome: Outcome) -> None:
        final, at_times = outcome.values(self._problem), outcome.at_times(self._problem)
        for column, name in enumerate(self._outputs):
            values = at_times[name] if at_times and name in at_times else final[name]  # a head holds at all times
            self._table[outcome.index, ..., column] = np.moveaxis(np.broadcast_to(values, self._shape(outcome)), -1, 0)

    def _shape(self, outcome: Outcome) -> tuple[int, ...]:
        return *self._table.shape[1:-1], len(outcome.index)


class Evaluator:
    """A function from rows of parameters to rows of outputs, which keeps its matrices from call to call."""

    def __init__(
        self, problem: Definition, outputs: tuple[str, ...], times: tuple[float, ...], threads: int | None
    ) -> None:
        self.parameters, self.outputs, self._problem, self._times = problem.members.names, outputs, problem, times
        with ThreadPool(threads) as pool:
            self._solver = RepeatedSolver(discretise(problem, pool), Recording(times=times))
        self._threads, self._given_threads = pool.size, threads
        self._lock = threading.Lock()  # calls from several threads would refactor each other's matrices

    def __reduce__(self) -> tuple[Any, ...]:
        return Evaluator, (self._problem, self.outputs, self._times, self._given_threads)

    def __call__(self, rows: ArrayLike) -> Floats:
        table = self._as_table(rows)
        values = np.empty((len(table), *[len(self._times)] * bool(self._times), len(self.outputs)))
        if len(table):
            members = Members(self.parameters, table.T, np.arange(len(table)))
            with self._lock, ThreadPool(self._threads) as pool, naming_memory_errors():
                try:
                    self._solver.solve(members, _RowWriter(self._problem, self.outputs, values), pool)
                except (InputError, SolveError) as error:
                    raise type(error)(f"{error}. The members are this call's rows, counted from 1") from None
        return values if np.ndim(rows) == 2 else values[0]

    def _as_table(self, rows: ArrayLike) -> Floats:
        """Return the rows as a table of finite numbers with a column for each parameter, or refuse them."""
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
