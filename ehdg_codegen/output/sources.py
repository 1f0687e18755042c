"""The generated C, written where the user can read it and build on it."""

from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from ..compiler.cell_source import cell_sources
from ..compiler.libraries import cell_library, trace_kernels
from ..compiler.render import trace_sources
from ..compiler.toolchain import find_toolchain
from ..problem.limits import check_degree
from .atomic import writing


def generate(degree: int, dim: int, folder: Path) -> list[Path]:
    """Write the sources of a degree and compile them into the cache. Returns what was written."""
    check_degree(degree, dim)
    toolchain = find_toolchain()
    with ThreadPoolExecutor(1) as background:
        trace = background.submit(trace_kernels, toolchain)
        sources = cell_sources(degree, dim) | trace_sources()
        for relative, text in sources.items():
            with writing(folder / relative) as file:
                file.write(text.encode())
        cell_library(degree, dim, toolchain)
        trace.result()
    return sorted({folder / Path(relative).parts[0] for relative in sources})
