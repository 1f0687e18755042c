"""Reading the less common formats through meshio."""

import re
import sys
import tempfile
import threading
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError
from .contents import Block, Contents, Shape
from .optional_libraries import explaining_missing_library
from .vtk_cells import GROUP_ARRAYS, checked_block

# By ending: meshio's module, and the format's name.
OTHER_FORMATS = {
    ".avs": ("avsucd", "AVS-UCD"),
    ".dat": ("tecplot", "Tecplot"),
    ".dato": ("permas", "PERMAS"),
    ".ele": ("tetgen", "TetGen"),
    ".f3grid": ("flac3d", "FLAC3D"),
    ".h5m": ("h5m", "MOAB"),
    ".mdpa": ("mdpa", "Kratos"),
    ".node": ("tetgen", "TetGen"),
    ".obj": ("obj", "OBJ"),
    ".off": ("off", "OFF"),
    ".ply": ("ply", "PLY"),
    ".post": ("permas", "PERMAS"),
    ".su2": ("su2", "SU2"),
    ".tec": ("tecplot", "Tecplot"),
    ".ugrid": ("ugrid", "UGRID"),
    ".vol": ("netgen", "Netgen"),
    ".xml": ("dolfin", "DOLFIN"),
}
_SHAPES = {
    "vertex": Shape.POINT,
    "line": Shape.LINE,
    "triangle": Shape.TRIANGLE,
    "quad": Shape.QUADRILATERAL,
    "polygon": Shape.POLYGON,
    "tetra": Shape.TETRAHEDRON,
    "hexahedron": Shape.HEXAHEDRON,
    "wedge": Shape.PRISM,
    "pyramid": Shape.PYRAMID,
}
_OTHER_CELLS = (
    "the file has cells of a type that is not supported, or it is cut short. "
    "Apply Tetrahedralize in ParaView, and save as .vtu"
)
_TAGS = re.compile(r"\w+:(?:ref|tag|index|material)")

_reading = threading.local()


def read_binary_medit(data: bytes, _path: Path) -> Contents:
    """Read a binary Medit file, through a copy with the ending by which meshio knows it."""
    try:
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
            Path(folder, "mesh.meshb").write_bytes(data)
            return _contents(_read("medit", Path(folder, "mesh.meshb")))
    except OSError as error:
        raise InputError(
            f"reading it needs a copy in the temporary folder, which failed: {error.strerror}. "
            "Free some room there, or set TMPDIR"
        ) from None


def read_with_meshio(module: str, _data: bytes, path: Path) -> Contents:
    """Read a file with the reader in one of meshio's modules."""
    with explaining_missing_library(path.name):
        return _contents(_read(module, path))


def _contents(mesh: Any) -> Contents:
    """Return the contents of a mesh that meshio has read."""
    blocks = [_block(cells.type, cells.data, len(mesh.points)) for cells in mesh.cells]
    starts = np.cumsum([0, *(len(block.nodes) for block in blocks)])
    with np.errstate(invalid="ignore"):
        arrays = {name: np.concatenate(parts).astype(float) for name, parts in mesh.cell_data.items() if parts}
        point_data = {name: np.asarray(values, float) for name, values in mesh.point_data.items()}
    if any(len(values) != starts[-1] for values in arrays.values()):
        raise ValueError("an array does not fit the cells")
    groups = [
        (str(name), start + np.asarray(rows, np.int64))
        for name, parts in mesh.cell_sets.items()
        for start, rows in zip(starts, parts, strict=False)
        if rows is not None
    ]
    point_groups: dict[str, Any] = {str(name): np.asarray(rows, np.int64) for name, rows in mesh.point_sets.items()}
    preferred = (*GROUP_ARRAYS, *filter(_TAGS.fullmatch, arrays))
    return Contents(np.asarray(mesh.points, float), blocks, groups, point_groups, arrays, point_data, preferred)


@cache
def _meshio() -> Any:
    """Return meshio, with its messages silenced in the threads that read for us, and in no others."""
    import meshio

    def unless_reading(speak: Any) -> Any:
        """Wrap one of meshio's message functions so that it is silent while this thread reads."""
        return lambda *given, **keywords: None if getattr(_reading, "now", False) else speak(*given, **keywords)

    common = sys.modules["meshio._common"]
    for name in ("warn", "info", "error"):
        speak = getattr(common, name, None)
        for module in [module for key, module in list(sys.modules.items()) if key.startswith("meshio.")]:
            if speak and module is not common and getattr(module, name, None) is speak:
                setattr(module, name, unless_reading(speak))
    return meshio


def _read(module: str, path: Path) -> Any:
    """Return meshio's mesh of a file from the format's own reader, since `meshio.read` exits when it fails."""
    reader, _reading.now = getattr(_meshio(), module).read, True
    try:
        with np.errstate(all="ignore"):
            return reader(str(path))
    except ImportError:
        raise
    except Exception as error:  # meshio fails on bad input with whatever its code happens to raise
        reason = str(error).rstrip(".")
        if "cannot handle" in reason.lower() or reason.strip("'").startswith((*_SHAPES, "VTK_", "empty")):
            raise InputError(_OTHER_CELLS) from None
        raise ValueError(reason[:200] or "its arrays do not fit together") from None
    finally:
        _reading.now = False


def _block(kind: str, nodes: Any, point_count: int) -> Block:
    """Return the block for cells of one of meshio's types."""
    shape = next((shape for word, shape in _SHAPES.items() if word in kind.lower()), Shape.POLYHEDRON)
    if shape is Shape.POLYHEDRON:
        return Block(shape, np.zeros((len(nodes), 0), np.int64))
    return checked_block(shape, np.asarray(nodes, np.int64), point_count)
