"""Abaqus files. meshio lacks the heat-transfer elements and surfaces, and keeps only the last block of nodes."""

from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ...arrays import Floats, Ints
from ...errors import InputError
from .abaqus_cards import Card, element_type, read_cards
from .contents import Block, Contents, Numbering, Shape
from .cursors import parse_numbers, whole

# The corners of the faces S1, S2, ...
_FACES = {
    Shape.TRIANGLE: (Shape.LINE, [[0, 1], [1, 2], [2, 0]]),
    Shape.TETRAHEDRON: (Shape.TRIANGLE, [[0, 1, 2], [0, 3, 1], [1, 3, 2], [2, 3, 0]]),
}


class _Sets:
    """Sets of the file's node or element numbers. Their names ignore case, and a second card adds to a set."""

    def __init__(self) -> None:
        self._members: dict[str, list[Ints]] = defaultdict(list)
        self._spelling: dict[str, str] = {}

    def add(self, name: str | None, numbers: Ints) -> None:
        if name:
            self._members[self._spelling.setdefault(name.upper(), name)].append(numbers)

    def add_card(self, card: Card, highest: int) -> None:
        rows = card.rows()
        if "GENERATE" in card.options:
            ranges = ([*map(int, row), 1] for row in rows)
            parts = [np.array(range(max(first, 0), min(last, highest) + 1, step)) for first, last, step, *_ in ranges]
        else:
            fields = [field for row in rows for field in row if field]
            parts = [np.array([int(field) for field in fields if field.isdigit()])]
            parts += [self.members(field) for field in fields if not field.isdigit()]
        self.add(card.option(card.keyword), whole(np.concatenate([np.empty(0, np.int64), *parts])))

    def members(self, field: str) -> Ints:
        """What a field stands for: a number or a set, perhaps after the name of its instance."""
        for name in (field, field.partition(".")[2]):
            if name.isdigit():
                return np.array([int(name)])
            if name.upper() in self._spelling:
                return np.concatenate(self._members[self._spelling[name.upper()]])
        raise ValueError(f"the set {field} is used but not defined")

    def positions(self, numbering: Numbering) -> dict[str, Ints]:
        found = {name: numbering.find(np.concatenate(parts)) for name, parts in self._members.items()}
        return {name: rows[rows >= 0] for name, rows in found.items()}


def read_abaqus(_data: bytes, path: Path) -> Contents:
    """Read a model of one part. Element sets, surfaces and node sets are its groups."""
    cards = list(_without_assembly_points(list(read_cards(path))))
    node_sets, element_sets = _Sets(), _Sets()
    nodes, points = _nodes(cards, node_sets)
    elements, blocks = _elements(cards, element_sets)
    node_numbering, element_numbering = Numbering(nodes, "node"), Numbering(elements, "element")
    node_numbering.refuse_repeats(points)
    element_numbering.refuse_repeats(np.arange(len(elements), dtype=float))
    for card in cards:
        if card.keyword == "ELSET":
            element_sets.add_card(card, elements.max(initial=0))
        elif card.keyword == "NSET" and "ELSET" not in card.options:
            node_sets.add_card(card, nodes.max(initial=0))
    contents = Contents(
        _placed(points, cards),
        [Block(block.shape, node_numbering.positions(block.nodes)) for block in blocks],
        list(element_sets.positions(element_numbering).items()),
        node_sets.positions(node_numbering),
    )
    for card in cards:
        if card.keyword == "SURFACE" and card.options.get("TYPE", "ELEMENT").upper() == "ELEMENT":
            _add_surface(contents, card, element_sets, element_numbering)
    if any(card.keyword == "ELEMENT" and "AX" in card.option("TYPE").upper() for card in cards):
        contents.warnings.append("the elements are axisymmetric, but the mesh is used as a plane one")
    return contents


def _without_assembly_points(cards: list[Card]) -> Iterator[Card]:
    """Leave out the assembly's own reference points, which are numbered apart from the part's nodes."""
    if max(sum(card.keyword == word for card in cards) for word in ("PART", "INSTANCE")) > 1:
        raise InputError("the model has several parts or instances, which share no nodes. Merge them into one part")
    after_instance = False
    for card in cards:
        if card.keyword in ("END INSTANCE", "END ASSEMBLY"):
            after_instance = card.keyword == "END INSTANCE"
        is_own = card.keyword in ("NODE", "ELEMENT", "NSET") and "INSTANCE" not in card.options
        if not (after_instance and is_own and not (card.keyword == "NSET" and "." in card.data)):
            yield card


def _nodes(cards: list[Card], sets: _Sets) -> tuple[Ints, Floats]:
    tables = [np.empty((0, 4))]
    for card in cards:
        if card.keyword in ("NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY") or (
            (card.keyword == "SYSTEM" and card.rows())
            or (card.keyword == "NODE" and card.options.get("SYSTEM", "R").upper() != "R")
        ):
            raise InputError(f"*{card.keyword} computes nodes or elements. Export the mesh with all of them listed")
        if card.keyword == "NODE":
            # Coordinates that are left out are zero.
            rows = ([*row, "", "", ""][:4] for row in card.rows())
            values = [[float(field.upper().replace("D", "E") or 0) for field in row] for row in rows]
            tables.append(np.reshape(values, (-1, 4)))
            sets.add(card.options.get("NSET"), whole(tables[-1][:, 0]))
    table = np.concatenate(tables)
    return whole(table[:, 0]), table[:, 1:]


def _elements(cards: list[Card], sets: _Sets) -> tuple[Ints, list[Block]]:
    numbers: list[Ints] = [np.empty(0, np.int64)]
    blocks = []
    for card in cards:
        if card.keyword != "ELEMENT":
            continue
        if (kind := element_type(card.option("TYPE"))) is None:
            sets.add(card.options.get("ELSET"), numbers[0])
            continue
        shape, nodes = kind
        values = parse_numbers(card.data.replace(",", " "), np.int64)
        if len(values) % (1 + nodes):
            raise ValueError(f"an element of type {card.option('TYPE')} does not have {nodes} nodes")
        rows = values.reshape(-1, 1 + nodes)
        numbers.append(rows[:, 0])
        sets.add(card.options.get("ELSET"), rows[:, 0])
        # A line lists its middle node between its ends.
        blocks.append(Block(shape, rows[:, [1, 3, 2]] if kind == (Shape.LINE, 3) else rows[:, 1:]))
    return np.concatenate(numbers), blocks


def _placed(points: Floats, cards: list[Card]) -> Floats:
    """Shift the part, and then turn it about an axis through two points, as its instance says."""
    for row in (row for card in cards if card.keyword == "INSTANCE" for row in card.rows()):
        values = np.array([float(field or 0) for field in row])
        if len(values) <= 3:
            points = points + np.pad(values, (0, 3 - len(values)))
            continue
        origin, axis, angle = values[:3], values[3:6] - values[:3], np.radians(values[6])
        axis, arms = axis / (np.linalg.norm(axis) or 1), points - origin
        along = np.outer(arms @ axis, axis)
        points = origin + along + np.cos(angle) * (arms - along) + np.sin(angle) * np.cross(axis, arms)
    return points


def _add_surface(contents: Contents, card: Card, sets: _Sets, numbering: Numbering) -> None:
    """Append the faces of a surface as elements of their own, in a group of its name."""
    by_face = defaultdict(list)
    for members, label, *_ in ([*row, ""] for row in card.rows()):
        if label.upper() in ("S1", "S2", "S3", "S4", "E1", "E2", "E3"):
            by_face[int(label[1]) - 1].append(sets.members(members))
    starts = np.cumsum([0, *(len(block.nodes) for block in contents.blocks)])
    faces = []
    for face, parts in by_face.items():
        elements = numbering.positions(np.concatenate(parts))
        for block, start in zip(contents.blocks, starts, strict=False):
            rows = elements[(start <= elements) & (elements < start + len(block.nodes))] - start
            if len(rows) and block.shape in _FACES:
                shape, corners = _FACES[block.shape]
                faces.append(Block(shape, block.nodes[rows][:, corners[face]]))
    contents.blocks += faces
    contents.groups.append((card.option("NAME"), starts[-1] + np.arange(sum(len(block.nodes) for block in faces))))
