"""Reading Abaqus and CalculiX input files.

meshio lacks the heat-transfer elements and surfaces, and keeps only the last block of nodes.
"""

from pathlib import Path

import numpy as np

from ...arrays import Floats, Ints
from ...errors import InputError
from .abaqus_cards import Card, element_type, is_shell_or_beam, read_cards
from .abaqus_sets import Sets, Surfaces
from .contents import AXISYMMETRIC_HINT, Block, Contents, Numbering, Shape
from .cursors import as_integers, parse_numbers


def read_abaqus(_data: bytes, path: Path) -> Contents:
    """Read an Abaqus or CalculiX model of one part, whose element sets, surfaces and node sets are its groups."""
    cards, assembly_defines = _without_assembly_items(list(read_cards(path)))
    instance = next((card.options.get("NAME", "part") for card in cards if card.keyword == "INSTANCE"), "part")
    node_sets, element_sets = (Sets(instance, keyword in assembly_defines) for keyword in ("NODE", "ELEMENT"))
    nodes, points = _read_nodes(cards, node_sets)
    elements, blocks, has_thickness = _read_elements(cards, element_sets)
    node_numbering, element_numbering = Numbering(nodes, "node"), Numbering(elements, "element")
    node_numbering.refuse_repeats(points)
    element_numbering.refuse_repeats(np.arange(len(elements), dtype=float))
    contents = Contents(
        _placed_by_instance(points, cards), [Block(b.shape, node_numbering.positions(b.nodes)) for b in blocks]
    )
    surfaces = Surfaces(contents, instance, has_thickness)
    for card in cards:
        if card.keyword == "ELSET":
            element_sets.add_card(card, elements.max(initial=0))
        elif card.keyword == "NSET" and "ELSET" in card.options:
            fields = [card.options["ELSET"], *(field for row in card.rows() for field in row)]
            members = np.concatenate(
                [element_sets.members(field, card.names_assembly_items) for field in fields if field]
            )
            node_sets.add(card.option("NSET"), _nodes_of_elements(blocks, np.isin(elements, members)), card.in_assembly)
        elif card.keyword == "NSET":
            node_sets.add_card(card, nodes.max(initial=0))
    for card in cards:
        if card.keyword == "SURFACE":
            surfaces.add_card(card, (node_sets, node_numbering), (element_sets, element_numbering))
    contents.groups = list(element_sets.positions(element_numbering).items())
    contents.point_groups = node_sets.positions(node_numbering)
    surfaces.add_to_contents()
    if any(card.keyword == "ELEMENT" and "AX" in card.option("TYPE").upper() for card in cards):
        contents.hints["axisymmetric"] = AXISYMMETRIC_HINT
    return contents


def _nodes_of_elements(blocks: list[Block], is_chosen: np.ndarray) -> Ints:
    """Return the node numbers of the chosen elements."""
    parts = np.split(is_chosen, np.cumsum([len(block.nodes) for block in blocks])[:-1])
    return np.concatenate([block.nodes[rows].ravel() for block, rows in zip(blocks, parts, strict=True)])


def _without_assembly_items(cards: list[Card]) -> tuple[list[Card], set[str]]:
    """Return the cards without the assembly's own nodes and elements, and which of those two keywords it has.

    They are reference points, masses and the like, and are numbered apart from the part's. Their sets stay, empty.
    """
    if max(sum(card.keyword == word for card in cards) for word in ("PART", "INSTANCE")) > 1:
        raise InputError("the model has several parts or instances, which share no nodes. Merge them into one part")
    if not any(card.keyword == "INSTANCE" for card in cards):
        return [card._replace(in_assembly=False) for card in cards], set()
    kept, defined = [], set()
    for card in cards:
        if not (card.in_assembly and card.keyword in ("NODE", "ELEMENT")):
            kept.append(card)
            continue
        defined.add(card.keyword)
        keyword = "NSET" if card.keyword == "NODE" else "ELSET"
        if card.options.get(keyword):
            kept.append(Card(keyword, {keyword: card.options[keyword]}, "", in_assembly=True))
    return kept, defined


def _read_nodes(cards: list[Card], sets: Sets) -> tuple[Ints, Floats]:
    """Return the numbers and the coordinates of all nodes, and add the sets that their cards name."""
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
            sets.add(card.options.get("NSET"), as_integers(tables[-1][:, 0]))
    table = np.concatenate(tables)
    return as_integers(table[:, 0]), table[:, 1:]


def _read_elements(cards: list[Card], sets: Sets) -> tuple[Ints, list[Block], list[bool]]:
    """Return the elements' numbers, their blocks, and whether each block holds shells or beams."""
    numbers: list[Ints] = [np.empty(0, np.int64)]
    blocks, has_thickness = [], []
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
        has_thickness.append(is_shell_or_beam(card.option("TYPE")))
    return np.concatenate(numbers), blocks, has_thickness


def _placed_by_instance(points: Floats, cards: list[Card]) -> Floats:
    """Return the points of the part, shifted and then turned about an axis as its instance says."""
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
