"""Splitting Abaqus input into cards, and knowing the names of the element types."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from ...errors import InputError
from ...inputs.limits import MAX_MESH_BYTES
from ...inputs.text import read_text
from .contents import Shape
from .includes import with_included_files

_COMMENT = re.compile(r"^[ \t]*\*\*.*\n?", re.MULTILINE)
_INCLUDE = re.compile(r"^[ \t]*\*[ \t]*include[ \t]*,\s*input[ \t]*=([^,\n]*).*", re.MULTILINE | re.IGNORECASE)
# A keyword line that ends in a comma goes on, if options follow.
_OPTION = r"[A-Za-z][^\n]*=|(?i:gen(?:e|er|era|erat|erate)?|internal|unsorted)[ \t]*(?:,|$)"
_KEYWORD_LINE = re.compile(rf"^[ \t]*\*((?:.*,[ \t]*\n(?=[ \t]*(?:{_OPTION})))*.*)", re.MULTILINE)
# An option may be shortened, as far as it stays the only one of its keyword that starts so.
_OPTIONS = {
    "NODE": ("INPUT", "NSET", "SYSTEM"),
    "ELEMENT": ("TYPE", "ELSET", "INPUT", "FILE", "OFFSET"),
    "NSET": ("NSET", "ELSET", "GENERATE", "INSTANCE", "INTERNAL", "UNSORTED"),
    "ELSET": ("ELSET", "GENERATE", "INSTANCE", "INTERNAL", "UNSORTED"),
    "SURFACE": ("NAME", "TYPE", "COMBINE", "INTERNAL", "TRIM", "PROPERTY"),
    "INSTANCE": ("NAME", "PART"),
}

_BEAM = re.compile(r"(?:B|PIPE)[23]([123])")
_LINE = re.compile(r"(?:T[23]D|DCC?1D|AC1D|R2D|RB[23]D|RAX)([23])")
_PLANE = re.compile(r"(?:CPS|CPEG?|CG?AX|DCC?AX|ACAX|(?:DCC?|AC|EMC)2D|(?:M|R|SFM)3D|DS|STRI|TRI|QUAD|S)([34689])")
_SOLID = re.compile(r"(?:(?:C|DCC?|AC|EMC|Q)3D|TETRA|HEX)(4|5|6|8|10|15|20|27)")
_SOLIDS = {4: Shape.TETRAHEDRON, 10: Shape.TETRAHEDRON, 5: Shape.PYRAMID, 6: Shape.PRISM, 15: Shape.PRISM}
_SHELL = re.compile(r"(?:(?:M|R|SFM)3D|DS|STRI|S)[34689]")
_WITHOUT_EXTENT = ("MASS", "ROTARYI", "HEATCAP", "SPRING", "DASHPOT", "CONN", "DCOUP", "GAP")


class Card(NamedTuple):
    """A card is a keyword line with its options, and the data lines below it.

    The keyword and the options' names are in capitals and without spaces.
    """

    keyword: str
    options: dict[str, str]
    data: str
    in_assembly: bool = False  # outside the part and its instance

    @property
    def names_assembly_items(self) -> bool:
        """Tell whether the plain names and numbers in the data are the assembly's, not the part's."""
        return self.in_assembly and "INSTANCE" not in self.options

    def option(self, name: str) -> str:
        """Return the value of an option that the card must have."""
        if not self.options.get(name):
            raise ValueError(f"*{self.keyword} lacks {name}=")
        return self.options[name]

    def rows(self) -> list[list[str]]:
        """Return the fields of each data line that has some."""
        lines = (line.rstrip(", \t") for line in self.data.split("\n"))
        return [[field.strip(' \t"') for field in line.split(",")] for line in lines if line]


def read_cards(path: Path) -> Iterator[Card]:
    """Yield the cards of a file and of the files that it includes."""
    _, *parts = _KEYWORD_LINE.split(_text_with_includes(path, path.parent))
    in_assembly = False
    for line, data in zip(parts[::2], parts[1::2], strict=True):
        keyword, *fields = line.split(",")
        pairs = (field.partition("=") for field in fields)
        keyword = "".join(keyword.upper().split())
        options = {_option_name(keyword, name): value.strip().strip('"') for name, _, value in pairs if name.strip()}
        if "INPUT" in options and keyword in ("NODE", "ELEMENT"):
            data = _text_with_includes(path.parent / options["INPUT"], path.parent)
        if keyword in ("ASSEMBLY", "ENDINSTANCE", "INSTANCE", "PART"):
            in_assembly = keyword in ("ASSEMBLY", "ENDINSTANCE")
        yield Card(keyword, options, data, in_assembly)


def _option_name(keyword: str, written: str) -> str:
    """Return the full name of an option that may be shortened."""
    name = "".join(written.upper().split())
    known = [option for option in _OPTIONS.get(keyword, ()) if option.startswith(name)]
    if len(known) != 1 and keyword in ("NSET", "ELSET", "SURFACE"):
        raise InputError(f"*{keyword} has the option {name}, which is not supported. List the set's members plainly")
    return known[0] if len(known) == 1 else name


def _text_with_includes(path: Path, folder: Path) -> str:
    """Return a file's text without comments, and with the files that it includes in their places."""
    return with_included_files(path, folder, _INCLUDE, lambda file: _COMMENT.sub("", read_text(file, MAX_MESH_BYTES)))


def is_shell_or_beam(name: str) -> bool:
    """Tell whether an element type has faces that look across its thickness, as shells, membranes and beams do."""
    return bool(_SHELL.match(name.upper()) or _BEAM.match(name.upper()))


def element_type(name: str) -> tuple[Shape, int] | None:
    """Return the shape and the number of nodes of an element type, or None for masses, springs and the like."""
    name = name.upper()
    if name.startswith(_WITHOUT_EXTENT):
        return None
    if beam := _BEAM.match(name):
        return Shape.LINE, 3 if beam[1] == "2" else 2
    if line := _LINE.match(name):
        return Shape.LINE, int(line[1])
    if plane := _PLANE.match(name):
        return Shape.TRIANGLE if plane[1] in "36" else Shape.QUADRILATERAL, int(plane[1])
    if solid := _SOLID.match(name):
        return _SOLIDS.get(int(solid[1]), Shape.HEXAHEDRON), int(solid[1])
    raise InputError(f"the element type {name} is not supported. Use continuum elements, such as DC2D3 or DC3D4")
