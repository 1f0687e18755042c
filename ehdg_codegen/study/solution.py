"""The results of an ensemble's run, under the names that users know."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ..arrays import Flags, Floats, Ints
from ..problem.definition import Definition
from ..problem.subproblem import Subproblem
from ..solver.march.strategies import STRATEGIES
from ..solver.measure.fields import FIELDS, maps_of
from ..solver.measure.recording import Recording
from ..solver.outcome import EquationResult, Outcome, Rows
from ..solver.plan import Plan
from ..symbolic.basis import lattice
from .accuracy.budget import Budget
from .statistics import Statistics, describe, describe_passage


@dataclass(frozen=True, eq=False)
class History:
    """The outputs and the flows at the recorded times, each of the shape (times, members)."""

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
        """The mean velocity of a solved flow along each axis, or an empty list if there is no such flow."""
        return [self.mean[name] for axis in "xyz" if (name := f"velocity_{axis}") in self.mean]


@dataclass(frozen=True, eq=False)
class Solution:
    """All the results of a run. Unless noted, each array has an entry for each member."""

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
        """Return flows by the names that they have among the outputs. Those of the water are outputs already."""
        return {name: flows[own] for name, own in zip(self.problem.flows, self.problem.boundaries, strict=True)}


def make_solution(plan: Plan, recording: Recording, outcome: Outcome, seconds: dict[str, float]) -> Solution:
    """Return the outcome of all a plan's members under the names that users know, with its statistics."""
    problem, values = plan.problem, outcome.values(plan.problem)
    pairs = list(zip(problem.subproblems, outcome.equations, strict=True))
    history = balance = errors = None
    if stepped := outcome.history(problem):
        outputs = {name: stepped[name] for name in problem.outputs_of_a_step}
        history = History(problem.time.at(np.array(recording.history)), outputs, _by_boundary(problem, stepped))
        balance = {name: amount for own, result in pairs for name, amount in _balance(own, result).items()}
    if together := outcome.errors:
        errors = together._asdict()
        for own, result in pairs:
            errors |= {own.prefix + name: error for name, error in (result.errors or together)._asdict().items()}
    passages = {quantity.name for quantity in problem.over_time if quantity.kind == "reaches"}
    return Solution(
        problem,
        {name: values[name] for name in problem.outputs},
        {
            name: (describe_passage if name in passages else describe)(row, problem.sampling)
            for name, row in zip(values, values.array, strict=True)
        },
        errors,
        _by_boundary(problem, values) | {name: values[name] for name in problem.flows_of_water},
        _matrix_numbers(plan, outcome.strategy),
        outcome.lag_error,
        np.array([strategy.iterates for strategy in STRATEGIES])[outcome.strategy] & (outcome.lag_error > 0),
        outcome.iterations,
        balance,
        history,
        _snapshots(problem, recording, outcome),
        seconds,
    )


def _by_boundary(problem: Definition, values: Rows) -> dict[str, Floats]:
    """Return the flows among some values, by the names of their boundaries."""
    flows = np.moveaxis(values.array, -2, 0)[len(values) - len(problem.flows) :]  # a probe may have a flow's name
    return dict(zip(problem.boundaries, flows, strict=True))


def _balance(problem: Subproblem, result: EquationResult) -> dict[str, Floats]:
    """Return one equation's amounts over the run, by their names in a result."""
    assert result.amounts
    stored, reacted, source, divergence, outflows = result.amounts
    outflow = sum(outflows, 0 * stored)
    balance = {"stored": stored, "reacted": reacted, "outflow": outflow, "source": source, "divergence": divergence}
    balance["imbalance"] = stored + reacted + outflow - source - divergence
    balance |= {f"outflow.{each.name}": amount for each, amount in zip(problem.conditions, outflows, strict=True)}
    return {problem.prefix + name: amount for name, amount in balance.items()}


def _snapshots(problem: Definition, recording: Recording, outcome: Outcome) -> Snapshots | None:
    """Return the snapshots' moments and members by name, or None if none were recorded."""
    if not outcome.moments:
        return None
    maps, deviations = [each for own in problem.subproblems for each in maps_of(own)], outcome.moments.deviation
    mean, std, members, exceeds = {}, {}, dict[str, Floats](), {}
    for number, (field, prefix, level) in enumerate(maps):
        if level is None:
            mean[prefix + field], std[prefix + field] = outcome.moments.mean[:, number], deviations[:, number]
        else:
            exceeds[prefix, level] = outcome.moments.mean[:, number]
    for equation, result in zip(problem.equations, outcome.equations, strict=True):
        if result.snapshots is not None:
            members |= {equation.prefix + field: result.snapshots[:, number] for number, field in enumerate(FIELDS)}
    times, nodes = problem.time.at(np.array(recording.snapshots)), lattice(problem.method.degree + 1, problem.dim)
    return Snapshots(times, nodes, mean, std, members or None, exceeds)


def _matrix_numbers(plan: Plan, codes: Ints) -> Ints:
    """Return the number of each member's matrix, counted from 0 in the order of each matrix's first member."""
    shares = np.array([strategy.shares for strategy in STRATEGIES])[codes]
    first_member = np.arange(len(codes))
    for group in plan.groups:
        first_member[group] = group[np.argmax(shares[group])]
    return np.unique(np.where(shares, first_member, np.arange(len(codes))), return_inverse=True)[1]
