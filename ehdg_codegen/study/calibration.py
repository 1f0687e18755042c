"""Fitting a problem's distributions and random fields to measurements."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ..arrays import Floats
from ..errors import InputError, quietly, warn
from ..formulas.parser import normal_name
from ..inputs.limits import check_memory
from ..problem.definition import Definition
from ..problem.measurements import Measurements
from ..solver.measure.recording import Recording
from ..solver.threads import ThreadPool
from .accuracy.budget import Budget
from .accuracy.tuner import tuned
from .ensemble import Progress, run_problem
from .ranks import Ranks
from .smoother import Smoother
from .statistics import Statistics, censored, describe

_FEWEST_MEMBERS = 8
_UNLIKELY = 1e-4  # the chance of a misfit that counts as none
_BAND_TIMES = 60
_FAR = 5  # times the range of the prior's predictions


@dataclass(frozen=True, eq=False)
class Calibrated:
    """The result of a calibration. `predicted`, `bands` and `misfit` have the keys "prior" and "posterior"."""

    problem: Definition
    fitted: Definition  # whose members are the posterior's
    data: Measurements
    prior: dict[str, Statistics]
    posterior: dict[str, Statistics]
    members: dict[str, Floats]
    fields: dict[str, Floats]  # (members, cells or points)
    predicted: dict[str, Floats]  # (data, members)
    band_times: Floats
    bands: dict[str, dict[str, Floats]]  # by output, the quantiles 5%, 50% and 95% at those times
    misfit: dict[str, float]  # the root mean square of the mean prediction's, in deviations
    rounds: int
    fits: bool
    collapsed: bool
    budget: Budget | None  # of the prior, if it asks for an accuracy
    warnings: tuple[str, ...] = ()

    @property
    def count(self) -> int:
        """The number of members."""
        return len(self.fitted.members)

    @property
    def cautions(self) -> list[str]:
        """The warnings that the model cannot fit the data, or that the ensemble has collapsed."""
        row = np.argmax(np.abs(self.predicted["posterior"].mean(axis=1) - self.data.values) / self.data.deviations)
        unfit = (
            f"the model cannot fit the data: the posterior misses them by {self.misfit['posterior']:.3g} deviations, "
            f"and row {row + 1} the most. Check their units and `sd`, or widen the prior"
        )
        collapsed = (
            f"the ensemble has collapsed: {self.count} members are too few for so much data, so the posterior is too "
            "narrow. Raise sampling.count"
        )
        return [unfit] * (not self.fits) + [collapsed] * self.collapsed


def calibrated(
    asked: Definition, data: Measurements, pool: ThreadPool, ranks: Ranks, progress: Progress | None
) -> Calibrated:
    """Fit a problem's distributions and random fields to measurements, and return the prior and the posterior.

    Parameters are updated as normal scores, so each stays within its distribution's range.
    """
    from scipy.special import chdtri, ndtr, ndtri

    sampling, count = _checked_sampling(asked), len(asked.members)
    stepped = [] if asked.time.steady else [*asked.outputs_of_a_step, *asked.flows]
    timed = [(name, time) for name, time in zip(data.outputs, data.times.tolist(), strict=True) if name in stepped]
    problem, budget = ranks.from_first(lambda: tuned(asked, pool, timed)) if asked.method.accuracy else (asked, None)
    forward = _ForwardModel(problem, data, stepped, pool, ranks)
    given = dict(zip(problem.members.names, problem.members.values, strict=True))
    shares = np.array([law.cdf(given[name]) for name, law in sampling.distributions.items()]).reshape(-1, count)
    unknowns = [ndtri(np.clip(shares, 1e-12, 1 - 1e-12)).T]
    unknowns += [field.given_rows(np.arange(count)) for field in problem.random_fields.values()]

    smoother, fitted, members = Smoother(sampling.seed), problem, given
    predicted, bands = {}, {}
    predicted["prior"], bands["prior"] = predicted["posterior"], bands["posterior"] = forward(problem)
    _warn_of_outlier(data, predicted["prior"])
    while smoother.left > 0:
        misfits = (predicted["posterior"] - data.values[:, None]) / data.deviations[:, None]
        unknowns, smoother.left = ranks.from_first(partial(_updated, smoother, unknowns, misfits))
        if sampling.distributions:
            members = given | dict(zip(sampling.distributions, sampling.quantiles(ndtr(unknowns[0].T)), strict=True))
        with quietly():
            fitted = _with_members(problem, members, unknowns[1:])
            predicted["posterior"], bands["posterior"] = forward(fitted)
        if progress:
            progress(max(1 - smoother.left, 1 - 0.9**smoother.rounds))

    misfit = {
        name: float(np.mean(((y.mean(axis=1) - data.values) / data.deviations) ** 2)) ** 0.5
        for name, y in predicted.items()
    }
    rows, size = len(data.values), sum(values.shape[1] for values in unknowns)
    found = Calibrated(
        asked,
        fitted,
        data,
        {name: describe(given[name], sampling) for name in sampling.distributions},
        {name: describe(members[name], None) for name in sampling.distributions},
        members,
        dict(zip(problem.random_fields, unknowns[1:], strict=True)),
        predicted,
        forward.band_times,
        bands,
        misfit,
        smoother.rounds,
        fits=bool(rows * misfit["posterior"] ** 2 <= chdtri(rows, _UNLIKELY)),
        collapsed=min(smoother.directions, size) > count / 4,
        budget=budget,
    )
    for caution in found.cautions:
        warn(caution)
    return found


def _warn_of_outlier(data: Measurements, predicted: Floats) -> None:
    """Warn of a measurement far outside the prior's predictions, before rounds are wasted on it."""
    low, high = predicted.min(axis=1), predicted.max(axis=1)
    distance = np.maximum(low - data.values, data.values - high) / (high - low + data.deviations)
    if distance[row := int(np.argmax(distance))] > _FAR:
        warn(
            f"row {row + 1} of the data has {data.outputs[row]} = {data.values[row]:g}, far outside what the prior's "
            f"members give, from {low[row]:.4g} to {high[row]:.4g}. Check that value and its units"
        )


def _updated(smoother: Smoother, unknowns: list[Floats], misfits: Floats) -> tuple[list[Floats], float]:
    """Return the unknowns after one round of the smoother, and the share of the data's weight that is left."""
    return smoother.update(unknowns, misfits), smoother.left


def _checked_sampling(problem: Definition) -> Any:
    """Return a problem's sampling, or refuse it if there is no prior, too few members or too little memory."""
    count = len(problem.members)
    if not problem.sampling:
        raise InputError("calibrate needs a prior: a random field, or a distribution such as a = { uniform = [1, 2] }")
    if count < _FEWEST_MEMBERS:
        raise InputError(f"sampling.count: calibrate needs at least {_FEWEST_MEMBERS} members, and hundreds are better")
    sites = sum(field.size for field in problem.random_fields.values())
    check_memory(48.0 * count * sites, "calibrating the fields of all members", "Use fewer members or fewer cells")
    return problem.sampling


def _with_members(problem: Definition, members: dict[str, Floats], rows: list[Floats]) -> Definition:
    """Return the problem with these parameters, and with these rows as the values of its random fields."""
    fields = {normal_name(name): table for name, table in problem.tables.get("fields", {}).items()}
    for (name, field), values in zip(problem.random_fields.items(), rows, strict=True):
        fields[name] = {"values": values, "on": "points" if field.on_points else "cells"}
    return problem.changed(members=members, sampling={}, fields=fields if rows else None)


class _ForwardModel:
    """The forward model, which runs an ensemble and returns its predictions of the data and their bands in time."""

    def __init__(
        self, problem: Definition, data: Measurements, stepped: list[str], pool: ThreadPool, ranks: Ranks
    ) -> None:
        self._data, self._stepped, self._pool, self._ranks = data, stepped, pool, ranks
        self.band_times = np.linspace(0, problem.time.end, _BAND_TIMES + 1)
        self._times = np.unique([*self.band_times, *data.times]) if stepped else np.zeros(0)

    def __call__(self, problem: Definition) -> tuple[Floats, dict[str, Floats]]:
        pool, ranks, recording = self._pool, self._ranks, Recording(times=tuple(self._times.tolist()))
        coupling = "separate" if problem.method.coupling == "separate" else "converged"
        _, outcome = run_problem(problem, pool, recording, coupling=coupling, ranks=ranks)
        final = {name: censored(values, problem.time.end) for name, values in outcome.values(problem).items()}
        courses = {name: row for name, row in (outcome.at_times(problem) or {}).items() if name in self._data.outputs}
        rows = zip(self._data.outputs, np.searchsorted(self._times, self._data.times), strict=True)
        shown = np.searchsorted(self._times, self.band_times)
        bands = {name: np.quantile(values[shown], [0.05, 0.5, 0.95], axis=1) for name, values in courses.items()}
        return np.array([courses[name][row] if name in courses else final[name] for name, row in rows]), bands
