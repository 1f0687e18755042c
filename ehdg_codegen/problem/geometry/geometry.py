"""The mesh that a problem is solved on, and how it came from the given one."""

from dataclasses import dataclass, replace

import numpy as np

from ...arrays import Ints
from ...mesh.adapted import Adapted
from ...mesh.descent import Descent
from ...mesh.topology import Mesh
from .picks import Pick, remembering


@dataclass(frozen=True, eq=False)
class Geometry:
    """A problem's given mesh, and the mesh that was made from it."""

    given: Mesh  # after `refine`, with its periodic sides joined
    picks: tuple[Pick, ...]
    adapted: Adapted | None = None

    @property
    def mesh(self) -> Mesh:
        """The mesh to solve on."""
        return self.adapted.mesh if self.adapted else self.given

    def refined(self, marked: Ints) -> tuple["Geometry", Descent]:
        """Return the geometry with every edge of the marked cells halved, and the descent of its mesh from this one."""
        adapted = self.adapted or Adapted.of(self.given)
        adapted = replace(adapted, mesh=remembering(adapted.mesh, self.picks)).restarted().halved(marked)
        return replace(self, adapted=adapted), adapted.descent

    def fits(self, given: Mesh) -> bool:
        """Return whether another given mesh is the same as this one."""
        return np.array_equal(given.points, self.given.points) and np.array_equal(given.across, self.given.across)
