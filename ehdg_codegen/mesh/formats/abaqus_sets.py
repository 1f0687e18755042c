"""Collecting Abaqus's sets and surfaces, which a part and the assembly name separately."""

import operator
import re
from collections import Counter, defaultdict
from functools import cached_property, reduce

import numpy as np

from ...arrays import Ints
from ...errors import InputError
from .abaqus_cards import Card
from .contents import FACE_SHAPES, FACES, Block, Contents, Numbering
from .cursors import as_integers

Faces = dict[frozenset[int], list[int]]  # each face's corners, in their order


class Names:
    """This register finds sets or surfaces by name, whatever its case.

    A key is a pair: whether the name is the assembly's, and the name in capitals. The part's names are also known
    with the instance's name before them.
    """

    def __init__(self, instance: str) -> None:
        self._instance, self._spelling = instance, dict[tuple[bool, str], str]()

    def key(self, name: str, in_assembly: bool) -> tuple[bool, str]:
        """Register a name that is being defined, and return its key."""
        self._spelling.setdefault((in_assembly, name.upper()), name)
        return in_assembly, name.upper()

    def find(self, field: str, in_assembly: bool) -> tuple[bool, str]:
        """Return the key of the defined name that a field refers to."""
        name = field.upper().replace('"', "")
        for key in (in_assembly, name), (False, name), (False, name.partition(".")[2]), (True, name.partition(".")[2]):
            if key in self._spelling:
                return key
        raise ValueError(f"the set {field} is used but not defined")

    def group_name(self, key: tuple[bool, str]) -> str:
        """Return the name of a key's group. The assembly's has the plain name, where the part has the same."""
        is_hidden = not key[0] and (True, key[1]) in self._spelling
        return f"{self._instance}." * is_hidden + self._spelling[key]


class Sets:
    """The named sets of a file's node numbers, or of its element numbers."""

    def __init__(self, instance: str, assembly_has_own: bool) -> None:
        """Start with no sets. If the assembly has items of its own, its plain numbers mean those, and are left out."""
        self._assembly_has_own = assembly_has_own
        self._names, self._members = Names(instance), defaultdict[tuple[bool, str], list[Ints]](list)

    def add(self, name: str | None, numbers: Ints, in_assembly: bool = False) -> None:
        """Add numbers to the set of a name, if there is a name."""
        if name:
            self._members[self._names.key(name, in_assembly)].append(numbers)

    def add_card(self, card: Card, highest: int) -> None:
        """Add the members that a *NSET or *ELSET card lists. A generated range ends at `highest` at the latest."""
        rows, named = card.rows(), []
        if "GENERATE" in card.options:
            ranges = ([*map(int, row), 1] for row in rows)
            plain = [np.array(range(max(first, 0), min(last, highest) + 1, step)) for first, last, step, *_ in ranges]
        else:
            fields = [field for row in rows for field in row if field]
            plain = [np.array([int(field) for field in fields if field.isdigit()])]
            named = [self.members(field, card.names_assembly_items) for field in fields if not field.isdigit()]
        if card.names_assembly_items and self._assembly_has_own:
            plain = []
        numbers = as_integers(np.concatenate([np.empty(0, np.int64), *plain, *named]))
        self.add(card.option(card.keyword), numbers, card.in_assembly)

    def members(self, field: str, in_assembly: bool) -> Ints:
        """Return the numbers that a field stands for: one number or a set, perhaps after the name of its instance."""
        try:
            return np.concatenate(self._members[self._names.find(field, in_assembly)])
        except ValueError:
            if not (number := field.rpartition(".")[2]).isdigit():
                raise
            is_of_assembly = in_assembly and self._assembly_has_own and field.isdigit()
            return np.array([] if is_of_assembly else [int(number)], np.int64)

    def positions(self, numbering: Numbering) -> dict[str, Ints]:
        """Return, for each set by name, the positions of its members in the file."""
        found = {
            self._names.group_name(key): numbering.find(np.concatenate(parts)) for key, parts in self._members.items()
        }
        return {name: rows[rows >= 0] for name, rows in found.items()}


class Surfaces:
    """The surfaces of a model: faces of elements, nodes, and combinations of them.

    A surface that holds the top or bottom of a cell is no boundary of the mesh, and is left out.
    """

    def __init__(self, contents: Contents, instance: str, has_thickness: list[bool]) -> None:
        """Start with no surfaces. `has_thickness` tells for each block whether it holds shells or beams."""
        self._contents, self._names, self._has_thickness = contents, Names(instance), has_thickness
        self._faces: dict[tuple[bool, str], Faces] = {}
        self._of_nodes: set[tuple[bool, str]] = set()  # whose "faces" are single nodes

    def add_card(self, card: Card, nodes: tuple[Sets, Numbering], elements: tuple[Sets, Numbering]) -> None:
        """Add the faces or nodes that a *SURFACE card lists."""
        kind, name, rows = card.options.get("TYPE", "ELEMENT").upper(), card.option("NAME"), card.rows()
        found: Faces = {}
        if "COMBINE" in card.options:
            keys = [self._names.find(field, card.in_assembly) for row in rows for field in row if field]
            kind, found = "NODE" if keys[0] in self._of_nodes else kind, self._combined_faces(card, keys)
        elif kind == "NODE":
            for field, *_ in rows:
                places = nodes[1].find(nodes[0].members(field, card.in_assembly))
                found |= _as_faces([Block(FACE_SHAPES[1], places[places >= 0, None])])
        elif kind == "ELEMENT":
            for field, label, *_ in ([*row, ""] for row in rows):
                members = elements[1].positions(elements[0].members(field, card.in_assembly))
                found |= self._labelled_faces(name, members, label.upper())
        else:
            raise InputError(f"the surface {name} has the type {kind}, which is not supported. Remove it")
        key = self._names.key(name, card.in_assembly)
        self._faces[key] = self._faces.get(key, {}) | found
        self._of_nodes |= {key} if kind == "NODE" else set()

    def add_to_contents(self) -> None:
        """Add the surfaces to the contents, as groups of facets or of points."""
        for key, faces in self._faces.items():
            if key in self._of_nodes:
                self._contents.point_groups[self._names.group_name(key)] = np.array(
                    list(faces.values()), np.int64
                ).ravel()
                continue
            if any(self._is_cell(face) for face in faces):
                continue
            by_size = ([face for face in faces.values() if len(face) == size] for size in FACE_SHAPES)
            blocks = [Block(FACE_SHAPES[len(rows[0])], np.array(rows)) for rows in by_size if rows]
            self._contents.add_group(self._names.group_name(key), blocks)

    def _combined_faces(self, card: Card, keys: list[tuple[bool, str]]) -> Faces:
        """Return the union, intersection or difference of surfaces that a card asks for."""
        operations = {"UNION": operator.or_, "INTERSECTION": operator.and_, "DIFFERENCE": operator.sub}
        how, parts = card.option("COMBINE").upper(), [self._faces[key] for key in keys]
        if how not in operations or len({key in self._of_nodes for key in keys}) > 1:
            raise InputError(f"the surface {card.option('NAME')} has COMBINE={how} of what cannot be combined so")
        kept = reduce(operations[how], map(set, parts))
        return {key: face for part in parts for key, face in part.items() if key in kept}

    def _labelled_faces(self, name: str, elements: Ints, label: str) -> Faces:
        """Return the faces of some elements that a label, such as S1, E2 or SPOS, stands for."""
        start, found = 0, Faces()
        for block, has_thickness in zip(self._contents.blocks, self._has_thickness, strict=True):
            own = elements[(start <= elements) & (elements < start + len(block.nodes))]
            if len(own):
                found |= self._labelled_faces_of_block(
                    name, Block(block.shape, block.corners[own - start]), has_thickness, label
                )
            start += len(block.nodes)
        return found

    def _labelled_faces_of_block(self, name: str, block: Block, has_thickness: bool, label: str) -> Faces:
        """Return the faces that a label stands for in one block. An element stands for its own top and bottom."""
        faces, is_cell = FACES[block.shape], block.shape.dim == self._dim
        if numbered := re.fullmatch(r"(S|E|END)(\d+)", label):
            face = int(numbered[2]) - 1
            if (
                has_thickness and numbered[1] == "S"
            ):  # only CalculiX writes this, and it counts the bottom and top first
                if face < 2 or block.shape.dim == 1:
                    return _as_faces([block])
                face -= 2
            if not 0 <= face < len(faces):
                raise ValueError(f"a {block.shape.label} has no face {label}")
            return _as_faces([Block(FACE_SHAPES[len(faces[face])], block.nodes[:, faces[face]])])
        if block.shape.dim < 3 and (
            label in ("SPOS", "SNEG", "SP", "SN") or (not label and (has_thickness or not is_cell))
        ):
            return _as_faces([block])
        if label in ("", "EDGE"):  # then the free faces are meant
            every = _as_faces([Block(FACE_SHAPES[len(face)], block.nodes[:, face]) for face in faces])
            return {key: row for key, row in every.items() if self._cells_per_face[key] == 1}
        raise InputError(f"the surface {name} has the label {label} on a {block.shape.label}. Name a face, as S1")

    def _is_cell(self, face: frozenset[int]) -> bool:
        """Tell whether a face has too many corners to be a facet, and so is the top or bottom of a cell."""
        return self._dim < 3 and len(face) > self._dim

    @cached_property
    def _dim(self) -> int:
        """Return the dimension of the model's cells."""
        return max(block.shape.dim for block in self._contents.blocks)

    @cached_property
    def _cells_per_face(self) -> Counter[frozenset[int]]:
        """Return how many cells have each face."""
        cells = [block for block in self._contents.blocks if block.shape.dim == self._dim]
        return Counter(frozenset(row) for b in cells for face in FACES[b.shape] for row in b.nodes[:, face].tolist())


def _as_faces(blocks: list[Block]) -> Faces:
    """Return the elements of some blocks as faces, each keyed by its set of corners."""
    return {frozenset(row): row for block in blocks for row in block.nodes.tolist()}
