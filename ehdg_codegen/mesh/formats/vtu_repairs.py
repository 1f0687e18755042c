"""VTU files rewritten into the part of the format that meshio reads correctly."""

import base64
from itertools import pairwise
from xml.etree import ElementTree

from ...errors import InputError

STRUCTURED = "is a structured grid. Apply Append Datasets in ParaView, and save as .vtu"
POLYDATA = (
    "is PolyData, which is meant for surfaces. If it is flat, apply Append Datasets in ParaView, and save as .vtu"
)
_PIECES = "is in several pieces. Apply Clean to Grid in ParaView, and save one .vtu file"


def repaired_vtu(data: bytes) -> tuple[bytes, int]:
    """An XML file with only its numeric arrays, each written in place, and the number of cells that it declares."""
    head, found, tail = data.partition(b"<AppendedData")
    try:
        root = ElementTree.fromstring(head.lstrip() + b"</VTKFile>" if found else data.lstrip())
    except ElementTree.ParseError as error:
        raise ValueError(str(error)) from None
    _refuse_other_kinds(root)
    if found:
        _inline_appended(root, tail)
    root.attrib.pop("version", None)
    for grid in root.findall("UnstructuredGrid"):
        grid[:] = grid.findall("Piece")
    for arrays in root.findall(".//PointData") + root.findall(".//CellData"):
        arrays[:] = [array for array in arrays if array.get("type", "").startswith(("Float", "Int", "UInt"))]
    cells = sum(int(piece.get("NumberOfCells", 0)) for piece in root.iter("Piece"))
    if not cells:
        raise InputError("the file has no cells. Mesh the domain before saving it")
    return ElementTree.tostring(root), cells


def _refuse_other_kinds(root: ElementTree.Element) -> None:
    kind = root.get("type", "")
    if kind == "PolyData":
        raise InputError(f"the data set {POLYDATA}")
    if kind in ("ImageData", "RectilinearGrid", "StructuredGrid"):
        raise InputError(f"the data set {STRUCTURED}")
    if kind == "PUnstructuredGrid" or len(root.findall(".//Piece")) > 1:
        raise InputError(f"the mesh {_PIECES}")
    if kind != "UnstructuredGrid":
        raise InputError(f"the file is a VTK {kind}, not an unstructured grid. Name a .vtu file")
    if "LZ4" in root.get("compressor", ""):
        raise InputError("LZ4 compression is not supported. Save the file with ZLib, LZMA or no compression")


def _inline_appended(root: ElementTree.Element, tail: bytes) -> None:
    """Move appended data into its arrays, because meshio confuses the offsets of raw data."""
    attributes, _, payload = tail.partition(b">")
    payload = payload[payload.index(b"_") + 1 : payload.rindex(b"</AppendedData>")]
    arrays = [array for array in root.iter() if array.get("format") == "appended"]
    ends = dict(pairwise([*sorted({int(array.attrib["offset"]) for array in arrays}), len(payload)]))
    word = 8 if root.get("header_type") == "UInt64" else 4
    for array in arrays:
        start = int(array.attrib.pop("offset"))
        chunk = payload[start : ends[start]]
        if b"raw" in attributes:
            # The header of compressed data, with a size for each block, is encoded apart from the blocks.
            blocks = int.from_bytes(chunk[:word], "big" if root.get("byte_order") == "BigEndian" else "little")
            header = word * (3 + blocks) if root.get("compressor") else 0
            chunk = base64.b64encode(chunk[:header]) + base64.b64encode(chunk[header:])
        array.set("format", "binary")
        array.text = chunk.decode()
