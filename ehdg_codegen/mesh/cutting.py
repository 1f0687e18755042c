"""Cutting a mesh so that its facets, or the edges of its boundary, follow an outline."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from ..arrays import Flags, Floats, Ints
from ..errors import warn
from .adapted import Adapted
from .edges import Edges, periodic_sides
from .features import feature_labels, flags, matches
from .shape import Outline, Shape, Surface, between
from .sliding import leaves_a_corner, may_slide
from .snapping import point_sizes, snapped, squeezed_cells
from .topology import describe_point

SLACK = 1e-5  # of the domain's extent along each axis
CORNER_SLACK = 0.1  # of a given facet
_SLACK_OF_CELL = 0.05
_NEARLY_LINEAR = {1: 0.1, 2: 0.1, 3: 0.18}  # by dimension: cells of about a half, or of one, radius of curvature
_OF_GAP = 0.3  # by which a curved facet may bulge towards another surface
_CLEARANCE = {2: 2.5, 3: 1.0}  # of a point from a curved surface, over the surface's bulge in the cell
_TO_CORNER = (0.6, 0.97, 0.999, 0.99999)  # from an item's middle, the places at which its value may be read
_GRADINGS = 20
_SLIDE = 0.3  # of an edge
_MOST_ADDED = 200_000  # cells, to resolve one surface

Items = Callable[[Adapted], Ints]  # the cells or sides of a mesh on which an outline counts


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


class _State:
    """A mesh on its way to following an outline."""

    def __init__(self, adapted: Adapted, shape: Shape, outline: Outline, items: Items, on_sides: bool) -> None:
        self.adapted, self.mesh, self.shape, self.outline = adapted, adapted.mesh, shape, outline
        self._find_items, self.on_sides = items, on_sides
        self.items, self.homes = items(adapted), adapted.homes()
        self.vertices = self.mesh.side_vertices(self.items) if on_sides else self.mesh.cells[self.items]
        self.has_edges = self.vertices.shape[1] > 1 and len(self.items) > 0
        self.places = shape.bent(self.mesh.points, self.homes)

    def _with(self, adapted: Adapted) -> "_State":
        return _State(adapted, self.shape, self.outline, self._find_items, self.on_sides)

    @cached_property
    def edges(self) -> Edges:
        return Edges(self.mesh)

    @cached_property
    def item_edges(self) -> Ints:
        return self.edges.of_sides(self.items) if self.on_sides else self.edges.of_cells[self.items]

    @cached_property
    def edge_homes(self) -> Ints:
        homes = np.zeros(len(self.edges), np.int64)
        np.maximum.at(homes, self.edges.of_cells, self.adapted.origins[:, None])
        return homes

    @cached_property
    def edge_cuts(self) -> Ints:
        """The number of the curved surface that each edge is a chord of, or -1."""
        cuts, numbers = self.shape.curved_cuts(self.adapted), np.full(len(self.edges), -1)
        sides = np.flatnonzero(cuts >= 0)
        np.maximum.at(numbers, self.edges.of_sides(sides), cuts[sides, None])
        return numbers

    @cached_property
    def middles(self) -> Floats:
        """The true place that the middle of each edge stands for."""
        chords, lengths = self.mesh.points[self.edges.ends].mean(axis=1), np.linalg.norm(self.edges.vectors, axis=1)
        middles = self.shape.projected(self.adapted, self.edge_cuts, chords, self.edge_homes, lengths)
        return self.shape.bent(middles, self.edge_homes)

    @cached_property
    def slack(self) -> Floats:
        """How far along each axis a surface may pass from each point, and still count as passing through it."""
        return np.minimum(SLACK * self.shape.given.extent, _SLACK_OF_CELL * point_sizes(self.mesh)[:, None])

    def hulls(self, rows: Ints) -> Floats:
        """Return points whose convex hull holds each of some items, with its curved edges."""
        corners, edges = self.places[self.vertices[rows]], self.item_edges[rows]
        if not self.shape.bend and (self.edge_cuts[edges] < 0).all():
            return corners
        return np.hstack([corners, 2 * self.middles[edges] - self.places[self.edges.ends[edges]].mean(axis=2)])

    def _changing(self, rows: Ints) -> Ints:
        return rows[self.outline.may_change_in(self.hulls(rows))] if len(rows) else rows

    def signs(self, surface: Surface) -> Floats:
        """Return the side of a surface that each point lies on, or 0 if it is within the slack."""
        signs = np.sign(surface.values(self.places))
        on_it = np.zeros(len(signs), bool)
        for step in (*np.eye(self.mesh.dim), *-np.eye(self.mesh.dim)):
            on_it |= signs * surface.values(self.places + step * self.slack) <= 0
        return np.where(on_it, 0, signs)

    def resolving(self, surface: Surface) -> "_State":
        """Return the state refined until the surface is nearly flat in each item, so that no part of it hides."""
        state, most = self, len(self.mesh.cells) + _MOST_ADDED
        while (chosen := state._unresolved_edges(surface)).any():
            if len(state.mesh.cells) > most:
                warn(
                    f"{self.outline.key} has finer details than {_MOST_ADDED:,} more cells resolve, so the mesh may "
                    "miss some, and the error budget does not count that. Give a mesh that follows them"
                )
                break
            state = state._with(snapped(state.adapted.halved_at(state.edges, chosen), self.shape))
        return state

    def _unresolved_edges(self, surface: Surface) -> Flags:
        if not self._is_curved_in_mesh(surface):
            return np.zeros(0, bool)
        edges, own = self.edges, self.item_edges
        at_points, at_middles = (surface.values(each).clip(-1e100, 1e100) for each in (self.places, self.middles))
        at_ends, levels = at_points[edges.ends], at_points[self.vertices]
        bulges = np.abs(at_middles - at_ends.mean(axis=1))
        bulge, low, high = bulges[own].max(axis=1), levels.min(axis=1), levels.max(axis=1)
        is_bent = (bulge > _NEARLY_LINEAR[self.mesh.dim] * (high - low)) & (low < 4 * bulge) & (high > -4 * bulge)
        may_lie, may_hide = surface.may_lie_in(self.hulls(np.arange(len(own))))
        signs = self.signs(surface)
        if self.on_sides:  # a side may lie in the surface
            is_bent &= signs[self.vertices].any(axis=1)
        chosen = flags(len(edges), self._longest_edges(self._changing(np.flatnonzero(may_lie & (is_bent | may_hide)))))
        if not self.on_sides:  # the cells between two surfaces must be thicker than either bulges
            chords = np.flatnonzero((self.edge_cuts >= 0) & (signs[edges.ends].prod(axis=1) > 0))
            sags = np.abs(surface.values(self.places[edges.ends[chords]].mean(axis=1)) - at_ends[chords].mean(axis=1))
            is_close = np.maximum(sags, bulges[chords]) > _OF_GAP * np.abs(at_ends[chords]).max(axis=1)
            is_close = flags(len(edges), chords[is_close])
            near = own[self._changing(np.flatnonzero(may_lie & is_close[own].any(axis=1)))]
            chosen[near[is_close[near]]] = True
        return np.asarray(chosen & (np.abs(edges.vectors) > 4 * SLACK * self.shape.given.extent).any(axis=1))

    def split_where_touching(self, surface: Surface) -> "_State":
        """Return the state with a point wherever a surface touches, or just passes through, an edge that must stay."""
        if self.on_sides or self.mesh.dim == 1 or not self._is_curved_in_mesh(surface):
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
        near = self.item_edges[self._changing(np.flatnonzero(is_near[self.item_edges].any(axis=1)))]
        if not len(near := np.unique(near[is_near[near]])):
            return self
        return self._with(snapped(self._split(near, shares[np.searchsorted(own, near)]), self.shape))

    def _is_curved_in_mesh(self, surface: Surface) -> bool:
        return self.shape.is_curved(surface) or bool((self.shape.curved_cuts(self.adapted) >= 0).any())

    def _split(self, edges: Ints, shares: Floats) -> Adapted:
        """Return the mesh with some edges, and their periodic copies, split at a share of their length."""
        leaders, first = np.unique(self.edges.leaders[edges], return_index=True)
        chosen = np.isin(self.edges.leaders, leaders)
        shares = shares[first][np.searchsorted(leaders, self.edges.leaders[chosen])]
        return self.adapted.split(self.edges, chosen, self._along(np.flatnonzero(chosen), shares))

    def cut_along(self, surface: Surface, held: Ints) -> "_State":
        """Return the state in which no edge crosses a surface where the outline may change."""
        slack_points: Ints = np.zeros(0, np.int64)
        state, most = self, len(self.mesh.cells) + _MOST_ADDED
        crossing, shares = state._crossings(surface, slack_points)
        if len(crossing) and self.on_sides:
            slack_points = state._slack_corners(crossing, shares)
            crossing, shares = state._crossings(surface, slack_points)
        for _ in range(_GRADINGS if len(crossing) else 0):
            slid = state._slid(crossing, shares, held)
            rows = slid._too_thin(surface, slack_points)
            if slid is not state and self.on_sides:  # a cell whose point has moved may number its sides anew
                cells = slid.items[rows] // (self.mesh.dim + 1)
                rows = np.flatnonzero(np.isin(state.items // (self.mesh.dim + 1), cells))
            if not len(rows) or len(state.mesh.cells) > most:
                break
            chosen = flags(len(state.edges), state._longest_edges(rows))
            state = state._with(snapped(state.adapted.halved_at(state.edges, chosen), self.shape))
            crossing, shares = state._crossings(surface, slack_points)
        state = state._slid(crossing, shares, held) if len(crossing) else state
        for _ in range(1 + 2**self.mesh.dim * self.mesh.is_joined):  # periodic copies may be crossed at other places
            crossing, shares = state._crossings(surface, slack_points)
            if not len(crossing):
                break
            state = state._with(state._split(crossing, shares))
        return state

    def _too_thin(self, surface: Surface, ignored: Ints) -> Ints:
        """Return the items from which a curved surface would cut a piece that is thin beside its own bulge."""
        if not self.shape.is_curved(surface) or self.vertices.shape[1] < 3:
            return np.zeros(0, np.int64)
        levels, signs = surface.values(self.places), self.signs(surface)
        signs[ignored] = 0
        bulges = np.abs(surface.values(self.middles) - levels[self.edges.ends].mean(axis=1))[self.item_edges].max(
            axis=1
        )
        nearest = np.where(signs != 0, np.abs(levels), np.inf)[self.vertices].min(axis=1)
        is_touched = (signs[self.vertices].min(axis=1) <= 0) & (signs[self.vertices].max(axis=1) >= 0)
        return self._changing(np.flatnonzero(is_touched & (nearest < _CLEARANCE[self.mesh.dim] * bulges)))

    def _longest_edges(self, rows: Ints) -> Ints:
        own = self.item_edges[rows]
        return own[np.arange(len(own)), np.argmax(self.edges.ranks[own], axis=1)]

    def _along(self, edges: Ints, shares: Floats) -> Floats:
        return self.mesh.points[self.edges.ends[edges, 0]] + shares[:, None] * self.edges.vectors[edges]

    def _crossings(self, surface: Surface, ignored: Ints) -> tuple[Ints, Floats]:
        """Return the edges that cross a surface where the outline may change, and at which share of their length."""
        signs = self.signs(surface)
        signs[ignored] = 0
        rows = np.flatnonzero((signs[self.vertices] > 0).any(axis=1) & (signs[self.vertices] < 0).any(axis=1))
        if not len(rows):
            return rows, np.zeros(0)
        edges = np.unique(self.item_edges[self._changing(rows)])
        edges = edges[signs[self.edges.ends[edges]].prod(axis=1) < 0]
        if not self.shape.is_curved(surface):
            first, second = surface.values(self.places)[self.edges.ends[edges]].T
            return edges, first / (first - second)
        shares, first = np.full(len(edges), 0.5), signs[self.edges.ends[edges, 0]]
        for halving in range(2, 48):
            levels = surface.values(self.shape.bent(self._along(edges, shares), self.edge_homes[edges]))
            shares += np.sign(np.nan_to_num(first * levels)) * 0.5**halving
        return edges, shares

    def _nearer_ends(self, crossing: Ints, shares: Floats) -> tuple[Ints, Floats]:
        return self.edges.ends[crossing, (shares > 0.5).astype(int)], np.minimum(shares, 1 - shares)

    def _slack_corners(self, crossing: Ints, shares: Floats) -> Ints:
        """Return the corners of the domain that the surface would cut only a small piece of a given facet from."""
        points, shares = self._nearer_ends(crossing, shares)
        vectors, given = self.edges.vectors[crossing], self.shape.given.corners[self.edge_homes[crossing]]
        reaches = np.ptp(np.einsum("evd,ed->ev", given - given[:, :1], vectors), axis=1)
        is_small = shares * np.sum(vectors * vectors, axis=1) < (CORNER_SLACK - 1e-9) * reaches
        return np.setdiff1d(points, points[~(is_small & leaves_a_corner(self.edges, points, crossing))])

    def _slid(self, crossing: Ints, shares: Floats, held: Ints) -> "_State":
        """Return the state with the points near the surface moved onto it, where a cut would leave slivers."""
        points, nearness = self._nearer_ends(crossing, shares)
        directions = self.edges.vectors[crossing] * np.where(shares > 0.5, -1, 1)[:, None]
        directions /= np.linalg.norm(directions, axis=1, keepdims=True)
        first, second = matches(points, points)
        # A point with the surface on both sides is all that shows a thin piece.
        enclosed = points[first[np.sum(directions[first] * directions[second], axis=1) < -0.99]]
        rows = np.flatnonzero((nearness < _SLIDE) & ~np.isin(points, np.append(held, enclosed)))
        rows = rows[may_slide(self.adapted, self.shape, self.edges, points[rows], crossing[rows])]
        targets = self._along(crossing[rows], shares[rows])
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

    def _sides_of(self, surface: Surface, vertices: Ints, middles: Floats) -> Floats:
        """Return the side of a surface that each simplex stands for: that of its vertices, or else of its middle."""
        signs = np.nan_to_num(self.signs(surface))[vertices]
        return np.where(signs.any(axis=1), np.sign(signs.sum(axis=1)), np.sign(surface.values(middles)))

    def labelled(self, surface: Surface) -> "_State":
        """Return the state that knows which of its facets lie on a surface."""
        mesh, across, cuts = self.mesh, self.mesh.across.ravel(), self.adapted.cuts.copy()
        on_it = (self.signs(surface) == 0)[mesh.cells]
        sides = np.flatnonzero((on_it.sum(axis=1, keepdims=True) - on_it == mesh.dim).ravel() & (across >= 0))
        of_cells = self._sides_of(surface, mesh.cells, self.shape.bent(mesh.midpoints, self.adapted.origins))
        sides = sides[
            (of_cells[sides // (mesh.dim + 1)] != of_cells[across[sides] // (mesh.dim + 1)]) & (cuts[sides] < 0)
        ]
        sides = sides[(mesh.side_vertices(sides) == mesh.side_vertices(across[sides])).all(axis=1)]
        cuts[sides] = self.adapted.surfaces.index(surface.name)
        return self._with(replace(self.adapted, cuts=cuts)) if len(sides) else self

    def values(self) -> Floats:
        """Return the outline's value on each item, from a point that is on the item's side of every surface.

        The middle of a thin cell may lie between a curve and its chord, and so on the wrong side.
        """
        count, everything = self.vertices.shape[1], np.arange(len(self.items))
        weights = np.vstack([np.full(count, 1 / count), *(s * np.eye(count) + (1 - s) / count for s in _TO_CORNER)])
        places = self._samples(everything, weights[:1])[:, 0]
        curved = [each for each in self.outline.surfaces if self.shape.is_curved(each)] if self.has_edges else []
        sides = [self._sides_of(surface, self.vertices, places) for surface in curved]

        def misses(points: Floats, rows: Ints) -> Ints:
            pairs = zip(curved, sides, strict=True)
            wrong = [surface.values(points) * own[rows] < 0 for surface, own in pairs]
            return np.asarray(np.sum([np.zeros(len(rows), int), *wrong], axis=0))

        if len(rows := np.flatnonzero(misses(places, everything))):
            samples = self._samples(rows, weights)
            best = np.argmin([misses(samples[:, n], rows) for n in range(len(weights))], axis=0)
            places[rows] = samples[np.arange(len(rows)), best]
        if not self.on_sides:
            return self.outline.values(places, None)
        normals = replace(self.mesh, points=self.places).unit_normals(self.items)
        return self.outline.values(places, normals)

    def _samples(self, rows: Ints, weights: Floats) -> Floats:
        if self.on_sides:
            return self.shape.on_sides(self.adapted, self.items[rows], weights)
        points, homes = between(self.mesh.corners[self.items[rows]], weights), self.adapted.origins[self.items[rows]]
        return self.shape.bent(points.reshape(-1, self.mesh.dim), np.repeat(homes, len(weights))).reshape(points.shape)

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
