"""What a run of an ensemble yields."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Flags, Floats, Ints
from ..problem.definition import Definition
from ..solver.coupling.strategies import STRATEGIES
from ..solver.measure.fields import FIELDS
from ..solver.measure.readings import boundary_names
from ..solver.measure.recorder import ERRORS, Recording
from ..solver.plan import Plan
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
    """The fields "u" and "u_star" at the nodes of each cell that determine a polynomial of degree k + 1."""

    times: Floats
    nodes: Floats  # (nodes, dim + 1): barycentric, with the vertices in the order of Mesh.cells
    mean: dict[str, Floats]  # (times, cells, nodes)
    std: dict[str, Floats]
    members: dict[str, Floats] | None  # (times, cells, nodes, members)
    exceeds: dict[float, Floats]  # by level, the share of the members whose u lies above it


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
    balance: dict[str, Floats] | None  # amounts over the run: stored + reacted + outflow = source + divergence
    history: History | None
    snapshots: Snapshots | None
    seconds: dict[str, float]
    budget: Budget | None = None
    asked: Definition | None = None  # the problem as it was given, of which `problem` may have more settled


def make_solution(plan: Plan, recording: Recording, results: FinishedMembers, seconds: dict[str, float]) -> Solution:
    """Give the results' arrays their names."""
    hdg, problem, arrays = plan.hdg, plan.hdg.problem, results.arrays
    names, boundaries = problem.outputs_of_a_step, boundary_names(hdg)

    def named(keys: list[str] | tuple[str, ...], values: Floats, axis: int = 0) -> dict[str, Floats]:
        return dict(zip(keys, np.moveaxis(values, axis, 0), strict=True))

    def times(steps: tuple[int, ...]) -> Floats:
        return np.array([problem.time.at(step) for step in steps])

    history = balance = snapshots = None
    if recording.history:
        outputs, flows = np.split(arrays["history"], [len(names)], axis=1)
        history = History(times(recording.history), named(names, outputs, 1), named(boundaries, flows, 1))
        stored, reacted, source, divergence, *outflows = arrays["amounts"]
        balance = {
            "stored": stored,
            "reacted": reacted,
            "outflow": sum(outflows, 0 * stored),
            "source": source,
            "divergence": divergence,
        }
        balance["imbalance"] = stored + reacted + balance["outflow"] - source - divergence
        balance |= {f"outflow.{name}": amount for name, amount in zip(boundaries, outflows, strict=True)}
    if results.moments:
        snapshots = Snapshots(
            times(recording.snapshots),
            lattice(problem.method.degree + 1, problem.dim),
            named(FIELDS, results.moments.mean[:, : len(FIELDS)], 1),
            named(FIELDS, results.moments.deviation[:, : len(FIELDS)], 1),
            named(FIELDS, arrays["snapshots"], 1) if recording.each_member else None,
            dict(zip(problem.output.exceeds, results.moments.mean.swapaxes(0, 1)[len(FIELDS) :], strict=True)),
        )
    outputs_by_name = named(problem.outputs, arrays["outputs"])
    passages = {quantity.name for quantity in problem.over_time if quantity.kind == "reaches"}
    statistics = {
        name: (describe_passage if name in passages else describe)(values, problem.sampling)
        for name, values in (outputs_by_name | named(problem.flows, arrays["flows"])).items()
    }
    return Solution(
        problem,
        outputs_by_name,
        statistics,
        named(ERRORS, arrays["errors"]) if problem.has_exact else None,
        named(boundaries, arrays["flows"]),
        _matrix_numbers(plan, arrays["way"]),
        arrays["lag_error"],
        np.array([strategy.iterates for strategy in STRATEGIES])[arrays["way"]] & (arrays["lag_error"] > 0),
        balance,
        history,
        snapshots,
        seconds,
    )


def _matrix_numbers(plan: Plan, codes: Ints) -> Ints:
    """From 0, in the order of each matrix's first member."""
    shares = np.array([strategy.shares for strategy in STRATEGIES])[codes]
    first_member = np.arange(len(codes))
    for group in plan.groups:
        first_member[group] = group[np.argmax(shares[group])]
    return np.unique(np.where(shares, first_member, np.arange(len(codes))), return_inverse=True)[1]
