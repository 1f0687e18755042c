"""What the solver asks of a field, wherever its values come from."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from ...arrays import Floats, Ints
from ...mesh.refine import refine_point_values
from ...mesh.topology import Mesh


class Field(ABC):
    """Values on the mesh as it was given. Cells that are split keep them, so refining solves the same problem."""

    per_member: bool
    count: int | None = None  # of the members, if the field fixes it

    def __init__(self, key: str, on_points: bool, levels: tuple[Mesh, ...]) -> None:
        self.key, self.on_points, self._coarser = key, on_points, levels[:-1]
        self.size = len(levels[-1].points if on_points else levels[-1].cells)

    def rows(self, members: Ints) -> Floats:
        """(members, size) or (size,): the values on the problem's mesh."""
        values = self.given_rows(members)
        for mesh in self._coarser:
            values = refine_point_values(mesh, values) if self.on_points else np.repeat(values, 2**mesh.dim, axis=-1)
        return values

    @abstractmethod
    def given_rows(self, members: Ints) -> Floats:
        """The same on the mesh as it was given."""

    @abstractmethod
    def identity(self) -> Any:
        """What a checkpoint's fingerprint holds of it."""
