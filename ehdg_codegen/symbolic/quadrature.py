"""Quadrature rules on simplices: Gauss-Jacobi rules in collapsed coordinates."""

import itertools
import math
from dataclasses import dataclass
from functools import cache

import mpmath
import numpy as np

from ..arrays import Floats


@dataclass(frozen=True, eq=False)
class Rule:
    """A quadrature rule: barycentric points, and weights that sum to 1."""

    points: Floats
    weights: Floats


@cache
def data_rule(degree: int, dim: int) -> Rule:
    """Return the rule that goes with a basis of the degree k, which is exact to degree 2k + 5.

    That covers a quartic coefficient between two basis functions, and the square of the error of u*.
    """
    context = mpmath.mp.clone()
    context.dps = 30  # so that the rounded points are the same on every machine
    lines = [zip(*context.gauss_quadrature(degree + 3, "jacobi", axis, 0), strict=True) for axis in range(dim)]
    points, weights = [], []
    for factors in itertools.product(*lines):
        point = [context.one]
        for node, _ in factors:
            point = [share * (1 - node) / 2 for share in point] + [(1 + node) / 2]
        points.append([float(share) for share in point])
        weights.append(math.prod(weight for _, weight in factors))
    total = sum(weights)
    return Rule(np.array(points), np.array([float(weight / total) for weight in weights]))


def facet_points(degree: int, dim: int) -> Floats:
    """Return each facet's quadrature points in the cell's barycentric coordinates, as (facets, points, dim + 1)."""
    points = data_rule(degree, dim - 1).points
    return np.array([np.insert(points, facet, 0, axis=1) for facet in range(dim + 1)])
