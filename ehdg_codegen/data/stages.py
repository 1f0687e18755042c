"""The weights with which each stage of a Runge–Kutta step takes its loads.

A stage's state is not u at the stage's time, but the same sum of u's derivatives in every step. Data that is read at
that time disagrees with it, and costs a stiff problem its order. So a stage takes that same sum of the derivatives of a
polynomial through the data (Carpenter, Gottlieb, Abarbanel and Don, SIAM J. Sci. Comput. 16, 1995).
"""

from functools import cache
from math import factorial

import numpy as np
from numpy.polynomial import Legendre, Polynomial

from ..arrays import Floats
from ..symbolic.schemes import Stage

# Radau's points: they take in a step's end, and leave out its start, where the data may jump.
NODES = np.append(np.sort(Legendre([0, 0, 0, 0, -1, 1], [0, 1]).roots().real)[:-1], 1.0)
NODE_MEANS = np.linalg.solve(np.vander(NODES, increasing=True).T, 1 / np.arange(1, len(NODES) + 1))


def _of_powers(stage: Stage) -> Floats:
    return np.array([factorial(k) * share for k, share in enumerate(stage.taylor[: len(NODES)])])


@cache
def node_shares(stage: Stage) -> Floats:
    """Return the weights that combine a datum's values at NODES into its value for a stage."""
    return np.linalg.solve(np.vander(NODES, increasing=True).T, _of_powers(stage))


@cache
def amount_kernel(stage: Stage) -> Polynomial:
    """Return the polynomial that weighs a load over a step, so that the weighted mean is its value for a stage.

    The polynomial through the data is then the amount's projection, which keeps its mass.
    """
    size = len(NODES) - 1
    return Polynomial(
        np.linalg.solve(1 / np.add.outer(np.arange(size), np.arange(1, size + 1)), _of_powers(stage)[:size])
    )
