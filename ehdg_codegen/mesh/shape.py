"""The true shape behind a mesh: its curved cells, and the surfaces that formulas describe."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ..arrays import Flags, Floats, Ints
from .adapted import Adapted
from .bend import Bend
from .topology import Mesh

_NEWTON_STEPS = 12
_ROUNDING = 8 * float(np.finfo(float).eps)


@dataclass(frozen=True, eq=False)
class Surface:
    """The places where a smooth function is 0."""

    name: str
    values: Callable[[Floats], Floats]
    is_plane: bool
    # Whether it may be 0 in each hull, of the shape (hulls, corners, dim), and whether samples may miss that.
    may_lie_in: Callable[[Floats], tuple[Flags, Flags]]


@dataclass(frozen=True, eq=False)
class Outline:
    """A function of the place that is constant between some surfaces, such as a `where` test."""

    key: str
    surfaces: tuple[Surface, ...]
    values: Callable[[Floats, Floats | None], Floats]  # at points, with normals if they lie on sides
    may_change_in: Callable[[Floats], Flags]  # each hull


@dataclass(frozen=True, eq=False)
class Shape:
    """What is known of the true geometry of a given mesh.

    Meshes are cut and refined as if the given cells were straight, and bent afterwards. So each point here comes with
    its home, the given cell that holds it.
    """

    given: Mesh
    bend: Bend | None = None  # of the mesh that the given one is a uniform refinement of
    keeps_cells: bool = False  # the given cells carry data, so their facets must stay
    surfaces: Mapping[str, Surface] = field(default_factory=dict)

    def knowing(self, outline: Outline) -> "Shape":
        """Return the shape that also has an outline's surfaces."""
        return replace(self, surfaces={**self.surfaces, **{surface.name: surface for surface in outline.surfaces}})

    def bent(self, points: Floats, homes: Ints) -> Floats:
        """Return the true places of points."""
        return self.bend(points, self._coarse(homes)) if self.bend else points

    def is_bent(self, homes: Ints) -> Flags:
        """Return whether each given cell is curved."""
        return self.bend.is_bent[self._coarse(homes)] if self.bend else np.zeros(len(homes), bool)

    def _coarse(self, homes: Ints) -> Ints:
        assert self.bend
        return homes // (len(self.given.cells) // len(self.bend.edges.mesh.cells))

    def is_curved(self, surface: Surface) -> bool:
        """Return whether straight cells cannot follow a surface exactly."""
        return not surface.is_plane or self.bend is not None

    def named(self, adapted: Adapted, numbers: Ints) -> Iterator[tuple[Surface, Ints]]:
        """Yield each known surface among some that a mesh has numbered, with the positions of its number."""
        for number in np.unique(numbers[numbers >= 0]).tolist():
            if surface := self.surfaces.get(adapted.surfaces[number]):
                yield surface, np.flatnonzero(numbers == number)

    def are_curved(self, adapted: Adapted) -> Flags:
        """Return whether each surface that a mesh has numbered is known and curved, and False for the number -1."""
        known = [self.surfaces.get(name) for name in adapted.surfaces]
        return np.array([surface is not None and self.is_curved(surface) for surface in [*known, None]])

    def curved_cuts(self, adapted: Adapted) -> Ints:
        """Return the number of the curved surface that each side stands for, or -1."""
        return np.where(self.are_curved(adapted)[adapted.cuts], adapted.cuts, -1)

    @cached_property
    def rounding(self) -> float:
        """The distance below which rounding hides where a surface lies."""
        return _ROUNDING * float(np.abs(self.given.points).max())

    def gaps(self, surface: Surface, points: Floats, homes: Ints, sizes: Floats) -> tuple[Floats, Floats]:
        """Return a surface's unit normal near each point, and how far along it the surface lies, or zeros."""
        dim, steps = points.shape[1], 1e-4 * sizes + 1e5 * self.rounding
        around = points + steps[:, None] * np.vstack([np.zeros(dim), np.eye(dim), -np.eye(dim)])[:, None]
        levels = surface.values(self.bent(around.reshape(-1, dim), np.tile(homes, len(around)))).reshape(
            len(around), -1
        )
        with np.errstate(all="ignore"):
            slopes = ((levels[1 : dim + 1] - levels[dim + 1 :]) / (2 * steps)).T
            steepness = np.linalg.norm(slopes, axis=1)
            normals, gaps = slopes / steepness[:, None], -levels[0] / steepness
        is_known = np.isfinite(gaps) & np.isfinite(steepness)
        return np.where(is_known[:, None], normals, 0), np.where(is_known, gaps.clip(-sizes, sizes), 0)

    def projected(self, adapted: Adapted, numbers: Ints, points: Floats, homes: Ints, sizes: Floats) -> Floats:
        """Return each point moved to the nearby place on the surface of its number, if it has one."""
        points = points.copy()
        for surface, rows in self.named(adapted, numbers):
            for _ in range(_NEWTON_STEPS):
                normals, gaps = self.gaps(surface, points[rows], homes[rows], sizes[rows])
                points[rows] += normals * gaps[:, None]
                if not len(rows := rows[np.abs(gaps) > 1e-6 * sizes[rows]]):
                    break
        return points

    def on_sides(self, adapted: Adapted, sides: Ints, weights: Floats) -> Floats:
        """Return the true places, as (sides, places, dim), that barycentric coordinates on each side stand for."""
        mesh = adapted.mesh
        corners = mesh.points[mesh.side_vertices(sides)]
        each = np.repeat(sides, len(weights))
        numbers, homes = self.curved_cuts(adapted)[each], adapted.origins[each // (mesh.dim + 1)]
        sizes = np.repeat(spans(corners), len(weights))
        points = self.projected(adapted, numbers, between(corners, weights).reshape(-1, mesh.dim), homes, sizes)
        return self.bent(points, homes).reshape(len(sides), len(weights), mesh.dim)


def between(corners: Floats, weights: Floats) -> Floats:
    """Return the points of each simplex at some barycentric coordinates. What its corners share stays exact."""
    return corners[:, :1] + weights @ (corners - corners[:, :1])


def spans(corners: Floats) -> Floats:
    """Return the diagonal of each simplex's bounding box."""
    return np.asarray(np.linalg.norm(np.ptp(corners, axis=1), axis=1))
