"""`solve`, which solves every member of a problem, and its `Result`."""

import os
from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike

from ..errors import OutOfMemoryError
from ..output.files.dataset import as_dataset
from ..output.files.record import solution_record
from ..output.terminal import solution_text
from ..study.accuracy.budget import enforce
from ..study.probing import FinalFields, PointValues
from ..study.solution import Solution
from .problem import ProblemLike
from .run import RunOptions, run_ensemble
from .shown import Shown

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Result(Shown):
    """The outputs and statistics of a solved ensemble. Every array has an entry per member, in the members' order.

    Attributes:
        outputs: `integral`, `l2_norm`, `u_min`, `u_max` and each probe, of u at the final time; and each quantity.
            Species have them as `SPECIES.OUTPUT`, and a solved flow adds `head.PROBE` and `darcy.BOUNDARY`.
        statistics: by output, `mean`, `std`, quantiles and the uncertainty of the mean.
        errors: with `exact`, the L² errors `u`, `q`, `u_star`, `q_final` and `u_star_final`; otherwise None.
        flows: the outward flow through each boundary at the final time.
        members: the parameters by name.
        group: the number of the matrix that each member used.
        lag_error: an estimate from above of the relative distance from the member's separate solve.
        iterated: whether the member's lagged term was iterated.
        iterations: those of the iterative solver in a mean solve; 0 where the direct one was used.
        history: if recorded, `times`, and `outputs` and `flows` of the shape (times, members); otherwise None.
        balance: with a history, the amounts `stored`, `reacted`, `outflow`, `source`, `divergence` and `imbalance`.
        error_budget: with `accuracy` or `estimate`, by output the errors `mesh`, `steps`, `coupling` and `total`.
        chosen: with `accuracy`, what it chose, by table; otherwise None.
        seconds: wall time by stage, and `total`.
    """

    def __init__(self, solution: Solution, fields: FinalFields) -> None:
        self._solution, self._fields = solution, fields
        self.outputs, self.statistics, self.errors = solution.outputs, solution.statistics, solution.errors
        self.flows, self.history, self.balance = solution.flows, solution.history, solution.balance
        self.group, self.lag_error, self.iterated = solution.group, solution.lag_error, solution.iterated
        self.iterations = solution.iterations
        members = solution.problem.members
        self.members = dict(zip(members.names, members.values.copy(), strict=True))
        self.seconds, budget = solution.seconds, solution.budget
        self.error_budget, self.chosen = budget and budget.by_output, budget and budget.chosen

    def evaluate(self, points: ArrayLike, member: int = 0, species: str | None = None) -> PointValues:
        """Return `u`, `q` and `u_star` of one member, counted from 0, at points (n, dim) and the final time.

        Of several species, name one. The fields of a large ensemble are not kept, so the member is then solved again.
        """
        return self._fields.at(points, member, species)

    def plot(self) -> "Figure":
        """Return a Matplotlib figure of the mean and the deviation of u, and the outputs' histories or histograms."""
        from ..output.figures.plots import overview_figure

        return overview_figure(self._solution)

    def to_xarray(self) -> Any:
        """Return an xarray Dataset of the outputs, flows and histories, over `member` and `time`. Needs xarray."""
        return as_dataset(self._solution)

    def as_dict(self) -> dict[str, Any]:
        """Return the result as the dictionary that `ehdg run --json` prints."""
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
    estimate: bool = False,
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
        progress: show a progress bar, in a terminal or a notebook.
        estimate: find the error budget, as `accuracy` does too.

    An accuracy that is not reached raises a SolveError, whose `result` is the best one. A lack of memory raises an
    OutOfMemoryError, which has a `result` if every member had been solved by then.
    """
    options = RunOptions(threads, history, out, resume, overwrite, comm, progress, estimate, keeps_fields=True)
    try:
        solution, fields = run_ensemble(problem, {}, options)
    except OutOfMemoryError as error:
        error.result = error.result and Result(*error.result)
        raise
    result = Result(solution, fields)
    if solution.budget:
        enforce(solution.budget, result)
    return result
