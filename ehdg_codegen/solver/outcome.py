"""The results of some members, as typed records. Every array in them has the members on its last axis."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, fields, is_dataclass, replace
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ..arrays import Floats, Ints
from ..problem.definition import Definition
from .moments import Moments

T = TypeVar("T")


class Rows(Mapping[str, Floats]):
    """Named rows of one array, whose shape is (..., names, members). Of equal names, the first counts."""

    def __init__(self, names: Iterable[str], array: Floats) -> None:
        self.names, self.array = tuple(names), array
        assert array.shape[-2] == len(self.names)
        self._rows: dict[str, int] = {}

    def __getitem__(self, name: str) -> Floats:
        self._rows = self._rows or {name: row for row, name in reversed(list(enumerate(self.names)))}
        return self.array[..., self._rows[name], :]

    def __iter__(self) -> Iterator[str]:
        return iter(self.names)

    def __len__(self) -> int:
        return len(self.names)

    @classmethod
    def gather(cls, names: Sequence[str], parts: Sequence["Rows"]) -> "Rows":
        """Return the rows of these names, each taken from the part that has it."""
        if len(parts) == 1 and parts[0].names == tuple(names):
            return parts[0]
        rows = {name: part[name] for part in parts for name in part}
        return cls(names, np.stack([rows[name] for name in names], axis=-2))


class Errors(NamedTuple):
    """L² errors against an exact solution. Those of q and u* are summed over time, unless they are called final."""

    u: Floats
    q: Floats
    u_star: Floats
    q_final: Floats
    u_star_final: Floats


class Balance(NamedTuple):
    """The terms of a mass balance: stored + reacted + outflows = source + divergence."""

    stored: Floats
    reacted: Floats
    source: Floats
    divergence: Floats
    outflows: Floats  # (boundaries, members)

    @classmethod
    def from_stack(cls, terms: Floats) -> "Balance":
        """Return the balance whose `np.vstack` is this array."""
        return cls(terms[0], terms[1], terms[2], terms[3], terms[4:])

    @property
    def relative_imbalance(self) -> Floats:
        """What the balance misses, as a share of its largest term."""
        terms = np.vstack([self.stored, self.reacted, -self.source, -self.divergence, self.outflows])
        return np.abs(terms.sum(axis=0)) / np.maximum(np.abs(terms).max(axis=0), np.finfo(float).tiny)


class Scales(NamedTuple):
    """The sizes at the final time against which `accuracy` measures the errors of the outputs."""

    variation: Floats  # the norm of u about its mean
    source: Floats  # the total source for u less the offset
    unit_flows: Floats  # (boundaries, members): what u = 1 would carry out


class CellFields(NamedTuple):
    """The coefficients of a solution, each as (cells, coefficients, members) with the cells in the mesh's order."""

    q: Floats
    u: Floats
    u_star: Floats


class StepErrors(NamedTuple):
    """Root mean squares at the start and after each step, as (steps + 1, members), and some outputs there."""

    errors: Floats  # of the estimate of the step's own error
    spreads: Floats  # of u about its mean at the start
    norms: Floats  # of u
    cell_errors: Floats  # like `errors`, on the cell where that is greatest
    cell_spreads: Floats
    courses: Floats  # (steps + 1, outputs that quantities over time are of, members)


class CellGauges(NamedTuple):
    """Sizes of a solution on each cell over a run, as (cells, members) in the order of the solver's numbering."""

    roughness: Floats  # the part of the gradient that the cell hardly resolves, as a root mean square over time
    roughness_by_step: Floats  # the same, with every step weighed alike
    gradient: Floats
    net_source: Floats  # the divergence of q
    diffusion: Floats  # the greatest at the cell's midpoint
    speed: Floats
    slope: Floats  # (cells, dim, members): the mean gradient, where there is a solved flow
    u: Floats  # (cells, coefficients, members): at the end, less the offset


@dataclass(frozen=True, eq=False)
class EquationResult:
    """What was recorded of one equation. The optional parts are there if the Recording asked for them."""

    values: Rows  # the outputs and then the flows, at the final time
    peak_norm: Floats  # the greatest L² norm during the run
    imbalance: Floats  # of the last step, where the flows may be lost in rounding; otherwise 0
    iterations: Floats  # of the iterative solver, in a mean solve
    roughness: Floats  # of the last state, summed with the Recording's `cell_weights`; 0 without them
    history: Rows | None = None  # the outputs of a step and the flows, by recorded step
    at_times: Rows | None = None  # the same, by chosen time
    errors: Errors | None = None
    amounts: Balance | None = None  # summed over the run
    snapshots: Floats | None = None  # (snapshots, u or u*, cells, nodes, members)
    scales: Scales | None = None
    final: CellFields | None = None
    step_errors: StepErrors | None = None
    gauges: CellGauges | None = None


@dataclass(frozen=True, eq=False)
class FlowResult:
    """What was recorded of a solved flow, and the range of its conductivity."""

    head: EquationResult
    least_conductivity: Floats
    greatest_conductivity: Floats


@dataclass(frozen=True, eq=False)
class Outcome:
    """The results of some members for a whole problem."""

    index: Ints  # of the members in their ensemble
    strategy: Ints  # the code of the Strategy that solved each
    lag_error: Floats  # an estimate from above of the relative distance from the separate solve
    equations: tuple[EquationResult, ...]
    flow: FlowResult | None = None
    moments: Moments | None = None  # over these members, of (snapshots, maps, cells, nodes)

    @classmethod
    def empty(cls) -> "Outcome":
        return cls(np.zeros(0, int), np.zeros(0, int), np.zeros(0), ())

    def values(self, problem: Definition) -> Rows:
        """Return the problem's outputs and then its flows, at the final time."""
        parts = [equation.values for equation in self.equations]
        if self.flow:
            names = problem.outputs_of_the_flow
            parts.append(Rows(names, Rows.gather([*names.values()], [self.flow.head.values]).array))
        return Rows.gather([*problem.outputs, *problem.flows], parts)

    def history(self, problem: Definition) -> Rows | None:
        """Return the outputs of a step and then the flows, by recorded step."""
        return _stepped(problem, [equation.history for equation in self.equations])

    def at_times(self, problem: Definition) -> Rows | None:
        """Return the outputs of a step and then the flows, by chosen time."""
        return _stepped(problem, [equation.at_times for equation in self.equations])

    @property
    def errors(self) -> Errors | None:
        """The errors of all the equations together, if there is an exact solution."""
        each = [equation.errors for equation in self.equations if equation.errors]
        return Errors(*np.linalg.norm(each, axis=0)) if each[1:] else next(iter(each), None)

    @property
    def peak_norm(self) -> Floats:
        """The greatest L² norm during the run, of all the unknowns together."""
        return np.linalg.norm([equation.peak_norm for equation in self.equations], axis=0)

    @property
    def iterations(self) -> Floats:
        """The iterative solver's iterations in a mean solve, for the equation that needed most."""
        results = [*self.equations, *([self.flow.head] if self.flow else [])]
        return np.max([result.iterations for result in results], axis=0)


def _stepped(problem: Definition, parts: Sequence[Rows | None]) -> Rows | None:
    found = [part for part in parts if part is not None]
    return Rows.gather([*problem.outputs_of_a_step, *problem.flows], found) if found else None


def map_arrays(function: Callable[..., Any], record: T, *others: T) -> T:
    """Return a record like this one, each of whose member arrays is the function of the records' matching arrays."""
    given: Any = (record, *others)
    if isinstance(record, np.ndarray):
        return function(*given)
    found: Any = record
    if isinstance(record, Rows):
        found = Rows(record.names, function(*(rows.array for rows in given)))
    elif isinstance(record, tuple):
        parts = [map_arrays(function, *part) for part in zip(*given, strict=True)]
        found = type(record)(*parts) if hasattr(record, "_fields") else tuple(parts)
    elif is_dataclass(record) and not isinstance(record, Moments):
        names = [field.name for field in fields(record)]
        found = replace(found, **{name: map_arrays(function, *(getattr(r, name) for r in given)) for name in names})
    return found


def take_members(record: T, positions: np.ndarray) -> T:
    """Return a record with only the members at these positions."""
    return map_arrays(lambda values: values[..., positions], record)


def put_members(record: T, positions: np.ndarray | list[int], part: T) -> None:
    """Write the members of `part` into a record, at these positions."""
    map_arrays(lambda values, new: values.__setitem__((..., positions), new) or values, record, part)
