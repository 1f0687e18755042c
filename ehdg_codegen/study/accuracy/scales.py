"""What errors are measured against: the outputs of u less an offset, and their sizes."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import sympy as sp

from ...arrays import Floats
from ...compiler.libraries import C
from ...compiler.records import Record, aligned_zeros
from ...formulas.functions import AXES, NORMAL, U, evaluate
from ...problem.members import Members
from ...solver.measure.merging import of_part
from ...solver.measure.readings import Reader
from ...solver.space.batch import Batch
from ...solver.space.bounds import Bounds
from ...solver.space.discretisation import Discretisation
from ...solver.space.memory import batch_width
from ...solver.space.runs import chunks, runs
from ...solver.space.weights import known_values
from ...solver.threads import SERIAL
from ..statistics import censored

_PLACES, _TIMES = 500, 33
_NEGLIGIBLE, _CANCELLED, _STILL, _ROUNDING = 1e-2, 1e-3, 1e-6, 1e-10


class Measured(NamedTuple):
    """Each array has the outputs and then the flows on its first axis, and the members on its last."""

    reported: Floats
    shifted: Floats  # of u less the offset
    floors: Floats  # below which a size does not count

    def take(self, positions: np.ndarray) -> "Measured":
        return Measured(*(part[:, positions] for part in self))

    @property
    def both(self) -> Floats:
        return np.array([self.reported, self.shifted])


def measure(hdg: Discretisation, members: Members, bounds: Bounds, arrays: Mapping[str, np.ndarray]) -> Measured:
    """From the arrays of an Outcome that has `scales`."""
    problem, rows = hdg.whole, dict[str, Floats]()
    for number, (species, own) in enumerate(zip(hdg.species, bounds.species, strict=True)):
        rows |= _measure(species, members, own, of_part(arrays, number))
    if hdg.system and hdg.system.flow:
        of_flow = of_part(arrays, "flow")
        least, greatest = of_flow["diffusion"]
        found = _measure(
            hdg.system.flow, members, replace(bounds, least_diffusion=least, greatest_diffusion=greatest), of_flow
        )
        rows |= {name: found[own] for name, own in problem.outputs_of_the_flow.items()}
    return Measured(*np.stack([rows[name] for name in [*problem.outputs, *problem.flows]], axis=1))


def _measure(
    hdg: Discretisation, members: Members, bounds: Bounds, arrays: Mapping[str, np.ndarray]
) -> dict[str, Floats]:
    """Of one equation, by output. Nothing is promised of the extremes, so their floor is infinite."""
    outputs, flows, volume = censored(arrays["outputs"], hdg.time.end), arrays["flows"], hdg.problem.volume
    variation, source, unit_flows = arrays["scales"][0], arrays["scales"][1], arrays["scales"][2:]
    offset = _offsets(hdg, members)
    shifted = np.vstack([outputs - offset, flows - offset * unit_flows])
    shifted[C.INTEGRAL] = outputs[C.INTEGRAL] - offset * volume
    shifted[C.SQUARE] = np.sqrt(variation**2 + shifted[C.INTEGRAL] ** 2 / volume)

    peak = arrays["peak_norm"] / hdg.layout.volume**0.5
    rounding = 10 * _ROUNDING * peak + _ROUNDING * np.abs(offset)
    floors = np.tile(np.maximum(_NEGLIGIBLE * (outputs[C.GREATEST] - outputs[C.LEAST]), rounding), (len(shifted), 1))
    floors[C.INTEGRAL] = np.maximum(_CANCELLED * shifted[C.SQUARE] * volume**0.5, rounding * volume)
    floors[C.SQUARE] = rounding * volume**0.5
    conductance = np.maximum(_STILL * bounds.least_diffusion, _ROUNDING * bounds.greatest_diffusion)
    still = peak * conductance * volume / hdg.problem.mesh.diameter**2 + _ROUNDING * np.abs(offset * unit_flows).max(
        axis=0, initial=0
    )
    if not hdg.time.steady:  # the flow that would take a negligible share of the content out during the run
        still += _NEGLIGIBLE * bounds.least_capacity * np.abs(shifted[C.INTEGRAL]) / hdg.time.end
    floors[len(outputs) :] = np.abs([*shifted[len(outputs) :], source, still]).max(axis=0)
    measured = Measured(np.vstack([outputs, flows]), shifted, floors)
    _scale_quantities(hdg, members, measured)
    floors[[C.LEAST, C.GREATEST]] = np.inf
    return dict(zip([*hdg.problem.outputs, *hdg.problem.flows], np.stack(measured, axis=1), strict=True))


def _scale_quantities(hdg: Discretisation, members: Members, measured: Measured) -> None:
    """A quantity is measured from what it would be if u were the offset everywhere."""
    problem, (reported, shifted, floors) = hdg.problem, measured
    names, last = [*problem.outputs, *problem.flows], len(problem.outputs_of_a_step)
    if rows := list(range(last - len(problem.over_places), last)):
        levels = np.vstack([_offsets(hdg, members), reported[[C.LEAST, C.GREATEST]]])
        parts = [
            _of_constants(Batch(hdg, members.take(some), SERIAL), levels[:, some])[:, rows]
            for some in runs(np.arange(len(members)), batch_width(hdg), hdg.lanes)
        ]
        base, low, high = np.nan_to_num(np.concatenate(parts, axis=-1), posinf=0, neginf=0)
        is_of_u = [
            U in q.formula.symbols and q.formula.symbols.isdisjoint(problem.unknowns) for q in problem.over_places
        ]
        shifted[rows] = reported[rows] - base * np.array(is_of_u)[:, None]
        floors[rows] = _CANCELLED * np.abs(high - low) + _ROUNDING * np.abs(reported[rows])
    for row, quantity in enumerate(problem.over_time, last):
        of, factor = names.index(quantity.of), {"integral": hdg.time.end, "reaches": 0}.get(quantity.kind, 1)
        shifted[row], floors[row] = reported[row] - factor * (reported[of] - shifted[of]), factor * floors[of]


def _of_constants(batch: Batch, levels: Floats) -> Floats:
    """(levels, outputs, members)"""
    hdg, reader, found = batch.hdg, Reader(batch, 1), []
    state = aligned_zeros(hdg.layout.count, batch.vectors, hdg.sizes.state, hdg.lanes)
    means = [hdg.sizes.q, *range(hdg.sizes.q + hdg.sizes.cell, hdg.sizes.state, hdg.sizes.facet)]
    for level in np.pad(levels, ((0, 0), (0, batch.width - levels.shape[1])), "edge"):
        state[:, :, means] = (level - batch.offset).reshape(-1, 1, hdg.lanes)
        found.append(reader.of_state(state, Record("Coefficients"), hdg.time.end).outputs[:, : levels.shape[1]])
    return np.array(found)


def sizes(measured: Measured) -> Floats:
    """Of each output."""
    return np.maximum(np.maximum(np.abs(measured.shifted), measured.floors).max(axis=1), np.finfo(float).tiny)


def _offsets(hdg: Discretisation, members: Members) -> Floats:
    """The least of each member's initial, boundary and ambient values."""
    problem, mesh = hdg.problem, hdg.problem.mesh
    given = [
        (c.data.components[0], mesh.side_vertices(c.sides), True)
        for c in problem.conditions
        if c.data and c.kind in ("value", "transfer")
    ]
    if not (problem.time.steady or problem.starts_steady or problem.has_exact):
        given += [
            (m.initial.components[0], mesh.cells[problem.zones == n], False) for n, m in enumerate(problem.materials)
        ]
    least = [_least(hdg, members, value, np.unique(points), is_timed) for value, points, is_timed in given]
    found = np.min(least, axis=0) if least else np.zeros(len(members))
    return np.where(np.isfinite(found), found, 0)


def _least(hdg: Discretisation, members: Members, value: sp.Expr, points: np.ndarray, is_timed: bool) -> Floats:
    if not value.free_symbols.isdisjoint({*hdg.problem.fields, *NORMAL, *hdg.data.solved}):
        return hdg.data.levels.bounds([value], members)[0]
    places = hdg.problem.mesh.points[points[:: -(-len(points) // _PLACES)]]
    times, parts = np.linspace(0, hdg.time.end * is_timed, _TIMES)[:, None, None], []
    for some in chunks(members, 256, 1):
        with np.errstate(all="ignore"):
            known = known_values(hdg, some, times) | dict(zip(AXES, places.T[:, :, None], strict=False))
            values = np.array(evaluate(value, known), ndmin=3, dtype=float)
        parts.append(np.broadcast_to(np.fmin.reduce(values, axis=(0, 1)), len(some)))
    return np.concatenate(parts)
