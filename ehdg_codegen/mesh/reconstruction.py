"""The smooth curve or surface that some sides of a mesh are samples of."""

from dataclasses import replace
from itertools import product

import numpy as np

from ..arrays import Flags, Floats, Ints
from .bend import Bend
from .edges import Edges
from .features import matches, shortest_steps
from .patches import Patches
from .topology import Mesh

_EDGE_NODES = np.cos(np.pi * np.arange(1, 6) / 6)  # as λb − λa
_FACET_NODES = (1 + np.eye(3)) / 4
_RINGS = {2: 3, 3: 4}  # of neighbours that a fit takes, by dimension
_PENALTIES = {2: (0, 0, 1e-8, 1e-6, 1e-4, 3e-2), 3: (0, 0, 1e-7, 3e-4)}  # on a fit's terms of each degree
_FACING = 0.25  # the least cosine between the normals of a facet and of a neighbour that it takes
_PARALLEL = 0.01
_STEPS = 6


def reconstructed(edges: Edges, patches: Patches, is_chosen: Flags) -> Bend:
    """Return the bend that puts the chosen facets on a smooth curve or surface through the points of their patches."""
    mesh, rows = edges.mesh, np.flatnonzero(is_chosen)
    fits, own = _Fits(mesh, patches, rows), edges.of_sides(patches.sides)
    bent, of_fit = np.unique(own[rows], return_inverse=True)
    of_plane, plane = matches(bent, np.where(is_chosen[:, None], -1, own).ravel())
    fit, normals = np.repeat(np.arange(len(rows)), own.shape[1]), patches.normals[plane // own.shape[1]]
    shifts = []
    for node in _EDGE_NODES:
        start = mesh.points[edges.ends[bent, 0]] + (1 + node) / 2 * edges.vectors[bent]
        shift = np.zeros_like(start)
        for _ in range(_STEPS):
            directions, gaps = fits.gaps(fit, (start + shift)[of_fit.ravel()])
            gaps = np.concatenate([gaps, -np.sum(normals * shift[of_plane], axis=1)])
            owners = np.concatenate([of_fit.ravel(), of_plane])
            shift += shortest_steps(len(bent), owners, np.vstack([directions, normals]), gaps, _PARALLEL)
        shifts.append(shift / ((1 - node**2) / 4))
    terms = np.zeros((len(edges), len(_EDGE_NODES), mesh.dim))
    terms[bent] = np.einsum("kn,ned->ekd", np.linalg.inv(np.vander(_EDGE_NODES, increasing=True)), shifts)
    bend = Bend(edges, terms).spread_inwards()
    return _with_facet_terms(bend, fits, patches.sides[rows]) if mesh.dim == 3 else bend


def _with_facet_terms(bend: Bend, fits: "_Fits", sides: Ints) -> Bend:
    """Return the bend that also takes three points inside each of these sides to its fit."""
    mesh, shifts = bend.edges.mesh, []
    for node in _FACET_NODES:
        places = bend(node @ mesh.points[mesh.side_vertices(sides)], sides // 4)
        directions, gaps = fits.gaps(np.arange(len(sides)), places)
        shifts.append(directions * gaps[:, None] / node.prod())
    terms, across = np.zeros((mesh.cells.size, 3, 3)), mesh.across.ravel()[sides]
    terms[sides] = np.einsum("kn,nsd->skd", np.linalg.inv(_FACET_NODES), shifts)
    terms[across[across >= 0]] = terms[sides[across >= 0]]
    return replace(bend, of_sides=terms)


class _Fits:
    """For each of some facets, a surface that passes through its points and near those of its neighbours.

    With h the height over a tangent plane and s the place in it, the surface is h = P(s) + c h², for a polynomial P.
    Taking c from the larger curvature of P makes that exact for circles, spheres and cylinders.
    """

    def __init__(self, mesh: Mesh, patches: Patches, rows: Ints) -> None:
        corners, dim = mesh.points[mesh.side_vertices(patches.sides[rows])], mesh.dim
        self._centres = corners.mean(axis=1)
        self._sizes = np.linalg.norm(corners - self._centres[:, None], axis=2).max(axis=1)
        top = len(_PENALTIES[dim]) - 1
        powers = [each for each in product(range(top + 1), repeat=dim - 1) if sum(each) <= top]
        self._powers = np.array(sorted(powers, key=sum))
        degrees = self._powers.sum(axis=1)
        self._squares = ((degrees == 2) & (self._powers.max(axis=1) == 2)) / (dim - 1)
        # Where the points leave a choice, the lowest degree and the least curvature win.
        penalty = np.diag(np.take(_PENALTIES[dim], degrees))
        penalty[(degrees == 2) & (self._squares == 0)] /= np.sqrt(2)
        points, weights = _stencils(mesh, patches, rows)
        weights /= 1 + np.sum((points - self._centres[:, None]) ** 2, axis=2) / self._sizes[:, None] ** 2
        normals, self._excess = patches.normals[rows], np.zeros(len(rows))
        for _ in range(1 if dim == 2 else _STEPS):
            self._frames = np.linalg.svd(normals[:, None])[2][:, ::-1]
            basis, heights = self._equations(slice(None), points)
            matrices = np.concatenate([weights[..., None] * basis, np.tile(penalty, (len(rows), 1, 1))], axis=1)
            inverses = np.linalg.pinv(matrices)[..., : points.shape[1]]
            self._terms, excess = np.einsum("fkp,fp->fk", inverses, weights * heights), self._excess
            normals = self.gaps(np.arange(len(rows)), self._centres)[0]
            if dim == 3:
                first, mixed, second = self._terms[:, degrees == 2].T
                self._excess = np.copysign(np.hypot(first - second, mixed) / 2, first + second)
        self._excess = excess

    def _equations(self, fits: Ints | slice, points: Floats) -> tuple[Floats, Floats]:
        """Return the factor of each term, and what their sum should be, at some points of each fit."""
        offsets = (points - self._centres[fits, None]) / self._sizes[fits, None, None]
        local = offsets @ self._frames[fits].swapaxes(1, 2)
        heights, basis = local[..., -1], np.prod(local[..., None, :-1] ** self._powers, axis=-1)
        return basis + self._squares * heights[..., None] ** 2, heights - self._excess[fits, None] * heights**2

    def gaps(self, fits: Ints, points: Floats) -> tuple[Floats, Floats]:
        """Return the unit normal of a fit near each point, and how far along it the fit lies."""
        dim, steps = points.shape[1], 1e-4 * self._sizes[fits, None]
        around = points[:, None] + steps[..., None] * np.vstack([np.zeros(dim), np.eye(dim), -np.eye(dim)])
        basis, heights = self._equations(fits, around)
        levels = heights - np.einsum("fpk,fk->fp", basis, self._terms[fits])
        slopes = (levels[:, 1 : dim + 1] - levels[:, dim + 1 :]) / (2 * steps)
        steepness = np.linalg.norm(slopes, axis=1)
        return slopes / steepness[:, None], -levels[:, 0] / steepness


def _stencils(mesh: Mesh, patches: Patches, rows: Ints) -> tuple[Floats, Floats]:
    """Return the points around each of some facets in its patch, and their weights, which are 0 for mere padding."""
    count, links = len(patches.sides), np.vstack([patches.links, patches.links[:, ::-1]])
    turns = np.sign(np.sum(patches.normals[links[:, 0]] * patches.normals[links[:, 1]], axis=1))
    owners, facets, signs = np.arange(len(rows)), rows, np.ones(len(rows))
    for _ in range(_RINGS[mesh.dim]):
        at, link = matches(facets, links[:, 0])
        owners, facets = np.append(owners, owners[at]), np.append(facets, links[link, 1])
        signs = np.append(signs, signs[at] * turns[link])  # the normals of an interface point either way
        kept = np.unique(owners * count + facets, return_index=True)[1]
        cosines = signs[kept] * np.sum(patches.normals[rows[owners[kept]]] * patches.normals[facets[kept]], axis=1)
        owners, facets, signs = (each[kept[cosines > _FACING]] for each in (owners, facets, signs))
    vertices = mesh.side_vertices(patches.sides)
    owners, near = np.divmod(np.unique(owners[:, None] * len(mesh.points) + vertices[facets]), len(mesh.points))
    columns = np.arange(len(owners)) - np.searchsorted(owners, owners)
    numbers = np.repeat(vertices[rows, :1], columns.max() + 1, axis=1)
    weights = np.zeros(numbers.shape)
    numbers[owners, columns] = near
    weights[owners, columns] = np.where((vertices[rows[owners]] == near[:, None]).any(axis=1), 1e4, 1)
    return mesh.points[numbers], weights
