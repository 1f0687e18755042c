"""What is settled before an ensemble runs: what to record, whether it fits, and its groups."""

import copy
from dataclasses import replace

import numpy as np

from ..problem.definition import Definition
from ..problem.members import Members
from ..solver.checks.before_run import diagnose
from ..solver.coupling.strategies import first_strategy
from ..solver.measure.fields import map_count
from ..solver.measure.recorder import Recording
from ..solver.plan import Plan, make_plan
from ..solver.space.bounds import coefficient_bounds
from ..solver.space.discretisation import Discretisation
from ..solver.space.memory import check_memory
from ..solver.threads import ThreadPool
from .ranks import Ranks
from .store import Choices, Store

_HISTORY_BYTES = 16e6
_HISTORY_ROWS = (10, 2000)
_BALANCE_TOLERANCE = 1e-12


def closing_balance(problem: Definition) -> Definition:
    """The problem for a run that keeps the mass balance, which closes only as far as the iteration goes."""
    iterates = problem.method.coupling == "converged" or problem.needs_newton
    if not iterates or "tolerance" in problem.tables.get("method", {}):
        return problem
    tighter = copy.copy(problem)
    tighter.method = replace(problem.method, tolerance=_BALANCE_TOLERANCE)
    return tighter


def choose_recording(hdg: Discretisation, history: bool, fields: bool) -> Recording:
    """The steps to record. Long histories of many members are thinned."""
    problem, steps = hdg.whole, hdg.time.steps
    row_bytes = 8 * len(problem.members) * (len(problem.outputs) + len(problem.flows))
    stride = -(-steps // int(np.clip(_HISTORY_BYTES / row_bytes, *_HISTORY_ROWS)))
    every = None if problem.time.steady else problem.output.every
    timed = map(problem.time.nearest_step, problem.output.times)
    snapshots = tuple(sorted({*(range(0, steps, every) if every else ()), *timed, steps}))
    return Recording(
        history=(*range(stride, steps, stride), steps) if history else (),
        snapshots=snapshots if fields and problem.output.fields != "none" else (),
        each_member=fields and problem.output.fields == "members",
    )


def prepare(hdg: Discretisation, members: Members, coupling: str, recording: Recording, pool: ThreadPool) -> Plan:
    """Check that the run fits and that its members are valid, warn, and group."""
    copies = 8 + 2 * len(members) * recording.each_member
    maps = len(recording.snapshots) * sum(map(map_count, hdg.species))
    snapshot_bytes = 8 * copies * maps * hdg.layout.count * hdg.sizes.fine
    strategy = first_strategy(hdg, coupling)
    check_memory(hdg, len(members) if strategy.shares else 1, strategy.states(hdg), snapshot_bytes)
    bounds = coefficient_bounds(hdg, members, pool)
    diagnose(hdg, members, bounds, coupling, pool)
    return make_plan(hdg, members, bounds, coupling, recording.reads_every_step(hdg), pool)


def agree(plan: Plan, recording: Recording, ranks: Ranks, store: Store | None = None) -> tuple[Plan, Recording]:
    """Take the first rank's groups, or those of the run that is resumed: rounding may tip a member into another."""
    if ranks.size == 1 and not store:
        return plan, recording
    group = np.full(len(plan.members), -1)
    for number, members in enumerate(plan.groups):
        group[members] = number
    own = Choices(group, recording.history)
    chosen = ranks.from_first(lambda: store.settle(own) if store else own)
    _, *groups = np.split(np.argsort(chosen.group, kind="stable"), np.cumsum(np.bincount(chosen.group + 1))[:-1])
    return replace(plan, groups=list(groups)), replace(recording, history=chosen.history)
