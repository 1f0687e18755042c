"""The map that takes the straight cells of a mesh to its curved ones."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..arrays import Flags, Floats, Ints
from .edges import Edges, local_edges
from .features import feature_labels, flags
from .topology import Mesh, determinants, facet_vertices

_SQUEEZED = 0.3  # of a cell's volume, at one of its corners


@dataclass(frozen=True, eq=False)
class Bend:
    """A continuous displacement, which is a polynomial on each cell and 0 at the vertices.

    With λ the barycentric coordinates, the edge from a to b adds λa λb times a polynomial in λb − λa. In 3D, a facet
    adds the product of its three λ times a linear form in them.
    """

    edges: Edges
    of_edges: Floats  # (edges, terms, dim)
    of_sides: Floats | None = None  # (sides, 3, dim)

    @classmethod
    def of_file(cls, mesh: Mesh) -> "Bend | None":
        """Return the bend that a mesh file's cells of the second order describe, if they are curved."""
        if mesh.bows is None:
            return None
        edges, (ends, bows) = Edges(mesh), mesh.bows
        terms, found = np.zeros((len(edges), 1, mesh.dim)), edges.between(ends)
        terms[found[found >= 0], 0] = 4 * bows[found >= 0]
        return cls(edges, terms)

    @cached_property
    def is_bent(self) -> Flags:
        """Whether each cell is curved."""
        return np.asarray(self.of_edges[self.edges.of_cells].any(axis=(1, 2, 3)))

    def __call__(self, points: Floats, cells: Ints) -> Floats:
        """Return where each point of a straight cell lies on the curved one."""
        mesh, rows, places = self.edges.mesh, np.flatnonzero(self.is_bent[cells]), points.copy()
        cells = cells[rows]
        weights, shifts = mesh.barycentric(cells, points[rows]), np.zeros((len(rows), mesh.dim))
        weights[np.abs(weights) < 1e-14] = 0
        for edge, (a, b) in enumerate(local_edges(mesh.dim)):
            powers = np.vander(weights[:, b] - weights[:, a], self.of_edges.shape[1], increasing=True)
            terms = self.of_edges[self.edges.of_cells[cells, edge]]
            shifts += (weights[:, a] * weights[:, b])[:, None] * np.einsum("pk,pkd->pd", powers, terms)
        for facet, vertices in enumerate(facet_vertices(mesh.dim)):
            if self.of_sides is not None:
                own, terms = weights[:, vertices], self.of_sides[(mesh.dim + 1) * cells + facet]
                shifts += own.prod(axis=1)[:, None] * np.einsum("pk,pkd->pd", own, terms)
        places[rows] += shifts
        return places

    def spread_inwards(self) -> "Bend":
        """Return the bend in which thin cells bend along with a curved side that would else pass through them."""
        edges, terms = self.edges, self.of_edges.copy()
        is_set = terms.any(axis=(1, 2)) | flags(len(edges), edges.of_sides(np.flatnonzero(feature_labels(edges.mesh))))
        cells = np.flatnonzero(self.is_bent)
        while len(cells):
            own = edges.of_cells[cells[self._least_volume_shares(terms, cells) < _SQUEEZED]]
            leading = own[np.arange(len(own)), np.argmax(np.linalg.norm(terms[own, 0], axis=2), axis=1)]
            rows, columns = np.nonzero(~is_set[own])
            led, leading = own[rows, columns], leading[rows]
            along = edges.vectors[leading]
            share = np.sum(edges.vectors[led] * along, axis=1) / np.sum(along * along, axis=1)
            terms[led, 0], is_set[led] = np.minimum(share**2, 1)[:, None] * terms[leading, 0], True
            cells = np.flatnonzero(flags(len(edges), led)[edges.of_cells].any(axis=1))
        return replace(self, of_edges=terms)

    def _least_volume_shares(self, terms: Floats, cells: Ints) -> Floats:
        """Return the least factor by which the quadratic terms change the volume at any corner of some cells."""
        mesh = self.edges.mesh
        corners, bows = mesh.corners[cells], np.zeros((len(cells), mesh.dim + 1, mesh.dim + 1, mesh.dim))
        first, second = local_edges(mesh.dim).T
        bows[:, first, second] = bows[:, second, first] = terms[self.edges.of_cells[cells], 0]
        shares = []
        for vertex, others in enumerate(facet_vertices(mesh.dim)):
            spokes = corners[:, others] - corners[:, vertex, None]
            shares.append(determinants(spokes + bows[:, vertex, others]) / determinants(spokes))
        return np.asarray(np.min(shares, axis=0))
