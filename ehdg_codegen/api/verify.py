"""Verifying the orders of convergence."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from ..errors import InputError
from ..inputs.section import Section, naming, whole_number
from ..output.files.record import convergence_record
from ..output.terminal import convergence_text
from ..problem.files import bundled_problems
from ..solver.threads import ThreadPool
from ..study.convergence import Convergence
from ..study.verification import in_equal_steps, paper_study, space_study, time_study
from .problem import ProblemLike, definition_of
from .shown import Shown

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Verification(Shown):
    """What `verify` returns. Where it made a study at each of two degrees, the attributes describe the higher.

    Attributes:
        passed: whether every rate is near the theory's, or its error at rounding level.
        levels: for each run, `cells` along the first axis, `steps`, and `errors` by name and member.
        rates: of `u`, `q` and `u_star` for each member, from the two finest levels.
        expected: the theory's rates.
    """

    def __init__(self, studies: Sequence[Convergence]) -> None:
        self._studies = studies
        self.passed = all(study.passed for study in studies)
        self.levels, self.rates, self.expected = studies[-1].levels, studies[-1].rates, studies[-1].expected

    def plot(self) -> "Figure":
        """A Matplotlib figure of the errors beside the theory's slopes."""
        from ..output.figures.plots import convergence_figure

        return convergence_figure(self._studies)

    def as_dict(self) -> dict[str, Any]:
        """What `ehdg verify --json` prints."""
        return convergence_record(self._studies)

    def __str__(self) -> str:
        return "\n\n".join(map(convergence_text, self._studies))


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
    """
    Section("", {"study": study}).choice("study", ("space", "time"))
    with naming("levels"):
        levels = None if levels is None else whole_number(levels, 2, 20)
    chosen: dict[str, Any] = {"cells": cells, "steps": steps, "scheme": scheme, "coupling": coupling, "solver": solver}
    is_paper = problem in (None, "example1") and study == "space" and degree in (None, 0, 1)
    is_paper &= levels is None and all(value is None for value in chosen.values())
    if finest and not is_paper:
        raise InputError("--finest is for the paper's own study of Example 1. For any other, choose with --levels")
    example = bundled_problems()["example1"]
    with ThreadPool(threads) as pool:
        if is_paper:
            degrees = (0, 1) if degree is None else (degree,)
            return Verification([paper_study(definition_of(example, degree=k), finest, pool) for k in degrees])
        if problem is None and study == "space" and cells is None:
            chosen["cells"] = 2 if (degree or 1) < 5 else 1  # finer starts would reach rounding at once
        definition = in_equal_steps(definition_of(example if problem is None else problem, degree=degree, **chosen))
        with naming(definition.origin):
            return Verification([(space_study if study == "space" else time_study)(definition, chosen, levels, pool)])
