"""The mesh that a run has adapted, as a VTU file that `mesh.adapted` reads back."""

import os
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from ...mesh.topology import determinants
from ...problem.definition import Definition
from ..atomic import writing
from .vtu import HEAD, data_array

_CELL_TYPES = {1: 3, 2: 5, 3: 10}  # VTK's line, triangle and tetrahedron


def save_adapted(problem: Definition, path: str | os.PathLike[str]) -> None:
    """Write a problem's mesh, with the zone of each cell and all that is needed to solve on it again."""
    mesh, stored = problem.mesh, problem.geometry.stored()
    points, cells = np.pad(mesh.points, ((0, 0), (0, 3 - mesh.dim))), mesh.cells.astype(np.int64)
    is_mirrored = determinants(mesh.corners[:, 1:] - mesh.corners[:, :1]) < 0
    cells[is_mirrored, :2] = cells[is_mirrored, 1::-1]
    equations = filter(None, (*problem.equations, problem.darcy))
    zones = {f"{equation.prefix}zone": equation.zones.astype(np.int64) for equation in equations}
    topology: dict[str, np.ndarray] = {
        "connectivity": cells.ravel(),
        "offsets": (mesh.dim + 1) * np.arange(1, len(cells) + 1, dtype=np.int64),
        "types": np.full(len(cells), _CELL_TYPES[mesh.dim], np.uint8),
    }
    with writing(Path(path)) as file:
        file.writelines([HEAD.encode(), _element("FieldData", stored.of_file)])
        file.write(f'<Piece NumberOfPoints="{len(points)}" NumberOfCells="{len(cells)}">\n'.encode())
        file.writelines([_element("PointData", stored.on_points), _element("CellData", zones | stored.on_cells)])
        file.writelines([_element("Points", {"Points": points}), _element("Cells", topology)])
        file.write(b"</Piece>\n</UnstructuredGrid>\n</VTKFile>\n")


def _element(tag: str, arrays: Mapping[str, np.ndarray]) -> bytes:
    def size(values: np.ndarray) -> str:
        if tag == "FieldData":
            return f'NumberOfTuples="{len(values)}"'
        return f'NumberOfComponents="{values.shape[1]}"' if values.ndim == 2 else ""

    inside = b"".join(data_array(name, values, size(values)) for name, values in arrays.items())
    return b"<%s>\n%s</%s>\n" % (tag.encode(), inside, tag.encode())
