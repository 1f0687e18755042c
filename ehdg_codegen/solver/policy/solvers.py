"""Choosing the linear solver of a system, and all that follows from that choice."""

from functools import cached_property

from ...errors import InputError
from ...inputs import limits
from ..march.strategies import ALONE, CHECKED, CONVERGED, CORRECTED, LAGGED, Strategy
from ..measure.recording import Recording
from ..operator.equations import System
from . import memory
from .work import KRYLOV_ITERATIONS, Work

_OUT_OF_CACHE = 1.5  # own factors that are large enough to matter here cost at least this times their count
_NOTICED = 1  # second: a gain that repays compiling the iterative solver
_SWEEPS = 1.5, 10  # in a solve on a shared matrix: lagged, and iterated
_LEAST_LIMIT = {"auto": 150, "iterative": 1000}
_GREATEST_LIMIT = 20_000
_SAFE_SHARE = 0.85  # of the memory, which a run that has a choice may plan to take
_VECTOR_SHARE = 0.4  # of the memory, for one vector of the iterative solver
_LONGEST_SPAN = 256  # solves
_SPAN_WORK = 8e8  # entries of factors that a span reads, after which a signal or a checkpoint gets its turn
_KEPT_ENTRIES = 4e6  # of the factors of several vectors, which fit in a cache


class Policy:
    """A system with its choice of linear solver. It answers every question that depends on that choice."""

    def __init__(self, system: System, iteration_limit: int, flow: "Policy | None" = None) -> None:
        self.system, self.flow = system, flow
        self.iteration_limit = iteration_limit  # of the iterative solver in one solve; 0 chooses the direct one
        self.uses_krylov = iteration_limit > 0

    @cached_property
    def work(self) -> Work:
        return Work(self.system)

    @cached_property
    def data_allow_sharing(self) -> bool:
        """Whether the data let members that differ be iterated or lagged on one matrix."""
        equation, data = self.system.first, self.system.first.data
        differing = [datum for datum in data.coefficients if datum.uses(data.dependence.member)]
        # Flows are known only batch by batch, so there is no mean of them.
        has_own_flow = equation.form.flow_differs and any(d.uses(equation.problem.flow_symbols) for d in differing)
        return not (self.system.needs_newton or has_own_flow or (data.holds_diffusion and data.c in differing))

    @property
    def can_share(self) -> bool:
        """Whether members that differ can be solved on one matrix."""
        return self.data_allow_sharing and not self.uses_krylov

    def first_strategy(self, coupling: str) -> Strategy:
        """Return the strategy that is tried first for the members of a group.

        A steady state has no earlier step to lag, and a lagged capacity would solve with the mean capacity. A lag that
        keeps the order of a scheme with stages would be stable only for members that hardly differ.
        """
        time, data = self.system.first.time, self.system.first.data
        if coupling == "separate" or not self.can_share:
            return ALONE
        if coupling == "converged" or time.steady or time.scheme.stages > 1:
            return CONVERGED
        if data.capacity.uses(data.dependence.member):
            return CORRECTED
        return LAGGED if coupling == "lagged" else CHECKED

    def uses_lanes(self, members: int) -> bool:
        """Return whether members with their own matrices are solved a vector at a time, rather than one by one."""
        if self.system.needs_newton or self.uses_krylov:
            return True
        fits = memory.lane_bytes(self.system) < limits.memory_limit() / 4
        return fits and self.work.in_lanes(members) < self.work.one_by_one(members)

    def in_lanes_for(self, members: int) -> "Policy":
        """Return a policy that can solve this many members in lanes: this one, or one with the iterative solver."""
        is_fit = self.uses_lanes(members) or memory.lane_bytes(self.system) < limits.memory_limit() / 4
        return self if is_fit else Policy(self.system, _LEAST_LIMIT["iterative"], self.flow)

    def own_seconds(self, members: int) -> float:
        """Return the time of members with their own matrices."""
        if self.uses_krylov:
            return self.work.by_krylov(members)
        return self.work.in_lanes(members) if self.uses_lanes(members) else self.work.one_by_one(members)

    def lane_width(self, recording: Recording) -> int:
        """Return how many members with their own matrices go in one batch."""
        system, equation, form = self.system, self.system.first, self.system.first.form
        if self.uses_krylov:
            return equation.lanes
        entries, solves = equation.lanes * memory.lane_entries(system), min(system.steps.solve_count, _LONGEST_SPAN)
        vectors, unbroken = _KEPT_ENTRIES / entries, recording.unbroken_steps(equation.problem)
        is_one_span = not form.shapes_move and unbroken >= min(equation.time.steps, _LONGEST_SPAN / 2)
        if (is_one_span or form.matrix_moves) and not system.needs_newton:  # then no factors need to be kept
            vectors = max(vectors, _SPAN_WORK / entries / (solves + 10))
        return min(max(int(vectors), 1) * equation.lanes, memory.batch_width(system))

    def lane_batch_bytes(self, width: int) -> float:
        """Return the bytes of one batch of members with their own matrices."""
        if self.uses_krylov:
            return memory.krylov_bytes(self.system)
        return memory.lane_bytes(self.system) + width * memory.member_bytes(self.system, 1)

    @property
    def threads_share_lane_batches(self) -> bool:
        """Whether several threads can work on one batch of members with their own matrices."""
        return not self.uses_krylov

    def keeps_lane_factors(self, width: int) -> bool:
        """Return whether each vector of a batch keeps its factors from one span to the next."""
        is_small = not self.uses_krylov and width * memory.lane_entries(self.system) <= _KEPT_ENTRIES
        return is_small or width == self.system.first.lanes

    def longest_span(self, width: int) -> float:
        """Return the most solves that a batch with its own matrices takes in one call."""
        return min(_SPAN_WORK / width / memory.lane_entries(self.system), _LONGEST_SPAN)

    def direct_fits(self, in_lanes: bool) -> bool:
        """Return whether the direct solver fits in memory, beside the iterative one if that is in use."""
        taken = self.uses_krylov * memory.krylov_bytes(self.system)
        return memory.direct_bytes(self.system, in_lanes) + taken < _SAFE_SHARE * limits.memory_limit()

    def lanes_that_fit(self) -> int:
        """Return the width of vectors to compile for. The iterative solver waits for memory, so fewer cost little."""
        lanes, count = self.system.first.lanes, len(self.system.first.problem.members)
        each = max((memory.krylov_bytes(p.system) / lanes for p in (self, self.flow) if p and p.uses_krylov), default=0)
        room = _VECTOR_SHARE * limits.memory_limit()
        while lanes > 2 and lanes * each > (min(room, memory.BATCH_BYTES) if count <= lanes / 2 else room):
            lanes //= 2
        return lanes

    def check_memory(self, members: int, states: int, other_bytes: float = 0) -> None:
        """Raise an OutOfMemoryError for a run that cannot fit."""
        system, equation = self.system, self.system.first
        width = min(memory.batch_width(system, states), -(-members // equation.lanes) * equation.lanes)
        matrices = memory.kept_factors(system) if members > width or system.steps.comes_back else 1
        common, iterative = memory.common_bytes(system), memory.krylov_bytes(system)
        needed = common + matrices * memory.matrix_bytes(system) + width * memory.member_bytes(system, states)
        needed = max(needed, memory.lane_bytes(system)) if system.needs_newton else needed
        needed = common + iterative if self.uses_krylov else needed
        if self.flow and self.flow.uses_krylov:
            of_flow = memory.krylov_bytes(self.flow.system)
            needed = max(needed + min(of_flow, memory.MOST_KEPT_BYTES), memory.common_bytes(self.flow.system) + of_flow)
        elif self.flow:
            needed += memory.matrix_bytes(self.flow.system)
        cure = "Use fewer cells or a lower degree" + ", or fewer snapshots in [output]" * (other_bytes > needed)
        if not self.uses_krylov and common + iterative + other_bytes < limits.memory_limit():
            cure += ', or solver = "iterative"'
        what = f"the run on {equation.space.cell_count:,} cells at degree {equation.degree}"
        limits.check_memory(needed + other_bytes, what, cure)


def choose_policy(system: System, flow: Policy | None = None) -> Policy:
    """Return the policy with the linear solver that the problem asks for, or else the cheaper one that fits."""
    return Policy(system, _iteration_limit(Policy(system, 0)), flow)


def _iteration_limit(direct: Policy) -> int:
    """Return the iterations in a solve beyond which the direct solver is the better one, or 0 if it always is."""
    system, problem, method = direct.system, direct.system.first.problem, direct.system.first.method
    obstacles = {
        "species that depend on each other both ways": max(system.block_sizes) > 1,
        'coupling = "lagged"': method.coupling == "lagged" and direct.can_share and not problem.time.steady,
        "a checkpoint of format 1": problem.has_first_rules,
    }
    obstacle = next((name for name, holds in obstacles.items() if holds), None)
    if obstacle and method.solver == "iterative":
        raise InputError(f'solver = "iterative" cannot be used with {obstacle}. Use "auto" or "direct"')
    if obstacle or method.solver == "direct" or (method.solver == "auto" and problem.dim == 1):
        return 0
    if not direct.direct_fits(in_lanes=system.needs_newton):
        return _GREATEST_LIMIT
    by_factors, by_krylov = _direct_seconds(direct), direct.work.by_krylov(len(problem.members))
    if method.solver == "auto" and by_krylov + _NOTICED > by_factors:
        return 0
    even = 2 * KRYLOV_ITERATIONS[not problem.time.steady] * by_factors / by_krylov  # 2, as members then go one by one
    return int(min(max(even, _LEAST_LIMIT[method.solver]), _GREATEST_LIMIT))


def _direct_seconds(direct: Policy) -> float:
    """Return the time that the direct solver is expected to take for the whole ensemble."""
    equation, problem, method = direct.system.first, direct.system.first.problem, direct.system.first.method
    own_fields = frozenset(name for name, field in problem.fields.items() if field.per_member)
    own = _OUT_OF_CACHE * direct.own_seconds(len(problem.members))
    has_own_fields = any(datum.uses(own_fields) for datum in equation.data.coefficients)
    if not direct.can_share or method.coupling == "separate" or has_own_fields:
        return own
    is_iterated = method.coupling == "converged" or problem.time.steady or problem.time.scheme.stages > 1
    sweeps = _SWEEPS[is_iterated] if equation.form.matrices_differ else 1
    return min(own, direct.work.shared(len(problem.members), sweeps))
