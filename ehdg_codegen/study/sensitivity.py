"""Sobol indices, by Saltelli's estimators on a design of n (d + 2) members."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import sympy as sp

from ..arrays import Floats
from ..errors import InputError, warn
from ..inputs.limits import MAX_MEMBERS
from ..problem.definition import Definition
from ..problem.subproblem import Subproblem
from ..solver.measure.recording import Recording
from ..solver.threads import ThreadPool
from .ensemble import Progress, run_problem
from .model import check_only_parameters_vary
from .ranks import Ranks
from .statistics import censored

_RESAMPLES = 499
_MOST_TIMES, _HISTORY_BYTES = 50, 2e8
_ROUNDING = 1e-10

ByOutput = dict[str, dict[str, Any]]


@dataclass(frozen=True, eq=False)
class Indices:
    """The Sobol indices by output and then by parameter, with their 95% intervals from the bootstrap."""

    first_order: ByOutput
    total_order: ByOutput
    first_order_interval: ByOutput
    total_order_interval: ByOutput
    count: int  # n, the size of the base sample
    solves: int
    coupling: str
    over_time: dict[str, Any] | None = None  # `times`, and both indices at each


def sobol_indices(
    problem: Definition, coupling: str, has_history: bool, pool: ThreadPool, ranks: Ranks, progress: Progress | None
) -> Indices:
    """Return the indices of every output and flow, for the parameters with distributions and the random fields."""
    designed, factors, count = _saltelli_design(problem)
    steps, end = problem.time.steps, problem.time.end
    stride = -(
        -steps // int(np.clip(_HISTORY_BYTES / 8 / len(designed.members) / (len(problem.outputs) + 2), 2, _MOST_TIMES))
    )
    recording = Recording(history=(*range(stride, steps, stride), steps) if has_history and steps > 1 else ())
    _, outcome = run_problem(designed, pool, recording, coupling=coupling, ranks=ranks, progress=progress)
    final = outcome.values(problem)
    for name in (name for name, values in final.items() if np.isnan(values).any()):
        warn(f"some members never reach the level of {name}, and count as reaching it at t = {end:g}")
    names, accuracy = [*problem.outputs, *problem.flows], max(_ROUNDING, outcome.lag_error.max())
    accuracy = max(accuracy, problem.needs_newton * problem.method.tolerance)
    outputs = _without_noise(censored(final.array, end), names, problem, accuracy)
    if noise := [name for name, row in zip(problem.outputs, outputs, strict=False) if not row.any()]:
        warn(
            f"the indices of {', '.join(noise)} are given as 0: the parameters change "
            f"{'it' if len(noise) == 1 else 'them'} by less than the solver's accuracy, {accuracy:.0e} of u"
        )
    assert problem.sampling
    estimate, low, high = _indices_with_bounds(
        outputs.reshape(len(outputs), -1, count), np.random.default_rng(problem.sampling.seed)
    )

    def named(values: Floats, outputs: list[str] = names) -> ByOutput:
        return {name: dict(zip(factors, row.tolist(), strict=True)) for name, row in zip(outputs, values, strict=True)}

    over_time = None
    if history := outcome.history(problem):
        stepped = list(history)
        rows = (_without_noise(row, stepped, problem, accuracy) for row in history.array)
        first, total = np.stack([_indices(row.reshape(len(row), -1, count)) for row in rows], axis=-1)
        times = problem.time.at(np.array(recording.history)).tolist()
        over_time = {"times": times, "first_order": named(first, stepped), "total_order": named(total, stepped)}
    by_output = map(named, [*estimate, *np.stack([low, high], axis=-1)])
    first_order, total_order, first_interval, total_interval = by_output
    return Indices(
        first_order, total_order, first_interval, total_interval, count, len(designed.members), coupling, over_time
    )


def _saltelli_design(problem: Definition) -> tuple[Definition, list[str], int]:
    """Return the problem whose members are Saltelli's design, its factors, and n. A random field is one factor."""
    sampling, fields = problem.sampling, problem.random_fields
    if not sampling:
        raise InputError(
            "sensitivity needs a random field, or a parameter with a distribution in [members], "
            "such as a = { uniform = [1, 2] }"
        )
    names, count = tuple(sampling.distributions), max(2, 2 ** (sampling.count - 1).bit_length())
    factors = [*names, *fields]
    check_only_parameters_vary(problem, factors, "sensitivity varies only distributions and random fields")
    if count != sampling.count:
        warn(f"sampling.count is raised from {sampling.count} to {count}: the indices need a power of 2")
    if (size := count * (len(factors) + 2)) > MAX_MEMBERS:
        raise InputError(f"sampling.count: the design has {size:,} members; the limit is {MAX_MEMBERS:,}")
    samples = np.zeros((2, 0, count))
    if names:
        points = sampling.design(count, 2 * len(names), np.random.SeedSequence(sampling.seed))
        samples = np.array([sampling.quantiles(half) for half in np.split(points, 2)])
    a, b = np.hstack([samples, np.repeat(np.arange(2 * count).reshape(2, 1, count), len(fields), axis=1)])
    design = np.hstack([a, b, *(np.where(row[:, None], b, a) for row in np.eye(len(factors), dtype=bool))])
    values = design[: len(names)].astype(float)
    members = replace(problem.members, names=names, values=values, index=np.arange(size))
    draws = zip(fields.items(), design[len(names) :].astype(int), strict=True)
    renumbered = {sp.Symbol(name): field.renumbered(row) for (name, field), row in draws}
    return replace(problem, members=members, fields=problem.fields | renumbered), factors, count


def _without_noise(outputs: Floats, names: list[str], problem: Definition, accuracy: float) -> Floats:
    """Return the outputs with zeros for each that varies by no more than the solver's error."""
    magnitudes = dict(zip(names, np.abs(outputs), strict=True))
    scales = {name: float(np.median(values)) for name, values in magnitudes.items()}
    for part in problem.subproblems:
        prefix, (integral, norm, *extremes) = part.prefix, part.built_in_outputs
        of_u = float(np.median(np.maximum(*(magnitudes[name] for name in extremes))))
        scales |= dict.fromkeys([*extremes, *(prefix + name for name in problem.probes.names)], of_u)
        scales |= {integral: of_u * problem.volume, norm: of_u * problem.volume**0.5}
        scales |= _flow_scales(part, part.flows, scales)
    if (flow := problem.flow_subproblem) and scales.keys() >= set(problem.flows_of_water):
        scales |= _flow_scales(flow, problem.flows_of_water, scales)
    is_noise = np.ptp(outputs, axis=1) <= accuracy * np.array([scales[name] for name in names])
    return np.where(is_noise[:, None], 0.0, outputs)


def _flow_scales(part: Subproblem, names: Sequence[str], sizes: dict[str, float]) -> dict[str, float]:
    """Return the scale against which each flow's noise is judged. It is infinite for a closed wall."""
    scale, is_still = (
        100 * max((sizes[name] for name in names), default=0),
        all(m.velocity.is_zero for m in part.materials),
    )
    is_closed = (
        (c.kind == "total_flux" or (c.kind == "flux" and is_still)) and c.data and c.data.is_zero and not c.in_u
        for c in part.conditions
    )
    return {name: np.inf if closed else scale for name, closed in zip(names, is_closed, strict=True)}


def _indices(outputs: Floats) -> Floats:
    """Return both indices as (2, outputs, factors), from outputs of the shape (outputs, 2 + factors, n)."""
    from scipy import stats

    outputs = outputs / np.maximum(np.abs(outputs).max(axis=(1, 2), keepdims=True), np.finfo(float).tiny)
    values = {"f_A": outputs[:, 0].copy(), "f_B": outputs[:, 1].copy(), "f_AB": outputs[:, 2:].swapaxes(0, 1).copy()}
    with np.errstate(all="ignore"):
        found = stats.sobol_indices(func=values, n=outputs.shape[2])
    return np.reshape([found.first_order, found.total_order], (2, len(outputs), -1))


def _indices_with_bounds(outputs: Floats, generator: np.random.Generator) -> tuple[Floats, Floats, Floats]:
    """Return both indices and their lower and upper bounds of confidence, each as (2, outputs, factors)."""
    count = outputs.shape[2]
    # SciPy's own intervals cannot be seeded, and their jackknife takes memory of the order n².
    resampled = [_indices(outputs[:, :, generator.integers(count, size=count)]) for _ in range(_RESAMPLES)]
    low, high = np.quantile(resampled, [0.025, 0.975], axis=0)
    estimate = _indices(outputs)
    return estimate, np.minimum(low, estimate), np.maximum(high, estimate)
