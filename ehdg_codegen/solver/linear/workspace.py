"""The memory that one thread's batches use in turn, where each member has its own matrix."""

from collections.abc import Callable
from typing import Any, TypeVar

from ...arrays import Floats
from ...compiler.records import aligned_zeros

T = TypeVar("T")


class Workspace:
    """Arrays and objects by name. Fresh pages cost as much as a solve, so they are reused unless `keeps` is false."""

    def __init__(self, lanes: int, keeps: bool = True) -> None:
        self.keeps, self._lanes = keeps, lanes
        self._arrays, self._objects = dict[str, Floats](), dict[str, Any]()

    def array(self, name: str, rows: int) -> Floats:
        """Return an array of at least this many rows of lanes, which holds whatever its last user left."""
        if not self.keeps:
            return aligned_zeros(rows, self._lanes)
        if len(self._arrays.get(name, ())) < rows:
            self._arrays[name] = aligned_zeros(rows, self._lanes)
        return self._arrays[name]

    def kept(self, name: str, make: Callable[[], T]) -> T:
        """Return the object of a name, making it when it is first asked for."""
        if not self.keeps:
            return make()
        if name not in self._objects:
            self._objects[name] = make()
        return self._objects[name]
