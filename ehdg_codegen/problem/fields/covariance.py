"""Stationary covariances of unit variance and length, and the waves that a Gaussian field with one is made of.

By Bochner's theorem the covariance is the mean of cos k·r over a distribution of wave vectors. So a sum of waves with
random k, uniform phases and Rayleigh amplitudes has just that covariance, and is exactly Gaussian at each point
(Kraichnan, Phys. Fluids 13, 1970). Each member has its own wave vectors.
"""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np

from ...arrays import Floats, Ints

_WAVES = {1: 128, 2: 384, 3: 512}
_EVEN_STEPS = {1: (), 2: (0.6180339887498949,), 3: (0.7548776662466927, 0.5698402909980532)}  # for the directions
_LOGITS = np.linspace(-20, 20, 2001)


@dataclass(frozen=True)
class Covariance:
    """A Matérn covariance. The smoothness 1/2 gives exp(-r), and infinity gives exp(-r²/2)."""

    smoothness: float

    def __call__(self, distance: Floats) -> Floats:
        from scipy.special import kv

        nu = self.smoothness
        if nu in (0.5, math.inf):
            return np.exp(-distance if nu == 0.5 else -(distance**2) / 2)
        with np.errstate(all="ignore"):
            r = math.sqrt(2 * nu) * distance
            value = np.exp((1 - nu) * math.log(2) - math.lgamma(nu) + nu * np.log(r) + np.log(kv(nu, r)))
        return np.where(np.isfinite(value), np.minimum(value, 1), 1)

    def waves(self, dim: int, stream: int, members: Ints) -> tuple[Floats, Floats, Floats]:
        """Return amplitudes and phases as (members, waves), and wave vectors as (members, waves, dim), in turns."""
        count = _WAVES[dim]
        drawn = _uniform(stream, members, 3 * count + 2)
        radius, amplitude, phase, shift = np.split(drawn, count * np.arange(1, 4), axis=1)
        share = (np.arange(count) + radius) / count  # one wave from each equal share of the spectrum
        length = np.exp(np.interp(np.log(share / (1 - share)), _LOGITS, _log_radii(self.smoothness, dim))) / (2 * np.pi)
        angles = [(shift[:, [i]] + step * np.arange(count)) % 1 for i, step in enumerate(_EVEN_STEPS[dim])]
        direction = [np.cos(np.pi * angles[0]), np.sin(np.pi * angles[0])] if angles else [np.ones_like(length)]
        if dim == 3:
            height = 2 * angles[1] - 1
            direction = [*(np.sqrt(1 - height**2) * np.array(direction)), height]
        return np.sqrt(-2 * np.log(amplitude) / count), phase, np.stack(direction, axis=-1) * length[..., None]


@cache
def _log_radii(smoothness: float, dim: int) -> Floats:
    """Return the logarithms of the quantiles of a wave vector's length.

    The vector is normal for the Gaussian covariance, and otherwise Student's, with 2ν degrees of freedom.
    """
    from scipy.special import betaincinv, expit, gammainccinv

    below, above = expit(_LOGITS), expit(-_LOGITS)
    if smoothness == math.inf:
        return np.log(2 * gammainccinv(dim / 2, above)) / 2
    odds = betaincinv(dim / 2, smoothness, below) / np.maximum(betaincinv(smoothness, dim / 2, above), 1e-100)
    return np.log(2 * smoothness * odds) / 2


def _uniform(stream: int, members: Ints, count: int) -> Floats:
    """Return uniform numbers in (0, 1) as (members, count), by SplitMix64, which can start anywhere at no cost."""

    def mixed(start: np.ndarray, position: np.ndarray) -> np.ndarray:
        z = start + (position.astype(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
        for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
            z = (z ^ z >> np.uint64(shift)) * np.uint64(factor)
        return z ^ z >> np.uint64(31)

    bits = mixed(mixed(np.array([stream], np.uint64), members)[:, None], np.arange(count))
    return ((bits >> np.uint64(24)).astype(float) + 0.5) / 2**40
