"""The memory that one thread's batches use in turn, where each member has its own matrix."""

from collections.abc import Callable
from typing import Any, TypeVar

from ...arrays import Floats
from ...compiler.libraries import ffi
from ...compiler.records import Record, aligned_zeros
from ..space.discretisation import Discretisation
from ..space.memory import MOST_KEPT_BYTES, krylov_bytes
from ..space.numbering import Numbering

T = TypeVar("T")


class Workspace:
    """The factors and the other room of one thread's spans. Fresh pages cost as much as a solve, so it is reused."""

    def __init__(self, hdg: Discretisation) -> None:
        self._hdg, self._arrays, self._others = hdg, dict[str, Floats](), dict[str, Any]()
        # Unless it is so large that the outputs, or the next batch's flow, should have that memory.
        self.keeps = not (hdg.uses_krylov and krylov_bytes(hdg) > MOST_KEPT_BYTES)

    def array(self, name: str, vecs: int) -> Floats:
        if not self.keeps:
            return aligned_zeros(vecs, self._hdg.lanes)
        if len(self._arrays.get(name, ())) < vecs:
            self._arrays[name] = aligned_zeros(vecs, self._hdg.lanes)
        return self._arrays[name]

    def kept(self, name: str, make: Callable[[], T]) -> T:
        """Anything else that is made once."""
        if not self.keeps:
            return make()
        if name not in self._others:
            self._others[name] = make()
        return self._others[name]

    def lane_sweep(self, name: str, numbering: Numbering, vectors: int) -> Record:
        """The direct solver's, with factors for this many vectors."""
        hdg, rows = self._hdg, numbering.rows + numbering.ghost_rows
        return Record(
            "LaneSweep",
            tree=numbering.tree,
            halves=hdg.halves,
            factors=self.array(f"factors{name}", vectors * hdg.halves * numbering.half_entries),
            fronts=ffi.new("double *[]", numbering.tree.c.node_count),
            halt=hdg.halt,
            **{part: self.array(part, rows) for part in ("rhs", "trace", "diagonal")},
        )
