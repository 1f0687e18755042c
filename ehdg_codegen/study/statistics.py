"""Statistics of an output over the members."""

import numpy as np

from ..arrays import Floats
from ..problem.ensemble.sampling import Sampling

QUANTILES = {"min": 0.0, "q05": 0.05, "q25": 0.25, "median": 0.5, "q75": 0.75, "q95": 0.95, "max": 1.0}

# A sample that misses a heavy tail has both too low a mean and too low a deviation, so the interval reaches further
# to the side of its skew. The factor is fitted to log-normal and Pareto outputs.
_WIDENING = 5

Statistics = dict[str, float | None]


def censored(values: Floats, end: float) -> Floats:
    """Return the outputs with the final time in the place of each NaN, which stands for a level never reached."""
    return np.where(np.isnan(values), end, values)


def describe_passage(times: Floats, sampling: Sampling | None) -> Statistics:
    """Return the statistics of the times at which members reach a level, and the share that do.

    The mean is of those that reach it, and a quantile that lies beyond them is None.
    """
    reached = ~np.isnan(times)
    found = (
        describe(times[reached], sampling if reached.all() else None) if reached.any() else describe(np.zeros(1), None)
    )
    quantiles = np.quantile(np.nan_to_num(times, nan=1e300), list(QUANTILES.values())).tolist()
    found |= {name: time if time < 1e200 else None for name, time in zip(QUANTILES, quantiles, strict=True)}
    return (found if reached.any() else dict.fromkeys(found)) | {"reached": float(reached.mean())}


def describe(values: Floats, sampling: Sampling | None) -> Statistics:
    """Return the mean, the deviation and quantiles; for a sample also the mean's standard error and 95% interval."""
    scale = np.abs(values).max() or 1.0  # squares of large outputs would overflow
    deviation = scale * float(np.std(values / scale, ddof=1)) if len(values) > 1 else 0.0
    found: Statistics = {"mean": float(values.mean()), "std": float(deviation)}
    found |= dict(zip(QUANTILES, np.quantile(values, list(QUANTILES.values())).tolist(), strict=True))
    found |= {"mean_error": None, "mean_low": None, "mean_high": None}  # listed members are no sample of anything
    if sampling and len(values) > 1:
        from scipy.special import stdtrit

        means = np.bincount(sampling.replicate, values / scale) / np.bincount(sampling.replicate)
        error = float(scale * np.std(means, ddof=1) / np.sqrt(len(means)))
        reach = float(stdtrit(len(means) - 1, 0.975)) * error
        skew = float(np.mean(((values - values.mean()) / deviation) ** 3)) if deviation else 0.0
        below, above = (reach * (1 + _WIDENING * max(side * skew, 0) / len(values) ** 0.5) for side in (-1, 1))
        found |= {
            "mean_error": error,
            "mean_low": float(values.mean()) - below,
            "mean_high": float(values.mean()) + above,
        }
    return found
