"""The compiled kernel that sums plane waves, for random fields."""

from functools import cache
from typing import Any

import cffi
import numpy as np

from .cache import load_library
from .render import Sources, common_sources, render
from .toolchain import Toolchain, find_toolchain

POINTS_AT_ONCE = 64

_NAME = "ehdg_waves"


@cache
def _library(toolchain: Toolchain) -> tuple[Any, Any]:
    types = cffi.FFI()
    types.cdef(f"void {_NAME}(int, int, int, const float *, long, const float *, float *);")
    return types, load_library(_NAME, "", _sources, toolchain, types)


def _sources() -> Sources:
    """Return the kernel's C, in which cos 2πt is interpolated in t², at Chebyshev's points for |t| ≤ 1/2."""
    series = np.polynomial.Chebyshev.interpolate(lambda square: np.cos(2 * np.pi * square**0.5), 6, [0, 0.25])
    cosine = [f"{value:.9e}" for value in series.convert(kind=np.polynomial.Polynomial).coef]
    return {f"{_NAME}.c": render("waves.c.j2", name=_NAME, cosine=cosine)} | common_sources()


def sum_waves(waves: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Return each member's sum of waves at each point, as (members, points).

    The waves are (members, waves, 2 + dim), and the points (dim, a multiple of POINTS_AT_ONCE).
    """
    types, library = _library(find_toolchain())
    sums = np.empty((len(waves), points.shape[1]), np.float32)
    wave, x, out = (types.from_buffer("float[]", np.ascontiguousarray(a, np.float32)) for a in (waves, points, sums))
    getattr(library, _NAME)(len(points), *waves.shape[:2], wave, points.shape[1], x, out)
    return sums
