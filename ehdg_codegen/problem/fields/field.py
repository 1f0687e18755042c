"""The interface that the solver asks of a field, wherever its values come from."""

import copy
from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from ...arrays import Floats, Ints
from ...mesh.adapted import Adapted
from ...mesh.refine import refine_point_values
from ...mesh.topology import Mesh


class Field(ABC):
    """Values on the cells or points of the given mesh. Split cells keep them, so refining solves the same problem."""

    per_member: bool
    count: int | None = None  # of the members, if the field fixes it
    _sources: Ints | None = None  # the given cell of each adapted cell, or the given points around each point
    _weights: Floats | None = None  # of those points

    def __init__(self, key: str, on_points: bool, levels: tuple[Mesh, ...]) -> None:
        self.key, self.on_points, self._coarser = key, on_points, levels[:-1]
        self.size = len(levels[-1].points if on_points else levels[-1].cells)

    def on(self, given: Mesh, adapted: Adapted) -> "Field":
        """Return the same field on a mesh that was adapted from the problem's given one."""
        other = copy.copy(self)
        other._sources = adapted.origins
        if self.on_points:
            homes = adapted.homes()
            weights = given.barycentric(homes, adapted.mesh.points).clip(0)
            other._sources, other._weights = given.cells[homes], weights / weights.sum(axis=1, keepdims=True)
        other.size = len(other._sources)
        return other

    def rows(self, members: Ints) -> Floats:
        """Return some members' values on the problem's mesh, as (members, size), or as (size,) if all share them."""
        values = self.given_rows(members)
        for mesh in self._coarser:
            values = refine_point_values(mesh, values) if self.on_points else np.repeat(values, 2**mesh.dim, axis=-1)
        if self._sources is None:
            return values
        if self._weights is None:
            return values.take(self._sources, axis=-1)
        pairs = zip(self._sources.T, self._weights.T, strict=True)
        return np.asarray(sum(values.take(points, axis=-1) * weights for points, weights in pairs))

    @abstractmethod
    def given_rows(self, members: Ints) -> Floats:
        """Return some members' values on the mesh as it was given."""

    @abstractmethod
    def identity(self) -> Any:
        """Return what a checkpoint's fingerprint holds of the field."""
