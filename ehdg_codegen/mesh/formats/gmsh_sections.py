"""What all versions of Gmsh's format share: sections, their encoding, and the element types."""

import math
import re
from collections import defaultdict

import numpy as np
from numpy.typing import DTypeLike

from ...errors import InputError
from .contents import Shape
from .cursors import Cursor, parse_numbers

_START = re.compile(rb"^[ \t]*\$(\w+)[ \t\r]*\n", re.MULTILINE)

# Gmsh's numbers for the complete elements of order 1, 2, ..., and how many nodes an order has.
_FAMILIES = {
    Shape.LINE: ((1, 8, 26, 27, 28, 62, 63, 64, 65, 66), lambda p: p + 1),
    Shape.TRIANGLE: ((2, 9, 21, 23, 25, 42, 43, 44, 45, 46), lambda p: math.comb(p + 2, 2)),
    Shape.QUADRILATERAL: ((3, 10, 36, 37, 38, 47, 48, 49, 50, 51), lambda p: (p + 1) ** 2),
    Shape.TETRAHEDRON: ((4, 11, 29, 30, 31, 71, 72, 73, 74, 75), lambda p: math.comb(p + 3, 3)),
    Shape.HEXAHEDRON: ((5, 12, 92, 93, 94, 95, 96, 97, 98), lambda p: (p + 1) ** 3),
    Shape.PRISM: ((6, 13, 90, 91, 106, 107, 108, 109, 110), lambda p: (p + 1) * math.comb(p + 2, 2)),
    Shape.PYRAMID: ((7, 14, 118, 119, 120, 121, 122, 123, 124), lambda p: (p + 1) * (p + 2) * (2 * p + 3) // 6),
}
# The elements with nodes on their edges only, with their numbers of nodes.
_INCOMPLETE = {
    Shape.POINT: {15: 1},
    Shape.TRIANGLE: {20: 9, 22: 12, 24: 15},
    Shape.QUADRILATERAL: {16: 8, 39: 12, 40: 16, 41: 20},
    Shape.TETRAHEDRON: {137: 16, 32: 22, 33: 28},
    Shape.HEXAHEDRON: {17: 20, 99: 32},
    Shape.PRISM: {18: 15, 111: 24},
    Shape.PYRAMID: {19: 13, 125: 21},
}
_TYPES = {
    number: (shape, nodes(order))
    for shape, (numbers, nodes) in _FAMILIES.items()
    for order, number in enumerate(numbers, 1)
} | {number: (shape, nodes) for shape, types in _INCOMPLETE.items() for number, nodes in types.items()}


def element_type(number: int) -> tuple[Shape, int]:
    """Return the shape and the number of nodes of one of Gmsh's element types."""
    if number not in _TYPES:
        raise InputError(
            f"Gmsh's element type {number} is not supported. Mesh with elements of the first or second order"
        )
    return _TYPES[number]


class Sections:
    """The bodies of a Gmsh file's sections by name, and the file's version and encoding."""

    def __init__(self, data: bytes) -> None:
        self._bodies: dict[str, list[bytes]] = defaultdict(list)
        position = 0
        while start := _START.search(data, position):
            name = start[1].decode()
            position = data.find(b"$End" + start[1], start.end())
            if position < 0:
                raise ValueError(f"${name} has no $End{name}")
            self._bodies[name].append(data[start.end() : position])
            position += 1
        line, _, one = self.every("MeshFormat")[0].lstrip().partition(b"\n")
        version, binary, size_bytes = line.split()
        self.version = float(version.decode())
        if not 2 <= self.version < 3 and self.version not in (4, 4.1):
            raise InputError(f"version {self.version:g} of Gmsh's format is not supported. Save it as 4.1 or 2.2")
        self.byte_order = None if binary == b"0" else "<" if one.startswith(b"\1") else ">"
        self._size_bytes = 4 if size_bytes == b"4" else 8

    def every(self, name: str) -> list[bytes]:
        """Return the bodies of all the sections of a name."""
        return self._bodies.get(name, [])

    def only(self, name: str) -> bytes:
        """Return the body of a section that must be there. Views appended to a file may repeat it."""
        if not self.every(name):
            raise ValueError(f"${name} is missing")
        first, *others = self.every(name)
        if any(other != first for other in others):
            raise InputError("the file holds several meshes. Save each in a file of its own")
        return first

    def cursor(self, body: bytes, dtype: DTypeLike = float) -> Cursor:
        """Return a cursor that reads a section's body, or the rest of one, in the file's encoding."""
        if self.byte_order is None:
            return Cursor(parse_numbers(body, dtype))
        return Cursor(np.frombuffer(body, np.uint8), self.byte_order, self._size_bytes)
