"""A search tree that finds the cells near many small simplices at once."""

from collections.abc import Iterator

import numpy as np

from ..arrays import Floats, Ints

_BITS_PER_AXIS = 20
_PAIRS_AT_ONCE = 2**16  # bounds the memory, however many boxes meet


class BoxTree:
    """This binary tree holds the bounding boxes of simplices, given as (simplices, corners, dim)."""

    def __init__(self, corners: Floats) -> None:
        low, high = _bounds(corners)
        self._order = _z_order(low + high)
        self._levels = [(low[:, self._order], high[:, self._order])]
        while self._levels[0][0].shape[1] > 1:
            low, high = self._levels[0]
            if low.shape[1] % 2:  # an empty box completes the last pair
                low, high = (
                    np.pad(end, ((0, 0), (0, 1)), constant_values=far) for end, far in ((low, np.inf), (high, -np.inf))
                )
                self._levels[0] = low, high
            self._levels.insert(0, (np.minimum(low[:, ::2], low[:, 1::2]), np.maximum(high[:, ::2], high[:, 1::2])))

    def pairs_near(self, corners: Floats) -> Iterator[tuple[Ints, Ints]]:
        """Yield, in batches, the pairs of a given simplex and one of the tree's whose bounding boxes meet."""
        low, high = _bounds(corners)
        pending: list[tuple[int, Ints, Ints]] = [(0, np.arange(len(corners)), np.zeros(len(corners), np.int64))]
        while pending:
            level, given, node = pending.pop()
            if len(given) > _PAIRS_AT_ONCE:
                pending += [
                    (level, *half) for half in zip(np.array_split(given, 2), np.array_split(node, 2), strict=True)
                ]
                continue
            for axis, (node_low, node_high) in enumerate(zip(*self._levels[level], strict=True)):
                meets = np.flatnonzero((low[axis][given] <= node_high[node]) & (node_low[node] <= high[axis][given]))
                given, node = given[meets], node[meets]
            if len(given) and level + 1 == len(self._levels):
                yield given, self._order[node]
            elif len(given):
                pending.append((level + 1, np.repeat(given, 2), (2 * node[:, None] + np.arange(2)).ravel()))


def _bounds(corners: Floats) -> tuple[Floats, Floats]:
    """Return the lowest and the highest corner of each simplex's bounding box, as (dim, simplices)."""
    low, high = corners[:, 0].T.copy(), corners[:, 0].T.copy()
    for corner in range(1, corners.shape[1]):
        np.minimum(low, corners[:, corner].T, out=low)
        np.maximum(high, corners[:, corner].T, out=high)
    return low, high


def _z_order(places: Floats) -> Ints:
    """Return the order of points, given as (dim, points), along a curve that keeps neighbours together."""
    dim, half = len(places), _BITS_PER_AXIS // 2
    spread_bits = sum(((np.arange(2**half) >> bit) & 1) << (dim * bit) for bit in range(half))
    keys = np.zeros(places.shape[1], np.int64)
    for axis, values in enumerate(places):
        steps = ((values - values.min()) / (np.ptp(values) or 1) * (2**_BITS_PER_AXIS - 1)).astype(np.int64)
        keys |= (np.take(spread_bits, steps % 2**half) | np.take(spread_bits, steps >> half) << (dim * half)) << axis
    return np.argsort(keys)
