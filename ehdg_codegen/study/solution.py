"""What a run of an ensemble yields."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ..arrays import Flags, Floats, Ints
from ..problem.definition import Definition
from ..solver.coupling.strategies import STRATEGIES
from ..solver.measure.fields import FIELDS, flow_maps
from ..solver.measure.merging import Arrays, of_part
from ..solver.measure.moments import Moments
from ..solver.measure.readings import boundary_names
from ..solver.measure.recorder import ERRORS, Recording
from ..solver.plan import Plan
from ..solver.space.discretisation import Discretisation
from ..symbolic.basis import lattice
from .accuracy.budget import Budget
from .finished import FinishedMembers
from .statistics import Statistics, describe, describe_passage


@dataclass(frozen=True, eq=False)
class History:
    """Time series, each of the shape (times, members)."""

    times: Floats
    outputs: dict[str, Floats]
    flows: dict[str, Floats]


@dataclass(frozen=True, eq=False)
class Snapshots:
    """The fields "u" and "u_star" of each species, and those of a solved flow, at the nodes of degree k + 1."""

    times: Floats
    nodes: Floats  # (nodes, dim + 1): barycentric, with the vertices in the order of Mesh.cells
    mean: dict[str, Floats]  # (times, cells, nodes)
    std: dict[str, Floats]
    members: dict[str, Floats] | None  # (times, cells, nodes, members)
    exceeds: dict[tuple[str, float], Floats]  # by a species' prefix and a level, the share of the members above it

    @property
    def velocity(self) -> list[Floats]:
        """The mean along each axis, of a solved flow."""
        return [self.mean[name] for axis in "xyz" if (name := f"velocity_{axis}") in self.mean]


@dataclass(frozen=True, eq=False)
class Solution:
    """Unless noted, each array has an entry for each member."""

    problem: Definition
    outputs: dict[str, Floats]
    statistics: dict[str, Statistics]
    errors: dict[str, Floats] | None
    flows: dict[str, Floats]  # outward, through each boundary, at the final time
    group: Ints
    lag_error: Floats  # an estimate from above of the distance from the separate solve in L², over the variation of u
    iterated: Flags
    iterations: Floats  # how often the iterative solver preconditioned in a mean solve; 0 under the direct one
    balance: dict[str, Floats] | None  # amounts over the run: stored + reacted + outflow = source + divergence
    history: History | None
    snapshots: Snapshots | None
    seconds: dict[str, float]
    budget: Budget | None = None
    asked: Definition | None = None  # the problem as it was given, of which `problem` may have more settled
    warnings: tuple[str, ...] = ()

    def as_outputs(self, flows: Mapping[str, Floats]) -> dict[str, Floats]:
        """Flows by the names that they have among the outputs. Those of the water are outputs already."""
        return {name: flows[own] for name, own in zip(self.problem.flows, self.problem.boundaries, strict=True)}


def make_solution(plan: Plan, recording: Recording, results: FinishedMembers, seconds: dict[str, float]) -> Solution:
    """Give the results' arrays their names."""
    problem, arrays = plan.hdg.whole, results.arrays
    parts = [(hdg, of_part(arrays, number)) for number, hdg in enumerate(plan.hdg.species)]
    history = balance = None
    if recording.history:
        outputs, flows = np.split(arrays["history"], [len(problem.outputs_of_a_step)], axis=1)
        times = problem.time.at(np.array(recording.history))
        history = History(times, _named(problem.outputs_of_a_step, outputs, 1), _named(problem.boundaries, flows, 1))
        balance = {name: amount for hdg, own in parts for name, amount in _balance(hdg, own["amounts"]).items()}
    errors = None
    if problem.has_exact:
        errors = _named(ERRORS, arrays["errors"])
        for hdg, own in parts:
            errors |= _named([hdg.problem.equation.prefix + name for name in ERRORS], own["errors"])
    outputs_by_name = _named(problem.outputs, arrays["outputs"])
    passages = {quantity.name for quantity in problem.over_time if quantity.kind == "reaches"}
    statistics = {
        name: (describe_passage if name in passages else describe)(values, problem.sampling)
        for name, values in (outputs_by_name | _named(problem.flows, arrays["flows"])).items()
    }
    return Solution(
        problem,
        outputs_by_name,
        statistics,
        errors,
        _named(problem.boundaries, arrays["flows"]) | {name: outputs_by_name[name] for name in problem.flows_of_water},
        _matrix_numbers(plan, arrays["way"]),
        arrays["lag_error"],
        np.array([strategy.iterates for strategy in STRATEGIES])[arrays["way"]] & (arrays["lag_error"] > 0),
        arrays.get("iterations", np.zeros(len(plan.members))),
        balance,
        history,
        _snapshots(parts, recording, results.moments) if results.moments else None,
        seconds,
    )


def _named(keys: Sequence[str], values: Floats, axis: int = 0) -> dict[str, Floats]:
    return dict(zip(keys, np.moveaxis(values, axis, 0), strict=True))


def _balance(hdg: Discretisation, amounts: Floats) -> dict[str, Floats]:
    stored, reacted, source, divergence, *outflows = amounts
    outflow = sum(outflows, 0 * stored)
    balance = {"stored": stored, "reacted": reacted, "outflow": outflow, "source": source, "divergence": divergence}
    balance["imbalance"] = stored + reacted + outflow - source - divergence
    balance |= {f"outflow.{name}": amount for name, amount in zip(boundary_names(hdg), outflows, strict=True)}
    return {hdg.problem.equation.prefix + name: amount for name, amount in balance.items()}


def _snapshots(parts: list[tuple[Discretisation, Arrays]], recording: Recording, moments: Moments) -> Snapshots:
    problem, means, deviations = (
        parts[0][0].problem,
        iter(moments.mean.swapaxes(0, 1)),
        iter(moments.deviation.swapaxes(0, 1)),
    )
    mean, std, members, exceeds = {}, {}, dict[str, Floats](), {}
    for hdg, arrays in parts:
        names = [hdg.problem.equation.prefix + name for name in FIELDS]
        shares: list[tuple[str, float]] = [(hdg.problem.equation.prefix, level) for level in problem.output.exceeds]
        for name in names:
            mean[name], std[name] = next(means), next(deviations)
        for share in shares:
            exceeds[share], _ = next(means), next(deviations)
        for name in flow_maps(hdg):
            mean[name], std[name] = next(means), next(deviations)
        members |= _named(names, arrays["snapshots"], 1) if recording.each_member else {}
    times, nodes = problem.time.at(np.array(recording.snapshots)), lattice(problem.method.degree + 1, problem.dim)
    return Snapshots(times, nodes, mean, std, members or None, exceeds)


def _matrix_numbers(plan: Plan, codes: Ints) -> Ints:
    """From 0, in the order of each matrix's first member."""
    shares = np.array([strategy.shares for strategy in STRATEGIES])[codes]
    first_member = np.arange(len(codes))
    for group in plan.groups:
        first_member[group] = group[np.argmax(shares[group])]
    return np.unique(np.where(shares, first_member, np.arange(len(codes))), return_inverse=True)[1]
