"""VTK's types of cell, and the arrays that usually hold groups."""

import numpy as np

from ...arrays import Ints
from ...errors import InputError
from .contents import FACE_SHAPES, Block, Shape, corner_count
from .medit import REFERENCES

GROUP_ARRAYS = ("MaterialIDs", "mat_id", REFERENCES, "CellEntityIds", "gmsh:physical", "material", "attribute")

_TYPES = {
    Shape.POINT: (1,),
    Shape.LINE: (3, 21, 35, 68),
    Shape.TRIANGLE: (5, 22, 34, 69),
    Shape.QUADRILATERAL: (8, 9, 23, 28, 30, 70),
    Shape.POLYGON: (7,),
    Shape.TETRAHEDRON: (10, 24, 71),
    Shape.HEXAHEDRON: (11, 12, 25, 29, 33, 72),
    Shape.PRISM: (13, 26, 31, 32, 73),
    Shape.PYRAMID: (14, 27, 37),
    Shape.POLYHEDRON: (15, 16, 42),
}
_SHAPES = {number: shape for shape, numbers in _TYPES.items() for number in numbers}
_GRID_ORDER = [0, 1, 3, 2, 4, 5, 7, 6]  # pixels and voxels count along the axes


def checked_block(shape: Shape, nodes: Ints, points: int) -> Block:
    """For nodes that count from 0."""
    if shape is Shape.POLYGON:
        shape = FACE_SHAPES.get(nodes.shape[1], shape)
    if nodes.shape[1] < corner_count(shape) or (nodes.size and not 0 <= nodes.min() <= nodes.max() < points):
        raise ValueError("a cell uses a point that is not defined")
    return Block(shape, nodes)


def vtk_blocks(types: Ints, starts: Ints, sizes: Ints, connectivity: Ints, points: int) -> list[Block]:
    """A block for each run of cells that are alike."""
    if len(types) != len(sizes) or (sizes < 0).any() or (starts < 0).any():
        raise ValueError("the cells and their types do not fit together")
    blocks, firsts = [], np.flatnonzero(np.diff(types, prepend=-1) | np.diff(sizes, prepend=-1))
    for first, last in zip(firsts, [*firsts[1:], len(types)], strict=False):
        kind, size = int(types[first]), int(sizes[first])
        if kind not in _SHAPES:
            raise InputError(
                f"cells of VTK's type {kind}, such as strips or polylines, are not supported. "
                "Apply Tetrahedralize in ParaView, and save as .vtu"
            )
        if size > len(connectivity):
            raise ValueError("a cell has more points than all together")
        nodes = connectivity[starts[first:last, None] + np.arange(size)]
        blocks.append(checked_block(_SHAPES[kind], nodes[:, _GRID_ORDER[:size]] if kind in (8, 11) else nodes, points))
    return blocks
