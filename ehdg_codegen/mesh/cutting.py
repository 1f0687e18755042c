"""Cutting a mesh so that its facets, or the edges of its boundary, follow an outline."""

from dataclasses import replace

import numpy as np

from ..arrays import Floats, Ints
from ..errors import warn
from .adapted import Adapted
from .edges import periodic_sides
from .features import feature_labels, flags, matches
from .shape import Outline, Shape, Surface
from .sliding import may_slide
from .snapping import point_sizes, snapped, squeezed_cells
from .survey import Items, Survey
from .topology import describe_point

_GRADINGS = 20
_SLIDE = 0.3  # of an edge
_MOST_ADDED = 200_000  # cells, to resolve one surface


def follow(adapted: Adapted, shape: Shape, outline: Outline, items: Items, on_sides: bool) -> tuple[Adapted, Floats]:
    """Return the mesh cut along an outline, with its points not yet snapped, and the outline's value on each item."""
    names = tuple(dict.fromkeys([*adapted.surfaces, *(surface.name for surface in outline.surfaces)]))
    earlier = np.flatnonzero(adapted.cuts >= 0)
    whole = adapted.descent

    def own_items(later: Adapted) -> Ints:
        return items(replace(later, descent=whole.then(later.descent)))

    state = _State(replace(adapted.restarted(), surfaces=names), shape, outline, own_items, on_sides)
    held = np.zeros((0, 2), np.int64)
    # Planes come first, so that a facet in one is not taken for a chord of a curve.
    for surface in sorted(outline.surfaces, key=lambda each: not each.is_plane) if state.has_edges else ():
        state = state.resolving(surface).split_where_touching(surface).cut_along(surface, held[:, 0])
        if on_sides:
            points = np.intersect1d(state.vertices, np.flatnonzero(state.signs(surface) == 0))
            held = np.vstack([held, np.column_stack([points, np.full(len(points), names.index(surface.name))])])
        else:
            state = state.labelled(surface)
    values = state.values()
    adapted = state.with_rims(values, held) if on_sides else state.without_idle_cuts(values, earlier)
    return replace(adapted, descent=whole.then(adapted.descent)), values


class _State(Survey):
    """A mesh on its way to following an outline."""

    def _with(self, adapted: Adapted) -> "_State":
        return _State(adapted, self.shape, self.outline, self.find_items, self.on_sides)

    def resolving(self, surface: Surface) -> "_State":
        """Return the state refined until the surface is nearly flat in each item, so that no part of it hides."""
        state, most = self, len(self.mesh.cells) + _MOST_ADDED
        while (chosen := state.unresolved_edges(surface)).any():
            if len(state.mesh.cells) > most:
                warn(
                    f"{self.outline.key} has finer details than {_MOST_ADDED:,} more cells resolve, so the mesh may "
                    "miss some, and the error budget does not count that. Give a mesh that follows them"
                )
                break
            state = state._with(snapped(state.adapted.halved_at(state.edges, chosen), self.shape))
        return state

    def split_where_touching(self, surface: Surface) -> "_State":
        """Return the state with a point wherever a surface touches, or just passes through, an edge that must stay."""
        if self.on_sides or self.mesh.dim == 1 or not self.is_curved_in_mesh(surface):
            return self
        edges, labels = self.edges, feature_labels(self.mesh, self.adapted.cuts)
        own = np.unique(edges.of_sides(np.flatnonzero(labels)))
        (first, second), signs = surface.values(self.places)[edges.ends[own]].T, self.signs(surface)[edges.ends[own]]
        with np.errstate(all="ignore"):
            bulges = surface.values(self.middles[own]) - (first + second) / 2
            shares = 0.5 + (second - first) / (8 * bulges)  # of the top of a parabola
            nearest = first + shares * (second - first) + 4 * bulges * shares * (1 - shares)
            is_near = (np.abs(shares - 0.5) < 0.45) & (nearest / bulges > -2) & (signs.sum(axis=1) * bulges < 0)
        is_near = flags(len(edges), own[is_near & (signs.prod(axis=1) >= 0)])
        near = self.item_edges[self.changing(np.flatnonzero(is_near[self.item_edges].any(axis=1)))]
        if not len(near := np.unique(near[is_near[near]])):
            return self
        return self._with(snapped(self._split(near, shares[np.searchsorted(own, near)]), self.shape))

    def _split(self, edges: Ints, shares: Floats) -> Adapted:
        """Return the mesh with some edges, and their periodic copies, split at a share of their length."""
        leaders, first = np.unique(self.edges.leaders[edges], return_index=True)
        chosen = np.isin(self.edges.leaders, leaders)
        shares = shares[first][np.searchsorted(leaders, self.edges.leaders[chosen])]
        return self.adapted.split(self.edges, chosen, self.along(np.flatnonzero(chosen), shares))

    def cut_along(self, surface: Surface, held: Ints) -> "_State":
        """Return the state in which no edge crosses a surface where the outline may change."""
        slack_points: Ints = np.zeros(0, np.int64)
        state, most = self, len(self.mesh.cells) + _MOST_ADDED
        crossing, shares = state.crossings(surface, slack_points)
        if len(crossing) and self.on_sides:
            slack_points = state.slack_corners(crossing, shares)
            crossing, shares = state.crossings(surface, slack_points)
        for _ in range(_GRADINGS if len(crossing) else 0):
            slid = state._slid(crossing, shares, held)
            rows = slid.too_thin(surface, slack_points)
            if slid is not state and self.on_sides:  # a cell whose point has moved may number its sides anew
                cells = slid.items[rows] // (self.mesh.dim + 1)
                rows = np.flatnonzero(np.isin(state.items // (self.mesh.dim + 1), cells))
            if not len(rows) or len(state.mesh.cells) > most:
                break
            chosen = flags(len(state.edges), state.longest_edges(rows))
            state = state._with(snapped(state.adapted.halved_at(state.edges, chosen), self.shape))
            crossing, shares = state.crossings(surface, slack_points)
        state = state._slid(crossing, shares, held) if len(crossing) else state
        for _ in range(1 + 2**self.mesh.dim * self.mesh.is_joined):  # periodic copies may be crossed at other places
            crossing, shares = state.crossings(surface, slack_points)
            if not len(crossing):
                break
            state = state._with(state._split(crossing, shares))
        return state

    def _slid(self, crossing: Ints, shares: Floats, held: Ints) -> "_State":
        """Return the state with the points near the surface moved onto it, where a cut would leave slivers."""
        points, nearness = self.nearer_ends(crossing, shares)
        directions = self.edges.vectors[crossing] * np.where(shares > 0.5, -1, 1)[:, None]
        directions /= np.linalg.norm(directions, axis=1, keepdims=True)
        first, second = matches(points, points)
        # A point with the surface on both sides is all that shows a thin piece.
        enclosed = points[first[np.sum(directions[first] * directions[second], axis=1) < -0.99]]
        rows = np.flatnonzero((nearness < _SLIDE) & ~np.isin(points, np.append(held, enclosed)))
        rows = rows[may_slide(self.adapted, self.shape, self.edges, points[rows], crossing[rows])]
        targets = self.along(crossing[rows], shares[rows])
        # Ties go by position, not by number or by rounding.
        lengths = (
            np.linalg.norm(targets - self.mesh.points[points[rows]], axis=1) / point_sizes(self.mesh)[points[rows]]
        )
        order = np.lexsort([*np.round(directions[rows], 6).T, np.round(lengths, 6)])
        moving, first = np.unique(points[rows][order], return_index=True)
        places = self.mesh.points.copy()
        places[moving] = targets[order[first]]
        while len(cells := squeezed_cells(self.mesh, places)):
            vertices = self.mesh.cells[cells]
            shifts = np.linalg.norm(places[vertices] - self.mesh.points[vertices], axis=2)
            farthest = vertices[shifts >= (1 - 1e-6) * shifts.max(axis=1, keepdims=True)]
            places[farthest] = self.mesh.points[farthest]
        return self if np.array_equal(places, self.mesh.points) else self._with(self.adapted.moved(places))

    def labelled(self, surface: Surface) -> "_State":
        """Return the state that knows which of its facets lie on a surface."""
        mesh, across, cuts = self.mesh, self.mesh.across.ravel(), self.adapted.cuts.copy()
        on_it = (self.signs(surface) == 0)[mesh.cells]
        sides = np.flatnonzero((on_it.sum(axis=1, keepdims=True) - on_it == mesh.dim).ravel() & (across >= 0))
        of_cells = self.sides_of(surface, mesh.cells, self.shape.bent(mesh.midpoints, self.adapted.origins))
        sides = sides[
            (of_cells[sides // (mesh.dim + 1)] != of_cells[across[sides] // (mesh.dim + 1)]) & (cuts[sides] < 0)
        ]
        sides = sides[(mesh.side_vertices(sides) == mesh.side_vertices(across[sides])).all(axis=1)]
        cuts[sides] = self.adapted.surfaces.index(surface.name)
        return self._with(replace(self.adapted, cuts=cuts)) if len(sides) else self

    def without_idle_cuts(self, values: Floats, earlier: Ints) -> Adapted:
        """Return the mesh that forgets the surfaces of new cuts where the outline is the same on both sides."""
        across, of_cells = self.mesh.across.ravel(), np.full(len(self.mesh.cells), np.nan)
        of_cells[self.items] = values
        of_sides = np.repeat(of_cells, self.mesh.dim + 1)
        is_needed = np.abs(of_sides - of_sides[across]) > 0
        lost = np.setdiff1d(
            np.flatnonzero(is_needed & (across >= 0) & (self.adapted.cuts < 0)), periodic_sides(self.mesh)
        )
        if len(lost) and self.outline.surfaces:
            warn(
                f"the mesh could not be made to follow {self.outline.key} at "
                f"{describe_point(self.mesh.side_midpoints(lost[:1]))}, and the error budget does not count that. "
                "Use smaller cells there"
            )
        is_needed[self.adapted.descent.sides_from(earlier)] = True
        return replace(self.adapted, cuts=np.where(is_needed, self.adapted.cuts, -1))

    def with_rims(self, values: Floats, held: Ints) -> Adapted:
        """Return the mesh that knows, or has its points on, the surfaces where sides of different values meet."""
        if not self.has_edges:
            return self.adapted
        ridges = (self.vertices if self.mesh.dim == 2 else self.item_edges).ravel()
        first, second = matches(ridges, ridges)
        ridges = np.unique(ridges[first[np.abs(values[first // self.mesh.dim] - values[second // self.mesh.dim]) > 0]])
        if self.mesh.dim == 2:
            return snapped(self.adapted, self.shape, held[np.isin(held[:, 0], ridges)])
        rims = [self.adapted.rims]
        for number in dict.fromkeys(held[:, 1].tolist()):
            is_on = np.isin(self.edges.ends[ridges], held[held[:, 1] == number, 0]).all(axis=1)
            rims.append(np.column_stack([self.edges.ends[ridges[is_on]], np.full(is_on.sum(), number)]))
            ridges = ridges[~is_on]
        return replace(self.adapted, rims=np.vstack(rims))
