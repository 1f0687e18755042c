"""Reading Exodus II files, as meshio drops the blocks' numbers and the side sets."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ...arrays import Ints
from ...errors import InputError
from ...inputs.text import decode_loosely
from .contents import Block, Contents, Shape, corner_count
from .exodus_sides import SideSet, add_side_sets
from .optional_libraries import explaining_missing_library
from .vtk_cells import checked_block

_SHAPES = {"TRI": Shape.TRIANGLE, "QUA": Shape.QUADRILATERAL, "SHE": Shape.QUADRILATERAL, "TET": Shape.TETRAHEDRON,
           "HEX": Shape.HEXAHEDRON, "WED": Shape.PRISM, "PYR": Shape.PYRAMID, "SPH": Shape.POINT, "CIR": Shape.POINT,
           **dict.fromkeys(("BAR", "BEA", "TRU", "EDG"), Shape.LINE)}  # fmt: skip


def read_exodus(_data: bytes, path: Path) -> Contents:
    """Read an Exodus II file, whose blocks, side sets and node sets are the groups, by name and by number."""
    with explaining_missing_library("Exodus"):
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
        contents, kinds, start = Contents(np.array(axes, dtype=float, ndmin=2).T, []), [], 0
        for number, names in _blocks_or_sets(arrays, "eb", "connect"):
            kinds.append(str(arrays[f"connect{number}"].elem_type).upper())
            nodes = arrays[f"connect{number}"][:].astype(np.int64) - 1
            contents.blocks.append(_block(kinds[-1], nodes, len(contents.points)))
            contents.groups += [(name, start + np.arange(len(nodes))) for name in names]
            start += len(nodes)
        for number, names in _blocks_or_sets(arrays, "ns", "node_ns"):
            contents.point_groups |= dict.fromkeys(names, arrays[f"node_ns{number}"][:].astype(np.int64) - 1)
        side_sets = [
            SideSet(names, *(arrays[f"{part}_ss{number}"][:].astype(np.int64) - 1 for part in ("elem", "side")))
            for number, names in _blocks_or_sets(arrays, "ss", "elem_ss")
        ]
    add_side_sets(contents, kinds, side_sets)
    return contents


def _block(kind: str, nodes: Ints, point_count: int) -> Block:
    """Return the elements of a type such as TETRA10 or SHELL4."""
    if kind[:3] not in _SHAPES:
        raise InputError(f"Exodus's element type {kind} is not supported")
    shape, size = _SHAPES[kind[:3]], nodes.shape[1]
    if kind[:3] == "SHE":
        shape = {2: Shape.LINE, 3: Shape.TRIANGLE, 6: Shape.TRIANGLE}.get(size, shape)
    if shape.dim > 1 and size < corner_count(shape) + len(
        Block(shape, nodes).edges
    ):  # further nodes, as in TRI4, are not on edges
        nodes = nodes[:, : corner_count(shape)]
    return checked_block(shape, nodes, point_count)


def _blocks_or_sets(arrays: Any, kind: str, prefix: str) -> Iterator[tuple[int, list[str]]]:
    """Yield the place, from 1, and the group names of each block or set of one kind that is not empty."""
    numbers = arrays[f"{kind}_prop1"][:].tolist() if f"{kind}_prop1" in arrays else []
    rows = arrays[f"{kind}_names"][:] if f"{kind}_names" in arrays else []
    names = [decode_loosely(row.tobytes().partition(b"\0")[0]).strip() for row in rows]
    for place, number in enumerate(numbers):
        if f"{prefix}{place + 1}" in arrays:
            yield place + 1, [*filter(None, names[place : place + 1]), *[str(number)] * (str(number) not in names)]
