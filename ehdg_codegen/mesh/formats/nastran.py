"""Nastran's bulk data, in small, large or free fields. meshio misreads some continuations, and ignores local axes."""

import re
from collections.abc import Iterator
from itertools import groupby
from pathlib import Path

import numpy as np

from ...errors import InputError
from ...inputs.text import decode_loosely
from .contents import Block, Contents, Numbering, Shape, corner_count

PROPERTIES = "nastran:ref"

_SHAPES = {
    **dict.fromkeys(("CROD", "CBAR", "CBEAM", "CTUBE"), Shape.LINE),
    **dict.fromkeys(("CTRIA3", "CTRIA6", "CTRIAR", "CTRIAX"), Shape.TRIANGLE),
    **dict.fromkeys(("CQUAD", "CQUAD4", "CQUAD8", "CQUADR", "CQUADX", "CSHEAR"), Shape.QUADRILATERAL),
    **dict.fromkeys(("CPYRAM", "CPYRA"), Shape.PYRAMID),
    "CTETRA": Shape.TETRAHEDRON,
    "CPENTA": Shape.PRISM,
    "CHEXA": Shape.HEXAHEDRON,
}
_UNKNOWN = re.compile(r"C(?:TRIA|QUAD|TETRA|PENTA|HEXA|PLST|TRAX)\w*|INCLUDE.*|GRDSET")


def read_nastran(data: bytes, _path: Path) -> Contents:
    """The numbers of the properties are the groups. Only corners are read."""
    numbers, points, elements = [], [], []
    for name, *fields in _cards(decode_loosely(data)):
        fields += [""] * 10
        if name == "GRID":
            if int(fields[1] or 0):
                raise InputError(f"GRID {fields[0]} is in a local system of axes. Export the mesh in the basic one")
            numbers.append(int(fields[0]))
            points.append([_number(field) for field in fields[2:5]])
        elif shape := _SHAPES.get(name):
            elements.append((shape, [int(fields[1] or fields[0]), *map(int, fields[2 : 2 + corner_count(shape)])]))
        elif _UNKNOWN.fullmatch(name) and (name != "GRDSET" or int(fields[1] or 0)):
            raise InputError(
                f"the card {name.split()[0]} is not supported. Export the mesh as one file of plain elements"
            )
    nodes = Numbering(np.array(numbers, np.int64), "GRID")
    nodes.refuse_repeats(np.array(points))
    runs = [
        (shape, np.array([row for _, row in run])) for shape, run in groupby(elements, key=lambda element: element[0])
    ]
    return Contents(
        np.reshape(points, (-1, 3)),
        [Block(shape, nodes.positions(rows[:, 1:])) for shape, rows in runs],
        element_data={PROPERTIES: np.array([row[0] for _, row in elements], dtype=float)},
        group_arrays=(PROPERTIES,),
    )


def _cards(text: str) -> Iterator[list[str]]:
    """Each card's name and fields, with its continuations."""
    card: list[str] = []
    for line in re.split(r"(?im)^\s*BEGIN\s+BULK.*", text)[-1].upper().splitlines():
        line = line.partition("$")[0].expandtabs(8).rstrip()
        if line.startswith("ENDDATA"):
            break
        if not line:
            continue
        head = (line.partition(",")[0] if "," in line else line[:8]).strip()
        count = 4 if "*" in head else 8
        if "," in line:
            fields = line.split(",")[1:]
            fields = fields[:-1] if len(fields) == count + 1 and not fields[-1].strip().isdigit() else fields
        else:
            fields = [line[start : start + 64 // count] for start in range(8, 72, 64 // count)]
        fields = [field.strip() for field in fields] + [""] * (count - len(fields))
        if card and head[:1] in ("", "+", "*"):
            card += fields
            continue
        if card:
            yield card
        card = [head.rstrip("*"), *fields]
    if card:
        yield card


def _number(field: str) -> float:
    """An exponent may lack its letter, as in 1.5-3."""
    return float(re.sub(r"(?<=[\d.])([+-])", r"E\1", field.replace("D", "E")) or 0)
