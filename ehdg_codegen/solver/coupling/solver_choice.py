"""Choosing between the direct and the iterative solver, by the work and the memory that each would need."""

from ...errors import InputError
from ..space.discretisation import Discretisation
from ..space.memory import block_sizes, direct_fits
from . import costs

_MARGIN = 1.5  # the iterative solver must promise this much, since its count of iterations is a guess
_NOTICED = 1e9  # a gain that repays compiling it
_SWEEPS = 1.5, 10  # in a solve on a shared matrix: lagged, and iterated


def is_iterative(hdg: Discretisation) -> bool:
    """For a Discretisation that is direct so far."""
    method, problem = hdg.method, hdg.problem
    obstacles = {
        "species that depend on each other both ways": max(block_sizes(hdg)) > 1,
        'coupling = "lagged"': method.coupling == "lagged" and hdg.can_share and not hdg.time.steady,
        "a checkpoint of format 1": problem.has_first_rules,
    }
    obstacle = next((name for name, holds in obstacles.items() if holds), None)
    if obstacle and method.solver == "iterative":
        raise InputError(f'solver = "iterative" cannot be used with {obstacle}. Use "auto" or "direct"')
    if obstacle or method.solver != "auto":
        return method.solver == "iterative"
    if hdg.dim == 1:
        return False
    if not direct_fits(hdg, in_lanes=hdg.needs_newton):
        return True
    work, count = costs.Costs(hdg), len(problem.members)
    direct = work.own(count)
    is_wide = any(
        datum.uses(frozenset(n for n, f in problem.fields.items() if f.per_member)) for datum in hdg.data.coefficients
    )
    if hdg.can_share and method.coupling != "separate" and not is_wide:
        iterates = method.coupling == "converged" or hdg.time.steady or hdg.time.scheme.stages > 1
        direct = min(direct, work.shared(count, _SWEEPS[iterates] if hdg.members_differ else 1))
    return _MARGIN * work.by_krylov(count) + _NOTICED < direct
