"""The limits on input, and on the memory that a run may use."""

import math
import os
import resource
from contextvars import ContextVar
from numbers import Integral

from ..errors import InputError, OutOfMemoryError
from .cgroups import memory_limit_of_groups

MAX_DEGREE = {1: 6, 2: 6, 3: 4}
MAX_CELLS = 50_000_000
MAX_MEMBERS = 10_000_000
MAX_STEPS = 100_000_000
MAX_UNEQUAL_STEPS = 1_000_000
MAX_FIELDS = 32
MAX_PROBLEM_BYTES = 64 * 2**20
MAX_TABLE_BYTES = 2**30
MAX_TABLE_ROWS = 10_000_000
MAX_MESH_BYTES = 8 * 2**30

MAX_FORMULA_LENGTH = 10_000
MAX_FORMULA_DEPTH = 40
MAX_NUMBER_BITS = 4096

RANKS_ON_NODE = ContextVar("ranks_on_node", default=1)


def check_degree(degree: object, dim: object) -> None:
    """Refuse a degree or a dimension for which there are no kernels."""
    if isinstance(dim, bool) or dim not in (1, 2, 3):
        raise InputError(f"the dimension must be 1, 2 or 3, not {dim!r}")
    highest = MAX_DEGREE[int(dim)]
    if isinstance(degree, bool) or degree not in range(highest + 1):
        raise InputError(f"the degree must be a whole number from 0 to {highest} in {dim}D, not {degree!r}")


def whole_degree_and_dim(degree: object, dim: object) -> tuple[int, int]:
    """Return a degree and a dimension as ints, or refuse them unless they are integers for which there are kernels."""
    if not isinstance(degree, Integral) or not isinstance(dim, Integral):
        raise InputError(f"the degree and the dimension must be whole numbers, not {degree!r} and {dim!r}")
    check_degree(degree, dim)
    return int(degree), int(dim)


def memory_limit() -> int:
    """Return the bytes of memory that this process may use.

    That is its share of the machine's or the container's memory, or its limit on address space if that is less.
    """
    shared = min(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"), memory_limit_of_groups())
    address_space = resource.getrlimit(resource.RLIMIT_AS)[0]
    return int(
        min(shared / RANKS_ON_NODE.get(), math.inf if address_space == resource.RLIM_INFINITY else address_space)
    )


def least_memory(cells: int, dim: int, degree: int) -> float:
    """Return a low estimate of the bytes that a run needs, from its sizes alone.

    The solver checks again, exactly, once it knows the size of the factors.
    """
    in_cell, on_facet = math.comb(degree + dim, dim), math.comb(degree + dim - 1, dim - 1)
    trace = (dim + 1) * on_facet
    per_cell = 80 + in_cell * (in_cell + 2 * trace) + 2 * (2 * (dim + 1) * in_cell + 2 * trace)
    return 8.0 * cells * per_cell


def check_memory(needed: float, what: str, cure: str) -> None:
    """Refuse work that needs more bytes than this process may use, before anything is allocated."""
    limit = memory_limit()
    if needed > limit:
        raise OutOfMemoryError(
            f"{what} needs about {needed / 1e9:.3g} GB of memory, and there is {limit / 1e9:.3g} GB. {cure}"
        )
