"""Abaqus's sets and surfaces. A part and the assembly have names of their own."""

import operator
from collections import Counter, defaultdict
from functools import cached_property, reduce

import numpy as np

from ...arrays import Ints
from ...errors import InputError
from .abaqus_cards import Card
from .contents import FACE_SHAPES, FACES, Block, Contents, Numbering
from .cursors import whole

Faces = dict[frozenset[int], list[int]]  # each face's corners, in their order


class Names:
    """Things by name, whatever its case. The part's are also known with the instance's name before theirs."""

    def __init__(self, instance: str) -> None:
        self._instance, self._spelling = instance, dict[tuple[bool, str], str]()

    def key(self, name: str, in_assembly: bool) -> tuple[bool, str]:
        """For something that is defined."""
        self._spelling.setdefault((in_assembly, name.upper()), name)
        return in_assembly, name.upper()

    def find(self, field: str, in_assembly: bool) -> tuple[bool, str]:
        name = field.upper().replace('"', "")
        for key in (in_assembly, name), (False, name), (False, name.partition(".")[2]), (True, name.partition(".")[2]):
            if key in self._spelling:
                return key
        raise ValueError(f"the set {field} is used but not defined")

    def shown(self, key: tuple[bool, str]) -> str:
        """The assembly's has the plain name, where both have one."""
        is_hidden = not key[0] and (True, key[1]) in self._spelling
        return f"{self._instance}." * is_hidden + self._spelling[key]


class Sets:
    """Sets of the file's node or element numbers. A second card adds to a set."""

    def __init__(self, instance: str) -> None:
        self._names, self._members = Names(instance), defaultdict[tuple[bool, str], list[Ints]](list)

    def add(self, name: str | None, numbers: Ints, in_assembly: bool = False) -> None:
        if name:
            self._members[self._names.key(name, in_assembly)].append(numbers)

    def add_card(self, card: Card, highest: int, in_assembly: bool) -> None:
        rows = card.rows()
        if "GENERATE" in card.options:
            ranges = ([*map(int, row), 1] for row in rows)
            parts = [np.array(range(max(first, 0), min(last, highest) + 1, step)) for first, last, step, *_ in ranges]
        else:
            fields, scope = (
                [field for row in rows for field in row if field],
                in_assembly and "INSTANCE" not in card.options,
            )
            parts = [np.array([int(field) for field in fields if field.isdigit()])]
            parts += [self.members(field, scope) for field in fields if not field.isdigit()]
        self.add(card.option(card.keyword), whole(np.concatenate([np.empty(0, np.int64), *parts])), in_assembly)

    def members(self, field: str, in_assembly: bool) -> Ints:
        """What a field stands for: a number or a set, perhaps after the name of its instance."""
        try:
            return np.concatenate(self._members[self._names.find(field, in_assembly)])
        except ValueError:
            if not (number := field.rpartition(".")[2]).isdigit():
                raise
            return np.array([int(number)])

    def positions(self, numbering: Numbering) -> dict[str, Ints]:
        found = {self._names.shown(key): numbering.find(np.concatenate(parts)) for key, parts in self._members.items()}
        return {name: rows[rows >= 0] for name, rows in found.items()}


class Surfaces:
    """Surfaces of elements' faces or of nodes, and combinations of them."""

    def __init__(self, contents: Contents, instance: str) -> None:
        self._contents, self._names = contents, Names(instance)
        self._faces: dict[tuple[bool, str], Faces] = {}
        self._of_nodes: set[tuple[bool, str]] = set()  # whose "faces" are single nodes

    def add_card(
        self, card: Card, in_assembly: bool, nodes: tuple[Sets, Numbering], elements: tuple[Sets, Numbering]
    ) -> None:
        kind, name, rows = card.options.get("TYPE", "ELEMENT").upper(), card.option("NAME"), card.rows()
        found: Faces = {}
        if "COMBINE" in card.options:
            keys = [self._names.find(field, in_assembly) for row in rows for field in row if field]
            kind, found = "NODE" if keys[0] in self._of_nodes else kind, self._combined(card, keys)
        elif kind == "NODE":
            for field, *_ in rows:
                places = nodes[1].find(nodes[0].members(field, in_assembly))
                found |= _listed([Block(FACE_SHAPES[1], places[places >= 0, None])])
        elif kind == "ELEMENT":
            for field, label, *_ in ([*row, ""] for row in rows):
                found |= self._labelled(
                    name, elements[1].positions(elements[0].members(field, in_assembly)), label.upper()
                )
        else:
            raise InputError(f"the surface {name} has the type {kind}, which is not supported. Remove it")
        key = self._names.key(name, in_assembly)
        self._faces[key] = self._faces.get(key, {}) | found
        self._of_nodes |= {key} if kind == "NODE" else set()

    def enter(self) -> None:
        """Add them all to the contents, as groups."""
        for key, faces in self._faces.items():
            if key in self._of_nodes:
                self._contents.point_groups[self._names.shown(key)] = np.array(list(faces.values()), np.int64).ravel()
                continue
            by_size = ([face for face in faces.values() if len(face) == size] for size in FACE_SHAPES)
            blocks = [Block(FACE_SHAPES[len(rows[0])], np.array(rows)) for rows in by_size if rows]
            self._contents.add_group(self._names.shown(key), blocks)

    def _combined(self, card: Card, keys: list[tuple[bool, str]]) -> Faces:
        ways = {"UNION": operator.or_, "INTERSECTION": operator.and_, "DIFFERENCE": operator.sub}
        how, parts = card.option("COMBINE").upper(), [self._faces[key] for key in keys]
        if how not in ways or len({key in self._of_nodes for key in keys}) > 1:
            raise InputError(f"the surface {card.option('NAME')} has COMBINE={how} of what cannot be combined so")
        kept = reduce(ways[how], map(set, parts))
        return {key: face for part in parts for key, face in part.items() if key in kept}

    def _labelled(self, name: str, elements: Ints, label: str) -> Faces:
        contents, start, found = self._contents, 0, Faces()
        if label[:1] in ("S", "E") and label[1:].isdigit():
            return _listed(contents.faces(elements, int(label[1:]) - 1))
        for block in contents.blocks:
            own = elements[(start <= elements) & (elements < start + len(block.nodes))]
            if len(own) and block.shape.dim < self._dim and label in ("", "SPOS", "SNEG"):
                found |= _listed([Block(block.shape, block.corners[own - start])])
            elif len(own) and not label:  # then the free faces are meant
                for face in range(len(FACES[block.shape])):
                    found |= {k: row for k, row in _listed(contents.faces(own, face)).items() if self._uses[k] == 1}
            elif len(own):
                raise InputError(
                    f"the surface {name} has the label {label} on a {block.shape.label}. Name a face, as S1"
                )
            start += len(block.nodes)
        return found

    @cached_property
    def _dim(self) -> int:
        return max(block.shape.dim for block in self._contents.blocks)

    @cached_property
    def _uses(self) -> Counter[frozenset[int]]:
        cells = [block for block in self._contents.blocks if block.shape.dim == self._dim]
        return Counter(frozenset(row) for b in cells for face in FACES[b.shape] for row in b.nodes[:, face].tolist())


def _listed(blocks: list[Block]) -> Faces:
    return {frozenset(row): row for block in blocks for row in block.nodes.tolist()}
