"""Everything that a problem's members have in common, and the stages that make it."""

import threading
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from ...arrays import Floats
from ...compiler.libraries import C, cell_kernels, start_cell_kernels, trace_kernels
from ...compiler.records import Record
from ...compiler.toolchain import Toolchain
from ...data.problem_data import ProblemData
from ...data.steps import Steps
from ...errors import warn
from ...problem.definition import Definition
from ...problem.settings import Method
from ...problem.time import Time
from ...symbolic import equation
from ..threads import ThreadPool
from .compiled_data import CompiledData, compile_data
from .expansion import Expansion, Slot, expand_data
from .facets import Facets, find_facets
from .layout import Layout
from .numbering import Numbering
from .sizes import Sizes

if TYPE_CHECKING:
    from .system import System

COEFFICIENTS = (*equation.COEFFICIENTS, "transfer")  # all that a matrix depends on

_BUILDING = threading.Lock()


@dataclass(frozen=True, eq=False)
class Discretisation:
    """One equation made ready to solve, for any members. The solver calls it `hdg`. The first stands for its system."""

    problem: Definition
    sizes: Sizes
    data: ProblemData
    steps: Steps
    expansions: dict[str, Expansion]
    compiled: CompiledData
    kernels: Any  # CellKernels of cell_types.h
    trace_kernels: Any
    numbering: Numbering
    layout: Layout
    toolchain: Toolchain
    system: "System | None" = None  # unless it is a linear equation that stands alone
    iteration_limit: int = 0  # of the iterative solver, in one solve; 0 under the direct one
    fixed_shapes: dict[Slot, Floats] = field(default_factory=dict)  # of the place alone, once they are integrated
    doubted: set[str] = field(default_factory=set)  # the topics of `warn_once` so far
    halt: np.ndarray = field(default_factory=lambda: np.zeros(1, np.intc))  # not 0 stops all factoring
    places: dict[Any, np.ndarray] = field(default_factory=dict)  # by quantity, whether each cell or side counts
    readers: dict[int, Record] = field(default_factory=dict)  # by the number of threads

    @property
    def whole(self) -> Definition:
        """The problem with all its equations."""
        return self.system.problem if self.system else self.problem

    @property
    def species(self) -> Sequence["Discretisation"]:
        return self.system.species if self.system else (self,)

    @property
    def uses_krylov(self) -> bool:
        """Whether its trace systems are solved iteratively."""
        return self.iteration_limit > 0

    @property
    def needs_newton(self) -> bool:
        return self.problem.needs_newton

    @property
    def flow_differs(self) -> bool:
        """Whether each member has a solved flow of its own."""
        return not self.problem.of_flow.isdisjoint(self.data.dependence.member)

    @cached_property
    def can_share(self) -> bool:
        """Whether members that differ can be iterated or lagged on one matrix. Flows are known only by batch."""
        differing = [datum for datum in self.data.coefficients if datum.uses(self.data.dependence.member)]
        has_own_flow = self.flow_differs and any(datum.uses(self.problem.of_flow) for datum in differing)
        return not (
            self.uses_krylov
            or self.needs_newton
            or has_own_flow
            or (self.data.holds_diffusion and self.data.c in differing)
        )

    def warn_once(self, topic: str, message: str) -> None:
        """Of each topic, a run gives only the first warning."""
        if topic not in self.doubted:
            self.doubted.add(topic)
            warn(message)

    def library(self, name: str) -> Any:
        """The kernels of one of the LIBRARIES of cell_source.py, which is built when it is first asked for."""
        with _BUILDING:
            return cell_kernels(self.degree, self.dim, self._own_toolchain if name == "own" else self.toolchain, name)

    @property
    def lane_sweep(self) -> Any:
        with _BUILDING:
            return trace_kernels(self._own_toolchain).lane_sweep

    @property
    def _own_toolchain(self) -> Toolchain:
        return (
            self.toolchain.storing_single()
            if self.method.precision == "single" and not self.uses_krylov
            else self.toolchain
        )

    @cached_property
    def lanes(self) -> int:
        return self.toolchain.lanes

    @property
    def dim(self) -> int:
        return self.problem.dim

    @property
    def degree(self) -> int:
        return self.problem.method.degree

    @property
    def time(self) -> Time:
        return self.problem.time

    @property
    def method(self) -> Method:
        return self.problem.method

    @cached_property
    def facets(self) -> Facets:
        return find_facets(self.problem.mesh, self.degree, self.numbering, self.layout)

    @property
    def c_inverse_size(self) -> int:
        c = self.expansions["c"]
        return self.sizes.cell**2 if c.kind == C.MASS else c.size

    @property
    def halves(self) -> int:
        """How many triangles a member's own factors have."""
        return 1 if self.data.velocity.is_zero and not self.needs_newton else 2

    @cached_property
    def matrix_moves(self) -> bool:
        return any(self.expansions[name].timed for name in COEFFICIENTS)

    @cached_property
    def shapes_move(self) -> bool:
        """Whether some datum must be integrated again at each time."""
        return any(slot.moving for expansion in self.expansions.values() for slot in expansion.slots)

    @cached_property
    def members_differ(self) -> bool:
        """Whether they do in their matrices."""
        return any(self.expansions[name].datum.uses(self.data.dependence.member) for name in COEFFICIENTS)


def discretise_part(
    problem: Definition, pool: ThreadPool, exact_in_time: bool, toolchain: Toolchain, like: Discretisation | None = None
) -> Discretisation:
    """Derive the data, split it and compile it, while another thread numbers the mesh and builds the kernels."""
    sizes = Sizes.of(problem.method.degree, problem.dim)

    def number() -> Numbering:
        if like and np.array_equal(like.problem.mesh.across, problem.mesh.across):
            return like.numbering
        return Numbering(problem.mesh, sizes.facet, trace_kernels(toolchain))

    with ThreadPoolExecutor(min(pool.size, 2)) as background:
        numbered = background.submit(number)
        built = start_cell_kernels(problem.method.degree, problem.dim, toolchain, background)
        likely = start_cell_kernels(problem.method.degree, problem.dim, toolchain, background, _likely_library(problem))
        if pool.size == 1:
            likely.result()
        data = ProblemData(problem, exact_in_time)
        expansions = expand_data(data, sizes)
        compiled = compile_data(problem, data, expansions.values(), toolchain)
        kernels, numbering = built.result(), numbered.result()
    layout = Layout(problem, data, numbering)
    pool.ranges(lambda first, last: kernels.measure_cells(layout.cells.c, first, last), layout.count, 20)
    layout.choose_pins()
    steps, solver = Steps(problem, [data]), trace_kernels(toolchain)
    return Discretisation(
        problem, sizes, data, steps, expansions, compiled, kernels, solver, numbering, layout, toolchain
    )


def _likely_library(problem: Definition) -> str:
    """A wrong guess only costs time, and only until both are in the cache."""
    if problem.needs_newton:
        return "newton"
    if problem.method.solver == "iterative":
        return "own"
    is_wide = any(field.per_member for field in problem.fields.values()) or problem.of_flow & problem.by_member
    lags = problem.method.coupling == "lagged" or (problem.method.coupling == "auto" and not is_wide)
    return "shared" if len(problem.members) < 3 or (lags and not problem.time.steady) else "own"
