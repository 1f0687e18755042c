"""The facets that must stay where they are: the boundary, the groups' facets and the interfaces."""

from collections.abc import Iterable

import numpy as np

from ..arrays import Flags, Floats, Ints
from .edges import periodic_sides
from .topology import Mesh


def feature_labels(mesh: Mesh, of_sides: Ints | None = None, of_cells: Ints | None = None) -> Ints:
    """Return a number for each side that is equal for facets of the same role, and 0 for a facet of none.

    A facet has a role if it is on the boundary, periodic, in a group, or between cells of different groups. Numbers
    that are given for the sides, with -1 for none, or for the cells, count as further groups.
    """
    across = mesh.across.ravel()
    on_sides = _signatures(
        len(across), [mesh.boundary, periodic_sides(mesh), *mesh.facet_groups.values(), *mesh.picked_sides.values()]
    )
    on_cells = _signatures(len(mesh.cells), [*mesh.cell_groups.values(), *mesh.picked_cells.values()])
    if of_sides is not None:
        on_sides += scrambled(of_sides + 1)
    if of_cells is not None:
        on_cells += scrambled(of_cells)
    own, facing = np.repeat(on_cells, mesh.dim + 1), np.where(across < 0, np.arange(len(across)), across)
    has_role = (on_sides != 0) | (on_sides[facing] != 0) | (own != own[facing])
    return np.where(has_role, (scrambled(on_sides + on_sides[facing]) + own + own[facing]) | 1, 0)


def scrambled(numbers: Ints) -> Ints:
    """Return numbers that look random, so that different sums of them differ. 0 stays 0."""
    mixed = numbers.astype(np.int64)
    for factor in (0x2545F4914F6CDD1D, 0x5851F42D4C957F2D):
        mixed = (mixed ^ (mixed >> 29)) * factor
    return mixed


def _signatures(count: int, groups: Iterable[Ints]) -> Ints:
    signatures = np.zeros(count, np.int64)
    for number, group in enumerate(groups):
        signatures[group] += scrambled(np.array([2**40 + number]))
    return signatures


def flags(count: int, items: Ints) -> Flags:
    """Return an array of this length that is true at some items."""
    found = np.zeros(count, bool)
    found[items] = True
    return found


def matches(first: Ints, second: Ints) -> tuple[Ints, Ints]:
    """Return all pairs of positions at which two arrays hold the same number."""
    order = np.argsort(second, kind="stable")
    start, end = (np.searchsorted(second[order], first, side) for side in ("left", "right"))
    counts = end - start
    within = np.repeat(end - np.cumsum(counts), counts) + np.arange(counts.sum())
    return np.repeat(np.arange(len(first)), counts), order[within]


def outer_sums(count: int, owners: Ints, vectors: Floats) -> Floats:
    """Return, for each of `count` owners, the sum of the outer products of its vectors with themselves."""
    sums = np.zeros((count, vectors.shape[1], vectors.shape[1]))
    np.add.at(sums, owners, vectors[:, :, None] * vectors[:, None])
    return sums


def shortest_steps(count: int, owners: Ints, normals: Floats, gaps: Floats, parallel: float) -> Floats:
    """Return for each owner the shortest step that best closes its gaps, each of which lies along a unit normal.

    Normals count as one if the square of half their angle is below `parallel`.
    """
    pulls = np.zeros((count, normals.shape[1]))
    np.add.at(pulls, owners, normals * gaps[:, None])
    inverses = np.linalg.pinv(outer_sums(count, owners, normals), parallel, hermitian=True)
    return np.einsum("pab,pb->pa", inverses, pulls)
