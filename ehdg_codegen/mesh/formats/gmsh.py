"""Reading Gmsh files, as meshio cannot read those saved with SaveAll, and loses groups that overlap."""

import re
from collections import defaultdict
from pathlib import Path

import numpy as np

from ...arrays import Floats, Ints
from ...inputs.text import decode_loosely
from . import gmsh_v2, gmsh_v4
from .contents import PERIODIC_HINT, Block, Contents, Numbering, positions_by_value
from .gmsh_sections import Sections
from .gmsh_v2 import Elements

_NAME = re.compile(rb'^\s*(\d)[ \t]+-?(\d+)[ \t]+"?(.*?)"?[ \t\r]*$', re.MULTILINE)
_MAX_COMPONENTS = 81


def read_gmsh(data: bytes, _path: Path) -> Contents:
    """Read a Gmsh file of version 2, 4.0 or 4.1, as text or binary."""
    sections = Sections(data)
    version = gmsh_v2 if sections.version < 3 else gmsh_v4
    node_numbers, points = version.read_nodes(sections)
    nodes = Numbering(node_numbers, "node")
    nodes.refuse_repeats(points)
    runs: list[Elements] = list(version.read_elements(sections))
    contents = Contents(points, [Block(run.shape, nodes.positions(run.nodes)) for run in runs])
    if not runs:
        return contents
    names = _physical_names(sections)
    contents.groups = _groups(runs, names)
    contents.point_data = _data_arrays(sections, "NodeData", nodes)
    contents.element_data = {
        "gmsh:physical": np.concatenate([_first_group(run) for run in runs]),
        "gmsh:geometrical": np.concatenate([run.entities for run in runs]).astype(float),
        **_data_arrays(sections, "ElementData", Numbering(np.concatenate([run.numbers for run in runs]), "element")),
    }
    if names and not contents.groups:
        contents.warnings.append(
            "the physical groups have names but no elements, as when format 2.2 is saved with SaveAll. "
            "To use them, save as 4.1, or without SaveAll"
        )
    if any(body.strip(b"0\0 \r\n") for body in sections.every("Periodic")):
        contents.hints["periodic"] = PERIODIC_HINT
    return contents


def _physical_names(sections: Sections) -> dict[tuple[int, int], str]:
    """Return the name of each physical group, by its dimension and its tag."""
    found = (match for body in sections.every("PhysicalNames") for match in _NAME.findall(body))
    return {(int(dim), int(tag)): decode_loosely(name).strip() for dim, tag, name in found if name.strip()}


def _first_group(run: Elements) -> Floats:
    """Return the tag of each element's first physical group, or 0 if it has none."""
    return np.abs(run.physical[:, 0]).astype(float) if run.physical.shape[1] else np.zeros(len(run.numbers))


def _groups(runs: list[Elements], names: dict[tuple[int, int], str]) -> list[tuple[str, Ints]]:
    """Return each physical group under its name and its number. Numbers count separately in each dimension."""
    members: dict[tuple[int, int], list[Ints]] = defaultdict(list)
    start = 0
    for run in runs:
        # A negative tag only reverses the orientation.
        for tags in np.abs(run.physical.T):
            for tag, rows in positions_by_value(tags).items():
                if tag:
                    members[run.shape.dim, tag].append(start + rows)
        start += len(run.numbers)
    taken = {(dim, name) for (dim, _), name in names.items()}
    groups = []
    for dim, tag in sorted(members):
        elements = np.concatenate(members[dim, tag])
        if (dim, tag) in names:
            groups.append((names[dim, tag], elements))
        if (dim, str(tag)) not in taken:
            groups.append((str(tag), elements))
    return groups


def _data_arrays(sections: Sections, kind: str, numbering: Numbering) -> dict[str, Floats]:
    """Return the last step of each array of $NodeData or $ElementData, with nan where it gives no value."""
    arrays: dict[str, Floats] = {}
    for body in sections.every(kind):
        strings, body = _split_off_tags(body)
        _reals, body = _split_off_tags(body)
        integers, body = _split_off_tags(body)
        components, count = int(integers[1]), int(integers[2])
        if not 1 <= components <= _MAX_COMPONENTS:
            continue
        numbers, values = sections.cursor(body).numbered_rows(count, components)
        name = strings[0].strip('"') if strings else kind
        if name not in arrays or arrays[name].shape[1] != components:
            arrays[name] = np.full((len(numbering), components), np.nan)
        rows = numbering.find(numbers)
        arrays[name][rows[rows >= 0]] = values[rows >= 0]
    return arrays


def _split_off_tags(body: bytes) -> tuple[list[str], bytes]:
    """Split a counted list of lines off a section's body, and return those lines and the rest."""
    count, _, body = body.partition(b"\n")
    *lines, rest = body.split(b"\n", int(count.decode()))
    return [decode_loosely(line).strip() for line in lines], rest
