"""The cache of compiled libraries on disk.

A library is built in a private folder and published by renaming, so processes may race or be killed at any moment.
Its name ends with a checksum of its content: a damaged library would crash the loader, so it is rebuilt instead.
"""

import atexit
import hashlib
import os
import shutil
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import mpmath
import sympy

from ..errors import CompilerError, warn
from .render import TEMPLATES, Sources
from .toolchain import Toolchain

_ABANDONED_SECONDS = 24 * 3600


def load_library(name: str, recipe: str, generate: Callable[[], Sources], toolchain: Toolchain, ffi: Any) -> Any:
    """Load the library made of `name`.c, and build it first unless it is cached.

    The recipe and the generator fix its source, so a cached library needs no derivation.
    """
    stem, failures = _stem(name, recipe, toolchain), []
    for folder in _cache_folders():
        try:
            for library in filter(_matches_checksum, folder.glob(f"{stem}-*.so")):
                with suppress(OSError):  # perhaps built against another C library
                    return ffi.dlopen(str(library))
            return ffi.dlopen(str(_build(name, generate, toolchain, folder / stem)))
        except OSError as error:
            failures.append(f"{folder}: {error.strerror or error}")
            if folder == _chosen_folder():
                warn(f"EHDG_CACHE_DIR cannot be used ({failures[-1]}), so kernels go to a temporary folder")
    raise CompilerError(f"no folder can hold the compiled kernels ({'; '.join(failures)}). Set EHDG_CACHE_DIR")


def is_cached(name: str, recipe: str, toolchain: Toolchain) -> bool:
    """Return whether `load_library` is likely to find the library at its first try."""
    with suppress(OSError):
        return any(next(_cache_folders()).glob(f"{_stem(name, recipe, toolchain)}-*.so"))
    return False


def write_sources(sources: Sources, folder: Path) -> None:
    """Write generated files under a folder."""
    for relative, text in sources.items():
        (folder / relative).parent.mkdir(parents=True, exist_ok=True)
        (folder / relative).write_text(text, "utf-8", newline="\n")


def _stem(name: str, recipe: str, toolchain: Toolchain) -> str:
    """Return the start of a library's file name, which changes with its source and its compiler."""
    identity = "\0".join([_generator_digest(), name, recipe, *toolchain.command, toolchain.macros])
    return f"{name}-{_digest(identity.encode())}"


@cache
def _generator_digest() -> str:
    """Return a checksum of all the code and templates that generated source depends on."""
    package = Path(__file__).parents[1]
    templates = [path for path in TEMPLATES.glob("*/*.*") if path.parent.name != "report"]
    files = [*templates, *package.glob("compiler/*.py"), *package.glob("symbolic/*.py")]
    digest = hashlib.sha256(f"{sympy.__version__} {mpmath.__version__}".encode())
    for path in sorted([*files, package / "formulas" / "functions.py"]):
        digest.update(path.read_bytes())
    return digest.hexdigest()


def _chosen_folder() -> Path | None:
    chosen = os.environ.get("EHDG_CACHE_DIR")
    return Path(os.path.abspath(os.path.expanduser(chosen))) if chosen else None


def _cache_folders() -> Iterator[Path]:
    """Yield the cache's folder, and then a temporary one to fall back on."""
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    yield _chosen_folder() or Path(home, "ehdg-codegen").absolute()
    try:
        shared = Path(tempfile.gettempdir(), f"ehdg-codegen-{os.getuid()}")
        shared.mkdir(mode=0o700, exist_ok=True)
        status = shared.lstat()
        # Code is loaded from here, so nobody else may be able to write to it.
        yield shared if status.st_uid == os.getuid() and not status.st_mode & 0o022 else _throwaway_folder()
    except OSError:
        return


@cache
def _throwaway_folder() -> Path:
    folder = tempfile.mkdtemp(prefix="ehdg-codegen-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return Path(folder)


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:24]


def _matches_checksum(library: Path) -> bool:
    """Return whether a library's content has the checksum that ends its name."""
    try:
        return library.stem.endswith(_digest(library.read_bytes()))
    except OSError:
        return False


def _build(name: str, generate: Callable[[], Sources], toolchain: Toolchain, stem: Path) -> Path:
    """Compile a library in a private folder, move it into the cache, and return its path."""
    stem.parent.mkdir(parents=True, exist_ok=True)
    _remove_abandoned(stem.parent)
    with tempfile.TemporaryDirectory(prefix="building-", dir=stem.parent, ignore_cleanup_errors=True) as private:
        source, built = Path(private, f"{name}.c"), Path(private, f"{name}.so")
        write_sources(generate(), Path(private))
        toolchain.build(source, built)
        source.replace(f"{stem}.c")  # for whoever wants to read it
        return built.replace(f"{stem}-{_digest(built.read_bytes())}.so")


def _remove_abandoned(folder: Path) -> None:
    """Remove the private folders of builds that were killed long ago."""
    for private in folder.glob("building-*"):
        with suppress(FileNotFoundError):
            if time.time() - private.stat().st_mtime > _ABANDONED_SECONDS:
                shutil.rmtree(private, ignore_errors=True)
