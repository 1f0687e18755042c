"""Distributions of parameters, and the samples drawn from them."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...arrays import Floats, Ints
from ...errors import InputError
from ...formulas.scope import Scope
from ...inputs.section import Section, shown

METHODS = ("sobol", "lhs", "random")
FAMILIES = ("uniform", "loguniform", "normal", "lognormal")

# The points of one Sobol or Latin hypercube design depend on each other, so their spread says nothing of the error of
# their mean. The spread between a few independent designs does.
REPLICATES = 8


@dataclass(frozen=True)
class Sampling:
    """Frozen SciPy distributions by parameter, and how to draw from them."""

    distributions: Mapping[str, Any]
    count: int
    method: str
    seed: int

    @property
    def replicate(self) -> Ints:
        """The number of the independent design that each member belongs to."""
        designs = self.count if self.method == "random" else min(REPLICATES, self.count)
        return np.arange(self.count) * designs // self.count

    def draw(self) -> Floats:
        """Return the values of the ensemble, as (parameters, members)."""
        sizes = [self.count] if self.method == "random" else np.bincount(self.replicate).tolist()
        *seeds, last = np.random.SeedSequence(self.seed).spawn(len(sizes) + 1)
        designs = [self.design(size, len(self.distributions), seed) for size, seed in zip(sizes, seeds, strict=True)]
        points = np.concatenate(designs, axis=1)
        if self.method != "random":
            # Keeping only the ranks makes the whole a Latin hypercube too, and leaves each design as even as it was.
            ranks = np.argsort(np.argsort(points, axis=1, kind="stable"), axis=1)
            points = (ranks + np.random.default_rng(last).random(points.shape)) / self.count
        return self.quantiles(points)

    def design(self, size: int, dimensions: int, seed: np.random.SeedSequence) -> Floats:
        """Return points of the unit cube, as (dimensions, size)."""
        from scipy.stats import qmc  # slow to import, and only sampled problems need it

        generator = np.random.default_rng(seed)
        if self.method == "random":
            points = generator.random((size, dimensions))
        else:
            engine = qmc.Sobol if self.method == "sobol" else qmc.LatinHypercube
            whole = 2 ** (size - 1).bit_length() if self.method == "sobol" else size  # or SciPy warns of the rest
            points = engine(dimensions, rng=generator).random(whole)[:size]
        return points.T

    def quantiles(self, points: Floats) -> Floats:
        """Map a row of points in [0, 1] for each parameter to that parameter's values."""
        inside = np.clip(points, 2.0**-40, 1 - 2.0**-40)
        values = np.array([_inverse(law, row) for law, row in zip(self.distributions.values(), inside, strict=True)])
        for name, row in zip(self.distributions, values, strict=True):
            if not np.isfinite(row).all():
                raise InputError(
                    f"members.{name}: the distribution gives values that are not finite. Check its numbers"
                )
        return values


def _inverse(law: Any, shares: Floats) -> Floats:
    with np.errstate(all="ignore"):
        return np.asarray(law.ppf(shares) if hasattr(law, "ppf") else law.icdf(shares), dtype=float)


def is_distribution(value: object) -> bool:
    """Return whether an entry of [members] is a table such as { uniform = [0, 1] }, or a SciPy distribution."""
    return isinstance(value, Mapping) or any(hasattr(value, name) for name in ("ppf", "icdf", "rvs"))


def read_distribution(members: Section, name: str, scope: Scope) -> Any:
    """Return the frozen SciPy distribution of a parameter."""
    from scipy import stats

    if not isinstance(members[name], Mapping):
        return _checked(members[name], members.path(name))
    section = members.section(name, FAMILIES)
    family = section.one_of(*FAMILIES)
    key = section.path(family)
    first, second = scope.numbers(section[family], key, 2)
    if family.endswith("normal"):
        if second <= 0:
            raise InputError(f"{key} is [mean, sd], and the sd must be positive, not {second:g}")
        if family == "lognormal" and abs(first) > 700:
            raise InputError(f"{key} takes the mean and sd of the logarithm, and e^{first:g} is out of range")
        return stats.norm(first, second) if family == "normal" else stats.lognorm(second, scale=math.exp(first))
    if first >= second or (family == "loguniform" and first <= 0):
        needs = "0 < low < high" if family == "loguniform" else "low < high"
        raise InputError(f"{key} is [low, high] with {needs}, not [{first:g}, {second:g}]")
    return stats.uniform(first, second - first) if family == "uniform" else stats.loguniform(first, second)


def _checked(law: Any, key: str) -> Any:
    try:
        is_of_one_number = _inverse(law, np.array(0.5)).shape == ()
    except (AttributeError, TypeError, ValueError):
        is_of_one_number = False
    if not is_of_one_number:
        raise InputError(
            f"{key} must be a frozen distribution of one number, such as scipy.stats.gamma(2), not {shown(law)}"
        )
    return law
