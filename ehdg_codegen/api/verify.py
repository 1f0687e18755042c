"""`verify`, which compares a problem's orders of convergence with the theory's, and its result."""

import math
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..errors import InputError, naming_memory_errors
from ..inputs.section import Section, is_list, is_number, naming, shown, whole_number
from ..output.convergence import convergence_text, save_table
from ..output.files.record import convergence_record
from ..problem.document.files import bundled_problems
from ..solver.threads import ThreadPool
from ..study.convergence import RATED, Convergence
from ..study.verification import in_equal_steps, paper_study, space_study, time_study
from .problem import ProblemLike, definition_of
from .shown import Shown

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Verification(Shown):
    """The result of `verify`: errors, rates and a verdict. Of two degrees, the attributes describe the higher.

    Attributes:
        passed: whether every rate is near the expected one, or its error at rounding level.
        levels: for each run, `cells` along the first axis, `steps`, the longest edge `h`, the step `dt`, the number
            of `unknowns` of û, and `errors` by name and member.
        rates: of `u`, `q` and `u_star` for each member, from the two finest levels.
        expected: the rates that were given, or else the theory's.
    """

    def __init__(self, studies: Sequence[Convergence]) -> None:
        self._studies = studies
        self.passed = all(study.passed for study in studies)
        self.levels, self.rates, self.expected = studies[-1].levels, studies[-1].rates, studies[-1].expected

    def plot(self) -> "Figure":
        """Return a Matplotlib figure of the errors beside the expected slopes."""
        from ..output.figures.plots import convergence_figure

        return convergence_figure(self._studies)

    def write_table(self, path: str | os.PathLike[str]) -> None:
        """Write the table of errors and rates to a file that ends in .tex, .csv or .md."""
        save_table(self._studies, Path(path))

    def as_dict(self) -> dict[str, Any]:
        """Return what `ehdg verify --json` prints."""
        return convergence_record(self._studies)

    def __str__(self) -> str:
        return "\n\n".join(map(convergence_text, self._studies))


@naming_memory_errors()
def verify(
    problem: ProblemLike | None = None,
    *,
    study: str = "space",
    levels: int | None = None,
    finest: bool = False,
    threads: int | None = None,
    degree: int | None = None,
    cells: int | None = None,
    steps: int | None = None,
    scheme: str | None = None,
    coupling: str | None = None,
    solver: str | None = None,
    rates: Mapping[str, float] | Sequence[float] | None = None,
) -> Verification:
    """Refine a problem that has `exact`, and compare the rates of its errors with the theory's.

    Args:
        problem: a Problem, or what `load` takes. By default the paper's Example 1, at degrees 0 and 1.
        study: "space" halves the cells and "time" the steps.
        levels: how many runs; by default, as many as the rates need to settle.
        finest: take the paper's own study to its finest mesh.
        threads: by default, all the cores that this process may use.
        degree, cells, steps, scheme, coupling: fix these, at the first level, instead of leaving them to the study.
        solver: that of the trace system.
        rates: the rates to expect instead of the theory's, as for a singular solution: three for `u`, `q` and
            `u_star`, or some of them by name.
    """
    Section("", {"study": study}).choice("study", ("space", "time"))
    with naming("levels"):
        levels = None if levels is None else whole_number(levels, 2, 20)
    given = _given_rates({} if rates is None else rates)
    chosen: dict[str, Any] = {"cells": cells, "steps": steps, "scheme": scheme, "coupling": coupling, "solver": solver}
    is_paper = problem in (None, "example1") and study == "space" and degree in (None, 0, 1)
    is_paper &= levels is None and all(value is None for value in chosen.values())
    if finest and not is_paper:
        raise InputError("--finest is for the paper's own study of Example 1. For any other, choose with --levels")
    example = bundled_problems()["example1"]
    with ThreadPool(threads) as pool:
        if is_paper:
            degrees = (0, 1) if degree is None else (degree,)
            return Verification([paper_study(definition_of(example, degree=k), finest, given, pool) for k in degrees])
        if problem is None and study == "space" and cells is None:
            chosen["cells"] = 2 if (degree or 1) < 5 else 1  # finer starts would reach rounding at once
        definition = in_equal_steps(definition_of(example if problem is None else problem, degree=degree, **chosen))
        with naming(definition.origin):
            run_study = space_study if study == "space" else time_study
            return Verification([run_study(definition, chosen, levels, given, pool)])


def _given_rates(rates: Any) -> dict[str, float]:
    """Check the user's expected rates, and return them by name."""
    if is_list(rates) and len(rates) == len(RATED):
        rates = dict(zip(RATED, rates, strict=True))
    if not isinstance(rates, Mapping):
        raise InputError(f"rates: give three, for u, q and u_star, or give some by name, not {shown(rates)}")
    for name, rate in Section("rates", rates, RATED).table.items():
        if not is_number(rate) or not 0 < rate < math.inf:
            raise InputError(f"rates.{name} must be a positive number, not {shown(rate)}")
    return {name: float(rate) for name, rate in rates.items()}
