"""Bounds on each member's coefficients over the mesh and the run, and the refusal of invalid ones."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...arrays import Floats
from ...compiler.records import from_lanes
from ...data.datum import Datum
from ...errors import InputError
from ...formulas.functions import HEAD, evaluate
from ...mesh.topology import connected_pieces, describe_point
from ...problem.ensemble.members import Members
from ...symbolic.equation import TERMS, Sign
from ...symbolic.quadrature import data_rule, facet_points
from ..space.space import midpoint
from .batches import Batches, flow_sample, split_members
from .equation import DiscreteEquation
from .sampling import sample_times, speed_points
from .weights import known_values, refuse_value

_LEAST = {Sign.ANY: -np.inf, Sign.NOT_NEGATIVE: 0.0, Sign.POSITIVE: float(np.finfo(float).tiny)}


@dataclass(frozen=True)
class Bounds:
    """The extremes of one equation's coefficients, with an entry for each member."""

    least_diffusion: Floats
    greatest_diffusion: Floats
    least_capacity: Floats
    greatest_capacity: Floats
    least_reaction: Floats
    greatest_speed: Floats  # 0 where τ does not need it


def coefficient_bounds(batches: Batches, members: Members, at: float | None = None) -> tuple[Bounds, ...]:
    """Return each equation's bounds over the run or `at` one time, or raise an InputError if data are not valid."""
    return tuple(_bounds(batches, equation, members, at) for equation in batches.system.equations)


def _bounds(batches: Batches, equation: DiscreteEquation, members: Members, at: float | None) -> Bounds:
    data, problem, tau = equation.data, equation.problem, equation.method.tau
    inside, on_facets = data_rule(equation.degree, equation.dim).points, facet_points(equation.degree, equation.dim)
    signs = {term.key: term.sign for term in TERMS} | dict.fromkeys(
        ("transfer", "dispersivity", "molecular"), Sign.NOT_NEGATIVE
    )
    least, greatest = {}, {}
    for name, datum in data.bounds.items():
        is_tensor = name == "diffusion" and len(data.diffusion.formulas[0].components) > 1
        rule = _LEAST[signs[name]], signs[name].value + " definite" * is_tensor
        some = flow_sample(equation, members) if datum.uses(problem.flow_symbols) else members
        found = _largest(batches, equation, some, datum, on_facets if datum.on_sides else inside, *rule, at)
        greatest[name], negated = found if some is members else np.repeat(found.max(axis=1)[:, None], len(members), 1)
        least[name] = -negated
    speed = np.zeros(len(members))
    if tau != "auto":
        only_for_a_warning = tau != "paper" and equation.space.cell_count > 4000
        points = midpoint(equation.dim) if only_for_a_warning else speed_points(equation)
        speed = _largest(batches, equation, members, data.given_speed, points)[0]
    if (problem.time.steady or problem.starts_steady) and data.laws.keys() <= {"diffusion"}:
        _check_unique(batches, equation, members)
    return Bounds(
        least["diffusion"], greatest["diffusion"], least["capacity"], greatest["capacity"], least["reaction"], speed
    )


def _largest(
    batches: Batches,
    equation: DiscreteEquation,
    members: Members,
    datum: Datum,
    points: Floats,
    least: float = -np.inf,
    fault: str = "",
    at: float | None = None,
) -> Floats:
    """Return the largest value of each of a datum's components over the mesh and the run, as (components, members).

    The last component is minus a value, which is refused with the words of `fault` if it falls below `least`.
    """
    if datum.on_sides and not len(equation.space.side):
        return np.zeros((2, len(members)))
    if len(members) > 1 and not datum.uses(equation.data.dependence.member):
        of_first = _largest(batches, equation, members.take(slice(1)), datum, points, least, fault, at)
        return np.repeat(of_first, len(members), axis=1)
    parts = []
    for some in split_members(members, batches.width, equation.lanes):
        top = np.full((len(datum.formulas[0].components), len(some)), -np.inf)
        for values, places in _scan(batches, equation, some, datum, points, bool(fault), at):
            largest = values.max(axis=0)
            if not (np.isfinite(largest).all() and (largest[-1] <= -least).all()):
                bad = ~np.isfinite(values).all(axis=1) | (values[:, -1] > -least)
                member, row = np.argwhere(bad.T)[0]
                zone, time, point = places(row)
                is_finite = np.isfinite(values[row, :, member]).all()
                problem = fault if is_finite else "is not finite" + " and positive" * bool(least > 0)
                problem += " at the first u, which `initial` sets," * datum.uses(equation.data.unknowns)
                refuse_value(equation, datum.formulas[zone].key, problem, some.index[member], time, point)
            top = np.maximum(top, largest)
        parts.append(top)
    return np.concatenate(parts, axis=1)


def _scan(
    batches: Batches,
    equation: DiscreteEquation,
    members: Members,
    datum: Datum,
    points: Floats,
    every_step: bool,
    at: float | None,
) -> Iterator[tuple[Floats, Callable[..., Any]]]:
    """Yield a datum's values as (rows, components, members), with a function from a row to its zone, time and place."""
    space, on = equation.space, equation.data.dependence
    if not datum.uses(on.place):
        times = sample_times(equation, datum.uses(on.time), len(members)) if at is None else np.array([at])
        known = known_values(equation, members, times[:, None])
        for zone, formula in enumerate(datum.formulas):
            values = [np.broadcast_to(evaluate(part, known), (len(times), len(members))) for part in formula.components]
            yield np.stack(values, axis=1), lambda row, zone=zone: (zone, times[row], None)
        return
    batch, zones = batches.for_sampling(equation, members, datum), space.zones_of(datum.on_sides)
    cells = space.side // (equation.dim + 1) if datum.on_sides else np.arange(space.cell_count)
    if not datum.uses(equation.data.within_cell):
        points = points[..., :1, :]
    work = 0 if every_step else max(len(zones) * batch.width, 2e4)
    for time in sample_times(equation, datum.uses(on.time), work) if at is None else np.array([at]):
        largest = from_lanes(batch.largest(datum, time, points))[..., : len(members)]
        yield largest, lambda row, time=time: (zones[row], time, space.corners[cells[row]].mean(axis=0))


def _check_unique(batches: Batches, equation: DiscreteEquation, members: Members) -> None:
    """Refuse a steady problem in which no value, transfer or reaction fixes the level on some piece of the mesh.

    A flow fixes it too, if it crosses both a total flux, which sets the level, and a flux, which frees the mass.
    """
    space, data, dim, across = equation.space, equation.data, equation.dim, equation.space.numbering.across
    inner = np.flatnonzero(across >= 0)
    piece = connected_pieces(space.cell_count, inner // (dim + 1), across[inner] // (dim + 1))
    count, piece_of_side = int(piece.max()) + 1, piece[space.side // (dim + 1)]
    has_value = np.isin(np.arange(count), piece_of_side[space.side_has_value])
    if has_value.all():
        return
    reaction = data.bounds["reaction"]
    transfer = data.bounds["transfer"]
    has_total_flux = "total_flux" in space.side_kind
    for batch in batches.covering(equation, members, reaction, transfer, *[data.outward_speed] * has_total_flux):
        is_fixed = np.repeat(has_value[:, None], batch.width, axis=1)
        for datum, points, pieces in (
            (reaction, data_rule(equation.degree, dim).points, piece),
            (transfer, facet_points(equation.degree, dim), piece_of_side),
        ):
            np.logical_or.at(is_fixed, pieces, from_lanes(batch.largest(datum, 0.0, points)).any(axis=1))
        if has_total_flux:
            sides = np.arange(len(space.side))
            crosses = batch.sample(data.outward_speed, 0.0, sides, facet_points(0, dim)).any(axis=(1, 2))
            crossed = np.zeros((2, *is_fixed.shape), dtype=bool)
            for found, kind in zip(crossed, ("flux", "total_flux"), strict=True):
                np.logical_or.at(found, piece_of_side, crosses & (space.side_kind == kind)[:, None])
            is_fixed |= crossed.all(axis=0)
        if not is_fixed.all():
            lane, loose = np.argwhere(~is_fixed.T)[0]
            place = describe_point(space.corners[np.argmax(piece == loose)].mean(axis=0))
            key, member = "time.steady" if equation.time.steady else "equation.initial", batch.padded.index[lane] + 1
            name, is_flow = equation.problem.name, equation.problem.unknown == HEAD
            raise InputError(
                f"{'darcy' if is_flow else key}: member {member} has no unique steady solution: nothing fixes "
                f"the level of {name}{f' on the piece of the mesh at {place}' if count > 1 else ''}. "
                f"Give a boundary a value or a transfer{'' if is_flow else ', or add a reaction'}"
            )
