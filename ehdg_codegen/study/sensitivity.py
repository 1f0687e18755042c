"""Sobol indices, by Saltelli's estimators on a design of n (d + 2) members."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..arrays import Floats
from ..errors import InputError, warn
from ..inputs.limits import MAX_MEMBERS
from ..problem.definition import Definition
from ..solver.measure.recorder import Recording, output_names
from ..solver.space.discretisation import discretise
from ..solver.threads import ThreadPool
from .ensemble import Progress, agree, prepare, run_plan
from .model import check_only_parameters_vary
from .ranks import Ranks

_RESAMPLES = 499
_ROUNDING = 1e-10

ByOutput = dict[str, dict[str, Any]]


@dataclass(frozen=True, eq=False)
class Indices:
    """By output and then by parameter. An interval is the (low, high) of 95% confidence, by the bootstrap."""

    first_order: ByOutput
    total_order: ByOutput
    first_order_interval: ByOutput
    total_order_interval: ByOutput
    count: int  # n, the size of the base sample
    solves: int
    coupling: str


def sobol_indices(
    problem: Definition, coupling: str, pool: ThreadPool, ranks: Ranks, progress: Progress | None
) -> Indices:
    """The indices of every output, for the parameters that have distributions."""
    if not (problem.sampling and problem.sampling.distributions):
        raise InputError(
            "sensitivity needs a parameter with a distribution in [members], such as a = { uniform = [1, 2] }"
        )
    names = tuple(problem.sampling.distributions)
    check_only_parameters_vary(problem, names, "sensitivity varies only the parameters that have distributions")
    count = max(2, 2 ** (problem.sampling.count - 1).bit_length())
    if count != problem.sampling.count:
        warn(f"sampling.count is raised from {problem.sampling.count} to {count}: the indices need a power of 2")
    if count * (len(names) + 2) > MAX_MEMBERS:
        raise InputError(
            f"sampling.count: the design has {count * (len(names) + 2):,} members; the limit is {MAX_MEMBERS:,}"
        )
    seed = np.random.SeedSequence(problem.sampling.seed)
    a, b = map(problem.sampling.quantiles, np.split(problem.sampling.design(count, 2 * len(names), seed), 2))
    mixed = [np.where(row[:, None], b, a) for row in np.eye(len(names), dtype=bool)]
    design = np.hstack([a, b, *mixed])
    members = replace(problem.members, names=names, values=design, index=np.arange(design.shape[1]))
    with ranks.together():
        hdg = discretise(problem, pool)
        plan = prepare(hdg, members, coupling, Recording(), pool)
    arrays = run_plan(*agree(plan, Recording(), ranks), pool, ranks, progress=progress).arrays
    accuracy = max(_ROUNDING, arrays["lag_error"].max())
    outputs = _without_noise(arrays["outputs"], output_names(hdg), accuracy, problem.volume)
    generator = np.random.default_rng(problem.sampling.seed)
    estimate, low, high = _estimate(outputs.reshape(len(outputs), -1, count), generator)

    def named(values: Floats) -> ByOutput:
        return {
            output: dict(zip(names, row.tolist(), strict=True))
            for output, row in zip(output_names(hdg), values, strict=True)
        }

    intervals = np.stack([low, high], axis=-1)
    first, total, first_interval, total_interval = map(named, [*estimate, *intervals])
    return Indices(first, total, first_interval, total_interval, count, len(members), coupling)


def _without_noise(outputs: Floats, names: list[str], accuracy: float, volume: float) -> Floats:
    """Zeros for each output that varies by no more than the solver's error, which would have indices of its own."""
    size = np.median(np.abs(outputs[[names.index("u_min"), names.index("u_max")]]).max(axis=0))
    scales = size * np.array([{"integral": volume, "l2_norm": volume**0.5}.get(name, 1) for name in names])
    is_noise = np.ptp(outputs, axis=1) <= accuracy * scales
    if is_noise.any():
        warn(
            f"the indices of {', '.join(np.array(names)[is_noise])} are given as 0: the parameters change "
            f"{'it' if is_noise.sum() == 1 else 'them'} by less than the solver's accuracy, {accuracy:.0e} of u"
        )
    return np.where(is_noise[:, None], 0.0, outputs)


def _estimate(outputs: Floats, generator: np.random.Generator) -> tuple[Floats, Floats, Floats]:
    """From (outputs, 2 + parameters, n): both indices and their bounds, each (2, outputs, parameters)."""
    from scipy import stats

    count = outputs.shape[2]
    outputs = outputs / np.maximum(np.abs(outputs).max(axis=(1, 2), keepdims=True), np.finfo(float).tiny)

    def indices(rows: Any) -> Floats:
        chosen = outputs[:, :, rows]
        values = {"f_A": chosen[:, 0].copy(), "f_B": chosen[:, 1].copy(), "f_AB": chosen[:, 2:].swapaxes(0, 1).copy()}
        with np.errstate(all="ignore"):
            found = stats.sobol_indices(func=values, n=count)
        return np.reshape([found.first_order, found.total_order], (2, len(outputs), -1))

    # SciPy's own intervals cannot be seeded, and their jackknife takes memory of the order n².
    resampled = [indices(generator.integers(count, size=count)) for _ in range(_RESAMPLES)]
    low, high = np.quantile(resampled, [0.025, 0.975], axis=0)
    estimate = indices(np.arange(count))
    return estimate, np.minimum(low, estimate), np.maximum(high, estimate)
