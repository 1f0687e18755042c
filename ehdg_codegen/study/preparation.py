"""The preparation of an ensemble's run: what to record, whether it fits in memory, and its groups."""

from dataclasses import replace

import numpy as np

from ..problem.definition import Definition
from ..solver.checks.before_run import diagnose
from ..solver.discrete import DiscreteProblem
from ..solver.measure.fields import maps_of
from ..solver.measure.recording import Recording
from ..solver.plan import Plan, grouped, separate_plan
from ..solver.threads import ThreadPool
from .ranks import Ranks
from .store import Choices, Store

_HISTORY_BYTES = 16e6
_HISTORY_ROWS = (10, 2000)
_BALANCE_TOLERANCE = 1e-12


def closing_balance(problem: Definition) -> Definition:
    """Return the problem with a tolerance tight enough to close the mass balance, unless the user gave one."""
    iterates = problem.method.coupling == "converged" or problem.needs_newton
    if not iterates or "tolerance" in problem.tables.get("method", {}):
        return problem
    return problem.with_method(tolerance=_BALANCE_TOLERANCE)


def choose_recording(problem: Definition, history: bool, fields: bool) -> Recording:
    """Return the steps at which a run records histories and snapshots. Long histories are thinned."""
    steps = problem.time.steps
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


def prepare(discrete: DiscreteProblem, coupling: str, recording: Recording, pool: ThreadPool) -> Plan:
    """Check that a run fits and that its members are valid, issue its warnings, and return its plan."""
    members, first = discrete.problem.members, discrete.system.first
    copies = 8 + 2 * len(members) * recording.each_member
    maps = len(recording.snapshots) * sum(len(maps_of(equation.problem)) for equation in discrete.equations)
    snapshot_bytes = 8 * copies * maps * first.space.cell_count * first.sizes.fine
    strategy = discrete.policy.first_strategy(coupling)
    discrete.policy.check_memory(len(members) if strategy.shares else 1, strategy.guessed_states(first), snapshot_bytes)
    plan = separate_plan(discrete, members, pool)
    diagnose(plan, coupling, pool)
    return grouped(plan, coupling, recording.reads_every_step(first.problem), pool)


def agree(plan: Plan, recording: Recording, ranks: Ranks, store: Store | None = None) -> tuple[Plan, Recording]:
    """Return the plan and the recording with the first rank's choices, or with those of the run that is resumed.

    Otherwise rounding might tip a member into another group.
    """
    if ranks.size == 1 and not store:
        return plan, recording
    group = np.full(len(plan.members), -1)
    for number, members in enumerate(plan.groups):
        group[members] = number
    own = Choices(group, recording.history)
    chosen = ranks.from_first(lambda: store.settle(own) if store else own)
    _, *groups = np.split(np.argsort(chosen.group, kind="stable"), np.cumsum(np.bincount(chosen.group + 1))[:-1])
    return replace(plan, groups=tuple(groups)), replace(recording, history=chosen.history)
