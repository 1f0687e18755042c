"""Handing NumPy arrays to C, in structures that keep alive what they point to."""

import math
from functools import cache
from typing import Any

import numpy as np

from ..arrays import Floats
from .libraries import ffi

_ALIGNMENT = 64
_C_ARRAYS = {
    np.dtype(dtype): ffi.typeof(f"{name}[]") for dtype, name in ((float, "double"), (np.intc, "int"), ("l", "long"))
}


def pointer(array: np.ndarray | None) -> Any:
    """Return a C pointer to an array. It has the array's own type, which cffi then checks against the kernel's."""
    return ffi.NULL if array is None else ffi.from_buffer(_C_ARRAYS[array.dtype], array)


def aligned_zeros(*shape: int, dtype: Any = float) -> Any:
    """Return zeros of eight bytes each that vecs can be loaded from. Pages cost nothing until they are written."""
    count = math.prod(shape)
    spare = np.zeros(count + _ALIGNMENT // 8, dtype)
    first = -int(ffi.cast("uintptr_t", pointer(spare))) % _ALIGNMENT // 8
    return spare[first : first + count].reshape(shape)


def aligned(values: Floats) -> Floats:
    """Return a copy of an array that vecs can be loaded from."""
    copy = aligned_zeros(*values.shape)
    copy[...] = values
    return copy


def to_lanes(values: Floats, lanes: int) -> Floats:
    """Return an array (..., entries, members) laid out as (..., vectors, entries, lanes)."""
    *outer, entries, members = values.shape
    laid_out = aligned_zeros(*outer, members // lanes, entries, lanes)
    laid_out[...] = values.reshape(*outer, entries, members // lanes, lanes).swapaxes(-2, -3)
    return laid_out


def from_lanes(values: Floats) -> Floats:
    """Return an array (..., vectors, entries, lanes) laid out as (..., entries, members)."""
    *outer, vectors, entries, lanes = values.shape
    return values.swapaxes(-2, -3).reshape(*outer, entries, vectors * lanes)


def c_ints(values: Any) -> np.ndarray:
    """Return values as a contiguous array of C ints."""
    return np.ascontiguousarray(values, dtype=np.intc)


class Record:
    """A C structure of the shared headers that keeps its fields' arrays alive. `c` points to it."""

    def __init__(self, name: str, **fields: Any) -> None:
        self.c, self._nested = ffi.new(f"{name} *"), _nested_fields(name)
        self._kept: dict[str, Any] = {}
        self.set(**fields)

    def set(self, **fields: Any) -> None:
        """Set fields of the structure. Arrays and Records are stored as the field's type asks, and None is NULL."""
        for name, value in fields.items():
            self._kept[name] = value
            if isinstance(value, Record):
                value = value.c[0] if name in self._nested else value.c
            elif value is None or isinstance(value, np.ndarray):
                value = pointer(value)
            setattr(self.c, name, value)

    def array(self, name: str) -> np.ndarray:
        """Return the array that a field was set to."""
        return self._kept[name]

    def set_array(self, name: str, item_type: str, items: list[Any]) -> None:
        """Point a field at a new C array of arrays, Records or other C values."""
        values = [pointer(i) if isinstance(i, np.ndarray) else i.c[0] if isinstance(i, Record) else i for i in items]
        self.set(**{name: ffi.new(f"{item_type}[]", values)})
        self._kept[f"items of {name}"] = items


@cache
def _nested_fields(name: str) -> frozenset[str]:
    """Return the names of a structure's fields that are structures themselves."""
    return frozenset(field for field, description in ffi.typeof(name).fields if description.type.kind == "struct")
