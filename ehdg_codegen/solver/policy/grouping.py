"""Splitting the members into clusters that lie near enough to their mean to share a matrix."""

from typing import NamedTuple

import numpy as np

from ...arrays import Floats, Ints
from ...problem.ensemble.members import Members
from .strain import Strain, StrainGauge

_SHARE_OF_STABLE = 0.6  # leaves room for several coefficients at once, and keeps the iteration quick
_SAMPLE = 16  # members


def strain_limit(stable: float = 1) -> float:
    """Return the strain that a group may have, where a lag or an iteration is stable up to the given strain."""
    return min(_SHARE_OF_STABLE, 0.9 * stable)


class Cluster(NamedTuple):
    """Some members, and their worst strain against their own mean."""

    positions: Ints
    strain: float


def find_clusters(
    gauge: StrainGauge, members: Members, limit: float, least: int = 1, budget: float = np.inf
) -> list[Cluster]:
    """Return clusters within a limit of strain, found by cutting along the coefficient that is strained worst.

    Parts of fewer than `least` members are left out, and so is all that the gauge has not reached when it has spent
    the budget of seconds.
    """
    clusters, unchecked = [], [np.arange(len(members))]
    while unchecked and budget > 0:
        positions = unchecked.pop()
        if len(positions) < least:
            continue
        some, strain = members.take(positions), Strain(0.0)
        if len(some) > 4 * _SAMPLE:  # a sample that is strained too far saves a look at them all
            strain = gauge.worst(_sample(some))
        if strain.worst <= 2 * limit:
            strain = gauge.worst(some)
            budget -= gauge.seconds(len(some))
        if strain.worst <= limit:
            clusters.append(Cluster(positions, strain.worst))
            continue
        values = gauge.values(some, strain)
        budget -= gauge.seconds(_SAMPLE)
        order = np.argsort(values, kind="stable")
        unchecked += [np.sort(positions[part]) for part in np.split(order, _even_cuts(values[order], strain, limit))]
    return sorted(clusters, key=lambda cluster: cluster.positions[0])


def are_all_apart(gauge: StrainGauge, members: Members, limit: float) -> bool:
    """Return whether no two members of a sample can share, as with most random fields."""
    return len(members) > _SAMPLE and not find_clusters(gauge, _sample(members), limit, least=2)


def _sample(members: Members) -> Members:
    return members.take(np.linspace(0, len(members) - 1, _SAMPLE).astype(int))


def _even_cuts(values: Floats, strain: Strain, limit: float) -> list[int]:
    """Return the fewest cuts of sorted values that meet the limit, placed so that the worst part is strained least."""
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
    """Return at most `most` cuts of sorted values, which make each part as long as the limit allows."""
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
