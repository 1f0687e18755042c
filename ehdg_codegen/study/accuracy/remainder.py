"""The error that the last of some ever finer solves still has.

An indicator says how far the error has fallen since an earlier solve, and the output's change says what that fall was
worth. If the indicator has fallen to r times its size while the output moved by d, then d r / (1 − r) remains. At a
singularity r stays near 1, so the remainder is many times the last change.
"""

from collections.abc import Callable

import numpy as np

from ...arrays import Floats
from ...solver.adjoint.indicators import Indicator

_TELLING, _LONG_AGO = 0.75, 0.1  # the falls of the indicator between which an earlier solve is compared with the last
_UNCALIBRATED = 10  # times its indicator is an error taken to be, until that has fallen
_OF_WORST_CELL = 0.05  # of its indicator is an error at least, since two solves may agree by chance
_SLOWEST = 0.99


def fall(earlier: Indicator, later: Indicator) -> float:
    """Return the ratio of two indicators: of their sums, or of their worst cells, where a singularity hides longer."""
    pairs = (later.total.max(), earlier.total.max()), (later.by_cell.max(), earlier.by_cell.max())
    return max(new / old if old > 0 else float(new > 0) for new, old in pairs)


def remainder(
    count: int, indicator: Callable[[int], Indicator], moved: Callable[[int], Floats], is_global: bool
) -> Floats:
    """Return the error of one output in the last of some solves, leaving out that of curved sides.

    `moved` gives the output's change from a solve to the last. `is_global` says that the last is finer everywhere than
    the one before, so that their difference counts even if the indicator did not fall.
    """
    last, found = indicator(count - 1), []
    for earlier in reversed(range(count - 1)):
        ratio = fall(indicator(earlier), last)
        if ratio <= _TELLING:
            found.append(moved(earlier) * ratio / (1 - ratio))
        if ratio <= _LONG_AGO and len(found) > 1:
            break
    if not found:
        ratio = min(fall(indicator(count - 2), last), _SLOWEST) if is_global else 0.0
        found = [np.maximum(_UNCALIBRATED * last.total.max(), moved(count - 2) * ratio / (1 - ratio) if ratio else 0)]
    return np.maximum(np.max(found, axis=0), _OF_WORST_CELL * last.by_cell.max()) * np.ones(2)
