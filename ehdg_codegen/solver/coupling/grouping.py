"""Splitting the members into groups that can each share a matrix."""

import numpy as np

from ...arrays import Floats, Ints
from ...problem.members import Members
from .strain import Strain, StrainGauge

_SHARE_OF_STABLE = 0.6  # leaves room for several coefficients at once, and keeps the iteration quick


def strain_limit(stable: float = 1) -> float:
    """That of a group, where a lag or an iteration is stable up to the given strain."""
    return min(_SHARE_OF_STABLE, 0.9 * stable)


def find_groups(gauge: StrainGauge, members: Members, limit: float) -> list[Ints]:
    """Positions in `members`. A group that is strained too far is cut along the coefficient, where that is worst."""
    groups, unchecked = [], [np.arange(len(members))]
    while unchecked:
        positions = unchecked.pop()
        some = members.take(positions)
        strain = gauge.worst(some)
        if strain.worst <= limit:
            groups.append(positions)
            continue
        values = gauge.values(some, strain)
        order = np.argsort(values, kind="stable")
        unchecked += [np.sort(positions[part]) for part in np.split(order, _even_cuts(values[order], strain, limit))]
    return sorted(groups, key=lambda group: group[0])


def _even_cuts(values: Floats, strain: Strain, limit: float) -> list[int]:
    """The fewest cuts of sorted values that meet the limit, placed so that the worst part is strained least."""
    cuts = _cuts(values, strain, limit, len(values))
    if len(cuts) > 64:  # many parts are even enough
        return cuts
    allowed, low, high = max(len(cuts), 1), 0.0, limit
    for _ in range(8):
        middle = (low + high) / 2
        tighter = _cuts(values, strain, middle, allowed + 1)
        if len(tighter) <= allowed:
            cuts, high = tighter, middle
        else:
            low = middle
    return cuts or [len(values) // 2]


def _cuts(values: Floats, strain: Strain, limit: float, most: int) -> list[int]:
    """Make each part as long as the limit allows."""
    cuts: list[int] = []
    first, window = 0, 64
    while len(cuts) < most:
        part = values[first : first + window]
        means = np.cumsum(part) / np.arange(1, len(part) + 1)
        scale = strain.floor if strain.direction is not None else np.abs(strain.floor + means)
        too_far = np.maximum(part - means, means - part[0]) > limit * scale
        if too_far.any():
            first += int(np.argmax(too_far))
            cuts.append(first)
        elif first + window >= len(values):
            break
        else:
            window *= 4
    return cuts
