"""The facets and the vertices of a mesh, as the iterative solver reads them."""

from typing import Any, NamedTuple

import numpy as np

from ...arrays import Floats, Ints
from ...compiler.records import c_ints
from ...mesh.topology import connected_pieces, facet_vertices
from ...symbolic.basis import tabulate
from ...symbolic.quadrature import data_rule
from ..space.space import Space


class Facets(NamedTuple):
    """The arrays of a Krylov in iterative_types.h that the mesh and the conditions fix."""

    sides: Ints
    has_value: Ints
    cells_with_value: Ints
    vertices: Ints
    hats: Floats
    pattern: Any  # of the coarse matrix


def find_facets(space: Space) -> Facets:
    """Return the facets of a space with their sides and vertices. Vertices that periodic sides join count as one."""
    from scipy import sparse

    mesh, degree, numbering = space.mesh, space.degree, space.numbering
    count, across = mesh.dim + 1, numbering.across
    facet, first = numbering.gather // numbering.tree.c.facet_size, np.flatnonzero(across < np.arange(len(across)))
    sides = np.empty((len(first), 2), np.intc)
    sides[facet[first]] = np.column_stack([first, across[first]])
    cells = c_ints(mesh.cells).take(numbering.order, axis=0)
    own, other = (
        cells[part[:, None] // count, facet_vertices(mesh.dim)[part % count]]
        for part in (sides[:, 0], np.where(sides[:, 1] < 0, sides[:, 0], sides[:, 1]))
    )
    vertex = c_ints(connected_pieces(len(mesh.points), own[own != other], other[own != other]))
    # Numbered as the cells meet them, so that neighbours lie near each other in memory.
    used, seen = np.unique(vertex[cells], return_index=True)
    row = np.zeros(len(vertex), np.intc)
    row[used[np.argsort(seen)]] = np.arange(len(used))
    starts = np.arange(0, cells.size + 1, count)
    incidence = sparse.csr_array(
        (np.ones(cells.size, bool), row[vertex[cells]].ravel(), starts), (len(cells), len(used))
    )
    pattern = sparse.csr_array(incidence.T @ incidence)
    pattern.sort_indices()
    with_value, has_value = space.side[space.side_has_value], np.zeros(len(sides), np.intc)
    has_value[facet[with_value]] = 1
    rule = data_rule(degree, mesh.dim - 1)
    hats = np.ascontiguousarray((rule.points.T * rule.weights) @ tabulate(degree, rule.points))
    cells_with_value = c_ints([*np.unique(with_value // count), -1])
    return Facets(sides, has_value, cells_with_value, c_ints(row[vertex[own]]), hats, pattern)
