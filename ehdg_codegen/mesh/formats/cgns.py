"""Reading CGNS files in HDF5, of which meshio reads only the tetrahedra that it wrote itself."""

from collections.abc import Iterator
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np

from ...arrays import Ints
from ...errors import InputError
from ...inputs.text import decode_loosely
from .contents import Block, Contents, Numbering, Shape
from .optional_libraries import explaining_missing_library
from .through_meshio import read_with_meshio
from .vtk_cells import checked_block

# The values of ElementType_t, each with its number of nodes.
_NODE_COUNTS = {
    Shape.POINT: {2: 1},
    Shape.LINE: {3: 2, 4: 3, 24: 4, 40: 5},
    Shape.TRIANGLE: {5: 3, 6: 6, 25: 9, 26: 10, 41: 12, 42: 15},
    Shape.QUADRILATERAL: {7: 4, 8: 8, 9: 9, 27: 12, 28: 16, 43: 16, 44: 25},
    Shape.TETRAHEDRON: {10: 4, 11: 10, 29: 16, 30: 20, 45: 22, 46: 34, 47: 35},
    Shape.PYRAMID: {12: 5, 13: 14, 21: 13, 31: 21, 32: 29, 33: 30, 48: 29, 49: 50, 50: 55},
    Shape.PRISM: {14: 6, 15: 15, 16: 18, 34: 24, 35: 38, 36: 40, 51: 33, 52: 66, 53: 75},
    Shape.HEXAHEDRON: {17: 8, 18: 20, 19: 27, 37: 32, 38: 56, 39: 64, 54: 44, 55: 98, 56: 125},
}
_TYPES = {number: (shape, size) for shape, types in _NODE_COUNTS.items() for number, size in types.items()}
_MIXED = 20
_CURE = "In ParaView, apply Merge Blocks and Tetrahedralize, and save as .vtu"


def read_cgns(data: bytes, path: Path) -> Contents:
    """Read one unstructured zone. Its sections, boundary conditions, subregions and their families are the groups."""
    if not data.startswith(b"\x89HDF"):
        raise InputError("this CGNS file is in the ADF format. Convert it to HDF5 with `cgnsconvert -h`")
    with explaining_missing_library("CGNS"):
        import h5py

    with h5py.File(path, "r") as file:
        bases = _children(file, "CGNSBase_t")
        if not bases:  # meshio writes no labels
            return read_with_meshio("cgns", data, path)
        zones = [zone for base in bases.values() for zone in _children(base, "Zone_t").values()]
        if len(zones) != 1:
            raise InputError(f"the CGNS file has {len(zones)} zones, and one is needed. {_CURE}")
        if _text(zones[0]["ZoneType"]) != "Unstructured":
            raise InputError(f"the CGNS zone is a structured grid. {_CURE}")
        return _zone_contents(zones[0], _children(zones[0].parent, "Family_t"))


def _zone_contents(zone: Any, families: dict[str, Any]) -> Contents:
    """Return the points, elements and groups of an unstructured zone."""
    axes = zone["GridCoordinates"]
    if "CoordinateX" not in axes:
        raise InputError("the CGNS zone's coordinates are not Cartesian. Export them as x, y and z")
    points = np.column_stack([_values(axes[f"Coordinate{axis}"]) for axis in "XYZ" if f"Coordinate{axis}" in axes])
    contents, numbers = Contents(points.astype(float), []), [np.empty(0, np.int64)]
    sections = _children(zone, "Elements_t")
    for name in sorted(sections, key=lambda name: _values(sections[name]["ElementRange"])[0]):
        first, last = _values(sections[name]["ElementRange"])
        blocks = list(_blocks(sections[name], len(points)))
        if sum(len(block.nodes) for block in blocks) != last - first + 1:
            raise ValueError(f"the elements of {name} are not as many as declared")
        contents.add_group(name, blocks)
        numbers.append(np.arange(first, last + 1))
    elements = Numbering(np.concatenate(numbers), "element")
    conditions = [item for folder in _children(zone, "ZoneBC_t").values() for item in _children(folder, "BC_t").items()]
    for name, patch in [*conditions, *_children(zone, "ZoneSubRegion_t").items()]:
        names = [name, *_family_names(patch)]
        # Gmsh names its physical groups as families of the family.
        names += [outer for inner in names[1:] if inner in families for outer in _family_names(families[inner])]
        members, is_of_points = _members(patch)
        for group in dict.fromkeys(names):
            if is_of_points:
                rows = Numbering(np.arange(1, len(points) + 1), "point").positions(members)
                contents.point_groups[group] = np.union1d(contents.point_groups.get(group, rows), rows)
            else:
                contents.groups.append((group, elements.positions(members)))
    return contents


def _blocks(section: Any, point_count: int) -> Iterator[Block]:
    """Yield the elements of a section, which may be of mixed types."""
    kind = int(_values(section)[0])
    if kind != _MIXED and kind not in _TYPES:
        raise InputError(f"CGNS's element type {kind}, such as polygons or polyhedra, is not supported. {_CURE}")
    nodes = _values(section["ElementConnectivity"]).astype(np.int64)
    if kind != _MIXED:
        yield checked_block(_TYPES[kind][0], nodes.reshape(-1, _TYPES[kind][1]) - 1, point_count)
        return
    listed, at, cells = nodes.tolist(), 0, []
    while at < len(listed):
        cells.append(listed[at : (at := at + 1 + _TYPES[listed[at]][1])])
    for kind, run in groupby(cells, key=lambda cell: cell[0]):
        yield checked_block(_TYPES[kind][0], np.array(list(run))[:, 1:] - 1, point_count)


def _members(patch: Any) -> tuple[Ints, bool]:
    """Return the numbers that a boundary condition or a subregion lists, and whether they are those of points."""
    is_at_points = "GridLocation" not in patch or _text(patch["GridLocation"]) == "Vertex"
    for name in ("ElementRange", "ElementList", "PointRange", "PointList"):
        if name in patch:
            values = _values(patch[name]).astype(np.int64)
            members = np.arange(values.min(), values.max() + 1) if name.endswith("Range") else values
            return members, is_at_points and name.startswith("Point")
    return np.empty(0, np.int64), False


def _family_names(node: Any) -> list[str]:
    """Return the names of the families that a node belongs to."""
    labels = ("FamilyName_t", "AdditionalFamilyName_t")
    return [_text(child) for label in labels for child in _children(node, label).values()]


def _children(node: Any, label: str) -> dict[str, Any]:
    """Return the children of a node that have a label, by name."""
    return {name: child for name, child in node.items() if child.attrs.get("label") in (label, label.encode())}


def _values(node: Any) -> np.ndarray:
    return np.asarray(node[" data"]).ravel()


def _text(node: Any) -> str:
    return decode_loosely(_values(node).tobytes()).strip("\0 ")
