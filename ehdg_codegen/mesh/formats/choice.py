"""Telling a mesh file's format from its first bytes, and calling that format's reader."""

import codecs
import re
from collections.abc import Callable, Collection
from functools import partial
from pathlib import Path

from ...errors import InputError, warn
from ...inputs.limits import MAX_MESH_BYTES, check_memory
from ...inputs.text import read_text, reading
from ..topology import Mesh
from .abaqus import read_abaqus
from .assemble import assemble
from .cgns import read_cgns
from .contents import Contents
from .exodus import read_exodus
from .fluent import read_fluent
from .gmsh import read_gmsh
from .med import read_med
from .medit import read_medit
from .nastran import read_nastran
from .through_meshio import OTHER_FORMATS, read_binary_medit, read_with_meshio
from .vtk_legacy import read_vtk
from .vtu import read_vtu
from .xdmf import read_xdmf

_Reader = Callable[[bytes, Path], Contents]
_NOT_PACKED = rb"\A(?!\x1f\x8b|PK\x03|version https)"
_AVS_COUNTS = rb"\A(?:[ \t\r]*(?:#.*)?\n)*[ \t]*\d+(?:[ \t]+\d+){4}[ \t\r]*$"
_FORMATS: list[tuple[str, bytes, _Reader]] = [
    ("VTK", rb"\A\s*# vtk DataFile", read_vtk),
    ("VTU", rb"<VTKFile\b", read_vtu),
    ("Gmsh", rb"^\s?\$MeshFormat", read_gmsh),
    ("Medit", rb"^[ \t]*MeshVersionFormatted", read_medit),
    ("Medit", rb"\A(?:\x01\0\0\0[\x01-\x04]\0\0\0|\0\0\0\x01\0\0\0[\x01-\x04])", read_binary_medit),
    ("Abaqus", rb"^[ \t]*\*[ \t]*(?:heading|node|part|include)\b", read_abaqus),
    ("XDMF", rb"<Xdmf\b", read_xdmf),
    ("MED", rb"(?s)\A\x89HDF.*(?:ENS_MAA|INFOS_GENERALES)", read_med),
    ("Exodus", rb"(?s)\A(?:CDF[\x01-\x05]|\x89HDF.*(?:num_el_blk|num_nodes|floating_point_word_size))", read_exodus),
    ("Nastran", rb"^[ \t]*BEGIN[ \t]+(?:BULK|SUPER)|^GRID[ \t*,]+\d", read_nastran),
    ("CGNS", rb"(?s)\A(?:\x89HDF.*CGNSLibraryVersion|.{4}ADF Database)", read_cgns),
    ("Fluent", rb"\A\s*\([0-4][ \t]+[\"(\d]", read_fluent),
    ("AVS-UCD", _AVS_COUNTS + rb"\s+\d+(?:[ \t]+[-+.\dE]+){3}[ \t\r]*$", partial(read_with_meshio, "avsucd")),
]
# For files whose first bytes say too little. Fluent's ending is Gmsh's too.
_BY_ENDING: dict[str, tuple[str, bytes, _Reader]] = {
    **{
        ending: (name, _NOT_PACKED, partial(read_with_meshio, module))
        for ending, (module, name) in OTHER_FORMATS.items()
    },
    ".cgns": ("CGNS", rb"\A\x89HDF", read_cgns),
    ".msh": ("Fluent", rb"\A\s*\(", read_fluent),
    **dict.fromkeys((".med", ".rmed"), ("MED", rb"\A\x89HDF", read_med)),
    **dict.fromkeys((".exo", ".e", ".ex2", ".g", ".gen"), ("Exodus", rb"\A\x89HDF", read_exodus)),
    **dict.fromkeys((".bdf", ".nas", ".fem"), ("Nastran", _NOT_PACKED, read_nastran)),
}
_HEAD_BYTES = 2**16
_MEMORY_PER_BYTE = 6


def read_mesh(path: Path, groups: str | None = None, used_keys: Collection[str] = ()) -> Mesh:
    """Return the checked mesh of a file in any known format, and give its warnings.

    `groups` names a cell array to take the groups from. `used_keys` are the problem's keys, such as `periodic`, that
    make a hint needless.
    """
    data = _read_bytes(path)
    try:
        contents = _parse(data, path)
        del data  # frees its memory before the topology is built
        mesh = assemble(contents, groups)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    used_keys = [*used_keys, "groups"] if groups else used_keys
    for message in [*contents.warnings, *(hint for key, hint in contents.hints.items() if key not in used_keys)]:
        warn(f"{path}: {message}")
    return mesh


def _read_bytes(path: Path) -> bytes:
    """Return the bytes of a mesh file, with UTF-16 text turned into UTF-8."""
    with reading(path, MAX_MESH_BYTES):
        if not path.is_file():
            raise InputError(f"{path}: a mesh must be an ordinary file, not a pipe or a device")
        check_memory(_MEMORY_PER_BYTE * path.stat().st_size, f"{path}: reading the mesh", "Use a coarser one")
        data = path.read_bytes()
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return read_text(path, MAX_MESH_BYTES).encode()
    return data.removeprefix(codecs.BOM_UTF8)


def _parse(data: bytes, path: Path) -> Contents:
    """Return the contents of a file, read in the format that its first bytes or its ending show."""
    head = data[:_HEAD_BYTES]
    ending, formats = path.suffix.lower(), _FORMATS
    if ending in _BY_ENDING and head.strip():
        formats = [*formats, _BY_ENDING[ending]]
    for name, signature, reader in formats:
        if re.search(signature, head, re.MULTILINE | re.IGNORECASE):
            try:
                return reader(data, path)
            except InputError:
                raise
            except (ValueError, TypeError, LookupError, OverflowError, OSError, AttributeError, StopIteration) as error:
                raise InputError(f"the {name} file is damaged or cut short ({error}). Export the mesh again") from None
    raise InputError(_why_unknown(head, path))


def _why_unknown(head: bytes, path: Path) -> str:
    """Return the message that says what a file of no known format is, and what to do about it."""
    if not head.strip():
        return "the file is empty. Export the mesh again"
    if head.startswith(b"version https://git-lfs"):
        return "this is a Git LFS pointer, not the mesh. Fetch the mesh with `git lfs pull`"
    if head.startswith((b"\x1f\x8b", b"PK\x03\x04", b"BZh", b"\xfd7zXZ")):
        return "the file is compressed. Unpack it first"
    if path.suffix.lower() in (".geo", ".step", ".stp", ".brep", ".iges", ".igs"):
        return "this is a geometry, not a mesh. Mesh it with Gmsh, and name the .msh file"
    if path.suffix.lower() == ".stl":
        return "an STL file holds only a surface. Mesh the volume inside it with Gmsh, and name the .msh file"
    kind = "an MFEM mesh, and so " if head.startswith(b"MFEM") else ""
    return (
        f"this is {kind}not a mesh in a format that can be read: Gmsh 2 or 4 (.msh), VTK (.vtk, .vtu), "
        "XDMF, MED, Exodus, Nastran, Medit, Abaqus, CGNS, Fluent, or another that meshio knows by its ending. "
        "Export one of these"
    )
