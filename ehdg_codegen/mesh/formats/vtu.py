"""Reading VTK's XML unstructured grids, as meshio lacks many cell types and confuses raw offsets."""

import base64
import lzma
import zlib
from collections.abc import Callable
from itertools import pairwise
from pathlib import Path
from typing import Literal
from xml.etree.ElementTree import Element

import numpy as np

from ...errors import InputError
from ...inputs.limits import check_memory
from ...inputs.text import decode_loosely
from .contents import Block, Contents, Shape
from .cursors import as_integers, parse_numbers
from .vtk_cells import GROUP_ARRAYS, POLYDATA, STRUCTURED, add_vtk_arrays, vtk_blocks
from .xml_tree import parse_xml

_DECOMPRESSORS: dict[str, Callable[[bytes], bytes]] = {
    "vtkZLibDataCompressor": zlib.decompress,
    "vtkLZMADataCompressor": lzma.decompress,
}


def read_vtu(data: bytes, _path: Path) -> Contents:
    """Read an unstructured grid of one piece, with its arrays as text, in base64 or raw."""
    head, has_appendix, appendix = data.partition(b"<AppendedData")
    root = parse_xml(head + b"</VTKFile>" if has_appendix else data)
    _refuse_other_kinds(root)
    piece = root.find("UnstructuredGrid/Piece")
    if piece is None or not int(piece.get("NumberOfCells", 0)):
        raise InputError("the file has no cells. Mesh the domain before saving it")
    arrays, sizes = (
        _ArrayDecoder(root, appendix),
        {key: int(piece.attrib[f"NumberOf{key}s"]) for key in ("Point", "Cell")},
    )
    points = arrays.values(piece.findall("Points/DataArray")[0]).reshape(sizes["Point"], -1).astype(float)
    cells = {item.get("Name"): item for item in piece.findall("Cells/DataArray")}
    types, ends, nodes = (as_integers(arrays.values(cells[name])) for name in ("types", "offsets", "connectivity"))
    if len(types) != sizes["Cell"]:
        raise ValueError("the cells are not as many as declared")
    starts = np.concatenate([[0], ends[:-1]])
    blocks = [_turned(block) for block in vtk_blocks(types, starts, ends - starts, nodes, len(points))]
    contents = Contents(points, blocks, group_arrays=GROUP_ARRAYS)
    add_vtk_arrays(contents, *(arrays.named(piece.findall(f"{key}Data/*"), size) for key, size in sizes.items()))
    return contents


def read_arrays(data: bytes) -> dict[str, np.ndarray]:
    """Return every array of a file without an appendix, flat and by name."""
    root = parse_xml(data)
    decoder = _ArrayDecoder(root, b"")
    return {item.get("Name", ""): decoder.values(item) for item in root.iter("DataArray")}


def _turned(block: Block) -> Block:
    """Return a block with its linear prisms turned over, which gives their tetrahedra the order of stored runs."""
    is_linear_prism = block.shape is Shape.PRISM and block.nodes.shape[1] == 6
    return Block(block.shape, block.nodes[:, [0, 2, 1, 3, 5, 4]]) if is_linear_prism else block


def _refuse_other_kinds(root: Element) -> None:
    """Refuse every VTK XML file but an unstructured grid of one piece, in a compression that can be read."""
    kind = root.get("type", "")
    if kind == "PolyData":
        raise InputError(f"the data set {POLYDATA}")
    if kind in ("ImageData", "RectilinearGrid", "StructuredGrid"):
        raise InputError(f"the data set {STRUCTURED}")
    if kind == "PUnstructuredGrid" or len(root.findall(".//Piece")) > 1:
        raise InputError("the mesh is in several pieces. Apply Clean to Grid in ParaView, and save one .vtu file")
    if kind != "UnstructuredGrid":
        raise InputError(f"the file is a VTK {kind}, not an unstructured grid. Name a .vtu file")
    if "LZ4" in root.get("compressor", ""):
        raise InputError("LZ4 compression is not supported. Save the file with ZLib, LZMA or no compression")


class _ArrayDecoder:
    """A decoder gives the values of the arrays of one file."""

    def __init__(self, root: Element, appendix: bytes) -> None:
        self._order: Literal["<", ">"] = ">" if root.get("byte_order") == "BigEndian" else "<"
        self._size_type = np.dtype(root.get("header_type", "UInt32").lower()).newbyteorder(self._order)
        self._decompress = _DECOMPRESSORS[root.attrib["compressor"]] if root.get("compressor") else None
        attributes, _, payload = appendix.partition(b">")
        self._is_raw = b"raw" in attributes
        self._payload = payload[payload.index(b"_") + 1 : payload.rindex(b"</AppendedData>")] if appendix else b""
        offsets = {int(item.attrib["offset"]) for item in root.iter() if item.get("format") == "appended"}
        self._ends = dict(pairwise([*sorted(offsets), len(self._payload)]))

    def named(self, items: list[Element], rows: int) -> dict[str, np.ndarray]:
        """Return the arrays of numbers, bits and strings among some items, by name, as (rows, components)."""
        found = {}
        for item in items:
            if item.get("type", "").startswith(("Float", "Int", "UInt", "Bit", "String")):
                values, components = self.values(item), int(item.get("NumberOfComponents") or 1)
                if item.get("type") == "Bit":  # the last byte is filled up
                    values = values[: rows * components]
                if len(values) == rows * components or item.get("type") not in ("Bit", "String"):
                    found[item.get("Name", "")] = values.reshape(-1, components)
        return found

    def values(self, item: Element) -> np.ndarray:
        """Return the values of one array, flat."""
        kind, is_text = item.attrib["type"], item.get("format", "ascii") == "ascii"
        dtype = np.dtype("u1" if kind in ("Bit", "String") else kind.lower())
        if is_text:
            text = "".join([item.text or "", *(child.tail or "" for child in item)])
            values = parse_numbers(text).astype(dtype) if dtype.kind == "f" else as_integers(parse_numbers(text))
        else:
            values = np.frombuffer(self._bytes(item), dtype.newbyteorder(self._order))
        if kind == "String":
            return np.array(decode_loosely(values.astype("u1").tobytes()).split("\0")[:-1], dtype=str)
        return np.unpackbits(values.astype(np.uint8)) if kind == "Bit" and not is_text else values

    def _bytes(self, item: Element) -> bytes:
        """Return the bytes of a binary array, without its header and decompressed."""
        if item.get("format") == "appended":
            start = int(item.attrib["offset"])
            data = self._payload[start : self._ends[start]]
            data = data if self._is_raw else _from_base64(data)
        else:
            data = _from_base64("".join([item.text or "", *(child.tail or "" for child in item)]).encode())
        word, first = self._size_type.itemsize, int(np.frombuffer(data, self._size_type, 1)[0])
        if not self._decompress:
            return data[word : word + first]
        _, block_size, _, *packed_sizes = np.frombuffer(data, self._size_type, 3 + first).tolist()
        check_memory(2 * block_size * max(first - 1, 0), f"the array {item.get('Name')}", "Use a coarser mesh")
        bounds = np.cumsum([word * (3 + first), *packed_sizes]).tolist()
        try:
            return b"".join(self._decompress(data[start:end]) for start, end in pairwise(bounds))
        except (zlib.error, lzma.LZMAError) as error:
            raise ValueError(str(error)) from None


def _from_base64(text: bytes) -> bytes:
    """Decode base64 in which a header may be encoded, and so padded, apart from the data."""
    return b"".join(base64.b64decode(part + b"==") for part in text.split(b"=") if part.strip())
