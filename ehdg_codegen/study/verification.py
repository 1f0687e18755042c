"""Studies of convergence, in space and in time, for a problem with an exact solution."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np

from ..arrays import Floats
from ..data.manufactured import exact_solution
from ..errors import InputError
from ..formulas.functions import AXES, TIME, evaluate
from ..problem.definition import Definition
from ..solver.discrete import discretise
from ..solver.measure.recording import Recording
from ..solver.outcome import Outcome, map_arrays
from ..solver.plan import Plan, separate_plan
from ..solver.space.space import midpoint
from ..solver.threads import ThreadPool
from ..symbolic.basis import basis_size
from ..symbolic.splitting import Dependence, split
from .convergence import RATED, Convergence, Level
from .ensemble import run_problem

_FEW_STEPS = 4
_FEW_MEMBERS = 8
_USUAL_LEVELS, _MOST_LEVELS = 4, 9
_USUAL_WORK, _MOST_WORK = 1e11, 1e12  # in the units of `_work`
_CONVECTIVE = 2  # a cell's Péclet number
_NOT_VANISHED = 0.1  # of a part's greatest size


def in_equal_steps(problem: Definition) -> Definition:
    """Return the problem with equal steps, which a study can refine."""
    time = problem.time
    if time.edges is None and not time.is_open:
        return problem
    return problem.with_steps({"end": time.end, "steps": max(time.steps, _FEW_STEPS), "scheme": time.scheme.name})


def paper_study(problem: Definition, finest: bool, rates: dict[str, float], pool: ThreadPool) -> Convergence:
    """Run the paper's own study of its Example 1, at degree 0 or 1."""
    power = 3 if problem.method.degree else 1
    counts = (2, 4, 8, 16, 32) if finest else (2, 4, 8, 16)
    runs = (problem.changed(cells=n, steps=math.ceil((n / math.sqrt(2)) ** power)) for n in counts)
    method = f"the paper's start and steps, Δt = h{'³' if power == 3 else ''}"
    return replace(_study_in_space(problem, method, rates), levels=tuple(_level(run, pool) for run in runs))


def space_study(
    problem: Definition, chosen: Mapping[str, Any], levels: int | None, rates: dict[str, float], pool: ThreadPool
) -> Convergence:
    """Return the study that halves the cells until the rates settle. `chosen` holds the user's own settings."""
    _check_exact(problem)
    coupling = chosen.get("coupling") or ("separate" if len(problem.members) <= _FEW_MEMBERS else "converged")
    has_stages = bool(chosen.get("scheme")) and problem.time.scheme.stages > 1  # whose error no source cancels
    lags = (coupling in ("lagged", "auto") or has_stages) and not problem.time.steady
    settings: dict[str, Any] = {"coupling": coupling, "tolerance": 1e-13}
    method, steps, power = "steady", 1, 0.0
    if not problem.time.steady:
        settings["scheme"] = chosen.get("scheme") or (problem.time.scheme.name if lags else "euler")
        if lags:
            degree = problem.method.degree
            steps = problem.time.steps
            power = (degree + 2 if degree else 1) / problem.changed(**settings).time.scheme.order
            method = f"the projected start, and Δt ∝ h^{power:g} to keep the error in time below that in space"
        else:
            steps = chosen.get("steps") or _few_steps(problem, pool)
            method = "the projected start, and a source that cancels the scheme's error in time"
        settings["end"] = _end_for_study(problem)
        if settings["end"] != problem.time.end:
            method += f", up to t = {settings['end']:g}, since a part of the solution vanishes at the end"

    def settings_at(index: int) -> dict[str, Any]:
        if problem.box_counts:
            mesh = {"cells": [count * 2**index for count in problem.box_counts]}
        else:
            mesh = {"cells": 2 ** (problem.splits + index)}
        return settings | mesh | ({} if problem.time.steady else {"steps": math.ceil(steps * 2 ** (power * index))})

    def work(index: int) -> float:
        return _work(problem, 2 ** (problem.dim * index), steps * 2 ** (power * index), coupling)

    study = _study_in_space(problem.changed(**settings_at(0)), method, rates)
    return _refine(study, lambda index: _level(problem.changed(**settings_at(index)), pool, not lags), work, levels)


def time_study(
    problem: Definition, chosen: Mapping[str, Any], levels: int | None, rates: dict[str, float], pool: ThreadPool
) -> Convergence:
    """Return the study that halves the step on one mesh. Each run is compared with the next."""
    _check_exact(problem)
    if problem.time.steady:
        raise InputError("a steady problem has no order in time")
    coupling = chosen.get("coupling") or ("lagged" if problem.method.coupling == "lagged" else "converged")
    first = chosen.get("steps") or max(8, _few_steps(problem, pool))
    runs: dict[int, tuple[Plan, Outcome]] = {}

    def level(index: int) -> Level:
        for run in {index, index + 1} - runs.keys():
            changed = problem.changed(steps=first * 2**run, coupling=coupling, tolerance=1e-12)
            runs[run] = run_problem(changed, pool, Recording(final_fields=True))
        plan, results = runs.pop(index)
        pairs = zip(results.equations, runs[index + 1][1].equations, strict=True)
        gaps = [map_arrays(np.subtract, own.final, finer.final) for own, finer in pairs if own.final and finer.final]
        q, u, u_star = map(np.array, zip(*gaps, strict=True))
        norms = (np.sqrt(np.einsum("c,scim,scim->m", problem.mesh.volumes, part, part)) for part in (u, q, u_star))
        rounding = {name: 10 * floor for name, floor in _rounding(plan, results, 1).items()}
        return _sized_level(problem, first * 2**index, dict(zip(RATED, norms, strict=True)), rounding)

    method = "each error is the distance, at the final time, from the run with twice the steps on the same mesh"
    theory: dict[str, float] = dict.fromkeys(RATED, _order_in_time(problem))
    study = Convergence("time", problem.method.degree, problem.time.scheme.name, coupling, method, theory, (), rates)
    return _refine(study, level, lambda index: _work(problem, 1, 2 * first * 2**index, coupling), levels)


def _order_in_time(problem: Definition) -> int:
    """Return the order that theory promises in time.

    Stages of order 1 promise only 2 where the matrix changes (Lubich and Ostermann, Math. Comp. 64, 1995).
    """
    scheme, timed = problem.time.scheme, {TIME, *problem.series}
    coefficients = (f for e in problem.equations for m in e.materials for key, f in m.given.items() if key != "source")
    changes = problem.needs_newton or any(formula.symbols & timed for formula in coefficients)
    return min(scheme.order, 2) if scheme.stages > 1 and changes else scheme.order


def _refine(
    study: Convergence, level: Callable[[int], Level], work: Callable[[int], float], count: int | None
) -> Convergence:
    """Return the study with levels added: as many as asked for, or while that is cheap or the rates still settle."""
    for index in range(count or _MOST_LEVELS):
        if count is None and index >= 2 and not _needs_another_level(study, work(index)):
            break
        study = replace(study, levels=(*study.levels, level(index)))
        if study.study == "space":
            study = replace(study, theory=_orders(study.degree, study.levels[max(index - 1, 0)].peclet))
    return study


def _needs_another_level(study: Convergence, work: float) -> bool:
    """Return whether a study should add a level that takes this much work."""
    short = study.short_of(0.15)
    if any(members.any() for members in short.values()):
        if len(study.levels) >= _USUAL_LEVELS:  # a rate that has stopped rising will not get there
            before = study.rates_at(-2)
            if any((short[name] & (abs(study.rates[name] - before[name]) < 0.02)).any() for name in RATED):
                return False
        return work <= _MOST_WORK
    last = study.levels[-1]
    nears_rounding = any((last.errors[name] / 2 ** study.expected[name] <= last.rounding[name]).any() for name in RATED)
    return len(study.levels) < _USUAL_LEVELS and work <= _USUAL_WORK and not nears_rounding


def _work(problem: Definition, times_the_cells: int, steps: float, coupling: str) -> float:
    """Estimate the number of operations of a run."""
    dim, degree = problem.dim, problem.method.degree
    cells, members = len(problem.mesh.cells) * times_the_cells, len(problem.members)
    factoring = (
        20 * (cells ** (1 - 1 / dim) * basis_size(degree, dim - 1)) ** 3 + 3000 * cells * basis_size(degree, dim) ** 2
    )
    stepping = 400 * cells * (degree + 3) ** dim * (8 + basis_size(degree, dim))
    runs = members if coupling == "separate" else -(-members // 8) * (4 if coupling == "converged" else 1)
    return runs * (factoring + steps * stepping)


def _check_exact(problem: Definition) -> None:
    if not problem.has_exact:
        raise InputError("equation.exact is missing: a verification measures errors against an exact solution")


def _few_steps(problem: Definition, pool: ThreadPool) -> int:
    """Return a small number of steps that still follows the growth from a negative reaction."""
    if problem.needs_newton:  # which must find the right root
        return 4 * _FEW_STEPS
    if all(material.reaction.is_zero for material in problem.equations[0].materials):
        return _FEW_STEPS
    (bounds,) = separate_plan(discretise(problem, pool), problem.members, pool).bounds
    return max(_FEW_STEPS, math.ceil(-4 * problem.time.end * np.min(bounds.least_reaction / bounds.least_capacity)))


def _study_in_space(problem: Definition, method: str, rates: dict[str, float]) -> Convergence:
    """Return a study in space that has no levels yet."""
    degree, scheme = problem.method.degree, problem.time.scheme.name
    return Convergence("space", degree, scheme, problem.method.coupling, method, _orders(degree), (), rates)


def _orders(degree: int, peclet: float = 0) -> dict[str, float]:
    """Return the orders that theory promises in space.

    They are lower where convection rules the cells (Fu, Qiu and Zhang, ESAIM M2AN 49, 2015).
    """
    if peclet > _CONVECTIVE:
        return {"u": degree + 0.5, "q": degree, "u_star": degree + 0.5}
    return {"u": degree + 1, "q": degree + 1, "u_star": degree + 2 if degree else 1}


def _peclet(plan: Plan, pool: ThreadPool) -> float:
    """Return the median Péclet number of the cells, for the member in which it is greatest."""
    equation, data = plan.discrete.system.first, plan.discrete.system.first.data
    some, cells = plan.members.take(slice(64)), np.arange(equation.space.cell_count)
    batch = plan.discrete.batches(pool).for_sampling(equation, some, data.speed, data.mean_diffusion)
    speed, kappa = (
        batch.sample(datum, equation.time.end, cells, midpoint(equation.dim))[:, 0, 0]
        for datum in (data.speed, data.mean_diffusion)
    )
    # The median, so that one slow corner does not excuse the rest.
    peclet = speed / kappa * (equation.dim / equation.space.areas.min(axis=1))[:, None]
    return float(np.nan_to_num(np.median(peclet, axis=0)).max())


def _end_for_study(problem: Definition) -> float:
    """Return a final time at which no part of the exact solution has all but vanished: if possible, the problem's."""
    zones = [
        (material, each.zones == zone) for each in problem.equations for zone, material in enumerate(each.materials)
    ]
    if any(m.exact and m.exact.symbols & {*problem.fields, *problem.series, *problem.flow_symbols} for m, _ in zones):
        return problem.time.end  # which is refused
    ends = problem.time.end * np.append(1, np.arange(1, 200) * 0.6180339887 % 1)
    members, strengths = problem.members.take(slice(_FEW_MEMBERS)), []
    on = Dependence(frozenset(AXES), frozenset({TIME}), frozenset(members.by_symbol()))
    for material, cells in zones:
        places = np.resize(problem.mesh.corners[cells], (40, problem.dim + 1, problem.dim))
        inside = np.einsum("pv,pvi->ip", np.random.default_rng(0).dirichlet(np.ones(problem.dim + 1), 40), places)
        known = problem.constants | members.by_symbol() | dict(zip(AXES, inside[..., None, None], strict=False))
        for term in split([exact_solution(material)], on):
            values = evaluate(term.weight * term.shape[0], known | {TIME: ends[:, None]})
            spread = np.ptp(np.nan_to_num(np.broadcast_to(values, (40, len(ends), len(members)))), axis=0)
            strengths += [column / column.max() for column in spread.T if column.max() > 0]
    if not strengths or np.min(strengths, axis=0)[0] >= _NOT_VANISHED:
        return problem.time.end
    return float(f"{ends[np.argmax(np.log(np.add(strengths, 1e-3)).sum(axis=0))]:.4g}")


def _sized_level(
    problem: Definition, steps: int, errors: dict[str, Floats], rounding: dict[str, Floats], peclet: float = 0.0
) -> Level:
    """Return a run's errors together with the sizes of its mesh, its steps and its system."""
    mesh = problem.mesh
    edges = combinations(mesh.corners.swapaxes(0, 1), 2)
    facets = (mesh.across.size + len(mesh.boundary)) // 2
    return Level(
        cells=problem.box_counts[0] if problem.box_counts else 2**problem.splits,
        steps=steps,
        h=max(float(np.linalg.norm(end - start, axis=1).max()) for start, end in edges),
        dt=None if problem.time.steady else problem.time.end / steps,
        unknowns=facets * basis_size(problem.method.degree, problem.dim - 1) * len(problem.equations),
        errors=errors,
        rounding=rounding,
        peclet=peclet,
    )


def _level(problem: Definition, pool: ThreadPool, exact_in_time: bool = False) -> Level:
    """Solve a problem, and return its errors as one level of a study in space."""
    plan, results = run_problem(problem, pool, exact_in_time=exact_in_time)
    assert results.errors
    errors = results.errors._asdict()
    rounding = _rounding(plan, results, math.sqrt(problem.time.end or 1))
    return _sized_level(problem, problem.time.steps, errors, rounding, _peclet(plan, pool))


def _rounding(plan: Plan, results: Outcome, time_weight: float) -> dict[str, Floats]:
    """Return the errors that rounding alone may leave. They grow with the matrix's condition."""
    problem = plan.problem
    length = float(problem.mesh.volumes.mean()) ** (1 / problem.dim) / (problem.method.degree + 1)
    u = results.peak_norm * (2e-14 + 2e-16 * (problem.mesh.diameter / length) ** 2)
    kappa = np.max([each.greatest_diffusion for each in plan.bounds], axis=0)
    return {
        "u": u,
        "u_star": time_weight * u,
        "q": time_weight * u * kappa / min(length, problem.mesh.diameter / 30),
    }
