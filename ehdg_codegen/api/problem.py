"""`Problem` and `load`, which make a problem from Python's tables or from a file."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ..arrays import Floats, Ints
from ..errors import InputError, naming_memory_errors
from ..inputs.folder import Folder
from ..inputs.section import naming
from ..problem.definition import Definition
from ..problem.document.files import find_problem, read_tables
from ..problem.document.tables import overridden


class Problem:
    """An ensemble to solve. It is checked when it is made, and never changes.

    Each keyword is a table of the problem file, as a dict: `mesh`, `equation`, `region`, `boundary`, `point_sources`,
    `series`, `constants`, `members`, `sampling`, `fields`, `time`, `method`, `probes`, `output`, `formulas`,
    `quantities`, `darcy` and `species`. A formula may be a number, a string or a SymPy expression, a list may be a
    NumPy array, and a distribution any frozen one of SciPy.
    """

    __slots__ = ("_definition",)

    @naming_memory_errors()
    def __init__(self, **tables: Mapping[str, Any]) -> None:
        self._definition = Definition.read(tables, Folder(Path.cwd()), "")

    @classmethod
    def _of(cls, definition: Definition) -> "Problem":
        problem = cls.__new__(cls)
        problem._definition = definition
        return problem

    @naming_memory_errors()
    def replace(self, **changes: Any) -> "Problem":
        """Return a copy of the problem with whole tables or single settings changed.

        The settings are `degree`, `cells`, `refine`, `steps`, `end`, `scheme`, `coupling`, `tau`, `tolerance`,
        `accuracy` and `solver`.
        """
        return Problem._of(self._definition.changed(**changes))

    @property
    def members(self) -> dict[str, Floats]:
        """The parameters by name, each with an entry per member."""
        members = self._definition.members
        return dict(zip(members.names, members.values.copy(), strict=True))

    @property
    def points(self) -> Floats:
        """The mesh's points, (points, dim), in the order that a field on points follows."""
        return self._definition.geometry.given.points.copy()

    @property
    def cells(self) -> Ints:
        """The mesh's cells, (cells, dim + 1), in the order that a field on cells follows."""
        return self._definition.geometry.given.cells.copy()

    def __repr__(self) -> str:
        problem = self._definition
        size = f"{len(problem.members)} members, {len(problem.mesh.cells)} cells in {problem.dim}D"
        return f"<Problem: {size}, degree {problem.method.degree}>"


ProblemLike = Problem | str | os.PathLike[str]


@naming_memory_errors()
def load(path: str | os.PathLike[str], **changes: Any) -> Problem:
    """Read a problem file, or a bundled problem by its name. `changes` are those of `Problem.replace`."""
    if isinstance(path, Problem):
        return path.replace(**changes)
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"expected a Problem, a file's path or a bundled problem's name, not {type(path).__name__}")
    file = find_problem(path)
    tables = read_tables(file)
    with naming(str(path)):
        names = [name for name, value in changes.items() if value is not None]
        folder = Folder(file.absolute().parent)
        return Problem._of(Definition.read(overridden(tables, changes), folder, str(path), names))


def definition_of(problem: ProblemLike, **changes: Any) -> Definition:
    """Return the Definition behind a Problem, a file or a bundled problem's name, with any changes made."""
    if not isinstance(problem, Problem):
        return load(problem, **changes)._definition
    return (
        problem._definition.changed(**changes) if any(v is not None for v in changes.values()) else problem._definition
    )
