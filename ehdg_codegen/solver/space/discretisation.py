"""Everything that a problem's members have in common, and the stages that make it."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from ...arrays import Floats
from ...compiler.libraries import C, start_cell_kernels, trace_kernels
from ...compiler.toolchain import Toolchain, find_toolchain
from ...data.problem_data import ProblemData
from ...data.steps import Steps
from ...problem.definition import Definition
from ...problem.settings import Method, Time
from ...symbolic import equation
from ..threads import ThreadPool
from .compiled_data import CompiledData, compile_data
from .expansion import Expansion, Slot, expand_data
from .layout import Layout
from .numbering import Numbering
from .sizes import Sizes

COEFFICIENTS = (*equation.COEFFICIENTS, "transfer")  # all that a matrix depends on

_LONG_RUN = 2e6  # cells times steps


@dataclass(frozen=True, eq=False)
class Discretisation:
    """A problem made ready to solve, for any members. The solver calls it `hdg`."""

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
    lanes: int
    fixed_shapes: dict[Slot, Floats] = field(default_factory=dict)  # of the place alone, once they are integrated
    doubted: set[str] = field(default_factory=set)  # keys whose integrals have had a warning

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

    @property
    def c_inverse_size(self) -> int:
        c = self.expansions["c"]
        return self.sizes.cell**2 if c.kind == C.MASS else c.size

    @cached_property
    def matrix_moves(self) -> bool:
        return any(self.expansions[name].timed for name in COEFFICIENTS)

    @cached_property
    def members_differ(self) -> bool:
        """Whether they do in their matrices."""
        return any(self.expansions[name].datum.uses(self.data.dependence.member) for name in COEFFICIENTS)


def discretise(
    problem: Definition, pool: ThreadPool, exact_in_time: bool = False, toolchain: Toolchain | None = None
) -> Discretisation:
    """Derive the data, split it and compile it, while another thread numbers the mesh and builds the kernels."""
    toolchain, sizes = toolchain or find_toolchain(), Sizes.of(problem.method.degree, problem.dim)
    with ThreadPoolExecutor(min(pool.size, 2)) as background:
        numbered = background.submit(lambda: Numbering(problem.mesh, sizes.facet, trace_kernels(toolchain)))
        built = start_cell_kernels(problem.method.degree, problem.dim, toolchain, background)
        if pool.size == 1:
            built.result()
        data = ProblemData(problem, exact_in_time)
        expansions = expand_data(data, sizes)
        compiled = compile_data(problem, data, expansions.values(), toolchain)
        kernels, numbering = built.result(), numbered.result()
    layout = Layout(problem, data.side_zones, numbering)
    pool.ranges(lambda first, last: kernels.measure_cells(layout.cells.c, first, last), layout.count, 20)
    layout.choose_pins()
    steps, solver = Steps(problem, data), trace_kernels(toolchain)
    return Discretisation(
        problem, sizes, data, steps, expansions, compiled, kernels, solver, numbering, layout, toolchain.lanes
    )


def toolchain_for(problem: Definition) -> Toolchain:
    """A long run of a few members is bound by memory, and repays the compile of narrower vectors."""
    is_long = problem.time.steps >= 20 and len(problem.mesh.cells) * problem.time.steps >= _LONG_RUN
    return find_toolchain().narrowed(len(problem.members)) if is_long else find_toolchain()
