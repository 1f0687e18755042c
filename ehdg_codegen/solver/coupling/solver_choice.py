"""Choosing between the direct and the iterative solver, by the work and the memory that each would need."""

from ...errors import InputError
from ..space.discretisation import Discretisation
from ..space.memory import block_sizes, direct_fits
from . import costs

_OUT_OF_CACHE = 1.5  # own factors that are large enough to matter here cost at least this times their count
_NOTICED = 1e9  # a gain that repays compiling the iterative solver
_SWEEPS = 1.5, 10  # in a solve on a shared matrix: lagged, and iterated
_LEAST_LIMIT = {"auto": 150, "iterative": 1000}
_GREATEST_LIMIT = 20_000


def iteration_limit(hdg: Discretisation) -> int:
    """The iterations in a solve beyond which the direct solver is the better one, or 0 if it is so from the start."""
    method, problem = hdg.method, hdg.problem
    obstacles = {
        "species that depend on each other both ways": max(block_sizes(hdg)) > 1,
        'coupling = "lagged"': method.coupling == "lagged" and hdg.can_share and not hdg.time.steady,
        "a checkpoint of format 1": problem.has_first_rules,
    }
    obstacle = next((name for name, holds in obstacles.items() if holds), None)
    if obstacle and method.solver == "iterative":
        raise InputError(f'solver = "iterative" cannot be used with {obstacle}. Use "auto" or "direct"')
    if obstacle or method.solver == "direct" or (method.solver == "auto" and hdg.dim == 1):
        return 0
    if not direct_fits(hdg, in_lanes=hdg.needs_newton):
        return _GREATEST_LIMIT
    work = costs.Costs(hdg)
    direct, iterative = _direct_work(hdg, work), work.by_krylov(len(problem.members))
    if method.solver == "auto" and iterative + _NOTICED > direct:
        return 0
    even = 2 * costs.ITERATIONS[not hdg.time.steady] * direct / iterative  # 2, since members then go one by one
    return int(min(max(even, _LEAST_LIMIT[method.solver]), _GREATEST_LIMIT))


def _direct_work(hdg: Discretisation, work: costs.Costs) -> float:
    method, problem, count = hdg.method, hdg.problem, len(hdg.problem.members)
    own_fields = frozenset(name for name, field in problem.fields.items() if field.per_member)
    own = _OUT_OF_CACHE * work.own(count)
    if not hdg.can_share or method.coupling == "separate" or any(d.uses(own_fields) for d in hdg.data.coefficients):
        return own
    is_iterated = method.coupling == "converged" or hdg.time.steady or hdg.time.scheme.stages > 1
    return min(own, work.shared(count, _SWEEPS[is_iterated] if hdg.members_differ else 1))
