"""XDMF files. meshio reads only a single grid, and FEniCS writes its markers as further ones."""

from itertools import groupby
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from ...errors import InputError
from .contents import Block, Contents, Shape, corner_count, positions_by_value
from .cursors import parse_numbers, whole
from .extra import needing_extra
from .vtk_cells import GROUP_ARRAYS, checked_block

_SHAPES = {"polyv": Shape.POINT, "polyl": Shape.LINE, "edge": Shape.LINE, "polyg": Shape.POLYGON, "tri": Shape.TRIANGLE,
           "quad": Shape.QUADRILATERAL, "tet": Shape.TETRAHEDRON, "pyr": Shape.PYRAMID, "wed": Shape.PRISM,
           "hex": Shape.HEXAHEDRON}  # fmt: skip
# In a mixed topology. The first three are followed by their number of nodes.
_CODES = {1: ("polyv", 0), 2: ("polyl", 0), 3: ("polyg", 0), 4: ("tri", 3), 5: ("quad", 4), 6: ("tet", 4),
          7: ("pyr", 5), 8: ("wed", 6), 9: ("hex", 8), 34: ("edge", 3), 35: ("quad", 9), 36: ("tri", 6),
          37: ("quad", 8), 38: ("tet", 10), 39: ("pyr", 13), 40: ("wed", 15), 41: ("wed", 18), 48: ("hex", 20),
          50: ("hex", 27)}  # fmt: skip


def read_xdmf(data: bytes, path: Path) -> Contents:
    """Grids with the same points make one mesh. A series gives its last arrays. Integer arrays on cells are groups."""
    try:
        root = ElementTree.fromstring(data.lstrip())
    except ElementTree.ParseError as error:
        raise ValueError(str(error)) from None
    contents, read = Contents(np.zeros((0, 3)), []), dict[bytes, range]()
    pieces: dict[str, dict[range, np.ndarray]] = {}
    elements = range(0)
    for grid in root.iter("Grid"):
        if (geometry := grid.find("Geometry")) is not None:
            points = _points(geometry, path)
            if len(contents.points) and not np.array_equal(points, contents.points):
                raise InputError("the file holds several meshes. Save each in a file of its own")
            contents.points = points
        if (topology := grid.find("Topology")) is not None:
            blocks = _blocks(topology, path, len(contents.points))
            key, start = b"".join(block.nodes.tobytes() for block in blocks), sum(map(len, read.values()))
            if key not in read:
                read[key] = range(start, start + sum(len(block.nodes) for block in blocks))
                contents.blocks += blocks
            elements = read[key]
        for attribute in grid.findall("Attribute"):
            name, centre = attribute.get("Name", ""), attribute.get("Center", "Node")
            if centre == "Node":
                contents.point_data[name] = _array(attribute[0], path).reshape(len(contents.points), -1).astype(float)
            elif centre == "Cell":
                pieces.setdefault(name, {})[elements] = _array(attribute[0], path).reshape(len(elements), -1)
    _add_arrays(contents, pieces, sum(map(len, read.values())))
    return contents


def _add_arrays(contents: Contents, pieces: dict[str, dict[range, np.ndarray]], count: int) -> None:
    marked: set[range] = set()
    for name in sorted(pieces, key=lambda name: name not in GROUP_ARRAYS):
        for elements, values in pieces[name].items():
            contents.element_data.setdefault(name, np.full((count, values.shape[1]), np.nan))[elements] = values
            if elements not in marked and values.shape[1] == 1 and (values.dtype.kind in "iu" or name in GROUP_ARRAYS):
                marked.add(elements)
                by_value = positions_by_value(whole(values[:, 0]))
                contents.groups += [(str(value), elements.start + rows) for value, rows in by_value.items()]


def _points(geometry: ElementTree.Element, path: Path) -> np.ndarray:
    kind = geometry.get("GeometryType", geometry.get("Type", "XYZ")).upper()
    if kind not in ("X", "XY", "XYZ", "X_Y", "X_Y_Z"):
        raise InputError(
            f"the geometry {kind} is a structured grid. Apply Append Datasets in ParaView, and save as .vtu"
        )
    if "_" in kind:
        return np.column_stack([_array(item, path).ravel() for item in geometry]).astype(float)
    return _array(geometry[0], path).reshape(-1, len(kind)).astype(float)


def _blocks(topology: ElementTree.Element, path: Path, points: int) -> list[Block]:
    kind = topology.get("TopologyType", topology.get("Type", "")).lower()
    shape = next((shape for start, shape in _SHAPES.items() if kind.startswith(start)), None)
    if not shape and kind != "mixed":
        raise InputError(f"the topology {kind} is not supported. Apply Append Datasets in ParaView, and save as .vtu")
    nodes, base = whole(_array(topology[0], path)), int(topology.get("BaseOffset", 0))
    if shape:
        size = nodes.shape[1] if nodes.ndim == 2 else int(topology.get("NodesPerElement", corner_count(shape)))
        return [checked_block(shape, nodes.reshape(-1, size) - base, points)]
    listed, at, cells = nodes.ravel().tolist(), 0, []
    while at < len(listed):
        start, size = _CODES[listed[at]]
        at, size = (at + 1, size) if size else (at + 2, max(listed[at + 1], 1))
        cells.append(((start, size), listed[at : at + size]))
        at += size
    runs = groupby(cells, key=lambda cell: cell[0])
    return [checked_block(_SHAPES[start], np.array([row for _, row in run]) - base, points) for (start, _), run in runs]


def _array(item: ElementTree.Element, path: Path) -> np.ndarray:
    form, text = item.get("Format", "XML"), (item.text or "").strip()
    if item.get("Reference") or item.get("ItemType", "Uniform") != "Uniform" or form not in ("XML", "HDF", "Binary"):
        raise InputError("references, slabs and functions in XDMF are not supported. Save a .vtu file from ParaView")
    shape, kind = (
        [int(size) for size in item.attrib["Dimensions"].split()],
        item.get("DataType", item.get("NumberType")),
    )
    code = {"Int": "i", "UInt": "u", "Char": "i", "UChar": "u"}.get(kind or "", "f")
    if form == "XML":
        return parse_numbers(text, float if code == "f" else np.int64).reshape(shape)
    name, _, inside = text.rpartition(":") if form == "HDF" else (text, "", "")
    if not (file := path.parent / name).is_file() and not (file := path.parent / Path(name).name).is_file():
        raise InputError(f"its data is in {name}, which is missing. Keep the two files together")
    if form == "Binary":
        order, size = (
            ">" if item.get("Endian") == "Big" else "<",
            1 if "Char" in (kind or "") else item.get("Precision", 4),
        )
        return np.fromfile(file, f"{order}{code}{size}", np.prod(shape), offset=int(item.get("Seek", 0))).reshape(shape)
    with needing_extra("XDMF"):
        import h5py

    with h5py.File(file, "r") as opened:
        return np.asarray(opened[inside]).reshape(shape)
