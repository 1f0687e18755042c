"""From a file's elements to a mesh: the cells are those of the highest dimension, and the facets those of the next."""

from collections import Counter, defaultdict
from dataclasses import replace

import numpy as np

from ...arrays import Floats, Ints
from ...errors import InputError, suggestion
from ..joints import unjoined_facets
from ..topology import Mesh, build_mesh
from .cautions import curved_cells, stray_facets
from .contents import SIMPLICES, Block, Contents, positions_by_value


def assemble(contents: Contents, group_array: str | None) -> Mesh:
    """Build the mesh, and add to `contents.warnings` what the user should know about it."""
    dim = _dimension(contents.blocks)
    elements, corners = _simplices(contents.blocks, dim)
    kept, cell_of_row = _without_repeats(corners)
    facet_elements, facets = _simplices(contents.blocks, dim - 1)
    groups = _groups(contents, group_array, np.concatenate([elements, facet_elements]))
    count = sum(len(block.nodes) for block in contents.blocks)
    facet_groups = _restricted(groups, count, facet_elements, facets)
    mesh = build_mesh(
        contents.points,
        corners[kept],
        _restricted(groups, count, elements, cell_of_row),
        facet_groups,
        {name: _field(values[elements[kept]]) for name, values in contents.element_data.items()},
        {name: _field(values) for name, values in contents.point_data.items()},
    )
    contents.warnings += [*curved_cells(contents, dim), *stray_facets(mesh, facet_groups), *unjoined_facets(mesh)]
    return replace(mesh, facet_groups={**_sides_within(mesh, contents.point_groups), **mesh.facet_groups})


def _dimension(blocks: list[Block]) -> int:
    dim = max((block.shape.dim for block in blocks if len(block.nodes)), default=0)
    if not dim:
        raise InputError("the file has no cells. Mesh the domain before saving it")
    others: Counter[str] = Counter()
    for block in blocks:
        if block.shape.dim == dim and block.shape not in SIMPLICES:
            others[block.shape.label] += len(block.nodes)
    if others.total():
        found = " and ".join(f"{count:,} {label}" for label, count in others.items() if count)
        cure = "triangles" if dim == 2 else "tetrahedra"
        raise InputError(
            f"the mesh has {found} cells; quadrilaterals, hexahedra and mixed cells are not supported. "
            f"Mesh the domain with {cure} only (in Gmsh, remove Recombine)"
        )
    return dim


def _simplices(blocks: list[Block], dim: int) -> tuple[Ints, Ints]:
    """The element numbers and the corners of the simplices of one dimension."""
    numbers: list[Ints] = [np.empty(0, np.int64)]
    corners: list[Ints] = [np.empty((0, dim + 1), np.int64)]
    start = 0
    for block in blocks:
        if block.shape is SIMPLICES[dim]:
            numbers.append(np.arange(start, start + len(block.nodes)))
            corners.append(block.nodes[:, : dim + 1])
        start += len(block.nodes)
    return np.concatenate(numbers), np.concatenate(corners)


def _without_repeats(corners: Ints) -> tuple[Ints, Ints]:
    """The rows at which each cell first appears, and the cell of every row."""
    rows = np.sort(corners, axis=1)
    order = np.lexsort(rows.T)
    rows = rows[order]
    starts = np.concatenate([[True], (rows[1:] != rows[:-1]).any(axis=1)])
    first = np.empty_like(order)
    first[order] = order[starts][np.cumsum(starts) - 1]
    is_first = first == np.arange(len(first))
    return np.flatnonzero(is_first), (np.cumsum(is_first) - 1)[first]


def _groups(contents: Contents, array: str | None, elements: Ints) -> list[tuple[str, Ints]]:
    """The groups of the array that the user names, or else the file's own."""

    def is_whole(name: str) -> bool:
        values = _field(contents.element_data[name][elements])
        return values.ndim == 1 and bool(np.all((np.abs(values) < 2**53) & (values == np.round(values))))

    if array is None:
        array = next((name for name in contents.group_arrays if name in contents.element_data and is_whole(name)), None)
        if array is None:
            return contents.groups
    elif array not in contents.element_data:
        where = "is an array on points, not on cells" if array in contents.point_data else "is not a cell array"
        raise InputError(f"groups = '{array}' {where}. {suggestion(array, contents.element_data)}")
    elif not is_whole(array):
        raise InputError(f"groups = '{array}' must name an array with one whole number per cell")
    values = _field(contents.element_data[array][elements]).astype(np.int64)
    return [(str(value), elements[rows]) for value, rows in positions_by_value(values).items()]


def _restricted(groups: list[tuple[str, Ints]], count: int, elements: Ints, values: Ints) -> dict[str, Ints]:
    """For each group that has some of the given elements, the values of those."""
    row_of = np.full(count, -1)
    row_of[elements] = np.arange(len(elements))
    parts = defaultdict(list)
    for name, members in groups:
        rows = row_of[members]
        if (rows >= 0).any():
            parts[name].append(rows[rows >= 0])
    return {name: values[np.concatenate(rows)] for name, rows in parts.items()}


def _sides_within(mesh: Mesh, point_groups: dict[str, Ints]) -> dict[str, Ints]:
    """For each set of points, the boundary sides whose vertices are all in it."""
    vertices = mesh.side_vertices(mesh.boundary)
    sides = {name: mesh.boundary[np.isin(vertices, points).all(axis=1)] for name, points in point_groups.items()}
    return {name: found for name, found in sides.items() if len(found)}


def _field(values: Floats) -> Floats:
    """A number or a row of numbers for each cell or point."""
    rows = values.reshape(len(values), -1)
    return np.ascontiguousarray(rows[:, 0] if rows.shape[1] == 1 else rows, dtype=float)
