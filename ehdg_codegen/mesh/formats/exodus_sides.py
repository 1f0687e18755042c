"""Exodus's side sets name each facet by an element and a side number, whose meaning may depend on the writer.

The Exodus library counts the bottom and top of a shell first, and its edges from 3. It takes a triangle in three
coordinates for a shell, but not a quadrilateral. Other writers count from 1 for both, as libMesh does, or from 3.
"""

from typing import NamedTuple

import numpy as np

from ...arrays import Ints
from .contents import FACE_SHAPES, FACES, Block, Contents, Shape

_SIDES = FACES | {
    Shape.TETRAHEDRON: [[0, 1, 3], [1, 2, 3], [0, 3, 2], [0, 2, 1]],
    Shape.HEXAHEDRON: [[0, 1, 5, 4], [1, 2, 6, 5], [2, 3, 7, 6], [0, 4, 7, 3], [0, 3, 2, 1], [4, 5, 6, 7]],
    Shape.PRISM: [[0, 1, 4, 3], [1, 2, 5, 4], [0, 3, 5, 2], [0, 2, 1], [3, 4, 5]],
    Shape.PYRAMID: [[0, 1, 4], [1, 2, 4], [2, 3, 4], [3, 0, 4], [0, 3, 2, 1]],
}
_SHELL_FACES = 2


class SideSet(NamedTuple):
    """A side set has names, and an element and a side for each of its facets. Both count from 0 here."""

    names: list[str]
    elements: Ints
    sides: Ints


def add_side_sets(contents: Contents, kinds: list[str], side_sets: list[SideSet]) -> None:
    """Add the side sets to the contents as groups of facets. `kinds` names the element type of each block."""
    blocks = list(contents.blocks)
    dim = max((block.shape.dim for block in blocks), default=0)
    members = [_members_by_block(blocks, side_set) for side_set in side_sets]
    first_edge = dict.fromkeys(kinds, 0)
    if dim == 2 and side_sets:
        for kind in {kind for kind, block in zip(kinds, blocks, strict=True) if block.shape.dim == 2}:
            of_kind = [part for parts in members for part, other in zip(parts, kinds, strict=True) if other == kind]
            first_edge[kind] = _first_edge_number(contents, kind, of_kind)
    for side_set, parts in zip(side_sets, members, strict=True):
        facets = []
        for kind, (block, sides) in zip(kinds, parts, strict=True):
            if block.shape.dim < dim:  # a shell or a beam on the cells is itself the facet
                facets.append(Block(block.shape, block.corners[sides < _SHELL_FACES]))
            elif (sides >= first_edge[kind]).all():
                facets += _facets(block, sides - first_edge[kind])
            else:
                contents.warnings.append(
                    f"the side set {side_set.names[0]} holds the top or bottom of shells, and is left out"
                )
                break
        else:
            for name in side_set.names:
                contents.add_group(name, facets)


def _members_by_block(blocks: list[Block], side_set: SideSet) -> list[tuple[Block, Ints]]:
    """Return, for each block, the elements that a side set lists and their sides."""
    starts = np.cumsum([0, *(len(block.nodes) for block in blocks)])
    owner = np.searchsorted(starts, side_set.elements, side="right") - 1
    if ((owner < 0) | (owner >= len(blocks)) | (side_set.sides < 0)).any():
        raise ValueError(f"the side set {side_set.names[0]} names an element or a side that does not exist")
    return [
        (Block(block.shape, block.corners[side_set.elements[owner == n] - starts[n]]), side_set.sides[owner == n])
        for n, block in enumerate(blocks)
    ]


def _facets(block: Block, sides: Ints) -> list[Block]:
    """Return one side of each element of a block."""
    faces = _SIDES[block.shape]
    if (sides >= len(faces)).any():
        raise ValueError(f"a side set names a side that a {block.shape.label} does not have")
    return [Block(FACE_SHAPES[len(face)], block.nodes[sides == side][:, face]) for side, face in enumerate(faces)]


def _first_edge_number(contents: Contents, kind: str, members: list[tuple[Block, Ints]]) -> int:
    """Return the side number, from 0, of the first edge of a type of plane element, and warn if it is a guess."""
    corners = np.concatenate([block.nodes for block, _ in members])
    sides, size = np.concatenate([sides for _, sides in members]), corners.shape[1]
    is_in_space, is_shell = contents.points.shape[1] == 3, "SHELL" in kind
    if (sides >= size).any() or (is_shell and is_in_space):
        return _SHELL_FACES
    if not len(sides) or not (is_in_space or is_shell):
        return 0
    # Side sets nearly always follow the outlines of blocks, so the right count is the one that strays less from them.
    outline, rows = _outline_edges(contents), np.arange(len(sides))
    strays = {
        first: ~np.isin(_edge_keys(corners, len(contents.points))[rows, sides - first], outline)
        for first in (0, _SHELL_FACES)
    }
    is_low = sides < _SHELL_FACES
    if is_low.any():  # these are edges, or else faces, which cover whole patches of cells
        return 0 if size == 4 or strays[0].mean() < 0.5 or not strays[0][is_low].any() else _SHELL_FACES
    usual = _SHELL_FACES if is_shell or size == 3 else 0
    other = _SHELL_FACES - usual
    if strays[usual].sum() < strays[other].sum():
        return usual
    first = other if strays[other].sum() < strays[usual].sum() else usual
    contents.warnings.append(
        f"writers number the edges of {kind} elements from 1 or from 3, and the side sets do not settle which. They "
        f"are counted from {first + 1}. Check where the side sets lie, or export the mesh with two coordinates"
    )
    return first


def _edge_keys(corners: Ints, point_count: int) -> Ints:
    """Return a number for each edge of some polygons, which is the same from both its sides."""
    following = np.roll(corners, -1, axis=1)
    return np.minimum(corners, following) * point_count + np.maximum(corners, following)


def _outline_edges(contents: Contents) -> Ints:
    """Return the keys of the edges that only one element of a block has."""
    counted = (
        np.unique(_edge_keys(block.corners, len(contents.points)), return_counts=True)
        for block in contents.blocks
        if block.shape.dim == 2
    )
    return np.concatenate([keys[uses == 1] for keys, uses in counted])
