"""Reading the arrays of XDMF's DataItems, from the document itself or from HDF5 or binary files."""

import math
import re
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from ...errors import InputError
from .cursors import as_integers, parse_numbers
from .optional_libraries import explaining_missing_library
from .xml_tree import LinkedXml

_NUMBER_KINDS = {"int": "i", "uint": "u", "char": "i", "uchar": "u", "short": "i", "ushort": "u"}
_SIZES = {"char": 1, "uchar": 1, "short": 2, "ushort": 2}
_JOIN = re.compile(r"JOIN\((\$\d+(?:,\$\d+)*)\)", re.IGNORECASE)
_MAX_NESTING = 16

Slab = tuple[slice, ...]


class UnsupportedItemError(InputError):
    """This error says that a DataItem stores or computes its values in a way that is not supported."""


def item_values(document: LinkedXml, item: Element, slab: Slab = (), depth: int = 0) -> np.ndarray:
    """Return the array of a DataItem, or a slab of it."""
    if depth > _MAX_NESTING:
        raise ValueError("its data items refer to each other in a loop")
    kind, parts = (item.get("ItemType") or item.get("Type") or "Uniform").lower(), document.children(item, "DataItem")
    shape = [int(size) for size in item.get("Dimensions", "").split()]
    joined = _JOIN.fullmatch("".join(item.get("Function", "").split()))
    if kind == "hyperslab":
        start, stride, count = as_integers(item_values(document, parts[0], (), depth + 1)).reshape(3, -1).tolist()
        values = item_values(document, parts[1], _slab(start, stride, count), depth + 1)
    elif kind == "function" and joined:
        columns = (item_values(document, parts[int(name[1:])], (), depth + 1) for name in joined[1].split(","))
        values = np.column_stack([column.ravel() for column in columns])
    elif parts or kind in ("function", "coordinates", "collection", "tree"):
        raise UnsupportedItemError(
            f"XDMF's data items of the type {kind} are not supported. Save a .vtu file from ParaView"
        )
    elif item.get("Format", "XML").upper() in ("HDF", "H5", "HDF5"):
        return _from_hdf(document, item, shape, slab)
    else:
        return _from_text_or_binary(document, item, shape)[slab]
    return (values.reshape(shape) if values.size == math.prod(shape) else values)[slab]


def _slab(start: list[int], stride: list[int], count: list[int]) -> Slab:
    """Return the slices that select `count` values along each axis, from `start` in steps of `stride`."""
    return tuple(slice(first, first + step * n, step) for first, step, n in zip(start, stride, count, strict=True))


def _from_hdf(document: LinkedXml, item: Element, shape: list[int], slab: Slab) -> np.ndarray:
    """Read `file:/dataset`, which may end in `|start:stride:count:size` to select a part, as OpenGeoSys writes it."""
    address, _, selection = document.text(item).partition("|")
    name, _, inside = address.rpartition(":")
    path = _data_file(document.folder(item), name)
    with explaining_missing_library("XDMF"):
        import h5py

    with h5py.File(path, "r") as file:
        dataset = file[inside.strip()]
        if selection:
            start, stride, count = ([int(word) for word in part.split()] for part in selection.split(":")[:3])
            values = dataset[_slab(start, stride, count)]
        elif len(slab) == dataset.ndim:
            return np.asarray(dataset[slab])
        else:
            values = dataset[()]
    return np.asarray(values).reshape(shape or np.shape(values))[slab]


def _from_text_or_binary(document: LinkedXml, item: Element, shape: list[int]) -> np.ndarray:
    """Read an array that stands in the document itself, or in a file of raw numbers."""
    form, kind = item.get("Format", "XML").upper(), item.get("DataType", item.get("NumberType", "")).lower()
    code = _NUMBER_KINDS.get(kind, "f")
    if form == "XML":
        return parse_numbers(document.text(item), float if code == "f" else np.int64).reshape(shape or -1)
    if form != "BINARY" or item.get("Compression", "Raw") != "Raw":
        raise UnsupportedItemError("XDMF's data must be XML, HDF or raw binary. Save a .vtu file from ParaView")
    order, size = ">" if item.get("Endian") == "Big" else "<", _SIZES.get(kind, item.get("Precision", 4))
    path = _data_file(document.folder(item), document.text(item))
    return np.fromfile(path, f"{order}{code}{size}", math.prod(shape), offset=int(item.get("Seek", 0))).reshape(shape)


def _data_file(folder: Path, name: str) -> Path:
    """Return the file that an item names, or else the one of that name beside the document."""
    name = name.strip().replace("\\", "/")
    for path in (folder / name, folder / Path(name).name):
        if path.is_file():
            return path
    raise InputError(f"its data is in {name}, which is missing. Keep the two files together")
