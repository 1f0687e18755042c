"""Loading the compiled libraries with cffi: the trace solver, a degree's kernels, and the formulas."""

import re
from concurrent.futures import Executor, Future
from functools import cache
from typing import Any

import cffi

from ..formulas.functions import structure
from .cache import is_cached, load_library
from .cell_source import LIBRARIES, cell_name, cell_sources, public_header
from .formula_source import FORMULAS_NAME, Inputs, Wanted, formula_sources
from .render import EQUATION_TERMS, TEMPLATES, TRACE_NAME, trace_sources
from .toolchain import Toolchain

_SHARED_HEADERS = (
    "formulas/formula_types.h",
    "trace/trace_types.h",
    "iterative/iterative_types.h",
    "cell/cell_types.h",
)


def _shared_types() -> cffi.FFI:
    """Return an FFI that knows the structures which Python shares with C."""
    types = cffi.FFI()
    headers = [(TEMPLATES / name).read_text("utf-8") for name in _SHARED_HEADERS]
    exports = f"extern TraceKernels {TRACE_NAME}; extern Formula {FORMULAS_NAME}[];"
    types.cdef(re.sub(r"(?m)^#.*", "", "".join(headers)).replace("EQUATION_TERMS", EQUATION_TERMS) + exports)
    return types


ffi = _shared_types()
C: Any = ffi.dlopen(None)  # for the headers' enumerations

_loaded: list[Any] = []  # a library is closed when the last reference to it goes


def _keep_open(library: Any) -> Any:
    """Return a library after making sure that it is never closed."""
    _loaded.append(library)
    return library


@cache
def trace_kernels(toolchain: Toolchain) -> Any:
    """Return the direct solvers, as a TraceKernels of trace_types.h."""
    return getattr(_keep_open(load_library(TRACE_NAME, "", trace_sources, toolchain, ffi)), TRACE_NAME)


@cache
def cell_kernels(degree: int, dim: int, toolchain: Toolchain, library: str = "solver") -> Any:
    """Return what one of a degree's LIBRARIES exports."""
    name = _declared_name(degree, dim, library)
    return getattr(_keep_open(load_library(name, "", lambda: cell_sources(degree, dim), toolchain, ffi)), name)


def start_cell_kernels(
    degree: int, dim: int, toolchain: Toolchain, background: Executor, library: str = "solver"
) -> Future[Any]:
    """Return a future of `cell_kernels`. Only the compiler runs in the background: SymPy is not safe in threads."""
    if not is_cached(_declared_name(degree, dim, library), "", toolchain):
        cell_sources(degree, dim)
    return background.submit(cell_kernels, degree, dim, toolchain, library)


@cache
def _declared_name(degree: int, dim: int, library: str) -> str:
    """Return the name of a library and of its one export, and declare that export to cffi."""
    name = f"{cell_name(degree, dim)}_{library}"
    ffi.cdef(f"extern {LIBRARIES[library][0]} {name};", override=True)
    return name


@cache
def public_library(degree: int, dim: int, toolchain: Toolchain) -> Any:
    """Return the library with the functions and the sizes of the public header."""
    types = cffi.FFI()
    types.cdef(re.sub(r"(?ms)^#ifdef __cplusplus.*?^#endif|^#[^\n]*", "", public_header(degree, dim)))
    name = cell_name(degree, dim)
    return load_library(name, "", lambda: cell_sources(degree, dim), toolchain.less_optimising(), types)


@cache
def compile_formulas(formulas: tuple[Wanted, ...], inputs: Inputs, toolchain: Toolchain) -> list[Any]:
    """Return a compiled Formula of formula_types.h for each of the formulas."""
    recipe = repr((inputs, [(name, list(map(structure, parts)), encloses) for name, parts, encloses in formulas]))
    library = _keep_open(load_library(FORMULAS_NAME, recipe, lambda: formula_sources(formulas, inputs), toolchain, ffi))
    return [getattr(library, FORMULAS_NAME)[index] for index in range(len(formulas))]
