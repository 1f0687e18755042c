"""What a mesh shows of an outline: where its surfaces cross the edges, where they may hide, and its values."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from ..arrays import Flags, Floats, Ints
from .adapted import Adapted
from .edges import Edges
from .features import flags
from .shape import Outline, Shape, Surface, between
from .sliding import leaves_a_corner
from .snapping import point_sizes

SLACK = 1e-5  # of the domain's extent along each axis
CORNER_SLACK = 0.1  # of a given facet
_SLACK_OF_CELL = 0.05
_NEARLY_LINEAR = {1: 0.1, 2: 0.1, 3: 0.18}  # by dimension: cells of about a half, or of one, radius of curvature
_OF_GAP = 0.3  # by which a curved facet may bulge towards another surface
_CLEARANCE = {2: 2.5, 3: 1.0}  # of a point from a curved surface, over the surface's bulge in the cell
_TO_CORNER = (0.6, 0.97, 0.999, 0.99999)  # from an item's middle, the places at which its value may be read

Items = Callable[[Adapted], Ints]  # the cells or sides of a mesh on which an outline counts


class Survey:
    """The cells or sides of a mesh on which an outline counts, as seen from its surfaces."""

    def __init__(self, adapted: Adapted, shape: Shape, outline: Outline, items: Items, on_sides: bool) -> None:
        self.adapted, self.mesh, self.shape, self.outline = adapted, adapted.mesh, shape, outline
        self.find_items, self.on_sides = items, on_sides
        self.items, self.homes = items(adapted), adapted.homes()
        self.vertices = self.mesh.side_vertices(self.items) if on_sides else self.mesh.cells[self.items]
        self.has_edges = self.vertices.shape[1] > 1 and len(self.items) > 0
        self.places = shape.bent(self.mesh.points, self.homes)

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

    def changing(self, rows: Ints) -> Ints:
        return rows[self.outline.may_change_in(self.hulls(rows))] if len(rows) else rows

    def signs(self, surface: Surface) -> Floats:
        """Return the side of a surface that each point lies on, or 0 if it is within the slack."""
        signs = np.sign(surface.values(self.places))
        on_it = np.zeros(len(signs), bool)
        for step in (*np.eye(self.mesh.dim), *-np.eye(self.mesh.dim)):
            on_it |= signs * surface.values(self.places + step * self.slack) <= 0
        return np.where(on_it, 0, signs)

    def unresolved_edges(self, surface: Surface) -> Flags:
        if not self.is_curved_in_mesh(surface):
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
        chosen = flags(len(edges), self.longest_edges(self.changing(np.flatnonzero(may_lie & (is_bent | may_hide)))))
        if not self.on_sides:  # the cells between two surfaces must be thicker than either bulges
            chords = np.flatnonzero((self.edge_cuts >= 0) & (signs[edges.ends].prod(axis=1) > 0))
            sags = np.abs(surface.values(self.places[edges.ends[chords]].mean(axis=1)) - at_ends[chords].mean(axis=1))
            is_close = np.maximum(sags, bulges[chords]) > _OF_GAP * np.abs(at_ends[chords]).max(axis=1)
            is_close = flags(len(edges), chords[is_close])
            near = own[self.changing(np.flatnonzero(may_lie & is_close[own].any(axis=1)))]
            chosen[near[is_close[near]]] = True
        return np.asarray(chosen & (np.abs(edges.vectors) > 4 * SLACK * self.shape.given.extent).any(axis=1))

    def is_curved_in_mesh(self, surface: Surface) -> bool:
        return self.shape.is_curved(surface) or bool((self.shape.curved_cuts(self.adapted) >= 0).any())

    def too_thin(self, surface: Surface, ignored: Ints) -> Ints:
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
        return self.changing(np.flatnonzero(is_touched & (nearest < _CLEARANCE[self.mesh.dim] * bulges)))

    def longest_edges(self, rows: Ints) -> Ints:
        own = self.item_edges[rows]
        return own[np.arange(len(own)), np.argmax(self.edges.ranks[own], axis=1)]

    def along(self, edges: Ints, shares: Floats) -> Floats:
        return self.mesh.points[self.edges.ends[edges, 0]] + shares[:, None] * self.edges.vectors[edges]

    def crossings(self, surface: Surface, ignored: Ints) -> tuple[Ints, Floats]:
        """Return the edges that cross a surface where the outline may change, and at which share of their length."""
        signs = self.signs(surface)
        signs[ignored] = 0
        rows = np.flatnonzero((signs[self.vertices] > 0).any(axis=1) & (signs[self.vertices] < 0).any(axis=1))
        if not len(rows):
            return rows, np.zeros(0)
        edges = np.unique(self.item_edges[self.changing(rows)])
        edges = edges[signs[self.edges.ends[edges]].prod(axis=1) < 0]
        if not self.shape.is_curved(surface):
            first, second = surface.values(self.places)[self.edges.ends[edges]].T
            return edges, first / (first - second)
        shares, first = np.full(len(edges), 0.5), signs[self.edges.ends[edges, 0]]
        for halving in range(2, 48):
            levels = surface.values(self.shape.bent(self.along(edges, shares), self.edge_homes[edges]))
            shares += np.sign(np.nan_to_num(first * levels)) * 0.5**halving
        return edges, shares

    def nearer_ends(self, crossing: Ints, shares: Floats) -> tuple[Ints, Floats]:
        return self.edges.ends[crossing, (shares > 0.5).astype(int)], np.minimum(shares, 1 - shares)

    def slack_corners(self, crossing: Ints, shares: Floats) -> Ints:
        """Return the corners of the domain that the surface would cut only a small piece of a given facet from."""
        points, shares = self.nearer_ends(crossing, shares)
        vectors, given = self.edges.vectors[crossing], self.shape.given.corners[self.edge_homes[crossing]]
        reaches = np.ptp(np.einsum("evd,ed->ev", given - given[:, :1], vectors), axis=1)
        is_small = shares * np.sum(vectors * vectors, axis=1) < (CORNER_SLACK - 1e-9) * reaches
        return np.setdiff1d(points, points[~(is_small & leaves_a_corner(self.edges, points, crossing))])

    def sides_of(self, surface: Surface, vertices: Ints, middles: Floats) -> Floats:
        """Return the side of a surface that each simplex stands for: that of its vertices, or else of its middle."""
        signs = np.nan_to_num(self.signs(surface))[vertices]
        return np.where(signs.any(axis=1), np.sign(signs.sum(axis=1)), np.sign(surface.values(middles)))

    def values(self) -> Floats:
        """Return the outline's value on each item, from a point that is on the item's side of every surface.

        The middle of a thin cell may lie between a curve and its chord, and so on the wrong side.
        """
        count, everything = self.vertices.shape[1], np.arange(len(self.items))
        weights = np.vstack([np.full(count, 1 / count), *(s * np.eye(count) + (1 - s) / count for s in _TO_CORNER)])
        places = self._samples(everything, weights[:1])[:, 0]
        curved = [each for each in self.outline.surfaces if self.shape.is_curved(each)] if self.has_edges else []
        sides = [self.sides_of(surface, self.vertices, places) for surface in curved]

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
