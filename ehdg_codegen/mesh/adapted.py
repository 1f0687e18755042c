"""A mesh that was made from a given one, with what it remembers of it."""

from dataclasses import dataclass, field, replace

import numpy as np

from ..arrays import Flags, Floats, Ints
from ..errors import TooLargeError
from .descent import Descent, split_edges, with_cells, with_points
from .edges import Edges
from .topology import Mesh, describe_point

_SHORTEST = 512 * np.finfo(float).eps  # of an edge, over its coordinates
_SHORTEST_AT_ZERO = 1e-30  # over the mesh's size


@dataclass(frozen=True, eq=False)
class Adapted:
    """A mesh that was cut or refined from a given one, and the surfaces that its facets stand for.

    Its points lie where they would if the given cells were straight; `Shape.bent` takes them to their true places.
    """

    mesh: Mesh
    origins: Ints  # the given cell that each cell is a part of
    cuts: Ints  # the number of the surface that each side lies on, or -1
    descent: Descent  # from the mesh that `restarted` was last called on
    surfaces: tuple[str, ...] = ()  # by name
    # The edges between two parts of the boundary that lie on a surface: their ends, and its number.
    rims: Ints = field(default_factory=lambda: np.zeros((0, 3), np.int64))
    is_altered: bool = False  # an edge has been split, or a point moved

    @classmethod
    def of(cls, mesh: Mesh) -> "Adapted":
        """Return a given mesh, as yet unchanged."""
        descent = Descent.unchanged(mesh)
        return cls(mesh, descent.cells, np.full(mesh.cells.size, -1), descent)

    def restarted(self) -> "Adapted":
        """Return the same mesh, from which descent is counted from now on."""
        return replace(self, descent=Descent.unchanged(self.mesh))

    def halved(self, cells: Ints) -> "Adapted":
        """Return the mesh with every edge of some cells halved, and as many others as keep the cells' shapes."""
        edges = Edges(self.mesh)
        chosen = np.zeros(len(edges), bool)
        chosen[edges.of_cells[cells]] = True
        return self.halved_at(edges, chosen)

    def halved_at(self, edges: Edges, chosen: Flags) -> "Adapted":
        """Return the mesh with some edges halved, and as many others as keep the cells' shapes."""
        chosen = edges.closure(chosen)
        ends = self.mesh.points[edges.ends[chosen]]
        middles = (ends[:, 0] + ends[:, 1]) / 2
        least = _SHORTEST * np.abs(middles).max(axis=1) + _SHORTEST_AT_ZERO * np.ptp(self.mesh.points, axis=0).max()
        for place in middles[np.abs(edges.vectors[chosen]).max(axis=1) < least][:1]:
            raise TooLargeError(
                f"the cells at {describe_point(place)} would be too small for the digits of their coordinates"
            )
        return self.split(edges, chosen, middles)

    def split(self, edges: Edges, chosen: Flags, places: Floats) -> "Adapted":
        """Return the mesh with a new point at a given place on each chosen edge."""
        rim_edges = edges.between(self.rims[:, :2])
        is_split = chosen[rim_edges]
        first, second = self.rims.copy(), self.rims[is_split]
        first[is_split, 1] = second[:, 0] = len(self.mesh.points) + np.cumsum(chosen)[rim_edges[is_split]] - 1
        return self._after(*split_edges(edges, chosen, places), np.vstack([first, second]), True)

    def moved(self, points: Floats) -> "Adapted":
        """Return the mesh with its points at other places."""
        return self._after(*with_points(self.mesh, points), self.rims, True)

    def only(self, cells: Ints) -> "Adapted":
        """Return the mesh of only some cells."""
        mesh, descent, used = with_cells(self.mesh, cells)
        rims = self.rims[np.isin(self.rims[:, :2], used).all(axis=1)]
        return self._after(
            mesh, descent, np.column_stack([np.searchsorted(used, rims[:, :2]), rims[:, 2]]), self.is_altered
        )

    def homes(self) -> Ints:
        """Return a given cell that holds each point."""
        homes = np.zeros(len(self.mesh.points), np.int64)
        np.maximum.at(homes, self.mesh.cells.ravel(), np.repeat(self.origins, self.mesh.dim + 1))
        return homes

    def _after(self, mesh: Mesh, step: Descent, rims: Ints, is_altered: bool) -> "Adapted":
        origins, cuts = self.origins[step.cells], step.on_sides(self.cuts)
        return Adapted(mesh, origins, cuts, self.descent.then(step), self.surfaces, rims, is_altered)
