"""The compiled kernels of one degree and dimension, each library built when it is first asked for."""

import threading
from dataclasses import dataclass
from typing import Any

from ..compiler.libraries import cell_kernels, trace_kernels
from ..compiler.toolchain import Toolchain

_BUILDING = threading.Lock()


@dataclass(frozen=True)
class Libraries:
    """The way to the C libraries of one degree, dimension and toolchain."""

    degree: int
    dim: int
    toolchain: Toolchain

    def cell(self, name: str = "solver", is_single: bool = False) -> Any:
        """Return the kernels of one of the LIBRARIES of cell_source.py, perhaps storing factors in single precision."""
        with _BUILDING:
            return cell_kernels(self.degree, self.dim, self._toolchain(is_single), name)

    def trace(self, is_single: bool = False) -> Any:
        """Return the TraceKernels of trace_types.h, perhaps storing factors in single precision."""
        with _BUILDING:
            return trace_kernels(self._toolchain(is_single))

    def _toolchain(self, is_single: bool) -> Toolchain:
        return self.toolchain.storing_single() if is_single else self.toolchain
