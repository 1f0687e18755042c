"""Reading legacy VTK files, as meshio stops at strings, bits and several other kinds of array."""

import re
from pathlib import Path
from urllib.parse import unquote

import numpy as np

from ...arrays import Ints
from ...errors import InputError
from ...inputs.text import decode_loosely
from .contents import Contents
from .cursors import as_integers, parse_numbers
from .vtk_cells import GROUP_ARRAYS, POLYDATA, STRUCTURED, add_vtk_arrays, vtk_blocks

_SIZES = {"char": "i1", "short": "i2", "int": "i4", "long": "i8", "vtkidtype": "i4", "float": "f4", "double": "f8"}
_COMPONENTS = {
    "VECTORS": 3,
    "NORMALS": 3,
    "TENSORS": 9,
    "TENSORS6": 6,
    "GLOBAL_IDS": 1,
    "PEDIGREE_IDS": 1,
    "EDGE_FLAGS": 1,
}
_LINE = re.compile(rb"\s*([^\n]*)\n?")
_WORD_LINE = re.compile(rb"\n[ \t]*(?![-+]?(?:nan|inf)\b)[A-Za-z_%]", re.IGNORECASE)
_METADATA = re.compile(rb"\s*METADATA.*?(?:\n[ \t\r]*\n|\Z)", re.DOTALL)
_TABLE_NAME = re.compile(rb"\s*LOOKUP_TABLE[ \t]+\S+[ \t\r]*\n", re.IGNORECASE)


class _Stream:
    """A stream reads a legacy VTK file in turn: lines of words, with text or binary arrays between them."""

    def __init__(self, data: bytes) -> None:
        _version, _title, self._data = data.lstrip().split(b"\n", 2)
        self._at = 0
        self._is_binary = self.words()[0].upper() == "BINARY"

    def skip(self, pattern: re.Pattern[bytes]) -> None:
        """Move past a pattern, if it comes next."""
        if found := pattern.match(self._data, self._at):
            self._at = found.end()

    def words(self) -> list[str]:
        """Read the words of the next line that has some."""
        self.skip(_METADATA)
        found = _LINE.match(self._data, self._at)
        assert found
        self._at = found.end()
        return decode_loosely(found[1]).split()

    def array(self, count: int, kind: str) -> np.ndarray:
        """Read the next values of one of VTK's data types."""
        kind = kind.lower()
        if not 0 <= count <= 8 * (len(self._data) - self._at):
            raise ValueError("an array holds less than it declares")
        if kind.endswith("string") or kind == "variant":
            return np.array([self._string(self._is_binary and kind != "variant") for _ in range(count)])
        if not self._is_binary:
            return self._text(count)
        if kind == "bit":
            return np.unpackbits(self._binary(-(-count // 8), "u1"))[:count]
        sized = re.fullmatch(r"vtktype(u?int|float)(\d+)", kind)
        code = f"{sized[1][0]}{int(sized[2]) // 8}" if sized else _SIZES[kind.rpartition("_")[2]]
        return self._binary(count, ">" + (code.replace("i", "u") if kind.startswith("unsigned") else code))

    def colours(self, count: int) -> np.ndarray:
        """Read the next colour components, as numbers from 0 to 1."""
        return self.array(count, "unsigned_char") / (255 if self._is_binary else 1)

    def _binary(self, count: int, code: str) -> np.ndarray:
        """Read the next binary values of the type that a NumPy code names."""
        values = np.frombuffer(self._data, code, count, self._at)
        self._at += values.nbytes
        return values

    def _text(self, count: int) -> np.ndarray:
        """Read the next numbers that are written as text."""
        end = found.start() if (found := _WORD_LINE.search(self._data, self._at - 1)) else len(self._data)
        words = self._data[self._at : end].split(None, count)
        if len(words) < count:
            raise ValueError("an array holds less than it declares")
        end -= len(words[count]) if len(words) > count else 0  # an array's name may start with a digit
        values, self._at = parse_numbers(self._data[self._at : end]), max(end, self._at)
        return values

    def _string(self, is_binary: bool) -> str:
        """Read the next string of an array of strings."""
        if is_binary:  # the first two bits tell how many bytes hold the length
            size = (8, 4, 2, 1)[self._data[self._at] >> 6]
            start, head = self._at + size, int.from_bytes(self._data[self._at : self._at + size], "big")
            end = self._at = start + head % 2 ** (8 * size - 2)
        else:
            start, end = self._at, self._data.index(b"\n", self._at)
            self._at = end + 1
        return unquote(decode_loosely(self._data[start:end]).strip())


def read_vtk(data: bytes, _path: Path) -> Contents:
    """Read a legacy VTK unstructured grid. Each value of an array of strings on the cells is a group."""
    stream, contents = _Stream(data + b"\n"), Contents(np.zeros((0, 3)), [], group_arrays=GROUP_ARRAYS)
    arrays: dict[str, dict[str, np.ndarray]] = {"": {}, "POINT_DATA": {}, "CELL_DATA": {}}
    place, count, cells, is_sized = "", 0, None, bool(re.match(rb"\s*[^\n]*Version 5", data))
    while words := stream.words():
        key = words[0].upper()
        if key == "DATASET":
            if words[1].upper() != "UNSTRUCTURED_GRID":
                raise InputError(f"the data set {POLYDATA if words[1].upper() == 'POLYDATA' else STRUCTURED}")
        elif key == "POINTS":
            contents.points = stream.array(3 * int(words[1]), words[2]).reshape(-1, 3).astype(float)
        elif key == "CELLS":
            cells = _cells(stream, int(words[1]), int(words[2]), is_sized)
        elif key == "CELL_TYPES" and cells:
            contents.blocks = vtk_blocks(as_integers(stream.array(int(words[1]), "int")), *cells, len(contents.points))
        elif key in arrays:
            place, count = key, int(words[1])
        else:
            arrays[place] |= _arrays(stream, key, words[1:], count)
    if not contents.blocks and (cells is None or len(cells[0])):
        raise ValueError("CELLS or CELL_TYPES is missing")
    add_vtk_arrays(contents, arrays["POINT_DATA"], arrays["CELL_DATA"])
    return contents


def _cells(stream: _Stream, count: int, total: int, is_sized: bool) -> tuple[Ints, Ints, Ints]:
    """Read the CELLS section, and return where each cell starts, its size, and the points of all cells."""
    if is_sized:
        offsets, nodes = (as_integers(stream.array(size, stream.words()[1])) for size in (count, total))
        return offsets[:-1], np.diff(offsets), nodes
    nodes = as_integers(stream.array(total, "int"))
    if count and total == count * (nodes[0] + 1) and (nodes[:: nodes[0] + 1] == nodes[0]).all():
        heads = np.arange(count) * (nodes[0] + 1)
    else:
        listed, at, heads = nodes.tolist(), 0, np.empty(min(count, total), np.int64)
        for cell in range(count):
            heads[cell], at = at, at + 1 + listed[at]
    return heads + 1, nodes[heads], nodes


def _arrays(stream: _Stream, key: str, words: list[str], count: int) -> dict[str, np.ndarray]:
    """Read the arrays that a keyword line announces, and return each by name as (rows, components)."""
    name = unquote(words[0])
    if key == "FIELD":
        found = {}
        for _ in range(int(words[1])):
            name, *rest = stream.words()
            if name != "NULL_ARRAY":
                found[unquote(name)] = stream.array(int(rest[0]) * int(rest[1]), rest[2]).reshape(-1, int(rest[0]))
        return found
    if key == "LOOKUP_TABLE":
        stream.colours(4 * int(words[1]))
        return {}
    if key == "COLOR_SCALARS":
        return {name: stream.colours(count * int(words[1])).reshape(count, -1)}
    if key == "SCALARS":
        kind, components = words[1], int(words[2]) if len(words) > 2 else 1
        stream.skip(_TABLE_NAME)
    elif key == "TEXTURE_COORDINATES":
        kind, components = words[2], int(words[1])
    elif key in _COMPONENTS:
        kind, components = words[1], _COMPONENTS[key]
    else:
        raise ValueError(f"{key[:40]} is not a keyword")
    return {name: stream.array(count * components, kind).reshape(count, components)}
