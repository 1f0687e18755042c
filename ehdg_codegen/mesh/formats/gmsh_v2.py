"""Reading the nodes and elements of Gmsh's format 2, in which each element carries its own tags."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...arrays import Floats, Ints
from .contents import Shape
from .cursors import Cursor
from .gmsh_sections import Sections, element_type


class Elements(NamedTuple):
    """This record holds a run of Gmsh elements of one type, in the file's own numbers."""

    shape: Shape
    numbers: Ints  # (elements,)
    nodes: Ints  # (elements, nodes)
    entities: Ints  # (elements,)
    physical: Ints  # (elements, groups); 0 stands for none


def read_nodes(sections: Sections) -> tuple[Ints, Floats]:
    """Return the number and the coordinates of each node."""
    parametric = bool(sections.every("ParametricNodes"))
    count, cursor = _count_and_cursor(sections, "ParametricNodes" if parametric else "Nodes", float)
    nodes = _parametric_nodes(cursor, count) if parametric else cursor.numbered_rows(count, 3)
    cursor.finish()
    return nodes


def read_elements(sections: Sections) -> Iterator[Elements]:
    """Yield the runs of elements, in the order of the file."""
    count, cursor = _count_and_cursor(sections, "Elements", np.int64)
    runs = _binary_runs if sections.byte_order else _text_runs
    for shape, numbers, tags, nodes in runs(cursor.remaining_ints()):
        count -= len(numbers)
        tags = np.pad(tags, [(0, 0), (0, 2)]) if tags.shape[1] < 2 else tags
        yield Elements(shape, numbers, nodes, tags[:, 1], tags[:, :1])
    if count:
        raise ValueError("$Elements does not hold the number of elements that it declares")


def _count_and_cursor(sections: Sections, name: str, dtype: type) -> tuple[int, Cursor]:
    """Return the count on a section's first line, and a cursor over the rest."""
    count, _, body = sections.only(name).lstrip().partition(b"\n")
    return int(count.decode()), sections.cursor(body, dtype)


def _parametric_nodes(cursor: Cursor, count: int) -> tuple[Ints, Floats]:
    """Return the numbers and the coordinates of nodes that are each followed by parametric coordinates."""
    numbers, points = [], []
    for _ in range(count):
        numbers.append(cursor.ints(1)[0])
        points.append(cursor.doubles(3))
        dim, _entity = cursor.ints(2)
        cursor.doubles(dim % 3)
    return np.array(numbers), np.array(points)


def _text_runs(values: Ints) -> Iterator[tuple[Shape, Ints, Ints, Ints]]:
    """Yield the shape, numbers, tags and nodes of each run of like elements in a text file.

    A record is one element: its number, type, count of tags, tags and nodes.
    """
    while len(values):
        _number, kind, tags = values[:3].tolist()
        shape, nodes = element_type(kind)
        rows = _alike_records(values, 3 + _checked_count(tags) + nodes, slice(1, 3))
        yield shape, rows[:, 0], rows[:, 3 : 3 + tags], rows[:, 3 + tags :]
        values = values[rows.size :]


def _binary_runs(values: Ints) -> Iterator[tuple[Shape, Ints, Ints, Ints]]:
    """Yield the shape, numbers, tags and nodes of each run of like elements in a binary file.

    A record is a type, a count of elements (often 1) and a count of tags, then each number, tags and nodes.
    """
    while len(values):
        kind, count, tags = values[:3].tolist()
        shape, nodes = element_type(kind)
        width = 1 + _checked_count(tags) + nodes
        records = _alike_records(values, 3 + _checked_count(count) * width, slice(0, 3))
        rows = records[:, 3:].reshape(-1, width)
        yield shape, rows[:, 0], rows[:, 1 : 1 + tags], rows[:, 1 + tags :]
        values = values[records.size :]


def _checked_count(value: int) -> int:
    """Return a count from the file, and refuse a negative one."""
    if value < 0:
        raise ValueError("a count is negative")
    return value


def _alike_records(values: Ints, width: int, head: slice) -> Ints:
    """Return the leading records that have the same head as the first, and so the same width."""
    if width > len(values):
        raise ValueError("the last element is incomplete")
    records = values[: len(values) // width * width].reshape(-1, width)
    checked = 1
    while checked < len(records):
        differs = (records[checked : 8 * checked, head] != records[0, head]).any(axis=1)
        if differs.any():
            return records[: checked + int(differs.argmax())]
        checked *= 8
    return records
