"""Turning a file's elements into a mesh.

The cells are the elements of the highest dimension, and the facets those of the next.
"""

from collections import defaultdict
from dataclasses import replace

import numpy as np

from ...arrays import Floats, Ints
from ...errors import InputError, suggestion
from ..contacts import check_contacts
from ..topology import Mesh, Split, build_mesh
from .bows import edge_bows
from .contents import Block, Contents, positions_by_value
from .file_warnings import curved_blocks, stray_facet_warnings
from .split import Splitter


def assemble(contents: Contents, group_array: str | None) -> Mesh:
    """Return the mesh of a file's contents, and add to `contents.warnings` what the user should know about it."""
    dim = max((block.shape.dim for block in contents.blocks if len(block.nodes)), default=0)
    if not dim:
        raise InputError("the file has no cells. Mesh the domain before saving it")
    splitter = Splitter(contents.points, contents.blocks, dim)
    elements, corners = splitter.simplices(dim)
    if not len(elements):
        raise InputError("every cell of the file is collapsed. Mesh the domain again")
    kept, cell_of_row = _without_repeats(corners)
    facet_elements, facets = splitter.simplices(dim - 1)
    groups = _element_groups(contents, group_array, np.concatenate([elements, facet_elements]))
    facet_groups = _values_by_group(groups, facet_elements, facets)
    given = _cells_of_file(contents.blocks, dim, elements[kept], elements[kept][cell_of_row] != elements, elements)
    split = Split(*given, tuple(splitter.centres))
    mesh = build_mesh(
        splitter.points,
        corners[kept],
        _values_by_group(groups, elements, cell_of_row),
        facet_groups,
        {
            name: _values_per_cell(_as_float_rows(values[elements]), kept, cell_of_row)
            for name, values in contents.element_data.items()
        },
        {name: split.with_centres(_as_float_rows(values).T).T for name, values in contents.point_data.items()},
    )
    if blocks := curved_blocks(contents, dim):
        mesh = replace(mesh, bows=_bows(blocks, splitter, mesh))
    contents.warnings += [
        *stray_facet_warnings(mesh, facet_groups),
        *check_contacts(mesh),
    ]
    point_groups = {name: splitter.merged[points] for name, points in contents.point_groups.items()}
    sides = {**_sides_within(mesh, point_groups), **mesh.facet_groups}
    is_as_given = np.array_equal(split.origin, np.arange(split.count)) and not split.centres
    return replace(mesh, facet_groups=sides, split=None if is_as_given else split)


def _bows(blocks: list[Block], splitter: Splitter, mesh: Mesh) -> tuple[Ints, Floats]:
    """Return the curved edges of some blocks, in the points and along the axes of the mesh."""
    ends, steps = map(np.concatenate, zip(*(edge_bows(splitter.points, block) for block in blocks), strict=True))
    axes = [next(n for n, old in enumerate(splitter.points.T) if np.array_equal(old, new)) for new in mesh.points.T]
    return splitter.merged[ends], steps[:, axes]


def _cells_of_file(
    blocks: list[Block], dim: int, kept: Ints, is_repeat: np.ndarray, elements: Ints
) -> tuple[int, Ints]:
    """Return how many cells the file has, without repeats, and which of them each simplex is a part of."""
    is_cell = np.repeat([block.shape.dim == dim for block in blocks], [len(block.nodes) for block in blocks])
    is_cell[elements[is_repeat]] = False
    is_cell[kept] = True
    return int(is_cell.sum()), (np.cumsum(is_cell) - 1)[kept]


def _values_per_cell(values: Floats, kept: Ints, cell_of_row: Ints) -> Floats:
    """Return one value for each cell. A cell that is listed several times may have its value at any of its rows."""
    found, has_value = values[kept], np.sum(~np.isnan(values.reshape(len(values), -1)), axis=1) > 0
    fills = has_value & ~has_value[kept][cell_of_row]
    found[cell_of_row[fills]] = values[fills]
    return found


def _without_repeats(corners: Ints) -> tuple[Ints, Ints]:
    """Return the row at which each cell first appears, and the cell of every row."""
    rows = np.sort(corners, axis=1)
    order = np.lexsort(rows.T)
    rows = rows[order]
    starts = np.concatenate([[True], (rows[1:] != rows[:-1]).any(axis=1)])
    first = np.empty_like(order)
    first[order] = order[starts][np.cumsum(starts) - 1]
    is_first = first == np.arange(len(first))
    return np.flatnonzero(is_first), (np.cumsum(is_first) - 1)[first]


def _element_groups(contents: Contents, array: str | None, elements: Ints) -> list[tuple[str, Ints]]:
    """Return the groups of elements from the array that the user names, or else the file's own groups."""

    elements = np.unique(elements)

    def holds_whole_numbers(name: str) -> bool:
        """Tell whether an array has one whole number for each element that has a value."""
        values = _as_float_rows(contents.element_data[name][elements])
        values = values[~np.isnan(values)] if values.ndim == 1 and not np.isnan(values).all() else values
        return values.ndim == 1 and bool(np.all((np.abs(values) < 2**53) & (values == np.round(values))))

    named = contents.groups if array is None else []
    if array is None:
        array = next(
            (name for name in contents.group_arrays if name in contents.element_data and holds_whole_numbers(name)),
            None,
        )
        if array is None:
            return contents.groups
    elif array not in contents.element_data:
        where = "is an array on points, not on cells" if array in contents.point_data else "is not a cell array"
        raise InputError(f"groups = '{array}' {where}. {suggestion(array, contents.element_data)}")
    elif not holds_whole_numbers(array):
        raise InputError(f"groups = '{array}' must name an array with one whole number per cell")
    values = _as_float_rows(contents.element_data[array][elements])
    elements, numbers = elements[~np.isnan(values)], values[~np.isnan(values)].astype(np.int64)
    return named + [(str(value), elements[rows]) for value, rows in positions_by_value(numbers).items()]


def _values_by_group(groups: list[tuple[str, Ints]], elements: Ints, values: Ints) -> dict[str, Ints]:
    """Return, for each group, the values that belong to its members among the given sorted elements."""
    parts = defaultdict(list)
    for name, members in groups:
        first, last = (np.searchsorted(elements, members, side) for side in ("left", "right"))
        if total := int(np.sum(last - first)):
            parts[name].append(np.repeat(last - np.cumsum(last - first), last - first) + np.arange(total))
    return {name: values[np.concatenate(rows)] for name, rows in parts.items()}


def _sides_within(mesh: Mesh, point_groups: dict[str, Ints]) -> dict[str, Ints]:
    """Return, for each set of points, the boundary sides whose vertices are all in it."""
    vertices = mesh.side_vertices(mesh.boundary)
    sides = {name: mesh.boundary[np.isin(vertices, points).all(axis=1)] for name, points in point_groups.items()}
    return {name: found for name, found in sides.items() if len(found)}


def _as_float_rows(values: Floats) -> Floats:
    """Return an array as floats, with one number or one row of numbers for each cell or point."""
    rows = values.reshape(len(values), -1)
    return np.ascontiguousarray(rows[:, 0] if rows.shape[1] == 1 else rows, dtype=float)
