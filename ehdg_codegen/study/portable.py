"""A batch part way through its steps, in a form that any CPU and any later version can go on from.

The solver lays members along the lanes of padded vectors, and keeps cells in an order of its own. The portable form
has the members alone on the last axis, and the cells in the mesh's order.
"""

from collections.abc import Iterator, Mapping

import numpy as np

from ..compiler.records import from_lanes, to_lanes
from ..solver.executor import Saved
from ..solver.space.discretisation import Discretisation

_BY_CELL = ("state.", "cells.")
_ALREADY_PORTABLE = ("index", "recorder.mean", "recorder.squares", "recorder.snapshots")


def portable(saved: Saved, hdg: Discretisation) -> Saved:
    """What `TimeLoop.save` gives, free of this machine's layout."""
    count, arrays = len(saved["index"]), {}
    for name, values in saved.items():
        if name.partition("@")[0] in _ALREADY_PORTABLE or not values.ndim or not values.size:
            arrays[name] = values
        elif name.startswith(_BY_CELL):
            arrays[name] = from_lanes(values)[hdg.numbering.position, :, :count]
        else:
            assert values.shape[-1] == len(saved["kept"]), f"{name} has no entry for each lane"
            arrays[name] = values[..., :count]
    return arrays


class Native(Mapping[str, np.ndarray]):
    """A portable batch as `TimeLoop.restore` takes it. Each array is read only when it is asked for."""

    def __init__(self, saved: Saved, hdg: Discretisation) -> None:
        self._saved, self._hdg = saved, hdg
        self._index = saved["index"]  # is still asked for when the batch is finished and its file is gone

    def __getitem__(self, name: str) -> np.ndarray:
        values, hdg = self._index if name == "index" else self._saved[name], self._hdg
        if name.partition("@")[0] in _ALREADY_PORTABLE or not values.ndim or not values.size:
            return values
        padding = [(0, 0)] * (values.ndim - 1) + [(0, -values.shape[-1] % hdg.lanes)]
        values = np.pad(values, padding) if name == "kept" else np.pad(values, padding, "edge")
        return to_lanes(values[hdg.numbering.order], hdg.lanes) if name.startswith(_BY_CELL) else values

    def __contains__(self, name: object) -> bool:
        return name in self._saved

    def __iter__(self) -> Iterator[str]:
        return iter(self._saved)

    def __len__(self) -> int:
        return len(self._saved)
