"""The mesh that a problem is solved on, and how it came from the given one."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import sympy as sp

from ...arrays import Floats, Ints
from ...errors import InputError, warn
from ...formulas.functions import NORMAL, structure
from ...mesh.adapted import Adapted
from ...mesh.cutting import follow
from ...mesh.defects import curved_sides, defects
from ...mesh.descent import Descent, with_points
from ...mesh.shape import Shape
from ...mesh.snapping import snapped, squeezed_cells
from ...mesh.stored import Stored, to_arrays
from ...mesh.topology import Mesh, describe_point
from .curves import find_bend
from .domain import Domain
from .history import History, Rule, identity
from .outlines import outline_of
from .picks import Pick, remembering
from .staircase import warn_of_staircase

_UNFOLDINGS = 6
_FOLDED = 0.05  # of a cell's volume, once it is bent


@dataclass(frozen=True, eq=False)
class Jump:
    """A part of a formula that jumps at fixed places, and the cells or sides on which the formula holds."""

    key: str
    expression: sp.Expr
    items: Ints
    on_sides: bool


@dataclass(frozen=True, eq=False)
class Geometry:
    """A problem's given mesh, its true shape, and the mesh that was made from them."""

    domain: Domain
    shape: Shape
    picks: tuple[Pick, ...]
    rule: Rule
    adapted: Adapted | None = None
    is_refined: bool = False
    followed: tuple[str, ...] = ()  # the jumps that the mesh has been cut along

    @classmethod
    def read(cls, domain: Domain, given: Mesh, picks: tuple[Pick, ...], has_fields: bool, past: History) -> "Geometry":
        """Return the geometry of a problem that is being read, starting from the mesh that it had before, if any."""
        is_true = past.rule == "true"
        bend = find_bend(domain.levels[0], domain.curved) if is_true and not domain.counts else None
        shape = Shape(given, bend, has_fields)
        geometry = cls(domain, shape, picks, past.rule, past.adapted, past.is_refined, past.followed)
        if is_true:
            return geometry._cut()
        if domain.where and not past.adapted:
            warn_of_staircase(domain.where, given)
            inside = domain.where.among(given, np.arange(len(given.cells)))
            geometry = replace(geometry, adapted=Adapted.of(given).only(domain.checked(inside)))
        for pick in picks if not past.adapted else ():
            warn_of_staircase(pick, geometry.mesh)
        return geometry

    @property
    def given(self) -> Mesh:
        """The given mesh after `refine`, with its periodic sides joined."""
        return self.shape.given

    @property
    def mesh(self) -> Mesh:
        """The mesh to solve on."""
        return self._bent[0]

    @property
    def is_adapted(self) -> bool:
        """Whether the given cells have been split, moved or curved, and not only kept or left out."""
        return self.adapted is not None and (self.adapted.is_altered or self.shape.bend is not None)

    @property
    def history(self) -> History:
        """What another reading of the problem needs to arrive at the same mesh."""
        given = identity(self.domain, self.given) if self.adapted else {}
        return History(self.rule, self.adapted, self.is_refined, self.followed, given)

    def stored(self) -> Stored:
        """Return the arrays from which `History.of_file` makes the mesh again."""
        notes = {"rule": self.rule, "followed": self.followed, "given": identity(self.domain, self.given)}
        return to_arrays(self._start(), notes)

    def refined(self, marked: Ints) -> tuple["Geometry", Descent]:
        """Return the geometry with every edge of the marked cells halved, and the descent of its mesh from this one."""
        adapted = self._unfolded(snapped(self._start().halved(marked), self.shape))
        return self._with_descent(replace(self, adapted=adapted, is_refined=True))

    def following(self, jumps: Iterable[Jump]) -> tuple["Geometry", Descent | None]:
        """Return the geometry cut along some jumps, and the descent of its mesh from this one if it differs."""
        geometry, adapted, earlier = self, None, self._bent[1]
        for jump in jumps:
            outline = outline_of(jump.key, jump.expression, self.given)
            name = f"{jump.key}: {structure(jump.expression)}"
            geometry = replace(geometry, shape=geometry.shape.knowing(outline))
            if name not in geometry.followed:
                own = earlier.sides[jump.items] if earlier and jump.on_sides else jump.items
                items = partial(_descendants, own, jump.on_sides)
                adapted = follow(adapted or self._start(), geometry.shape, outline, items, jump.on_sides)[0]
                adapted, geometry = (
                    snapped(adapted, geometry.shape),
                    replace(geometry, followed=(*geometry.followed, name)),
                )
        if adapted is None:
            return geometry, None
        return self._with_descent(replace(geometry, adapted=geometry._unfolded(adapted)))

    def defects(self) -> tuple[Ints, Floats, Floats]:
        """Return the sides that stand for curved pieces, the volume that each misses, and the error in its area."""
        if not self.adapted:
            return np.zeros(0, np.int64), np.zeros(0), np.zeros(0)
        sides, volumes, areas = defects(self.adapted, self.shape)
        return np.argsort(order.sides)[sides] if (order := self._bent[1]) else sides, volumes, areas

    @cached_property
    def _bent(self) -> tuple[Mesh, Descent | None]:
        """The mesh with its points at their true places, and its descent from the straight one if that differs."""
        if not self.adapted:
            return self.given, None
        mesh, order, sides = self.adapted.mesh, None, curved_sides(self.adapted, self.shape)
        if self.shape.bend:
            mesh, order = with_points(mesh, self.shape.bent(mesh.points, self.adapted.homes()))
            sides = order.sides_from(sides)
        return replace(mesh, curved_sides=sides), order

    def _start(self) -> Adapted:
        adapted = self.adapted or Adapted.of(self.given)
        return replace(adapted, mesh=remembering(adapted.mesh, self.picks)).restarted()

    def _with_descent(self, later: "Geometry") -> tuple["Geometry", Descent]:
        assert later.adapted
        descent, before, after = later.adapted.descent, self._bent[1], later._bent[1]
        if before and after:
            descent = Descent(before.cells, np.argsort(before.sides)).then(descent).then(after)
        return later, descent

    def _cut(self) -> "Geometry":
        """Return the geometry whose mesh follows the domain's test, then the boundaries' and then the regions'."""
        where, shape = self.domain.where, self.shape
        if not (where or self.picks or shape.bend):
            return self
        outlines = {
            pick: outline_of(pick.key, pick.expression, self.given) for pick in filter(None, (where, *self.picks))
        }
        for outline in outlines.values():
            shape = shape.knowing(outline)
        adapted = self.adapted or Adapted.of(self.given)
        for pick, outline in outlines.items():
            if bool(self.adapted) if pick is where else pick.name in pick.remembered_by(adapted.mesh):
                continue
            adapted, values = follow(adapted, shape, outline, partial(_candidates, pick), pick.on_sides)
            items = pick.candidates(adapted.mesh)
            if pick is where:
                adapted = adapted.only(self.domain.checked(items[pick.checked(values)]))
            else:
                own = np.isin(items, pick.group_in(adapted.mesh))
                pick.checked(values[own])
                adapted = replace(adapted, mesh=pick.noted(adapted.mesh, items[values == 1]))
                _warn_of_normals(pick, adapted, shape)
            adapted = snapped(adapted, shape)
        geometry = replace(self, shape=shape)
        return replace(geometry, adapted=geometry._unfolded(adapted))

    def _unfolded(self, adapted: Adapted) -> Adapted:
        """Return the mesh refined where bending would fold a long, thin cell."""
        for _ in range(_UNFOLDINGS):
            if not self.shape.bend:
                return adapted
            folded = squeezed_cells(adapted.mesh, self.shape.bent(adapted.mesh.points, adapted.homes()), _FOLDED)
            if not len(folded):
                return adapted
            place, adapted = adapted.mesh.midpoints[folded[0]], snapped(adapted.halved(folded), self.shape)
        raise InputError(
            f"the mesh curves so much at {describe_point(place)} that a cell turns inside out. Use smaller cells there"
        )


def _candidates(pick: Pick, adapted: Adapted) -> Ints:
    return pick.candidates(adapted.mesh)


def _descendants(items: Ints, on_sides: bool, adapted: Adapted) -> Ints:
    return adapted.descent.sides_from(items) if on_sides else adapted.descent.cells_from(items)


def _warn_of_normals(pick: Pick, adapted: Adapted, shape: Shape) -> None:
    """Warn if a test of the normal ends a boundary in the middle of a curved side, where no cut can find it."""
    if pick.expression.free_symbols.isdisjoint(NORMAL):
        return
    mesh = adapted.mesh
    sides = np.intersect1d(defects(adapted, shape)[0], pick.group_in(mesh))
    is_picked = np.isin(sides, pick.remembered_by(mesh)[pick.name])
    for point in np.intersect1d(mesh.side_vertices(sides[is_picked]), mesh.side_vertices(sides[~is_picked]))[:1]:
        warn(
            f"{pick.key} uses the normal, so on the curved side at {describe_point(mesh.points[point])} it picks whole "
            "facets, and the error budget does not count that. Write it in the coordinates"
        )
