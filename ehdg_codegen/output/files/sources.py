"""The generated C, written where the user can read it and build on it."""

import os
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

from ...compiler.cell_source import cell_sources
from ...compiler.libraries import public_library, start_cell_kernels, trace_kernels
from ...compiler.render import MARK, Sources, trace_sources
from ...compiler.toolchain import find_toolchain
from ...errors import OutputError
from ...inputs.limits import check_degree
from ..atomic import writing

_OF_MOST_RUNS = "solver", "shared", "own"  # the other libraries are compiled when a run first needs them


def generate(degree: int, dim: int, folder: Path) -> list[Path]:
    """Write the C sources of a degree, compile them into the cache, and return the paths that were written."""
    check_degree(degree, dim)
    _check_folder(folder)
    toolchain = find_toolchain()
    with ThreadPoolExecutor(2) as background:
        builds = [background.submit(trace_kernels, toolchain)]
        sources = cell_sources(degree, dim) | trace_sources()
        _write(sources, folder)
        builds += [start_cell_kernels(degree, dim, toolchain, background, library) for library in _OF_MOST_RUNS]
        builds.append(background.submit(public_library, degree, dim, toolchain))
        for build in builds:
            build.result()
    return sorted({folder / Path(relative).parts[0] for relative in sources})


def _check_folder(folder: Path) -> None:
    """Refuse a folder that cannot be made because a file is in its place."""
    nearest = next((path for path in (folder, *folder.parents) if os.path.lexists(path)), folder)
    if not os.path.isdir(nearest):
        raise OutputError(f"cannot write into {folder}: {nearest} is not a folder. Choose another --out")


def _write(sources: Sources, folder: Path) -> None:
    """Write all the sources, or none if a foreign file is in the way. One that is up to date keeps its time."""
    paths = {folder / relative: text.encode() for relative, text in sources.items()}
    for parent in {path.parent for path in paths}:
        _check_folder(parent)
    found = {path: _content(path) for path in paths if os.path.lexists(path)}
    for path, content in found.items():
        if not content.startswith(f"/* {MARK}".encode()):
            raise OutputError(
                f"{path} is in the way, and `ehdg codegen` did not write it. Move it, or choose another --out"
            )
    for path, content in paths.items():
        if found.get(path) != content:
            with writing(path) as file:
                file.write(content)


def _content(path: Path) -> bytes:
    """Return a file's bytes, or none if it cannot be read."""
    with suppress(OSError):
        if path.is_file():
            return path.read_bytes()
    return b""
