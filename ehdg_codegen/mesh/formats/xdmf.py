"""Reading XDMF, as meshio reads only one grid, and FEniCS writes its markers and fields as further ones."""

import re
from collections.abc import Iterator
from itertools import groupby
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from ...arrays import Floats, Ints
from ...errors import InputError
from .contents import Block, Contents, Shape, corner_count, positions_by_value
from .cursors import as_integers
from .vtk_cells import GROUP_ARRAYS, checked_block
from .xdmf_items import UnsupportedItemError, item_values
from .xml_tree import LinkedXml

_SHAPES = {"polyv": Shape.POINT, "polyl": Shape.POLYLINE, "edge": Shape.LINE, "polyg": Shape.POLYGON,
           "tri": Shape.TRIANGLE, "quad": Shape.QUADRILATERAL, "tet": Shape.TETRAHEDRON, "pyr": Shape.PYRAMID,
           "wed": Shape.PRISM, "hex": Shape.HEXAHEDRON}  # fmt: skip
# The codes of a mixed topology. The first three are followed by their number of nodes.
_CODES = {1: ("polyv", 0), 2: ("polyl", 0), 3: ("polyg", 0), 4: ("tri", 3), 5: ("quad", 4), 6: ("tet", 4),
          7: ("pyr", 5), 8: ("wed", 6), 9: ("hex", 8), 34: ("edge", 3), 35: ("quad", 9), 36: ("tri", 6),
          37: ("quad", 8), 38: ("tet", 10), 39: ("pyr", 13), 40: ("wed", 15), 41: ("wed", 18), 48: ("hex", 20),
          49: ("hex", 24), 50: ("hex", 27), 51: ("hex", 64), 52: ("hex", 125)}  # fmt: skip
_CURE = "Apply Append Datasets in ParaView, and save as .vtu"
_MAX_NESTING = 32


def read_xdmf(data: bytes, path: Path) -> Contents:
    """Read the grids of a file, which must have the same points, as one mesh.

    A series gives its last arrays. Integer arrays on cells are groups.
    """
    document = LinkedXml(data, path)
    grids = list(_grids(document, document.root))
    contents = Contents(_shared_points(document, grids), [])
    elements_of = _add_topologies(contents, document, grids)
    # Only the last step of each array is read. The key's range of elements is None for an array on points.
    attributes: dict[tuple[str, range | None], Element] = {}
    for grid in grids:
        for attribute in document.children(grid, "Attribute"):
            name, centre = attribute.get("Name", ""), attribute.get("Center", "Node").lower()
            if centre in ("node", "cell") and attribute.get("ItemType") != "FiniteElementFunction":
                elements = _elements_of_grid(document, grid, elements_of, name)
                attributes[name, elements if centre == "cell" else None] = attribute
    _add_arrays(contents, document, attributes)
    return contents


def _grids(document: LinkedXml, parent: Element, depth: int = 0) -> Iterator[Element]:
    """Yield the grids below an element, in the order of the document."""
    if depth > _MAX_NESTING:
        raise ValueError("its grids include each other in a loop")
    for tag in ("Xdmf", "Domain", "Grid"):
        for child in document.children(parent, tag):
            if tag == "Grid":
                yield child
            yield from _grids(document, child, depth + 1)


def _first_children(document: LinkedXml, grids: list[Element], tag: str) -> list[Element]:
    """Return the Geometry or the Topology of each grid, without repeats."""
    return list(dict.fromkeys(child for grid in grids for child in document.children(grid, tag)[:1]))


def _shared_points(document: LinkedXml, grids: list[Element]) -> Floats:
    """Return the points of the grids, and refuse grids whose points differ."""
    shared = np.zeros((0, 3))
    for geometry in _first_children(document, grids, "Geometry"):
        kind = geometry.get("GeometryType", geometry.get("Type", "XYZ")).upper()
        if kind not in ("X", "XY", "XYZ", "X_Y", "X_Y_Z"):
            raise InputError(f"the geometry {kind} is a structured grid. {_CURE}")
        arrays = [item_values(document, item) for item in document.children(geometry, "DataItem")]
        points = np.column_stack([axis.ravel() for axis in arrays]) if "_" in kind else arrays[0].reshape(-1, len(kind))
        if len(shared) and not np.array_equal(points, shared):
            raise InputError("the file holds several meshes. Save each in a file of its own")
        shared = points.astype(float)
    return shared


def _add_topologies(contents: Contents, document: LinkedXml, grids: list[Element]) -> dict[Element, range]:
    """Add each distinct topology's elements to the contents, and return the element numbers of every topology."""
    by_nodes: dict[tuple[tuple[Shape, bytes], ...], range] = {}
    elements_of, count = {}, 0
    for topology in _first_children(document, grids, "Topology"):
        blocks = _blocks(document, topology, len(contents.points))
        key = tuple((block.shape, block.nodes.tobytes()) for block in blocks)
        if key not in by_nodes:
            by_nodes[key] = range(count, count := count + sum(len(block.nodes) for block in blocks))
            contents.blocks += blocks
        elements_of[topology] = by_nodes[key]
    return elements_of


def _elements_of_grid(document: LinkedXml, grid: Element, elements_of: dict[Element, range], array: str) -> range:
    """Return the elements that the arrays of a grid belong to. Without a topology, the file must have only one."""
    if own := document.children(grid, "Topology"):
        return elements_of[own[0]]
    is_subset = grid.get("GridType", "").lower() == "subset" and grid.get("Section") != "All"
    if is_subset or len(set(elements_of.values())) != 1:
        raise InputError(f"the grid of the array {array} has no topology, so its cells are unknown. {_CURE}")
    return next(iter(elements_of.values()))


def _add_arrays(contents: Contents, document: LinkedXml, attributes: dict[tuple[str, range | None], Element]) -> None:
    """Add the arrays to the contents. The first integer array on each topology gives its groups."""
    count, grouped = sum(len(block.nodes) for block in contents.blocks), set[range]()
    array_of_number: dict[tuple[int, int], str] = {}
    for name, elements in sorted(attributes, key=lambda key: key[0] not in GROUP_ARRAYS):
        try:
            values = item_values(document, document.children(attributes[name, elements], "DataItem")[0])
        except UnsupportedItemError as error:
            contents.warnings.append(f"the array {name} is left out, as {error}")
            continue
        if elements is None:
            contents.point_data[name] = values.reshape(len(contents.points), -1).astype(float)
        elif elements:
            values = values.reshape(len(elements), -1)
            contents.element_data.setdefault(name, np.full((count, values.shape[1]), np.nan))[elements] = values
            if elements not in grouped and values.shape[1] == 1 and (values.dtype.kind in "iu" or name in GROUP_ARRAYS):
                grouped.add(elements)
                _add_groups(contents, name, elements, as_integers(values[:, 0]), array_of_number)


def _add_groups(
    contents: Contents, array: str, elements: range, numbers: Ints, array_of_number: dict[tuple[int, int], str]
) -> None:
    """Add a group for each number of an array, unless another array of the same dimension has taken one of them."""
    ends = np.cumsum([len(block.nodes) for block in contents.blocks])
    dim = contents.blocks[int(np.searchsorted(ends, elements.start, side="right"))].shape.dim
    by_number = positions_by_value(numbers)
    if rivals := {array_of_number.get((dim, number), array) for number in by_number} - {array}:
        contents.hints["groups"] = (
            f"the arrays {min(rivals)} and {array} use the same numbers, so {array} gives no groups. "
            "Choose an array with mesh.groups"
        )
        return
    array_of_number |= {(dim, number): array for number in by_number}
    contents.groups += [(str(number), elements.start + rows) for number, rows in by_number.items()]


def _blocks(document: LinkedXml, topology: Element, point_count: int) -> list[Block]:
    """Return the elements of a topology."""
    kind = topology.get("TopologyType", topology.get("Type", "")).lower()
    shape = next((shape for start, shape in _SHAPES.items() if kind.startswith(start)), None)
    if not shape and kind != "mixed":
        raise InputError(f"the topology {kind} is not supported. {_CURE}")
    if topology.get("Order"):
        raise InputError(f"a topology with an Order of its own is not supported. {_CURE}")
    items, base = document.children(topology, "DataItem"), int(topology.get("BaseOffset", 0))
    if shape is Shape.POINT and not items:
        return [Block(shape, np.arange(point_count)[:, None])]
    nodes = as_integers(item_values(document, items[0]))
    if not shape:
        return [checked_block(shape, rows - base, point_count) for shape, rows in _mixed_runs(nodes.ravel())]
    return [checked_block(shape, nodes.reshape(-1, _node_count(topology, kind, shape, nodes)) - base, point_count)]


def _node_count(topology: Element, kind: str, shape: Shape, nodes: Ints) -> int:
    """Return the number of nodes of each element, which the name of the type gives unless the topology says more."""
    if in_name := re.search(r"\d+$", kind):
        return int(in_name[0])
    if stated := int(topology.get("NodesPerElement") or 0):
        return stated
    declared = np.prod(
        [int(size) for size in topology.get("NumberOfElements", topology.get("Dimensions", "0")).split()]
    )
    if nodes.ndim == 2 and len(nodes) == declared:
        return nodes.shape[1]
    if shape not in (Shape.POLYGON, Shape.POLYLINE):
        return corner_count(shape)
    if nodes.ndim == 2 and nodes.shape[1] > 1:
        return nodes.shape[1]
    if shape is Shape.POLYGON and not declared:
        raise ValueError("its polygons lack NodesPerElement")
    return int(nodes.size // declared) if 0 < declared < nodes.size else corner_count(shape)


def _mixed_runs(nodes: Ints) -> Iterator[tuple[Shape, Ints]]:
    """Yield the shape and the nodes of each run of like elements in a mixed topology."""
    listed, at, cells = nodes.tolist(), 0, []
    while at < len(listed):
        if listed[at] not in _CODES:
            raise InputError(
                f"XDMF's cell type {listed[at]}, such as polyhedra, is not supported. "
                "Apply Tetrahedralize in ParaView, and save as .vtu"
            )
        name, size = _CODES[listed[at]]
        at, size = (at + 1, size) if size else (at + 2, max(listed[at + 1], 1))
        cells.append(((name, size), listed[at : at + size]))
        at += size
    if at > len(listed):
        raise ValueError("the last cell is incomplete")
    for (name, _), run in groupby(cells, key=lambda cell: cell[0]):
        yield _SHAPES[name], np.array([row for _, row in run])
