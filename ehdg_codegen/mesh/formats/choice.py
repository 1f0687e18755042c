"""Tell a mesh file's format from its first bytes, and read it."""

import codecs
import re
from collections.abc import Callable
from pathlib import Path

from ...errors import InputError, warn
from ...inputs.limits import MAX_MESH_BYTES, check_memory
from ...inputs.text import read_text, reading
from ..topology import Mesh
from .abaqus import read_abaqus
from .assemble import assemble
from .contents import Contents
from .gmsh import read_gmsh
from .medit import read_medit
from .through_meshio import read_binary_medit, read_vtk, read_vtu

_Reader = Callable[[bytes, Path], Contents]
_FORMATS: list[tuple[str, bytes, _Reader]] = [
    ("VTK", rb"\A\s*# vtk DataFile", read_vtk),
    ("VTU", rb"<VTKFile\b", read_vtu),
    ("Gmsh", rb"^\s?\$MeshFormat", read_gmsh),
    ("Medit", rb"^[ \t]*MeshVersionFormatted", read_medit),
    ("Medit", rb"\A(?:\x01\0\0\0[\x01-\x04]\0\0\0|\0\0\0\x01\0\0\0[\x01-\x04])", read_binary_medit),
    ("Abaqus", rb"^[ \t]*\*[ \t]*(?:heading|node|part|include)\b", read_abaqus),
]
_HEAD_BYTES = 2**16
_MEMORY_PER_BYTE = 6


def read_mesh(path: Path, groups: str | None = None) -> Mesh:
    """Read a Gmsh, VTK, VTU, Medit or Abaqus file. `groups` names a cell array to take the groups from."""
    data = _read_bytes(path)
    try:
        contents = _parse(data, path)
        del data  # frees its memory before the topology is built
        mesh = assemble(contents, groups)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    for message in contents.warnings:
        warn(f"{path}: {message}")
    return mesh


def _read_bytes(path: Path) -> bytes:
    with reading(path, MAX_MESH_BYTES):
        if not path.is_file():
            raise InputError(f"{path}: a mesh must be an ordinary file, not a pipe or a device")
        check_memory(_MEMORY_PER_BYTE * path.stat().st_size, f"{path}: reading the mesh", "Use a coarser one")
        data = path.read_bytes()
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return read_text(path, MAX_MESH_BYTES).encode()
    return data.removeprefix(codecs.BOM_UTF8)


def _parse(data: bytes, path: Path) -> Contents:
    head = data[:_HEAD_BYTES]
    for name, signature, reader in _FORMATS:
        if re.search(signature, head, re.MULTILINE | re.IGNORECASE):
            try:
                return reader(data, path)
            except InputError:
                raise
            except (ValueError, LookupError, OverflowError) as error:
                raise InputError(f"the {name} file is damaged or cut short ({error}). Export the mesh again") from None
    raise InputError(_why_unknown(head, path))


def _why_unknown(head: bytes, path: Path) -> str:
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
        "Medit (.mesh, .meshb) or Abaqus (.inp). Export one of these; `meshio convert` turns many formats into .vtu"
    )
