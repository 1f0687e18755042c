"""Solving an ensemble, and its result."""

import os
import time
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike

from ..errors import InputError, warn
from ..inputs.section import naming
from ..output.checkpoints.fingerprint import fingerprint
from ..output.checkpoints.store import Checkpoints, has_first_rules
from ..output.files.record import solution_record
from ..output.folder import CHECKPOINT, open_folder, write_record, write_results
from ..output.progress import progress_bar
from ..output.terminal import solution_text
from ..solver.space.discretisation import discretise, toolchain_for
from ..study.ensemble import Stopwatch, agree, choose_recording, closing_balance, prepare, run_plan
from ..study.probing import FinalFields, PointValues, keeps_final_fields
from ..study.ranks import Ranks
from ..study.solution import Solution, make_solution
from .problem import ProblemLike, definition_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Result:
    """What `solve` returns. Every array has an entry per member, in the members' order.

    Attributes:
        outputs: `integral`, `l2_norm`, `u_min`, `u_max` and each probe: of u at the final time.
        statistics: by output, `mean`, `std`, quantiles and the uncertainty of the mean.
        errors: with `exact`, the L² errors `u`, `q`, `u_star`, `q_final` and `u_star_final`; otherwise None.
        flows: the outward flow through each boundary at the final time.
        members: the parameters by name.
        group: the number of the matrix that each member used.
        lag_error: an estimate from above of the relative distance from the member's separate solve.
        iterated: whether the member's lagged term was iterated.
        history: if recorded, `times`, and `outputs` and `flows` of the shape (times, members); otherwise None.
        balance: with a history, the amounts `stored`, `reacted`, `outflow`, `source`, `divergence` and `imbalance`.
        seconds: wall time by stage, and `total`.
    """

    def __init__(self, solution: Solution, fields: FinalFields) -> None:
        self._solution, self._fields = solution, fields
        self.outputs, self.statistics, self.errors = solution.outputs, solution.statistics, solution.errors
        self.flows, self.history, self.balance = solution.flows, solution.history, solution.balance
        self.group, self.lag_error, self.iterated = solution.group, solution.lag_error, solution.iterated
        members = solution.problem.members
        self.members = dict(zip(members.names, members.values.copy(), strict=True))
        self.seconds = solution.seconds

    def evaluate(self, points: ArrayLike, member: int = 0) -> PointValues:
        """`u`, `q` and `u_star` of one member, counted from 0, at points (n, dim) and the final time.

        The fields of a large ensemble are not kept, so the member is then solved again.
        """
        return self._fields.at(points, member)

    def plot(self) -> "Figure":
        """A Matplotlib figure: the mean and the deviation of u, and the outputs' histories or histograms."""
        from ..output.figures.plots import overview_figure

        return overview_figure(self._solution)

    def as_dict(self) -> dict[str, Any]:
        """What `ehdg run --json` prints."""
        return solution_record(self._solution)

    def __str__(self) -> str:
        return solution_text(self._solution)


def solve(
    problem: ProblemLike,
    *,
    threads: int | None = None,
    history: bool = False,
    out: str | os.PathLike[str] | None = None,
    resume: bool = False,
    overwrite: bool = False,
    comm: Any = None,
    progress: bool = False,
) -> Result:
    """Solve every member of a problem.

    Args:
        problem: a Problem, or what `load` takes.
        threads: by default, all the cores that this process may use, or its share of them under MPI.
        history: record time series and the mass balance, as `out` and `[output] history` do too.
        out: a folder for the results, the report and the checkpoints.
        resume: go on from the checkpoints in `out`.
        overwrite: replace a result that `out` already holds.
        comm: an mpi4py communicator to spread the members over. Every rank calls, and gets the whole result.
        progress: show a progress bar, if standard error is a terminal.
    """
    return run_ensemble(
        problem, {}, RunOptions(threads, history, out, resume, overwrite, comm, progress), keeps_fields=True
    )


@dataclass(frozen=True)
class RunOptions:
    """The arguments of `solve`."""

    threads: int | None
    history: bool
    out: str | os.PathLike[str] | None
    resume: bool
    overwrite: bool
    comm: Any
    progress: bool


def run_ensemble(problem: ProblemLike, changes: dict[str, Any], options: RunOptions, keeps_fields: bool) -> Result:
    """`solve`, for the command too, which needs no fields unless it writes them."""
    if options.out is None and (options.resume or options.overwrite):
        raise InputError(f"--{'resume' if options.resume else 'overwrite'} needs --out, the folder of the earlier run")
    start, watch, ranks = time.perf_counter(), Stopwatch(), Ranks(options.comm)
    folder = None if options.out is None else Path(options.out)
    with ranks.pool(options.threads) as pool:
        with ranks.together():
            with watch.stage("read"):
                definition = definition_of(problem, **changes)
            history = options.history or definition.output.history or bool(folder)
            definition = closing_balance(definition) if history else definition
            if folder and options.resume and has_first_rules(folder / CHECKPOINT):
                definition = definition.under_first_rules()
            with naming(definition.origin), watch.stage("kernels"):
                hdg = discretise(definition, pool, toolchain=toolchain_for(definition))
            recording = choose_recording(hdg, history, fields=keeps_fields or bool(folder))
            recording = replace(recording, final_fields=keeps_fields and not folder and keeps_final_fields(hdg))
            with naming(definition.origin), watch.stage("groups"):
                plan = prepare(hdg, definition.members, definition.method.coupling, recording, pool)
            digest = fingerprint(definition) if folder or ranks.size > 1 else ""
            store = Checkpoints(folder / CHECKPOINT, digest) if folder else None
        ranks.check_alike((digest, recording, bool(folder)))
        if folder:
            ranks.from_first(lambda: open_folder(folder, digest, options.resume, options.overwrite))
        if definition.has_first_rules:
            warn(
                f"the checkpoint in {folder} has format 1, so the whole run keeps the rules of the first release, "
                "which are less accurate beside sharp sources and sudden changes. For today's, pass --overwrite"
            )
        plan, recording = agree(plan, recording, ranks, store)
        with naming(definition.origin), watch.stage("solve"), progress_bar(options.progress and ranks.is_first) as show:
            results = run_plan(plan, recording, pool, ranks, store, show)
    with ranks.together():
        solution = make_solution(plan, recording, results, watch.seconds)
    if folder:
        with watch.stage("write"):
            ranks.from_first(lambda: write_results(solution, folder))
    watch.seconds["total"] = time.perf_counter() - start
    if folder:
        ranks.from_first(lambda: write_record(solution, folder))
    return Result(solution, FinalFields(plan, recording, results, pool.size))
