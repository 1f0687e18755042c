"""What a run keeps in memory, and so how many members are solved at once."""

from ...inputs import limits
from .discretisation import Discretisation

MOST_KEPT_BYTES = 2e9  # of the iterative solver's room, from one batch to the next

_BATCH_BYTES = 750e6  # holds the widest batch on 32,768 triangles at degree 1
_WIDEST = 64  # members; wider batches gain nothing on a large mesh
_SMALL_BATCH = 2**15  # cells times members; below this, Python's share of a step shows
_MOST_MEMBERS = 2**30  # in a batch, whatever else allows
_MULTIGRID = 12, 40, 160  # numbers for each vertex, by dimension
_SAFE_SHARE = 0.85  # of the memory, which a run that has a choice may plan to take
_VECTOR_SHARE = 0.4  # of the memory, for one vector of the iterative solver


def batch_width(hdg: Discretisation, states: int = 1, snapshots: int = 0) -> int:
    """How many members to solve at once, when a step keeps this many states and the batch holds these snapshots."""
    # Beside large factors, or with the many states of a long guess, the usual room holds too few to be quick.
    room, matrix = _BATCH_BYTES, matrix_bytes(hdg)
    if (wanted := max(matrix, 3 * room * (states > 2))) > room:
        room = max(room, min(wanted, (limits.memory_limit() - matrix) / 8))
    useful = max(_WIDEST, _SMALL_BATCH // hdg.layout.count)
    each = member_bytes(hdg, states) + 8 * snapshots * hdg.layout.count * (hdg.sizes.cell + hdg.sizes.fine)
    return max(hdg.lanes, min(int(room / each), useful, _MOST_MEMBERS) // hdg.lanes * hdg.lanes)


def member_bytes(hdg: Discretisation, states: int) -> int:
    own = sum(e.size for e in hdg.expansions.values() for slot in e.slots if slot.own and not e.datum.on_sides)
    per_cell = hdg.sizes.q + 2 * hdg.sizes.cell + states * hdg.sizes.state + own + 4
    fields = sum(field.size for field in hdg.problem.fields.values() if field.per_member)
    if hdg.needs_newton:
        per_cell += 4 * (hdg.sizes.cell + hdg.sizes.trace) + 4 * hdg.sizes.state
    flow = bool(hdg.problem.of_flow) * (hdg.dim * hdg.sizes.fine + 2 * hdg.sizes.state)
    return 8 * (hdg.layout.count * (len(hdg.species) * per_cell + flow) + 3 * hdg.numbering.rows + 2 * fields)


def matrix_bytes(hdg: Discretisation) -> int:
    """The factors, the largest fronts that are alive together, and the cells' operators."""
    fronts, per_cell = 3 * hdg.numbering.tree.c.largest_front**2, hdg.sizes.local + hdg.c_inverse_size
    return 8 * (hdg.numbering.factor_entries + fronts + hdg.layout.count * per_cell)


def kept_matrices(hdg: Discretisation) -> int:
    """How many of a group's factors, for steps of different lengths, are kept for later."""
    return 1 if hdg.matrix_moves else min(hdg.steps.matrices, max(2, int(_BATCH_BYTES / matrix_bytes(hdg))))


def lane_entries(hdg: Discretisation) -> int:
    """Of one member's own factors and local operators."""
    local = hdg.sizes.cell * (hdg.sizes.cell + hdg.halves * hdg.sizes.trace) + hdg.needs_newton * hdg.c_inverse_size
    return sum(size**2 for size in block_sizes(hdg)) * (
        hdg.halves * hdg.numbering.half_entries + hdg.layout.count * local
    )


def block_sizes(hdg: Discretisation) -> list[int]:
    """How many unknowns each of a member's matrices has."""
    return list(map(len, hdg.system.blocks)) if hdg.system else [1]


def lane_bytes(hdg: Discretisation) -> int:
    """What a vector of members with their own matrices takes, with the largest fronts that are alive together."""
    fronts = 3 * hdg.halves * (max(block_sizes(hdg)) * hdg.numbering.tree.c.largest_front) ** 2 // 2
    return hdg.lanes * (8 * (lane_entries(hdg) + fronts) + member_bytes(hdg, 1))


def direct_bytes(hdg: Discretisation, in_lanes: bool) -> float:
    """The least that the direct solver needs: for a vector of members, or for one."""
    return _shared_bytes(hdg) + (lane_bytes(hdg) if in_lanes else matrix_bytes(hdg) + hdg.lanes * member_bytes(hdg, 2))


def direct_fits(hdg: Discretisation, in_lanes: bool) -> bool:
    """Beside the room of the iterative solver, if that has been taken."""
    return direct_bytes(hdg, in_lanes) + hdg.uses_krylov * krylov_bytes(hdg) < _SAFE_SHARE * limits.memory_limit()


def krylov_bytes(hdg: Discretisation) -> float:
    """What a vector of members takes with the iterative solver: the matrix and its factors, multigrids, and vectors."""
    cells, sizes, rows = hdg.layout.count, hdg.sizes, hdg.numbering.rows
    matrices = hdg.lanes if hdg.members_differ or hdg.needs_newton else 1
    blocks = rows * sizes.facet + cells * hdg.dim * (hdg.dim + 1) // 2 * hdg.halves * sizes.facet**2
    of_matrix = 2 * blocks + _MULTIGRID[hdg.dim - 1] * len(hdg.problem.mesh.points)
    local = sizes.cell * (sizes.cell + hdg.halves * sizes.trace) + hdg.needs_newton * hdg.c_inverse_size
    vectors = rows * (8 if hdg.time.steady else 13) + cells * local
    of_members = hdg.lanes * (member_bytes(hdg, 1) - 8 * 3 * rows)
    return 8 * len(block_sizes(hdg)) * (matrices * of_matrix + hdg.lanes * vectors + 40 * cells) + of_members


def lanes_that_fit(hdg: Discretisation) -> int:
    """The iterative solver waits for memory, so a narrower vector costs it little time, and takes less room."""
    lanes, parts = hdg.lanes, [hdg, hdg.system.flow if hdg.system else None]
    each = max((krylov_bytes(part) / lanes for part in parts if part and part.uses_krylov), default=0)
    room, count = _VECTOR_SHARE * limits.memory_limit(), len(hdg.problem.members)
    while lanes > 2 and lanes * each > (min(room, _BATCH_BYTES) if count <= lanes / 2 else room):
        lanes //= 2
    return lanes


def _shared_bytes(hdg: Discretisation) -> float:
    shapes = sum(e.size * e.shared for e in hdg.expansions.values() if not e.datum.on_sides)
    return 8 * hdg.layout.count * (shapes + 80)


def check_memory(hdg: Discretisation, members: int, states: int, other_bytes: float = 0) -> None:
    """Refuse a run that cannot fit."""
    width = min(batch_width(hdg, states), -(-members // hdg.lanes) * hdg.lanes)
    matrices = kept_matrices(hdg) if members > width or hdg.steps.comes_back else 1
    needed = _shared_bytes(hdg) + matrices * matrix_bytes(hdg) + width * member_bytes(hdg, states)
    needed = max(needed, lane_bytes(hdg)) if hdg.needs_newton else needed
    if hdg.uses_krylov:
        needed = _shared_bytes(hdg) + krylov_bytes(hdg)
    flow = hdg.system.flow if hdg.system else None
    if flow and flow.uses_krylov:
        needed = max(needed + min(krylov_bytes(flow), MOST_KEPT_BYTES), _shared_bytes(flow) + krylov_bytes(flow))
    elif flow:
        needed += matrix_bytes(flow)
    cure = "Use fewer cells or a lower degree" + ", or fewer snapshots in [output]" * (other_bytes > needed)
    if not hdg.uses_krylov and _shared_bytes(hdg) + krylov_bytes(hdg) + other_bytes < limits.memory_limit():
        cure += ', or solver = "iterative"'
    limits.check_memory(needed + other_bytes, f"the run on {hdg.layout.count:,} cells at degree {hdg.degree}", cure)
