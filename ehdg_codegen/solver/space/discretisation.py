"""Everything that a problem's members have in common: the kernels, the numbering and the split data."""

from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import sympy as sp

from ...arrays import Floats
from ...compiler.cell_source import triangle_size
from ...compiler.formula_source import Inputs, Wanted
from ...compiler.libraries import C, compile_formulas, ffi, start_cell_kernels, trace_kernels
from ...compiler.toolchain import Toolchain, find_toolchain
from ...data.levels import OFFSET
from ...data.problem_data import Datum, ProblemData
from ...formulas.functions import NUMBER
from ...inputs.limits import check_memory, memory_limit
from ...problem.definition import Definition
from ...symbolic.basis import basis_size
from ..threads import ThreadPool
from ..time.amounts import restarts
from .expansion import Expansion, Slot, expand
from .layout import Layout
from .numbering import Numbering

COEFFICIENTS = ("c", "velocity", "reaction", "capacity", "transfer")

_BATCH_BYTES = 700e6
_WIDEST = 64  # members; wider batches gain nothing on a large mesh
_SMALL_BATCH = 2**15  # cells times members; below this, Python's share of a step shows
_LONG_RUN = 2e6  # cells times steps


def toolchain_for(problem: Definition) -> Toolchain:
    """A long run of a few members is bound by memory, and repays the compile of narrower vectors."""
    is_long = problem.time.steps >= 20 and len(problem.mesh.cells) * problem.time.steps >= _LONG_RUN
    return find_toolchain().narrowed(len(problem.members)) if is_long else find_toolchain()


class Discretisation:
    """A problem made ready to solve, for any members."""

    def __init__(
        self, problem: Definition, pool: ThreadPool, exact_in_time: bool = False, toolchain: Toolchain | None = None
    ) -> None:
        self.problem, self.dim, degree = problem, problem.dim, problem.method.degree
        self.cell_size, self.fine_size = basis_size(degree, self.dim), basis_size(degree + 1, self.dim)
        self.facet_size = basis_size(degree, self.dim - 1)
        self.trace_size = (self.dim + 1) * self.facet_size
        self.q_size = self.dim * self.cell_size
        self.state_size = self.q_size + self.cell_size + self.trace_size
        self.local_size = self.cell_size * (self.cell_size + 2 * self.trace_size)

        toolchain = toolchain or find_toolchain()
        self.lanes = toolchain.lanes
        with ThreadPoolExecutor(min(pool.size, 2)) as background:  # compile and number while the formulas are derived
            numbered = background.submit(self._number, toolchain)
            built = start_cell_kernels(degree, self.dim, toolchain, background)
            if pool.size == 1:
                built.result()
            self.data = ProblemData(problem, exact_in_time)
            self.expansions = self._expand()
            self._compile(toolchain)
            self.kernels = built.result()
            self.trace_kernels, self.numbering = numbered.result()
        self.layout = Layout(problem, self.data.side_zones, self.numbering)
        pool.ranges(
            lambda first, last: self.kernels.measure_cells(self.layout.cells.c, first, last), self.layout.count, 20
        )
        self.layout.choose_pins()
        self.doubted: set[str] = set()  # the keys that have had a warning for it
        self.fixed_shapes: dict[Slot, Floats] = {}  # those that depend on the place alone, once they are integrated

        c = self.expansions["c"]
        self.c_inverse_size = self.cell_size**2 if c.kind == C.MASS else c.size
        coefficients = [self.expansions[name].datum for name in COEFFICIENTS]
        self.matrix_moves = any(datum.uses(self.data.dependence.time) for datum in coefficients)
        self.restarts = restarts(problem, self.data) if problem.time.scheme == "bdf2" else np.zeros(0, dtype=bool)
        self.members_differ = any(datum.uses(self.data.dependence.member) for datum in coefficients)

    def _number(self, toolchain: Toolchain) -> tuple[Any, Numbering]:
        kernels = trace_kernels(toolchain)
        return kernels, Numbering(self.problem.mesh, self.facet_size, kernels)

    def _expand(self) -> dict[str, Expansion]:
        data, n, m = self.data, self.cell_size, self.facet_size

        def mass(datum: Datum) -> tuple[int, int]:
            if len(datum.formulas[0].components) > 1:
                return C.TENSOR, self.q_size**2
            return (C.MASS, triangle_size(n)) if datum.uses(data.within_cell) else (C.CELLWISE, 1)

        shapes = {datum: mass(datum) for datum in (data.c, data.reaction, data.capacity)} | {
            data.velocity: (C.CONVECTION, n * (n - 1) + (self.dim + 1) * triangle_size(m)),
            data.exchange: (C.SIDE_MASS, triangle_size(m)),
            data.source: (C.LOAD, n),
            data.side_data: (C.SIDE_LOAD, m),
        }
        return {datum.name: expand(datum, kind, size, data.dependence) for datum, (kind, size) in shapes.items()}

    def _compile(self, toolchain: Toolchain) -> None:
        problem = self.problem
        data = [*self.data.sampled, *(slot.shape for expansion in self.expansions.values() for slot in expansion.slots)]
        used = frozenset().union(*(datum.symbols for datum in data))
        self.inputs = Inputs(
            self.dim,
            shared=tuple(sorted(used & {*self.data.dependence.time, *problem.constants}, key=str)),
            member=tuple(sorted(used & {NUMBER, OFFSET, *map(sp.Symbol, problem.members.names)}, key=str)),
            fields=tuple((name, field.on_points) for name, field in problem.fields.items() if name in used),
        )
        wanted = {(f.components, False): datum.name for datum in reversed(data) for f in datum.formulas}
        rough = {datum: self.data.rough_zones(datum) for datum in data}
        wanted |= {
            (d.formulas[zone].components, True): f"{d.name}_bounds" for d, zones in rough.items() for zone in zones
        }
        listed = tuple(Wanted(name, *what) for what, name in wanted.items())
        compiled = dict(zip(wanted, compile_formulas(listed, self.inputs, toolchain), strict=True))
        self.formulas = {datum: [compiled[formula.components, False] for formula in datum.formulas] for datum in data}
        self.enclosures = {
            datum: [
                compiled[f.components, True] if zone in zones else ffi.NULL for zone, f in enumerate(datum.formulas)
            ]
            for datum, zones in rough.items()
            if zones
        }

    def batch_width(self, states: int) -> int:
        """How many members to solve at once, when a step keeps this many states."""
        # Beside large factors, or with the many states of a long guess, the usual room holds too few to be quick.
        room, matrix = _BATCH_BYTES, self.matrix_bytes()
        if (wanted := max(matrix, 3 * room * (states > 2))) > room:
            room = max(room, min(wanted, (memory_limit() - matrix) / 8))
        fitting = int(room / self.member_bytes(states))
        return max(self.lanes, min(fitting, max(_WIDEST, _SMALL_BATCH // self.layout.count)) // self.lanes * self.lanes)

    def member_bytes(self, states: int) -> int:
        own = sum(e.size for e in self.expansions.values() for slot in e.slots if slot.own and not e.datum.on_sides)
        per_cell = self.q_size + 2 * self.cell_size + states * self.state_size + own + 4
        fields = sum(field.values.shape[-1] for field in self.problem.fields.values() if field.per_member)
        return 8 * (self.layout.count * per_cell + 3 * self.numbering.rows + 2 * fields)

    def matrix_bytes(self) -> int:
        """The factors, the largest fronts that are alive together, and the cells' operators."""
        per_cell = self.local_size + self.c_inverse_size
        return 8 * (
            self.numbering.factor_entries + 3 * self.numbering.tree.c.largest_front**2 + self.layout.count * per_cell
        )

    def check_memory(self, members: int, states: int, other_bytes: float = 0) -> None:
        """Refuse a run that cannot fit."""
        width = min(self.batch_width(states), -(-members // self.lanes) * self.lanes)
        shapes = sum(e.size * e.shared for e in self.expansions.values() if not e.datum.on_sides)
        matrices = 2 if self.problem.time.scheme == "bdf2" and (members > width or self.restarts[2:].any()) else 1
        needed = (
            matrices * self.matrix_bytes() + width * self.member_bytes(states) + 8 * self.layout.count * (shapes + 80)
        )
        what = f"the run on {self.layout.count:,} cells at degree {self.problem.method.degree}"
        cure = "Use fewer cells or a lower degree" + (
            ", or fewer snapshots in [output]" if other_bytes > needed else ""
        )
        check_memory(needed + other_bytes, what, cure)
