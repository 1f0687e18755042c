"""`calibrate`, which fits a problem's parameters and random fields to measurements, and its result."""

import os
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..errors import keeping_warnings, naming_memory_errors
from ..inputs.section import naming
from ..output.checkpoints.fingerprint import fingerprint
from ..output.files.record import calibration_record
from ..output.progress import progress_bar
from ..output.studies import FORECAST, calibration_files, check_study_folder, write_calibration
from ..output.terminal import calibration_text
from ..problem.measurements import read_measurements
from ..study.calibration import Calibrated, calibrated
from ..study.ranks import Ranks
from .problem import Problem, ProblemLike, definition_of
from .shown import Shown
from .solve import solve

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Calibration(Shown):
    """The result of `calibrate`: the posterior, its prior, and how well it fits the data.

    Attributes:
        posterior, prior: by parameter, the keys of a Result's `statistics`.
        members: the posterior's parameters by name, each with an entry per member.
        fields: its random fields by name, each of the shape (members, cells or points).
        problem: the Problem with those members, whose solution is the forecast.
        misfit: of the "prior" and the "posterior" mean prediction, as a root mean square in deviations of the data.
        rounds: how many updates were made.
        fits: whether the posterior's misfit is plausible.
        collapsed: whether the members were too few for the data, so that the posterior is too narrow.
    """

    def __init__(self, found: Calibrated) -> None:
        self._found, self.problem = found, Problem._of(found.fitted)
        self.posterior, self.prior = found.posterior, found.prior
        self.members, self.fields = found.members, found.fields
        self.misfit, self.rounds, self.fits, self.collapsed = found.misfit, found.rounds, found.fits, found.collapsed

    def plot(self) -> "Figure":
        """Return a Matplotlib figure of the data over the bands of the prior and the posterior."""
        from ..output.figures.studies import fit_figure

        return fit_figure(self._found)

    def as_dict(self) -> dict[str, Any]:
        """Return the record that `ehdg calibrate --json` prints."""
        return calibration_record(self._found)

    def __str__(self) -> str:
        return calibration_text(self._found)


@naming_memory_errors()
def calibrate(
    problem: ProblemLike,
    data: Any,
    *,
    threads: int | None = None,
    out: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    comm: Any = None,
    progress: bool = False,
) -> Calibration:
    """Update the problem's distributions and random fields by measurements, with an ensemble smoother.

    `data` is a table's path, or its columns by name: `output`, `value`, `sd`, and `t` unless the problem is steady.
    Dates may stand in the place of `t`, also as the index of a data frame.
    The other arguments are those of `solve`. `out` receives the posterior members, a report and the forecast.
    """
    ranks = Ranks(comm)
    with keeping_warnings() as warnings_given:  # the forecast then carries those of the fit too
        with ranks.pool(threads) as pool:
            with ranks.together():
                definition = definition_of(problem)
                measurements = read_measurements(data, definition)
                digest = fingerprint(definition) if ranks.size > 1 else ""
            ranks.check_alike((digest, measurements.outputs, measurements.values.tolist()))
            ranks.from_first(lambda: check_study_folder(out, overwrite, calibration_files(definition)))
            with naming(definition.origin), progress_bar(progress and ranks.is_first) as show:
                found = calibrated(definition, measurements, pool, ranks, show)
        calibration = Calibration(found := replace(found, warnings=tuple(warnings_given)))
        if out is not None:
            folder, is_checked = Path(out, FORECAST), found.budget is not None
            options = {"threads": threads, "overwrite": overwrite, "comm": comm, "progress": progress}
            solve(calibration.problem, out=folder, estimate=is_checked, **options)
            ranks.from_first(lambda: write_calibration(found, Path(out)))
    return calibration
