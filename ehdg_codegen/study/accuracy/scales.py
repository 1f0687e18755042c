"""What errors are measured against: the outputs of u less an offset, and their sizes."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import sympy as sp

from ...arrays import Floats
from ...compiler.records import Record
from ...formulas.functions import AXES, NORMAL, U, evaluate
from ...problem.ensemble.members import Members
from ...solver.operator.batch import Batch
from ...solver.operator.batches import Batches, split_members, split_positions
from ...solver.operator.bounds import Bounds
from ...solver.operator.equation import DiscreteEquation
from ...solver.operator.readings import Reader
from ...solver.operator.start import constant_state
from ...solver.operator.weights import known_values
from ...solver.outcome import EquationResult, Outcome
from ...solver.plan import Plan
from ...solver.threads import ThreadPool
from ..statistics import censored

_PLACES, _TIMES = 500, 33
_NEGLIGIBLE, _CANCELLED, _STILL, _ROUNDING = 1e-2, 1e-3, 1e-6, 1e-10


class Measured(NamedTuple):
    """The outputs and flows of some members, as reported and less the offset, with the floors of their sizes.

    Each is (names, members), with the outputs before the flows.
    """

    reported: Floats
    shifted: Floats  # of u less the offset
    floors: Floats  # below which a size does not count

    def take(self, positions: np.ndarray) -> "Measured":
        return Measured(*(part[:, positions] for part in self))

    @property
    def both(self) -> Floats:
        return np.array([self.reported, self.shifted])


def measure(plan: Plan, outcome: Outcome) -> Measured:
    """Return the outputs of a plan's members with their floors, from an outcome that has `scales`."""
    discrete, problem, pool, rows = plan.discrete, plan.problem, ThreadPool(), dict[str, Floats]()
    for equation, bounds, result in zip(discrete.equations, plan.bounds, outcome.equations, strict=True):
        rows |= _measure_equation(discrete.batches(pool), equation, plan.members, bounds, result)
    if discrete.flow and (flow := outcome.flow):
        bounds = replace(
            plan.bounds[0], least_diffusion=flow.least_conductivity, greatest_diffusion=flow.greatest_conductivity
        )
        batches = discrete.flow.batches(pool)
        found = _measure_equation(batches, batches.system.first, plan.members, bounds, flow.head)
        rows |= {name: found[own] for name, own in problem.outputs_of_the_flow.items()}
    return Measured(*np.stack([rows[name] for name in [*problem.outputs, *problem.flows]], axis=1))


def _measure_equation(
    batches: Batches, equation: DiscreteEquation, members: Members, bounds: Bounds, result: EquationResult
) -> dict[str, Floats]:
    """Return the three rows of a Measured for each of one equation's outputs and flows."""
    assert result.scales
    problem, names, (variation, source, unit_flows) = equation.problem, result.values.names, result.scales
    integral, norm, least, greatest = map(names.index, problem.built_in_outputs)
    outputs, flows = np.split(result.values.array, [len(problem.outputs)])
    outputs, offset, volume = censored(outputs, problem.time.end), _offsets(equation, members), problem.volume
    shifted = np.vstack([outputs - offset, flows - offset * unit_flows])
    shifted[integral] = outputs[integral] - offset * volume
    shifted[norm] = np.sqrt(variation**2 + shifted[integral] ** 2 / volume)

    peak = result.peak_norm / equation.space.volume**0.5
    rounding = 10 * _ROUNDING * peak + _ROUNDING * np.abs(offset)
    floors = np.tile(np.maximum(_NEGLIGIBLE * (outputs[greatest] - outputs[least]), rounding), (len(shifted), 1))
    floors[integral] = np.maximum(_CANCELLED * shifted[norm] * volume**0.5, rounding * volume)
    floors[norm] = rounding * volume**0.5
    conductance = np.maximum(_STILL * bounds.least_diffusion, _ROUNDING * bounds.greatest_diffusion)
    carried = np.abs(offset * unit_flows).max(axis=0, initial=0)
    still = peak * conductance * volume / problem.mesh.diameter**2 + _ROUNDING * carried
    # Where as much leaves through a side as enters, the net flow is measured against what diffusion moves inside.
    still += _NEGLIGIBLE * bounds.least_diffusion * variation * volume**0.5 / problem.mesh.diameter**2
    if not problem.time.steady:  # the flow that would take a negligible share of the content out during the run
        still += _NEGLIGIBLE * bounds.least_capacity * np.abs(shifted[integral]) / problem.time.end
    floors[len(outputs) :] = np.abs([*shifted[len(outputs) :], source, still]).max(axis=0)
    measured = Measured(np.vstack([outputs, flows]), shifted, floors)
    _scale_quantities(batches, equation, members, np.vstack([offset, outputs[[least, greatest]]]), measured)
    floors[[least, greatest]] = np.inf  # nothing is promised of the extremes
    return dict(zip(names, np.stack(measured, axis=1), strict=True))


def _scale_quantities(
    batches: Batches, equation: DiscreteEquation, members: Members, levels: Floats, measured: Measured
) -> None:
    """Fill in each quantity's floor, and its value less what it would be if u were the offset.

    `levels` are the offset and the extremes of u.
    """
    problem, (reported, shifted, floors) = equation.problem, measured
    names = [*problem.outputs, *problem.flows]
    if rows := [names.index(quantity.name) for quantity in problem.over_places]:
        data = *equation.data.quantities, *equation.data.water
        parts = [
            _outputs_of_constants(batches.for_sampling(equation, members.take(some), *data), levels[:, some])[:, rows]
            for some in split_positions(np.arange(len(members)), batches.width, equation.lanes)
        ]
        base, low, high = np.nan_to_num(np.concatenate(parts, axis=-1), posinf=0, neginf=0)
        is_of_u = [
            U in q.formula.symbols and q.formula.symbols.isdisjoint(problem.unknowns) for q in problem.over_places
        ]
        shifted[rows] = reported[rows] - base * np.array(is_of_u)[:, None]
        floors[rows] = _CANCELLED * np.abs(high - low) + _ROUNDING * np.abs(reported[rows])
    for quantity in problem.over_time:
        row, of = names.index(quantity.name), names.index(quantity.of)
        factor = problem.time.end if quantity.kind == "integral" else 0 if quantity.is_a_time else 1
        shifted[row], floors[row] = reported[row] - factor * (reported[of] - shifted[of]), factor * floors[of]


def _outputs_of_constants(batch: Batch, levels: Floats) -> Floats:
    """Return the outputs that a u at each of some levels would have, as (levels, outputs, members)."""
    reader, end, found = Reader(batch, 1), batch.equation.time.end, []
    for level in np.pad(levels, ((0, 0), (0, batch.width - levels.shape[1])), "edge"):
        reading = reader.read_state(constant_state(batch, level - batch.offset), Record("Coefficients"), end)
        found.append(reading.outputs[:, : levels.shape[1]])
    return np.array(found)


def sizes(measured: Measured) -> Floats:
    """Return the size of each output, against which its error is measured."""
    return np.maximum(np.maximum(np.abs(measured.shifted), measured.floors).max(axis=1), np.finfo(float).tiny)


def _offsets(equation: DiscreteEquation, members: Members) -> Floats:
    """Return the least of each member's initial, boundary and ambient values."""
    problem, mesh = equation.problem, equation.problem.mesh
    given = [
        (c.data.components[0], mesh.side_vertices(c.sides), True)
        for c in problem.conditions
        if c.data and c.kind in ("value", "transfer")
    ]
    if not (problem.time.steady or problem.starts_steady or problem.has_exact):
        given += [
            (m.initial.components[0], mesh.cells[problem.zones == n], False) for n, m in enumerate(problem.materials)
        ]
    least = [_least(equation, members, value, np.unique(points), is_timed) for value, points, is_timed in given]
    found = np.min(least, axis=0) if least else np.zeros(len(members))
    return np.where(np.isfinite(found), found, 0)


def _least(equation: DiscreteEquation, members: Members, value: sp.Expr, points: np.ndarray, is_timed: bool) -> Floats:
    if not value.free_symbols.isdisjoint({*equation.problem.fields, *NORMAL, *equation.data.solved}):
        return equation.data.levels.bounds([value], members)[0]
    places = equation.problem.mesh.points[points[:: -(-len(points) // _PLACES)]]
    times, parts = np.linspace(0, equation.time.end * is_timed, _TIMES)[:, None, None], []
    for some in split_members(members, 256, 1):
        with np.errstate(all="ignore"):
            known = known_values(equation, some, times) | dict(zip(AXES, places.T[:, :, None], strict=False))
            values = np.array(evaluate(value, known), ndmin=3, dtype=float)
        parts.append(np.broadcast_to(np.fmin.reduce(values, axis=(0, 1)), len(some)))
    return np.concatenate(parts)
