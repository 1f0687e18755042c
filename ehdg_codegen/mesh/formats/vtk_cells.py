"""What VTK's two formats share: the cell types, and the handling of arrays."""

import numpy as np

from ...arrays import Ints
from ...errors import InputError
from .contents import CHAINS, FACE_SHAPES, Block, Contents, Shape, corner_count, positions_by_value
from .medit import REFERENCES

GROUP_ARRAYS = ("MaterialIDs", "mat_id", REFERENCES, "CellEntityIds", "gmsh:physical", "material", "attribute")

# After the linear types come the quadratic and cubic ones, then Lagrange's and Bézier's of any order.
_TYPES = {
    Shape.POINT: (0, 1, 2),
    Shape.LINE: (3, 21, 35, 68, 75),
    Shape.POLYLINE: (4,),
    Shape.TRIANGLE: (5, 22, 34, 69, 76),
    Shape.STRIP: (6,),
    Shape.QUADRILATERAL: (8, 9, 23, 28, 30, 70, 77),
    Shape.POLYGON: (7,),
    Shape.TETRAHEDRON: (10, 24, 71, 78),
    Shape.HEXAHEDRON: (11, 12, 25, 29, 33, 72, 79),
    Shape.PRISM: (13, 26, 31, 32, 73, 80),
    Shape.PYRAMID: (14, 27, 37, 74, 81),
    Shape.POLYHEDRON: (15, 16, 41, 42),
}
_SHAPES = {number: shape for shape, numbers in _TYPES.items() for number in numbers}
STRUCTURED = "is a structured grid. Apply Append Datasets in ParaView, and save as .vtu"
POLYDATA = (
    "is PolyData, which is meant for surfaces. If it is flat, apply Append Datasets in ParaView, and save as .vtu"
)
_GRID_ORDER = [0, 1, 3, 2, 4, 5, 7, 6]  # pixels and voxels count along the axes


def checked_block(shape: Shape, nodes: Ints, points: int) -> Block:
    """Return a block of elements whose nodes count from 0, and refuse nodes that are not among the points."""
    if shape is Shape.POLYGON or (shape in CHAINS and nodes.shape[1] <= shape.dim + 1):
        shape = FACE_SHAPES.get(nodes.shape[1], shape)
    if nodes.shape[1] < corner_count(shape) or (nodes.size and not 0 <= nodes.min() <= nodes.max() < points):
        raise ValueError("a cell uses a point that is not defined")
    return Block(shape, nodes)


def vtk_blocks(types: Ints, starts: Ints, sizes: Ints, connectivity: Ints, points: int) -> list[Block]:
    """Return a block for each run of VTK cells of the same type and size."""
    if len(types) != len(sizes) or (sizes < 0).any() or (starts < 0).any():
        raise ValueError("the cells and their types do not fit together")
    blocks, firsts = [], np.flatnonzero(np.diff(types, prepend=-1) | np.diff(sizes, prepend=-1))
    for first, last in zip(firsts, [*firsts[1:], len(types)], strict=False):
        kind, size = int(types[first]), int(sizes[first])
        if kind not in _SHAPES:
            raise InputError(
                f"cells of VTK's type {kind} are not supported. Apply Tetrahedralize in ParaView, and save as .vtu"
            )
        if size > len(connectivity):
            raise ValueError("a cell has more points than all together")
        if kind == 0:  # an empty cell only keeps its place in the arrays
            blocks.append(Block(Shape.POINT, np.zeros((last - first, 1), np.int64)))
            continue
        nodes = connectivity[starts[first:last, None] + np.arange(size)]
        blocks.append(checked_block(_SHAPES[kind], nodes[:, _GRID_ORDER[:size]] if kind in (8, 11) else nodes, points))
    return blocks


def add_vtk_arrays(contents: Contents, on_points: dict[str, np.ndarray], on_cells: dict[str, np.ndarray]) -> None:
    """Add arrays of (rows, components) to the contents. Each value of an array of strings on the cells is a group."""
    for arrays, target, size in (
        (on_points, contents.point_data, len(contents.points)),
        (on_cells, contents.element_data, sum(len(block.nodes) for block in contents.blocks)),
    ):
        for name, values in arrays.items():
            if len(values) != size:
                raise ValueError(f"the array {name} has {len(values)} rows, not {size}")
            if values.dtype.kind != "U":
                with np.errstate(invalid="ignore"):
                    target[name] = values.astype(float)
            elif arrays is on_cells and values.shape[1] == 1:
                texts, which = np.unique(values[:, 0], return_inverse=True)
                contents.groups += [(str(texts[n]), rows) for n, rows in positions_by_value(which).items() if texts[n]]
