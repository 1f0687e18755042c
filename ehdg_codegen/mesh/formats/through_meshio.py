"""The formats that meshio reads for us, with its printing and its exits kept from the user."""

import io
import tempfile
import warnings
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np

from ...errors import InputError
from .contents import Block, Contents, Shape
from .medit import REFERENCES
from .vtk_repairs import repaired_vtk, repaired_vtu

_GROUP_ARRAYS = ("MaterialIDs", "mat_id", REFERENCES, "CellEntityIds", "gmsh:physical", "material", "attribute")
_SHAPES = {
    "vertex": Shape.POINT,
    "line": Shape.LINE,
    "curve": Shape.LINE,
    "triangle": Shape.TRIANGLE,
    "quad": Shape.QUADRILATERAL,
    "pixel": Shape.QUADRILATERAL,
    "polygon": Shape.POLYGON,
    "tetra": Shape.TETRAHEDRON,
    "hexahedron": Shape.HEXAHEDRON,
    "wedge": Shape.PRISM,
    "pyramid": Shape.PYRAMID,
}
_OTHER_CELLS = (
    "the file has cells of a type that is not supported, such as strips, polylines, quadrilaterals or hexahedra, "
    "or it is cut short. Export it again with triangles or tetrahedra only"
)


def read_vtk(data: bytes, _path: Path) -> Contents:
    """Read a legacy VTK file."""
    contents = _read("vtk", *repaired_vtk(data))
    # The format writes a space in a name as %20.
    contents.element_data = {unquote(name): values for name, values in contents.element_data.items()}
    contents.point_data = {unquote(name): values for name, values in contents.point_data.items()}
    return contents


def read_vtu(data: bytes, _path: Path) -> Contents:
    """Read a VTK XML unstructured grid."""
    return _read("vtu", *repaired_vtu(data))


def read_binary_medit(data: bytes, _path: Path) -> Contents:
    """Read a .meshb file."""
    return _read("medit", data, None)


def _read(module: str, data: bytes, declared_cells: int | None) -> Contents:
    mesh = _quietly(module, data)
    blocks = [_block(cells.type, cells.data, len(mesh.points)) for cells in mesh.cells]
    # meshio skips the cells that it does not know.
    if declared_cells not in (None, sum(len(block.nodes) for block in blocks)):
        raise InputError(_OTHER_CELLS)
    with np.errstate(invalid="ignore"):
        return Contents(
            np.asarray(mesh.points, float),
            blocks,
            element_data={name: np.concatenate(parts).astype(float) for name, parts in mesh.cell_data.items() if parts},
            point_data={name: np.asarray(values, float) for name, values in mesh.point_data.items()},
            group_arrays=_GROUP_ARRAYS,
        )


def _quietly(module: str, data: bytes) -> Any:
    """Call the format's own reader, since `meshio.read` exits when it fails."""
    import meshio

    chatter = io.StringIO()
    with tempfile.TemporaryDirectory() as folder, redirect_stdout(chatter), redirect_stderr(chatter):
        copy = Path(folder, "mesh.meshb" if module == "medit" else "mesh")
        copy.write_bytes(data)
        try:
            with warnings.catch_warnings(action="ignore"):
                return getattr(meshio, module).read(str(copy))
        except Exception as error:  # meshio fails on bad input with whatever its code happens to raise
            reason = str(error).rstrip(".")
            if "cannot handle" in reason.lower() or reason.strip("'").startswith((*_SHAPES, "VTK_", "empty")):
                raise InputError(_OTHER_CELLS) from None
            raise ValueError(reason[:200] or "its arrays do not fit together") from None


def _block(kind: str, nodes: Any, point_count: int) -> Block:
    shape = next((shape for word, shape in _SHAPES.items() if word in kind.lower()), Shape.POLYHEDRON)
    if shape is Shape.POLYHEDRON:
        return Block(shape, np.zeros((len(nodes), 0), np.int64))
    nodes = np.asarray(nodes, np.int64)
    if nodes.shape[1] <= shape.dim or (nodes.size and not 0 <= nodes.min() <= nodes.max() < point_count):
        raise ValueError("a cell uses a point that is not defined")
    if shape is Shape.POLYGON:
        shape = {3: Shape.TRIANGLE, 4: Shape.QUADRILATERAL}.get(nodes.shape[1], shape)
    return Block(shape, nodes)
