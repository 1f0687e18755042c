"""Reading MED files of Salome and Gmsh, as meshio fails on families that have no groups."""

from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError
from ...inputs.text import decode_loosely
from .contents import Contents, Shape, positions_by_value
from .optional_libraries import explaining_missing_library
from .vtk_cells import checked_block

_SHAPES = {"PO": Shape.POINT, "SE": Shape.LINE, "TR": Shape.TRIANGLE, "QU": Shape.QUADRILATERAL,
           "TE": Shape.TETRAHEDRON, "T1": Shape.TETRAHEDRON, "HE": Shape.HEXAHEDRON, "H2": Shape.HEXAHEDRON,
           "PE": Shape.PRISM, "P15": Shape.PRISM, "P18": Shape.PRISM, "PY": Shape.PYRAMID,
           "P13": Shape.PYRAMID}  # fmt: skip
_NAME_BYTES = 80


def read_med(_data: bytes, path: Path) -> Contents:
    """Read the one mesh of a MED file. A family of elements or nodes belongs to each group that it names."""
    with explaining_missing_library("MED"):
        import h5py

    with h5py.File(path, "r") as file:
        if len(file["ENS_MAA"]) != 1:
            raise InputError("the file holds several meshes, or none. Save each in a file of its own")
        ((name, mesh),) = file["ENS_MAA"].items()
        step = mesh if "NOE" in mesh else next(iter(mesh.values()))
        families = _families(mesh["FAS"] if "FAS" in mesh else file.get(f"FAS/{name}", {}))
        contents = Contents(step["NOE/COO"][()].reshape(int(mesh.attrs["ESP"]), -1).T.astype(float), [])
        of_nodes, start = step["NOE/FAM"][()] if "FAM" in step["NOE"] else np.zeros(0, int), 0
        for group in {group for groups in families.values() for group in groups}:
            if len(nodes := np.flatnonzero(np.isin(of_nodes, [n for n in families if group in families[n]]))):
                contents.point_groups[group] = nodes
        for kind, cells in step.get("MAI", {}).items():
            if kind in ("POG", "POE") or not (shape := _SHAPES.get(kind) or _SHAPES.get(kind[:2])):
                raise InputError(f"MED's elements {kind}, such as polygons or polyhedra, are not supported")
            nodes = cells["NOD"][()].reshape(-1, int(cells["NOD"].attrs["NBR"])).T.astype(np.int64) - 1
            contents.blocks.append(checked_block(shape, nodes, len(contents.points)))
            for family, rows in positions_by_value(cells["FAM"][()] if "FAM" in cells else np.zeros(0, int)).items():
                contents.groups += [(group, start + rows) for group in families.get(family, ())]
            start += len(nodes)
    return contents


def _families(folder: Any) -> dict[int, list[str]]:
    """Return the names of the groups that each family belongs to, by the family's number."""
    found = {}
    for family in (family for kind in ("ELEME", "NOEUD") for family in folder.get(kind, {}).values()):
        raw = np.asarray(family["GRO/NOM"][()]).tobytes() if "GRO" in family else b""
        names = (raw[first : first + _NAME_BYTES].partition(b"\0")[0] for first in range(0, len(raw), _NAME_BYTES))
        found[int(family.attrs["NUM"])] = [decode_loosely(name).strip() for name in names if name.strip()]
    return found
