"""Moving the points of curved facets onto their surfaces, without turning a cell inside out."""

import numpy as np

from ..arrays import Flags, Floats, Ints
from .adapted import Adapted
from .edges import periodic_sides
from .features import feature_labels, flags, matches, outer_sums, shortest_steps
from .shape import Shape, spans
from .topology import Mesh, connected_pieces, determinants

_NEWTON_STEPS, _PUSHES, _HALVINGS = 10, 12, 5
_ARRIVED = 1e-9  # of the size of the cells at a point
_GLANCING = 0.05  # the sine of an angle at which two surfaces only touch
_CROWDED, _SQUEEZED = 0.7, 0.3  # of a cell's volume: below these its free points give way, and a move is cut short
_FLAT = 1e-6  # a cell's volume, over that of a cube of its size


def snapped(adapted: Adapted, shape: Shape, also: Ints | None = None) -> Adapted:
    """Return the mesh with the points of its curved facets and rims on their surfaces, as far as its cells allow.

    A point stays in every flat facet that has a role. `also` lists further points, each with a surface's number.
    """
    mesh, cuts, count = adapted.mesh, shape.curved_cuts(adapted), len(adapted.surfaces)
    sides = np.flatnonzero(cuts >= 0)
    keys = [mesh.side_vertices(sides) * count + cuts[sides, None], adapted.rims[:, :2] * count + adapted.rims[:, 2:]]
    keys += [] if also is None else [also[:, 0] * count + also[:, 1]]
    on, numbers = np.divmod(np.unique(np.concatenate([each.ravel() for each in keys])), max(count, 1))
    is_kept = np.isin(on, on[shape.are_curved(adapted)[numbers]])
    on, numbers = on[is_kept], numbers[is_kept]
    if not len(on):
        return adapted
    homes, sizes = adapted.homes(), point_sizes(mesh)
    near = _ARRIVED * sizes + shape.rounding

    def gaps_at(points: Floats, on: Ints, numbers: Ints) -> tuple[Floats, Floats]:
        normals, gaps = np.zeros((len(on), mesh.dim)), np.zeros(len(on))
        for surface, rows in shape.named(adapted, numbers):
            normals[rows], gaps[rows] = shape.gaps(surface, points[on[rows]], homes[on[rows]], sizes[on[rows]])
        return normals, gaps

    is_off = np.abs(gaps_at(mesh.points, on, numbers)[1]) > near[on]
    if not is_off.any():
        return adapted
    labels = feature_labels(mesh, adapted.cuts)
    flat, is_free = np.flatnonzero((labels != 0) & (cuts < 0)), _has_one_role(mesh, labels)
    is_free[on] = False
    on, numbers = (each[np.isin(on, on[is_off])] for each in (on, numbers))
    moving, owners = np.unique(on, return_inverse=True)
    freedom, points = _freedom(mesh, moving, flat)[owners], mesh.points.copy()
    for _ in range(_NEWTON_STEPS):
        normals, gaps = gaps_at(points, on, numbers)
        normals = np.einsum("pab,pb->pa", freedom, normals)
        lengths = np.linalg.norm(normals, axis=1)
        lengths[lengths < _GLANCING] = np.inf
        steps = shortest_steps(len(moving), owners, normals / lengths[:, None], gaps / lengths, _GLANCING**2)
        points[moving] += steps
        if (np.abs(steps).max(axis=1) < near[moving]).all():
            break
    crowded = _SQUEEZED if shape.keeps_cells else _CROWDED
    return adapted.moved(mesh.points + _allowed(mesh, points - mesh.points, is_free, flat, crowded))


def point_sizes(mesh: Mesh) -> Floats:
    """Return the size of the largest cell at each point."""
    sizes = np.zeros(len(mesh.points))
    np.maximum.at(sizes, mesh.cells.ravel(), np.repeat(spans(mesh.corners), mesh.dim + 1))
    return sizes


def squeezed_cells(mesh: Mesh, points: Floats, share: float = _SQUEEZED) -> Ints:
    """Return the cells that would keep too little of their volume if the mesh had these points."""
    cells = np.flatnonzero((points != mesh.points).any(axis=1)[mesh.cells].any(axis=1))
    old, new = (each[mesh.cells[cells]] for each in (mesh.points, points))
    before, after = (determinants(corners[:, 1:] - corners[:, :1]) for corners in (old, new))
    is_flat = np.abs(after) < _FLAT * spans(new) ** mesh.dim
    return cells[after / before < np.where(is_flat, 2 * share, share)]


def _has_one_role(mesh: Mesh, labels: Ints) -> Flags:
    """Return whether each point lies on facets of one role at most, so that sliding along them changes nothing."""
    sides = np.flatnonzero(labels)
    vertices, some = mesh.side_vertices(sides), np.zeros(len(mesh.points), np.int64)
    some[vertices] = labels[sides, None]
    inner = [group[mesh.across.ravel()[group] >= 0] for group in mesh.facet_groups.values()]
    held = mesh.side_vertices(np.concatenate([periodic_sides(mesh), *inner]))
    return ~flags(len(some), np.append(vertices[some[vertices] != labels[sides, None]], held))


def _freedom(mesh: Mesh, points: Ints, sides: Ints) -> Floats:
    """Return for each point the projection onto the directions in which it stays in the planes of some sides."""
    owners, at = matches(points, mesh.side_vertices(sides).ravel())
    values, vectors = np.linalg.eigh(outer_sums(len(points), owners, mesh.unit_normals(sides[at // mesh.dim])))
    freedom = np.einsum("pak,pk,pbk->pab", vectors, values < 1e-6, vectors)
    return np.where(np.abs(freedom) < 1e-12, 0, freedom)


def _allowed(mesh: Mesh, shifts: Floats, is_free: Flags, flat: Ints, crowded: float) -> Floats:
    """Return shifts that squeeze no cell: free points give way, or else a shift falls short.

    A free point stays in the planes of the `flat` sides.
    """
    copies = _periodic_classes(mesh)
    order = np.argsort(np.abs(shifts).max(axis=1), kind="stable")
    farthest = np.zeros(copies.max() + 1, np.int64)
    np.maximum.at(farthest, copies[order], np.arange(len(order)))
    shifts = shifts[order[farthest[copies]]]
    for _ in range(_PUSHES):
        vertices = mesh.cells[squeezed_cells(mesh, mesh.points + shifts, crowded)]
        rows, columns = np.nonzero(is_free[vertices])
        if not len(rows):
            break
        own = shifts[vertices]
        pushes = own[np.arange(len(own)), np.argmax(np.linalg.norm(own, axis=2), axis=1)]
        pushed, which, counts = np.unique(vertices[rows, columns], return_inverse=True, return_counts=True)
        pushes = np.einsum("pab,pb->pa", _freedom(mesh, pushed, flat)[which], pushes[rows])
        shifts[pushed] /= 2
        np.add.at(shifts, pushed[which], pushes / (2 * counts[which, None]))
    halvings = np.zeros(len(farthest), np.int64)
    while True:
        allowed = shifts * np.where(halvings < _HALVINGS, 0.5**halvings, 0)[copies, None]
        if not len(cells := squeezed_cells(mesh, mesh.points + allowed)):
            return allowed
        halvings[copies[mesh.cells[cells]]] += 1


def _periodic_classes(mesh: Mesh) -> Ints:
    """Return a number for each point, which its periodic copies share."""
    sides = periodic_sides(mesh)
    ours, theirs = (mesh.side_vertices(each).ravel() for each in (sides, mesh.across.ravel()[sides]))
    return connected_pieces(len(mesh.points), ours, theirs)
