"""Reading Fluent meshes, which list only faces. meshio does not build the cells from them."""

import re
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...arrays import Floats, Ints
from ...errors import InputError
from ...inputs.text import decode_loosely
from .contents import PERIODIC_HINT, Block, Contents, Shape
from .cursors import parse_numbers
from .through_meshio import read_with_meshio
from .vtk_cells import checked_block

_POINTS, _CELLS, _FACES, _CELL_TREE, _FACE_TREE = 10, 12, 13, 58, 59
# A section's index has 20 or 30 before it if its body is binary, in single or double precision.
_SECTION = re.compile(rb"^[ \t]*\((20|30|)(10|12|13|58|59)\s*\(([\da-fA-F\s]+)\)\s*(\(?)", re.MULTILINE)
_ZONE_NAME = re.compile(rb"^[ \t]*\((?:39|45)\s*\((\d+)\s+[^\s()]+\s+([^\s()]+)", re.MULTILINE)
# By the numbers of triangles and of quadrilaterals around a cell: its shape, and the corners of its base.
_SOLIDS = {(4, 0): (Shape.TETRAHEDRON, 3), (4, 1): (Shape.PYRAMID, 4), (2, 3): (Shape.PRISM, 3),
           (0, 6): (Shape.HEXAHEDRON, 4)}  # fmt: skip
_CURE = "Open it in ParaView, apply Merge Blocks and Tetrahedralize, and save as .vtu"


class _Section(NamedTuple):
    """A section has a subject, a header (zone, first item, last item, type, kind of item) and a body."""

    subject: int
    header: list[int]
    body: bytes
    real_size: int  # in bytes, or 0 for text


def read_fluent(data: bytes, path: Path) -> Contents:
    """Read a mesh or case file, as text or binary. Its zones are the groups, by name and by number."""
    sections = list(_sections(data))
    if any(section.subject in (_CELL_TREE, _FACE_TREE) for section in sections):
        raise InputError(f"the Fluent mesh is adapted, and has hanging nodes. {_CURE}")
    face_zones = [section for section in sections if section.subject == _FACES and section.body.strip()]
    cell_zones = [section for section in sections if section.subject == _CELLS and section.header[0]]
    if not face_zones and any(zone.body.strip() for zone in cell_zones):  # meshio lists each cell's points instead
        return read_with_meshio("ansys", data, path)
    points, faces = _points(sections), [_faces(zone) for zone in face_zones]
    if not faces or not any(rows[:, -2:].any() for rows in faces):
        raise InputError("the Fluent file has no cells. Mesh the volume before saving it")
    contents = Contents(points, _cells(np.concatenate(faces), len(points)))
    names = {int(number): decode_loosely(name) for number, name in _ZONE_NAME.findall(data)}

    def group_names(zone: _Section) -> set[str]:
        return {str(zone.header[0]), names.get(zone.header[0], str(zone.header[0]))}

    for zone in cell_zones:
        contents.groups += [(name, np.arange(zone.header[1] - 1, zone.header[2])) for name in sorted(group_names(zone))]
    for zone, rows in zip(face_zones, faces, strict=True):
        sizes = np.count_nonzero(rows[:, :4] >= 0, axis=1)
        blocks = [checked_block(Shape.POLYGON, rows[sizes == size, :size], len(points)) for size in np.unique(sizes)]
        for name in sorted(group_names(zone)):
            contents.add_group(name, blocks)
    if re.search(rb"^[ \t]*\((?:20|30|)18\s*\(", data, re.MULTILINE):
        contents.hints["periodic"] = PERIODIC_HINT
    return contents


def _sections(data: bytes) -> Iterator[_Section]:
    """Yield the sections that describe the grid."""
    at = 0
    while found := _SECTION.search(data, at):
        at = found.end()
        if found[4]:
            at = data.index(b"End of Binary Section" if found[1] else b")", at)
        header = [int(word, 16) for word in found[3].split()]
        yield _Section(int(found[2]), header, data[found.end() : at], {b"20": 4, b"30": 8, b"": 0}[found[1]])


def _points(sections: list[_Section]) -> Floats:
    """Return the points of all zones, in the order of their numbers."""
    parts, count = [], 0
    for zone in sorted((s for s in sections if s.subject == _POINTS and s.body.strip()), key=lambda s: s.header[1]):
        _, first, last, *rest = zone.header
        if first != count + 1:
            raise ValueError(f"point {count + 1} is missing or defined twice")
        if zone.real_size:
            values = np.frombuffer(zone.body, f"<f{zone.real_size}", (last - count) * rest[1])
        else:
            values = parse_numbers(zone.body)
        parts.append(values.reshape(last - count, -1))
        count = last
    return np.concatenate(parts).astype(float)


def _faces(zone: _Section) -> Ints:
    """Return a row for each face of a zone: four points from 0, filled up with -1, and two cells from 1, or 0."""
    count, size = zone.header[2] - zone.header[1] + 1, zone.header[4]
    if zone.real_size:
        values = np.frombuffer(zone.body, "<i4", len(zone.body) // 4).astype(np.int64)
    else:
        values = np.array([int(word, 16) for word in zone.body.split()], np.int64)
    if not 0 < count <= len(values):
        raise ValueError("a zone has fewer faces than it declares")
    if size in (2, 3, 4):
        starts, sizes = np.arange(count) * (size + 2), np.full(count, size)
    else:  # each face starts with its number of points
        listed, at, starts = values.tolist(), 0, np.empty(count, np.int64)
        for face in range(count):
            starts[face], at = at + 1, at + 3 + listed[at]
        sizes = values[starts - 1]
    if sizes.max() > 4:
        raise InputError(f"the Fluent mesh has general polyhedra. {_CURE}")
    nodes = np.where(np.arange(4) < sizes[:, None], values[starts[:, None] + np.arange(4)] - 1, -1)
    return np.column_stack([nodes, values[starts + sizes], values[starts + sizes + 1]])


def _cells(faces: Ints, point_count: int) -> list[Block]:
    """Return the cells that the faces enclose, in the order of their numbers."""
    cell, nodes = faces[:, 4:].T.ravel() - 1, np.tile(faces[:, :4], (2, 1))
    order = np.flatnonzero(cell >= 0)[np.argsort(cell[cell >= 0], kind="stable")]
    cell, nodes = cell[order], nodes[order]
    if cell[-1] >= len(cell):
        raise ValueError(f"cell {cell[-1] + 1} has too few faces")
    sizes = np.count_nonzero(nodes >= 0, axis=1)
    kinds = np.column_stack([np.bincount(cell, sizes == size) for size in (2, 3, 4)]).astype(np.int64)
    distinct, kind_of_cell = np.unique(kinds, axis=0, return_inverse=True)
    kind_of_cell, built = kind_of_cell.ravel(), []
    for kind, (lines, triangles, quadrilaterals) in enumerate(distinct.tolist()):
        if not (lines > 2 or (triangles, quadrilaterals) in _SOLIDS):
            raise InputError(f"the Fluent mesh has general polyhedra, or cells with faces missing. {_CURE}")
        around = nodes[kind_of_cell[cell] == kind].reshape(-1, lines + triangles + quadrilaterals, 4)
        shape, base_size = _SOLIDS.get((triangles, quadrilaterals), (Shape.POLYGON, 0))
        built.append(
            checked_block(shape, _solids(around, shape, base_size) if base_size else _rings(around), point_count)
        )
    used, blocks = [0] * len(built), []
    for first, last in pairwise([*np.flatnonzero(np.diff(kind_of_cell, prepend=-1)), len(kind_of_cell)]):
        kind = kind_of_cell[first]
        blocks.append(Block(built[kind].shape, built[kind].nodes[used[kind] : used[kind] + last - first]))
        used[kind] += last - first
    return blocks


def _rings(edges: Ints) -> Ints:
    """Return the corners of polygons in turn, given the edges of each in any order and direction."""
    ends, ring = edges[..., :2], [edges[:, 0, 0], edges[:, 0, 1]]
    while len(ring) < edges.shape[1]:
        is_next = (ends == ring[-1][:, None, None]).any(axis=2) & (ends != ring[-2][:, None, None]).all(axis=2)
        ring.append(np.sum(ends.sum(axis=2) * is_next, axis=1) - ring[-1])
    return np.column_stack(ring)


def _solids(faces: Ints, shape: Shape, base_size: int) -> Ints:
    """Return the corners of solids, given the faces of each: a base, then the corners that edges lead to from it."""
    is_base = np.count_nonzero(faces >= 0, axis=2) == base_size
    base = faces[np.arange(len(faces)), is_base.argmax(axis=1), :base_size]
    closed = np.where(faces < 0, faces[..., :1], faces)
    starts, ends = closed.reshape(len(faces), -1), np.roll(closed, -1, axis=2).reshape(len(faces), -1)
    starts, ends = np.hstack([starts, ends]), np.hstack([ends, starts])
    leaves_base = (ends[..., None] != base[:, None]).all(axis=2)
    tops = [np.max(ends, axis=1, where=leaves_base & (starts == corner[:, None]), initial=-1) for corner in base.T]
    return np.column_stack([base, *tops[: 1 if shape in (Shape.TETRAHEDRON, Shape.PYRAMID) else None]])
