"""Reading Nastran's bulk data, as meshio misreads some continuations and ignores local axes."""

import re
from collections import defaultdict
from dataclasses import dataclass, field
from itertools import groupby
from pathlib import Path

import numpy as np

from ...arrays import Floats, Ints
from ...errors import InputError
from .contents import AXISYMMETRIC_HINT, Block, Contents, Numbering, Shape, corner_count
from .nastran_cards import read_sections, real_number

PROPERTIES = "nastran:ref"

# Each card's shape, and how many of its fields may hold corners and nodes on edges.
_ELEMENTS = {
    name: (shape, size)
    for shape, size, names in (
        (Shape.LINE, 2, "CROD CONROD CBAR CBEAM CTUBE"),
        (Shape.TRIANGLE, 3, "CTRIA3 CTRIAR CTRAX3 CPLSTN3 CPLSTS3"),
        (Shape.TRIANGLE, 6, "CTRIA6 CTRIAX CTRIAX6 CTRAX6 CPLSTN6 CPLSTS6"),
        (Shape.QUADRILATERAL, 4, "CQUAD4 CQUADR CSHEAR CQUADX4 CPLSTN4 CPLSTS4"),
        (Shape.QUADRILATERAL, 8, "CQUAD CQUAD8 CQUAD9 CQUADX CQUADX8 CPLSTN8 CPLSTS8"),
        (Shape.TETRAHEDRON, 10, "CTETRA CTETRA4 CTETRA10 CTETRA_"),
        (Shape.PYRAMID, 13, "CPYRAM CPYRA CPYRAM5 CPYRAM13 CPYRA_"),
        (Shape.PRISM, 15, "CPENTA CPENTA6 CPENTA15 CPENTA_"),
        (Shape.HEXAHEDRON, 20, "CHEXA CHEXA8 CHEXA20 CHEXA_"),
    )
    for name in names.split()
}
_UNKNOWN_ELEMENT = re.compile(r"C(?:TRIA|QUAD|TETRA|PENTA|HEX|PYRA|PLST|TRAX|WEDGE|QDMEM|TRMEM|IHEX)\w*|INCLUDE.*")
# These move superelements, copy them, or join them otherwise than where their points coincide.
_PLACING_CARDS = ("SELOC", "SEMPLN", "SECONCT", "SEEXCLD", "SEBNDRY", "CSUPER")
_COINCIDENT = 1e-6  # of the mesh's extent: what fields of eight characters resolve


@dataclass
class _Part:
    """A part is the main bulk data or a superelement, and numbers its points on its own."""

    numbers: list[int] = field(default_factory=list)
    points: list[list[float]] = field(default_factory=list)
    elements: list[tuple[str, list[int]]] = field(default_factory=list)  # the card, then the property and the nodes


def read_nastran(data: bytes, path: Path) -> Contents:
    """Read a deck with its superelements. The numbers of the properties are the groups."""
    parts = defaultdict[str, _Part](_Part)
    for label, cards in read_sections(data, path):
        part, is_of_mesh = parts[label], False
        for name, *fields in cards:
            if is_of_mesh and name.startswith("="):
                raise InputError("cards that are replicated with = are not supported. Export the mesh in full")
            is_of_mesh = _add_card(part, name, fields + [""] * 22)
        if part.elements and label and not label.startswith("SUPER="):
            raise InputError(f"BEGIN {label} starts another model. Save the mesh that you mean in a file of its own")
    contents = Contents(np.zeros((0, 3)), [], group_arrays=(PROPERTIES,))
    meshed = [part for part in parts.values() if part.elements]
    for part in meshed:
        _add_part(contents, part)
    contents.element_data[PROPERTIES] = np.array([row[0] for part in meshed for _, row in part.elements], dtype=float)
    if any(re.search("AX|QUADX", name) for name in {name for part in meshed for name, _ in part.elements}):
        contents.hints["axisymmetric"] = AXISYMMETRIC_HINT
    return contents


def _add_card(part: _Part, name: str, fields: list[str]) -> bool:
    """Add a card to a part if it is a point or an element, and tell whether it was."""
    if name in ("GRID", "GRDSET") and int(fields[1] or 0):
        raise InputError(f"{name} {fields[0]} is in a local system of axes. Export the mesh in the basic one")
    if name == "GRID":
        part.numbers.append(int(fields[0]))
        part.points.append([real_number(field) for field in fields[2:5]])
    elif name in _ELEMENTS:
        if name == "CONROD":  # it has a material after its nodes, and no property
            fields = [fields[0], "0", *fields[1:3]]
        elif name == "CTRIAX6":  # it lists its nodes around the rim
            fields = [*fields[:2], *fields[2:8:2], *fields[3:8:2]]
        nodes = [int(field or 0) for field in fields[2 : 2 + _ELEMENTS[name][1]]]
        part.elements.append((name, [int(fields[1] or fields[0]), *nodes]))
    elif name in _PLACING_CARDS or (
        name == "SEBULK" and (fields[1] not in ("PRIMARY", "COLLCTR") or "MANUAL" in fields)
    ):
        raise InputError(f"the card {name} places or joins superelements. Export the mesh as one part")
    elif _UNKNOWN_ELEMENT.fullmatch(name):
        raise InputError(f"the card {name.split()[0]} is not supported. Export the mesh with plain elements")
    return name == "GRID" or name in _ELEMENTS


def _add_part(contents: Contents, part: _Part) -> None:
    """Add a part's points and elements, joined to the parts before it where their points coincide."""
    numbering, points = Numbering(np.array(part.numbers, np.int64), "GRID"), np.reshape(part.points, (-1, 3))
    numbering.refuse_repeats(points)
    places = _joined_places(contents.points, points)
    contents.points = np.vstack([contents.points, points])
    for (shape, _), run in groupby(part.elements, key=lambda element: _ELEMENTS[element[0]]):
        nodes = np.array([row[1:] for _, row in run])
        corners, on_edges = numbering.positions(nodes[:, : corner_count(shape)]), nodes[:, corner_count(shape) :]
        if on_edges.any():  # an edge without its node is straight, so a corner stands in
            found = numbering.find(on_edges)
            corners = np.hstack([corners, np.where(found < 0, corners[:, :1], found)])
        contents.blocks.append(Block(shape, places[corners]))


def _joined_places(earlier: Floats, points: Floats) -> Ints:
    """Return the row of each new point: that of an earlier point at the same place, or else its own after them."""
    own = len(earlier) + np.arange(len(points))
    if not len(earlier) or not len(points):
        return own
    from scipy.spatial import KDTree

    reach = _COINCIDENT * np.ptp(np.vstack([earlier, points]), axis=0).max()
    found = KDTree(earlier).query_ball_point(points, reach)
    return np.array([min(near, default=row) for near, row in zip(found, own, strict=True)])
