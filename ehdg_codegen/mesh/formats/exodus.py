"""Exodus II files. meshio drops the blocks' numbers and the side sets."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError
from ...inputs.text import decode_loosely
from .contents import FACES, Contents, Shape
from .extra import needing_extra
from .vtk_cells import checked_block

_SHAPES = {"TRI": Shape.TRIANGLE, "QUA": Shape.QUADRILATERAL, "SHE": Shape.QUADRILATERAL, "TET": Shape.TETRAHEDRON,
           "HEX": Shape.HEXAHEDRON, "WED": Shape.PRISM, "PYR": Shape.PYRAMID, "SPH": Shape.POINT, "CIR": Shape.POINT,
           **dict.fromkeys(("BAR", "BEA", "TRU", "EDG"), Shape.LINE)}  # fmt: skip
_SIDES = FACES | {
    Shape.TETRAHEDRON: [[0, 1, 3], [1, 2, 3], [0, 3, 2], [0, 2, 1]],
    Shape.HEXAHEDRON: [[0, 1, 5, 4], [1, 2, 6, 5], [2, 3, 7, 6], [0, 4, 7, 3], [0, 3, 2, 1], [4, 5, 6, 7]],
    Shape.PRISM: [[0, 1, 4, 3], [1, 2, 5, 4], [0, 3, 5, 2], [0, 2, 1], [3, 4, 5]],
    Shape.PYRAMID: [[0, 1, 4], [1, 2, 4], [2, 3, 4], [3, 0, 4], [0, 3, 2, 1]],
}


def read_exodus(_data: bytes, path: Path) -> Contents:
    """Blocks, side sets and node sets are the groups, by name and by number."""
    with needing_extra("Exodus"):
        import netCDF4

    with netCDF4.Dataset(path) as file:
        file.set_auto_mask(False)
        file.set_auto_chartostring(False)
        arrays = file.variables
        axes = (
            arrays["coord"][:]
            if "coord" in arrays
            else [arrays[f"coord{a}"][:] for a in "xyz" if f"coord{a}" in arrays]
        )
        contents, is_shell = Contents(np.array(axes, dtype=float, ndmin=2).T, []), list[bool]()
        for number, names in _entities(arrays, "eb", "connect"):
            nodes, kind = arrays[f"connect{number}"], str(arrays[f"connect{number}"].elem_type).upper()
            if kind[:3] not in _SHAPES:
                raise InputError(f"Exodus's element type {kind} is not supported")
            shape = Shape.TRIANGLE if kind[:3] == "SHE" and nodes.shape[1] in (3, 6) else _SHAPES[kind[:3]]
            contents.blocks.append(checked_block(shape, nodes[:].astype(np.int64) - 1, len(contents.points)))
            contents.groups += [(name, len(is_shell) + np.arange(len(nodes))) for name in names]
            is_shell += [len(axes) == 3 and ("SHELL" in kind or shape is Shape.TRIANGLE)] * len(nodes)
        for number, names in _entities(arrays, "ns", "node_ns"):
            contents.point_groups |= dict.fromkeys(names, arrays[f"node_ns{number}"][:].astype(np.int64) - 1)
        for number, names in _entities(arrays, "ss", "elem_ss"):
            elements, sides = (arrays[f"{part}_ss{number}"][:].astype(np.int64) - 1 for part in ("elem", "side"))
            shells = np.array(is_shell)[elements]  # whose first two sides are their top and bottom
            if shells.any() and sides[shells].min() < 2:
                contents.warnings.append(f"the side set {names[0]} holds the top or bottom of shells, and is left out")
                continue
            sides -= 2 * shells
            faces = [
                block for side in np.unique(sides) for block in contents.faces(elements[sides == side], side, _SIDES)
            ]
            for name in names:
                contents.add_group(name, faces)
    return contents


def _entities(arrays: Any, kind: str, prefix: str) -> Iterator[tuple[int, list[str]]]:
    """The place of each that is not empty, from 1, with its name and its number."""
    numbers = arrays[f"{kind}_prop1"][:].tolist() if f"{kind}_prop1" in arrays else []
    rows = arrays[f"{kind}_names"][:] if f"{kind}_names" in arrays else []
    names = [decode_loosely(row.tobytes().partition(b"\0")[0]).strip() for row in rows]
    for place, number in enumerate(numbers):
        if f"{prefix}{place + 1}" in arrays:
            yield place + 1, [*filter(None, names[place : place + 1]), *[str(number)] * (str(number) not in names)]
