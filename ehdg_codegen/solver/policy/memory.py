"""The model of memory: how many bytes each way of solving a system takes, and so how many members go in a batch."""

from ...inputs import limits
from ..operator.equation import DiscreteEquation
from ..operator.equations import System

MOST_KEPT_BYTES = 2e9  # of the iterative solver's room, from one batch to the next
BATCH_BYTES = 750e6  # holds the widest batch on 32,768 triangles at degree 1

_WIDEST = 64  # members; wider batches gain nothing on a large mesh
_SMALL_BATCH = 2**15  # cells times members; below this, Python's share of a step shows
_MOST_MEMBERS = 2**30  # in a batch, whatever else allows
_MULTIGRID = 12, 40, 160  # numbers for each vertex, by dimension


def batch_width(system: System, states: int = 1, snapshots: int = 0) -> int:
    """Return how many members to solve at once, if a step keeps this many states and a batch these snapshots."""
    equation, room, matrix = system.first, BATCH_BYTES, matrix_bytes(system)
    # Beside large factors, or with the many states of a long guess, the usual room holds too few to be quick.
    if (wanted := max(matrix, 3 * room * (states > 2))) > room:
        room = max(room, min(wanted, (limits.memory_limit() - matrix) / 8))
    cells, sizes, lanes = equation.space.cell_count, equation.sizes, equation.lanes
    each = member_bytes(system, states) + 8 * snapshots * cells * (sizes.cell + sizes.fine)
    return max(lanes, min(int(room / each), max(_WIDEST, _SMALL_BATCH // cells), _MOST_MEMBERS) // lanes * lanes)


def own_shape_entries(equation: DiscreteEquation) -> int:
    """Return how many numbers on each cell hold the shapes that a member has of its own."""
    on_cells = (expansion for expansion in equation.form.expansions.values() if not expansion.datum.on_sides)
    return sum(expansion.size for expansion in on_cells for slot in expansion.slots if slot.own)


def member_bytes(system: System, states: int) -> int:
    """Return the bytes of one member's states, shapes and fields."""
    equation, sizes, problem = system.first, system.first.sizes, system.first.problem
    per_cell = sizes.q + 2 * sizes.cell + states * sizes.state + own_shape_entries(equation) + 4
    if system.needs_newton:
        per_cell += 4 * (sizes.cell + sizes.trace) + 4 * sizes.state
    fields = sum(field.size for field in problem.fields.values() if field.per_member)
    flow = bool(problem.flow_symbols) * (equation.dim * sizes.fine + 2 * sizes.state)
    on_cells = equation.space.cell_count * (len(system.equations) * per_cell + flow)
    return 8 * (on_cells + 3 * equation.space.numbering.rows + 2 * fields)


def matrix_bytes(system: System) -> int:
    """Return the bytes of a shared matrix: its factors, the largest fronts alive together, and the cells' operators."""
    equation, numbering = system.first, system.first.space.numbering
    fronts, per_cell = 3 * numbering.tree.c.largest_front**2, equation.sizes.local + equation.form.c_inverse_size
    return 8 * (numbering.factor_entries + fronts + equation.space.cell_count * per_cell)


def kept_factors(system: System) -> int:
    """Return how many factors of a shared matrix, for steps of different lengths, are kept for later."""
    if system.first.form.matrix_moves:
        return 1
    return min(system.steps.matrices, max(2, int(BATCH_BYTES / matrix_bytes(system))))


def lane_entries(system: System) -> int:
    """Return the number of entries of one member's own factors and local operators."""
    equation = system.first
    each = equation.form.triangles * equation.space.numbering.triangle_entries + _local_entries(system)
    return sum(size**2 for size in system.block_sizes) * each


def lane_bytes(system: System) -> int:
    """Return the bytes of a vector of members with their own factors, with the largest fronts alive together."""
    equation = system.first
    largest_front = max(system.block_sizes) * equation.space.numbering.tree.c.largest_front
    fronts = 3 * equation.form.triangles * largest_front**2 // 2
    return equation.lanes * (8 * (lane_entries(system) + fronts) + member_bytes(system, 1))


def direct_bytes(system: System, in_lanes: bool) -> float:
    """Return the least that the direct solver needs: for a vector of members, or for one."""
    alone = matrix_bytes(system) + system.first.lanes * member_bytes(system, 2)
    return common_bytes(system) + (lane_bytes(system) if in_lanes else alone)


def krylov_bytes(system: System) -> float:
    """Return the bytes of a vector of members under the iterative solver: matrices, factors, multigrids and vectors."""
    equation, sizes, dim, lanes = system.first, system.first.sizes, system.first.dim, system.first.lanes
    cells, rows = equation.space.cell_count, equation.space.numbering.rows
    matrices = lanes if equation.form.matrices_differ or system.needs_newton else 1
    blocks = rows * sizes.facet + cells * dim * (dim + 1) // 2 * equation.form.triangles * sizes.facet**2
    of_matrix = 2 * blocks + _MULTIGRID[dim - 1] * len(equation.space.mesh.points)
    vectors = rows * (8 if equation.time.steady else 13) + _local_entries(system)
    of_members = lanes * (member_bytes(system, 1) - 8 * 3 * rows)
    return 8 * len(system.blocks) * (matrices * of_matrix + lanes * vectors + 40 * cells) + of_members


def common_bytes(system: System) -> float:
    """Return the bytes of the space and of the shapes that all members share."""
    shapes = sum(e.size * e.shared for e in system.first.form.expansions.values() if not e.datum.on_sides)
    return 8 * system.first.space.cell_count * (shapes + 80)


def _local_entries(system: System) -> int:
    """Return the number of entries of one member's local operators on all cells, for one unknown."""
    sizes, form = system.first.sizes, system.first.form
    each = sizes.cell * (sizes.cell + form.triangles * sizes.trace) + system.needs_newton * form.c_inverse_size
    return system.first.space.cell_count * each
