"""Reading numbers in turn from a stretch of text or of binary data."""

from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from ...arrays import Floats, Ints

_STOPS_SILENTLY = np.lib.NumpyVersion(np.__version__) < "2.3.0"  # at a word


def parse_numbers(text: bytes | str, dtype: DTypeLike = float) -> NDArray[Any]:
    """Return all the numbers of a text that holds nothing else but white space."""
    if not text.strip():
        return np.empty(0, dtype)
    try:
        values = np.fromstring(text, dtype, sep=" ")
    except (DeprecationWarning, ValueError):
        values = None
    if values is None or (_STOPS_SILENTLY and len(values) != len(text.split())):
        raise ValueError("something else stands where a number should be")
    return values


def as_integers(values: NDArray[Any]) -> Ints:
    """Return values as integers, and refuse fractions."""
    with np.errstate(invalid="ignore"):
        integers = values.astype(np.int64)
    if values.dtype.kind == "f" and (integers != values).any():
        raise ValueError("a fraction stands where a whole number should be")
    return integers


class Cursor:
    """A cursor reads the C types `int`, `size_t` and `double` in turn, and refuses to read past the end."""

    def __init__(self, source: NDArray[Any], byte_order: str | None = None, size_bytes: int = 8) -> None:
        """Start at the beginning of a source, which holds parsed numbers or, when there is a byte order, raw bytes."""
        self._rest = source
        self._byte_order = byte_order
        self._size_code = f"u{size_bytes}"

    def ints(self, count: int) -> Ints:
        """Read the next values of the type `int`."""
        return as_integers(self._take(count, "i4"))

    def sizes(self, count: int) -> Ints:
        """Read the next values of the type `size_t`."""
        return as_integers(self._take(count, self._size_code))

    def size(self) -> int:
        """Read one value of the type `size_t`."""
        return int(self.sizes(1)[0])

    def doubles(self, count: int) -> Floats:
        """Read the next values of the type `double`."""
        return self._take(count, "f8").astype(float)

    def numbered_rows(self, count: int, width: int) -> tuple[Ints, Floats]:
        """Read records of an int followed by `width` doubles, and return the ints and the rows."""
        if self._byte_order is None:
            rows = self.doubles(count * (1 + width)).reshape(count, 1 + width)
            return as_integers(rows[:, 0]), rows[:, 1:]
        record = np.dtype([("number", self._byte_order + "i4"), ("values", self._byte_order + "f8", (width,))])
        records = self._take(count * record.itemsize, "u1").view(record)
        return as_integers(records["number"]), records["values"].astype(float)

    def remaining_ints(self) -> Ints:
        """Read all that is left as values of the type `int`."""
        return self.ints(len(self._rest) // (4 if self._byte_order else 1))

    def finish(self) -> None:
        """Refuse data that is left unread, because it means that a count was too small."""
        if self._rest.tobytes().strip() if self._byte_order else len(self._rest):
            raise ValueError("a section holds more than it declares")

    def _take(self, count: int, code: str) -> NDArray[Any]:
        """Read the next values of the type that a NumPy code names."""
        length = int(count) * (np.dtype(code).itemsize if self._byte_order else 1)
        if not 0 <= length <= len(self._rest):
            raise ValueError("a section holds less than it declares")
        taken, self._rest = self._rest[:length], self._rest[length:]
        return taken.view(self._byte_order + code) if self._byte_order else taken
