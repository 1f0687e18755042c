"""One member's discrete equation as SciPy matrices, for other solvers and tools."""

from functools import cached_property
from typing import Any, NoReturn

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Floats
from ..compiler.arguments import real_array
from ..errors import InputError, naming_memory_errors, warning_once
from ..inputs.limits import check_memory
from ..inputs.section import is_number, naming, whole_number
from ..problem.definition import Definition
from ..solver.assembly import Assembly
from ..solver.checks.before_run import diagnose
from ..solver.discrete import discretise
from ..solver.operator.bounds import coefficient_bounds
from ..solver.plan import separate_plan
from ..solver.threads import ThreadPool
from ..study.accuracy.tuner import tuned
from .problem import ProblemLike, definition_of

_BYTES_PER_ENTRY = 48  # of the cells' matrices, while they are summed


class AssembledSystem:
    """The result of `assemble`: the equation `mass @ x' + matrix @ x = load`, on a state x = (q, u, û).

    The rows and the columns of a facet with a value condition are those of the identity, and the value is in `load`.
    Matrices are SciPy's `csr_array`. Each attribute is computed when it is first used.

    Attributes:
        parts: the slices of a state that hold "q", "u" and "trace".
    """

    def __init__(self, assembly: Assembly, problem: Definition) -> None:
        self._assembly, self._has_initial = assembly, not (problem.time.steady or problem.starts_steady)
        first_u = assembly.first_trace // (problem.dim + 1) * problem.dim
        ends = {"q": (0, first_u), "u": (first_u, assembly.first_trace), "trace": (assembly.first_trace, assembly.size)}
        self.parts = {name: slice(*span) for name, span in ends.items()}

    @cached_property
    def matrix(self) -> Any:
        """The matrix of the steady equation."""
        return self._assembly.matrix()

    @cached_property
    def mass(self) -> Any:
        """The matrix of the capacity, which has entries only in the rows and the columns of u."""
        return self._assembly.mass()

    @cached_property
    def load(self) -> Floats:
        """The sources and the boundary data."""
        return self._assembly.load()

    @property
    def trace_matrix(self) -> Any:
        """The matrix of the steady equation for û alone, once q and u are eliminated cell by cell."""
        return self._trace_system[0]

    @property
    def trace_load(self) -> Floats:
        """The load that goes with `trace_matrix`."""
        return self._trace_system[1]

    @cached_property
    def initial(self) -> Floats | None:
        """The state at t = 0, or None if the problem is steady or starts from its steady state."""
        return self._assembly.initial() if self._has_initial else None

    def recover(self, trace: ArrayLike) -> Floats:
        """Return the whole state that goes with a û in the steady equation."""
        return self._assembly.recovered(_vector("trace", trace, [self._trace_size]))

    def outputs(self, state: ArrayLike) -> dict[str, float]:
        """Return the outputs and the flows of a state by the run's names, but for quantities over time.

        A û alone stands for the state that `recover` gives.
        """
        vector = _vector("state", state, [self._assembly.size, self._trace_size])
        return self._assembly.outputs(self.recover(vector) if len(vector) == self._trace_size else vector)

    def __reduce__(self) -> NoReturn:
        raise TypeError("an AssembledSystem holds compiled code and cannot be pickled. Pickle its matrices and loads")

    def __repr__(self) -> str:
        return f"<AssembledSystem: {self._assembly.size:,} unknowns, {self._trace_size:,} of them in the trace>"

    @property
    def _trace_size(self) -> int:
        return self._assembly.size - self._assembly.first_trace

    @cached_property
    def _trace_system(self) -> tuple[Any, Floats]:
        return self._assembly.trace_system()


@naming_memory_errors()
def assemble(problem: ProblemLike, member: int = 0, t: float = 0) -> AssembledSystem:
    """Return the sparse matrices and the load of one member of a linear problem, as a run discretises it.

    Args:
        problem: a Problem, or what `load` takes. It must have one equation, whose data do not depend on u. A flow from
            [darcy] is solved first. With `accuracy`, the mesh and the degree are those that it chooses.
        member: counted from 0. It has the τ that it has when it is solved with its own matrix.
        t: the time at which the data are taken.
    """
    definition = definition_of(problem)
    with naming(definition.origin), warning_once(), ThreadPool(None) as pool:
        with naming("member"):
            member = whole_number(member, 0, len(definition.members) - 1)
        _check_arguments(definition, t)
        definition, _ = tuned(definition, pool)
        discrete = discretise(definition, pool)
        entries = len(definition.mesh.cells) * discrete.system.first.sizes.state**2
        check_memory(_BYTES_PER_ENTRY * entries, "the assembled matrix", "Use fewer cells or a lower degree")
        plan = separate_plan(discrete, definition.members.take(np.array([member])), pool)
        coefficient_bounds(discrete.batches(pool), plan.members, at=float(t))  # which need not be the end of a step
        diagnose(plan, "separate", pool, is_stepped=False)
        return AssembledSystem(Assembly(discrete, plan.members, plan.bounds[0], float(t)), definition)


def _check_arguments(problem: Definition, time: float) -> None:
    """Refuse a problem that is not one linear equation, or a time outside its run."""
    if problem.needs_newton:
        cause = "has several species" if len(problem.equations) > 1 else "has data that depend on its unknown"
        raise InputError(f"assemble takes one linear equation, but this problem {cause}")
    if not is_number(time) or not 0 <= time <= problem.time.end * (1 + 1e-12):
        allowed = (
            "0, since the problem is steady" if problem.time.steady else f"a number from 0 to {problem.time.end:g}"
        )
        raise InputError(f"t must be {allowed}, not {time!r}")


def _vector(name: str, given: ArrayLike, sizes: list[int]) -> Floats:
    """Return an argument as a vector of one of these sizes. A single row or column counts as one."""
    vector = real_array(name, given)
    if vector.size not in sizes or vector.size not in vector.shape:
        raise InputError(
            f"{name} must be a vector of {' or '.join(map(str, sizes))} entries, not of the shape {vector.shape}"
        )
    return vector.ravel()
