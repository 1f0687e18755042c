"""Reading Medit text files, as meshio rounds version 1 to single precision and stops at unknown words."""

import re
from pathlib import Path

import numpy as np

from ...arrays import Floats
from .contents import Block, Contents, Shape
from .cursors import as_integers, parse_numbers

_COMMENT_OR_STRING = re.compile(rb'#[^\n]*|"[^"\n]*"')
_KEYWORD = re.compile(rb"([A-Za-z][A-Za-z]{2}\w*)")
_ELEMENTS = {
    "edges": (Shape.LINE, 2),
    "edgesp2": (Shape.LINE, 3),
    "triangles": (Shape.TRIANGLE, 3),
    "trianglesp2": (Shape.TRIANGLE, 6),
    "quadrilaterals": (Shape.QUADRILATERAL, 4),
    "quadrangles": (Shape.QUADRILATERAL, 4),
    "quadrilateralsq2": (Shape.QUADRILATERAL, 9),
    "tetrahedra": (Shape.TETRAHEDRON, 4),
    "tetrahedrap2": (Shape.TETRAHEDRON, 10),
    "hexahedra": (Shape.HEXAHEDRON, 8),
    "hexaedra": (Shape.HEXAHEDRON, 8),
    "hexahedraq2": (Shape.HEXAHEDRON, 27),
    "prisms": (Shape.PRISM, 6),
    "pentahedra": (Shape.PRISM, 6),
    "pyramids": (Shape.PYRAMID, 5),
}
REFERENCES = "medit:ref"


def read_medit(data: bytes, _path: Path) -> Contents:
    """Read the vertices and elements of a Medit text file, whose references are their groups."""
    _, *parts = _KEYWORD.split(_COMMENT_OR_STRING.sub(b" ", data))
    sections = [(word.decode().lower(), body) for word, body in zip(parts[::2], parts[1::2], strict=True)]
    bodies = dict(sections)
    if not {"dimension", "vertices"} <= bodies.keys():
        raise ValueError("Dimension or Vertices is missing")
    vertices = _rows("vertices", bodies["vertices"], int(bodies["dimension"].decode()) + 1)
    blocks, references = [], [np.empty(0)]
    for word, body in sections:
        if word in _ELEMENTS:
            shape, nodes = _ELEMENTS[word]
            rows = _rows(word, body, nodes + 1)
            corners = as_integers(rows[:, :-1])
            if corners.size and not 1 <= corners.min() <= corners.max() <= len(vertices):
                raise ValueError(f"the {word} use vertices outside 1 to {len(vertices)}")
            blocks.append(Block(shape, corners - 1))
            references.append(rows[:, -1])
    return Contents(
        vertices[:, :-1],
        blocks,
        element_data={REFERENCES: np.concatenate(references)},
        point_data={REFERENCES: vertices[:, -1]},
        group_arrays=(REFERENCES,),
    )


def _rows(word: str, body: bytes, width: int) -> Floats:
    """Return the rows of a section that starts with their count."""
    values = parse_numbers(body.replace(b"D", b"E").replace(b"d", b"e"))
    if not len(values) or len(values) - 1 != values[0] * width:
        raise ValueError(f"the {word} are not as many as declared")
    return values[1:].reshape(-1, width)
