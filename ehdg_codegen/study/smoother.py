"""The ensemble smoother with multiple data assimilation (Emerick and Reynolds, Computers & Geosciences 55, 2013).

Each round takes in a share of the data's weight, by a Kalman update that is linear in the ensemble. The shares sum to
1. Each is as large as lets no direction of the ensemble shrink by much, so a round sees little of the nonlinearity.
"""

import numpy as np

from ..arrays import Floats

MOST_ROUNDS = 60

_SHRINKING = 1.5  # a round divides a variance by at most 1 more than this


class Smoother:
    """An ensemble smoother, which counts its rounds and the share of the data's weight that is `left`."""

    def __init__(self, seed: int) -> None:
        self._random = np.random.default_rng([seed, 1])
        self.left, self.rounds = 1.0, 0
        self.directions = 0  # of the prior ensemble, that the data constrain

    def update(self, unknowns: list[Floats], misfits: Floats) -> list[Floats]:
        """Return the unknowns, each of the shape (members, any), after one round.

        The misfits are (data, members): the predictions less the data, over their deviations.
        """
        count, mean = misfits.shape[1], misfits.mean(axis=1, keepdims=True)
        of_data, sizes, of_members = np.linalg.svd((misfits - mean) / (count - 1) ** 0.5, full_matrices=False)
        self.directions = self.directions if self.rounds else int(np.sum(sizes > 1))
        share = min(self.left, max(_SHRINKING / max(sizes[0] ** 2, 1e-300), 2.0 ** (self.rounds + 1 - MOST_ROUNDS)))
        self.left, self.rounds = self.left - share, self.rounds + 1
        noise = self._noise(len(sizes), of_members) / share**0.5
        moves = (sizes / (sizes**2 + 1 / share))[:, None] * (noise - of_data.T @ misfits) / (count - 1) ** 0.5
        return [values + moves.T @ (of_members @ (values - values.mean(axis=0))) for values in unknowns]

    def _noise(self, rows: int, of_members: Floats) -> Floats:
        """Return noise for the data, as (rows, members).

        If there are members enough, it has just the right mean and covariance, and is independent of the predictions.
        """
        count = of_members.shape[1]
        noise = self._random.standard_normal((rows, count))
        noise -= noise.mean(axis=1, keepdims=True)
        if count <= 2 * rows + 1:
            return noise
        noise -= noise @ of_members.T @ of_members
        left, _, right = np.linalg.svd(noise - noise.mean(axis=1, keepdims=True), full_matrices=False)
        return (count - 1) ** 0.5 * left @ right
