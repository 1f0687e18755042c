"""`sensitivity`, which finds how much of each output's variance each parameter makes, and its result."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..errors import naming_memory_errors
from ..inputs.section import naming
from ..output.checkpoints.fingerprint import fingerprint
from ..output.files.record import indices_record
from ..output.progress import progress_bar
from ..output.studies import check_study_folder, write_sensitivity
from ..output.terminal import indices_text
from ..problem.definition import Definition
from ..study.accuracy.tuner import tuned
from ..study.ranks import Ranks
from ..study.sensitivity import Indices, sobol_indices
from .problem import ProblemLike, definition_of
from .shown import Shown

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Sensitivity(Shown):
    """The result of `sensitivity`: Sobol indices, each as a dict by output and then by parameter.

    Attributes:
        first_order: the share of the output's variance that the parameter makes alone.
        total_order: the share in which it has any part.
        first_order_interval, total_order_interval: [low, high], at 95% confidence.
        over_time: with a history, `times`, and `first_order` and `total_order` with a list for each; otherwise None.
    """

    def __init__(self, indices: Indices, problem: Definition) -> None:
        self._indices, self._problem = indices, problem
        self.first_order, self.first_order_interval = indices.first_order, indices.first_order_interval
        self.total_order, self.total_order_interval = indices.total_order, indices.total_order_interval

    @property
    def over_time(self) -> dict[str, Any] | None:
        """The indices at each recorded time, or None if no history was kept."""
        return self._indices.over_time

    def plot(self) -> "Figure":
        """Return a Matplotlib figure of the first outputs' indices, and of the total ones over time if found."""
        from ..output.figures.studies import indices_figure

        return indices_figure(self._indices, self._problem)

    def as_dict(self) -> dict[str, Any]:
        """Return the record that `ehdg sensitivity --json` prints."""
        return indices_record(self._indices, self._problem)

    def __str__(self) -> str:
        return indices_text(self._indices)


@naming_memory_errors()
def sensitivity(
    problem: ProblemLike,
    *,
    threads: int | None = None,
    comm: Any = None,
    progress: bool = False,
    history: bool = False,
    out: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
) -> Sensitivity:
    """Return the Sobol indices of every output and flow, for the distributions and the random fields.

    The arguments are those of `solve`. With `history` or `out`, the indices are found over time too.
    It takes n (d + 2) solves, for d factors and n = `sampling.count`. A lagged result depends on the other members,
    which would bias the indices, so the coupling is "converged" unless the problem asks for "separate".
    """
    ranks = Ranks(comm)
    with ranks.pool(threads) as pool:
        with ranks.together():
            definition = definition_of(problem)
            digest = fingerprint(definition) if ranks.size > 1 else ""
        ranks.check_alike(digest)
        ranks.from_first(lambda: check_study_folder(out, overwrite))
        with naming(definition.origin):
            used, _ = (
                ranks.from_first(lambda: tuned(definition, pool)) if definition.method.accuracy else (definition, None)
            )
        coupling = "separate" if definition.method.coupling == "separate" else "converged"
        history = history or definition.output.history or out is not None
        with naming(definition.origin), progress_bar(progress and ranks.is_first) as show:
            indices = sobol_indices(used, coupling, history, pool, ranks, show)
    if out is not None:
        ranks.from_first(lambda: write_sensitivity(indices, used, Path(out)))
    return Sensitivity(indices, used)
