"""The three kinds of compiled library, loaded with cffi: the trace solver, a degree's kernels, a problem's formulas."""

import re
from collections.abc import Sequence
from functools import cache
from typing import Any

import cffi
import sympy as sp

from ..problem.functions import structure
from .cache import load_library
from .cell_source import cell_name, cell_sources
from .formula_source import FORMULAS_NAME, Inputs, formula_sources
from .render import TEMPLATES, TRACE_NAME, trace_sources
from .toolchain import Toolchain


def _shared_types() -> cffi.FFI:
    types = cffi.FFI()
    headers = [(TEMPLATES / "common" / f"{part}_types.h").read_text("utf-8") for part in ("formula", "trace", "cell")]
    exports = f"extern TraceKernels {TRACE_NAME}; extern Formula {FORMULAS_NAME}[];"
    types.cdef(re.sub(r"(?m)^#.*", "", "".join(headers)) + exports)
    return types


ffi = _shared_types()
C: Any = ffi.dlopen(None)  # for the headers' enumerations

_loaded: list[Any] = []  # a library is closed when the last reference to it goes


def _keep(library: Any) -> Any:
    _loaded.append(library)
    return library


@cache
def trace_kernels(toolchain: Toolchain) -> Any:
    """A TraceKernels of trace_types.h."""
    return getattr(_keep(load_library(TRACE_NAME, "", trace_sources, toolchain, ffi)), TRACE_NAME)


@cache
def cell_library(degree: int, dim: int, toolchain: Toolchain) -> Any:
    """The library of one degree and dimension."""
    return load_library(cell_name(degree, dim), "", lambda: cell_sources(degree, dim), toolchain, ffi)


@cache
def _declare(declarations: str) -> None:
    ffi.cdef(declarations)


def cell_kernels(degree: int, dim: int, toolchain: Toolchain) -> Any:
    """A CellKernels of cell_types.h."""
    _declare(f"extern CellKernels {cell_name(degree, dim)};")
    return getattr(cell_library(degree, dim, toolchain), cell_name(degree, dim))


def compile_formulas(
    formulas: Sequence[tuple[str, tuple[sp.Expr, ...]]], inputs: Inputs, toolchain: Toolchain
) -> list[Any]:
    """A Formula of formula_types.h for each named tuple of expressions."""
    return _formulas(tuple(formulas), inputs, toolchain)


@cache
def _formulas(formulas: tuple[tuple[str, tuple[sp.Expr, ...]], ...], inputs: Inputs, toolchain: Toolchain) -> list[Any]:
    recipe = repr((inputs, [(name, [structure(part) for part in parts]) for name, parts in formulas]))
    library = _keep(load_library(FORMULAS_NAME, recipe, lambda: formula_sources(formulas, inputs), toolchain, ffi))
    return [getattr(library, FORMULAS_NAME)[index] for index in range(len(formulas))]
