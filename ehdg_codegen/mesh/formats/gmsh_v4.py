"""Reading the nodes and elements of Gmsh's format 4, in which groups belong to geometric entities."""

from collections.abc import Iterator

import numpy as np

from ...arrays import Floats, Ints
from .cursors import Cursor
from .gmsh_sections import Sections, element_type
from .gmsh_v2 import Elements


def read_nodes(sections: Sections) -> tuple[Ints, Floats]:
    """Return the number and the coordinates of each node."""
    cursor = sections.cursor(sections.only("Nodes"))
    numbers: list[Ints] = [np.empty(0, np.int64)]
    points = [np.empty((0, 3))]
    for dim, _entity, parametric, count in _blocks(cursor, sections.version):
        width = 3 + (dim if parametric else 0)
        if sections.version == 4:
            tags, rows = cursor.numbered_rows(count, width)
        else:
            tags, rows = cursor.sizes(count), cursor.doubles(count * width).reshape(count, width)
        numbers.append(tags)
        points.append(rows[:, :3])
    return np.concatenate(numbers), np.concatenate(points)


def read_elements(sections: Sections) -> Iterator[Elements]:
    """Yield the runs of elements, in the order of the file."""
    physical = _physical_tags(sections)
    cursor = sections.cursor(sections.only("Elements"), np.int64)
    take = cursor.ints if sections.version == 4 else cursor.sizes
    for dim, entity, kind, count in _blocks(cursor, sections.version):
        shape, nodes = element_type(kind)
        rows = take(count * (1 + nodes)).reshape(count, 1 + nodes)
        tags = physical.get((dim, entity), np.empty(0, np.int64))
        yield Elements(shape, rows[:, 0], rows[:, 1:], np.full(count, entity), np.tile(tags, (count, 1)))


def _blocks(cursor: Cursor, version: float) -> Iterator[tuple[int, int, int, int]]:
    """Yield each block's dimension, entity, kind and count. The caller reads the block's body."""
    for _ in range(cursor.sizes(2 if version == 4 else 4)[0]):
        first, second, kind = cursor.ints(3).tolist()
        dim, entity = (second, first) if version == 4 else (first, second)
        yield dim, entity, kind, cursor.size()
    cursor.finish()


def _physical_tags(sections: Sections) -> dict[tuple[int, int], Ints]:
    """Return the physical groups of each entity, by its dimension and its tag."""
    physical: dict[tuple[int, int], Ints] = {}
    for name in ("Entities", "PartitionedEntities"):
        for body in sections.every(name):
            physical.update(_entities(sections.cursor(body), sections.version, partitioned=name != "Entities"))
    return physical


def _entities(cursor: Cursor, version: float, partitioned: bool) -> Iterator[tuple[tuple[int, int], Ints]]:
    """Yield the dimension and tag of each entity of a section, with the tags of its physical groups."""
    if partitioned:
        _partitions, ghosts = cursor.sizes(2).tolist()
        cursor.ints(2 * ghosts)
    for dim, count in enumerate(cursor.sizes(4)):
        for _ in range(count):
            tag, parent_dim = int(cursor.ints(1)[0]), dim
            if partitioned:
                parent_dim = int(cursor.ints(2)[0])
                cursor.ints(cursor.size())
            cursor.doubles(3 if dim == 0 and version > 4 else 6)
            groups = cursor.ints(cursor.size())
            if dim:
                cursor.ints(cursor.size())
            # A cut between partitions repeats the tags of what it cuts, which are of another dimension.
            if parent_dim == dim:
                yield (dim, tag), groups
