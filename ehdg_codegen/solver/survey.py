"""Bounds on each member's coefficients over the mesh and the run, and the refusal of invalid ones."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..arrays import Floats
from ..compiler.records import from_lanes
from ..errors import InputError
from ..problem.functions import evaluate
from ..problem.members import Members
from ..problem.mesh import describe_point
from ..symbolic.basis import lattice
from ..symbolic.data import Datum
from ..symbolic.quadrature import data_rule, facet_points
from .batch import Batch, chunks, known_values, refuse_value
from .discretisation import Discretisation
from .team import Team

_FEW_TIMES = 9
_CHEAP = 2e6  # evaluations
_TINY = np.finfo(float).tiny


@dataclass(frozen=True)
class Bounds:
    """An entry for each member."""

    least_diffusion: Floats
    greatest_diffusion: Floats
    least_capacity: Floats
    greatest_capacity: Floats
    least_reaction: Floats
    greatest_speed: Floats  # 0 where τ does not need it

    def take(self, positions: np.ndarray) -> "Bounds":
        return Bounds(*(values[positions] for values in vars(self).values()))


def survey(space: Discretisation, members: Members, team: Team) -> Bounds:
    """Check the coefficients of these members, and bound them."""
    data, degree = space.data, space.problem.method.degree
    inside, on_facets = data_rule(degree, space.dim).points, facet_points(degree, space.dim)

    def bounds(datum: Datum, points: Floats, least: float = -np.inf, fault: str = "") -> tuple[Floats, Floats]:
        greatest, negated = _largest(space, members, team, datum, points, least, fault)
        return -negated, greatest

    tensor = len(data.diffusion.formulas[0].components) > 1
    diffusion = bounds(data.diffusion_bounds, inside, _TINY, "is not positive" + " definite" * tensor)
    capacity = bounds(data.capacity_bounds, inside, _TINY, "is not positive")
    reaction = bounds(data.reaction_bounds, inside)
    bounds(data.transfer_bounds, on_facets, 0, "is negative")
    speed = np.zeros(len(members))
    if space.problem.method.tau != "auto":
        only_for_a_warning = space.problem.method.tau != "paper" and space.layout.count > 4000
        speed = _largest(
            space, members, team, data.speed, midpoint(space.dim) if only_for_a_warning else speed_points(space)
        )[0]
    if space.problem.time.steady:
        _check_unique(space, members, team)
    return Bounds(*diffusion, *capacity, reaction[0], speed)


def midpoint(dim: int) -> Floats:
    return np.full((1, dim + 1), 1 / (dim + 1))


def speed_points(space: Discretisation) -> Floats:
    """Where a cell's greatest speed is looked for: its midpoint, and next to its vertices and its edges' midpoints."""
    if not space.data.speed.uses(space.data.within_cell):
        return midpoint(space.dim)
    points = np.concatenate([lattice(2, space.dim), midpoint(space.dim)])
    return points + 1e-13 * (midpoint(space.dim) - points)


def sample_times(space: Discretisation, timed: bool, cost_of_one: float) -> Floats:
    """Every step's time if that is cheap, or else some, unevenly spaced to keep clear of a period."""
    time = space.problem.time
    count = max(_FEW_TIMES, int(_CHEAP / max(cost_of_one, 1))) if timed else 1
    if count >= time.steps:
        return np.asarray(time.at(np.arange(1, time.steps + 1)))
    fractions = np.append(np.arange(count - 1) * 0.6180339887 % 1, 1)
    return np.asarray(time.at(np.unique(np.round(1 + fractions * (time.steps - 1)).astype(int))))


def _largest(
    space: Discretisation,
    members: Members,
    team: Team,
    datum: Datum,
    points: Floats,
    least: float = -np.inf,
    fault: str = "",
) -> Floats:
    """(components, members). The last component is minus a value, which is refused if it falls below `least`."""
    if len(members) > 1 and not datum.uses(space.data.dependence.member):
        return np.repeat(
            _largest(space, members.take(slice(1)), team, datum, points, least, fault), len(members), axis=1
        )
    parts = []
    for some in chunks(members, space.batch_width(1), space.lanes):
        top = np.full((len(datum.formulas[0].components), len(some)), -np.inf)
        for values, places in _scan(space, some, team, datum, points, every_step=bool(fault)):
            largest = values.max(axis=0)
            if not (np.isfinite(largest).all() and (largest[-1] <= -least).all()):
                bad = ~np.isfinite(values).all(axis=1) | (values[:, -1] > -least)
                member, row = np.argwhere(bad.T)[0]
                zone, time, point = places(row)
                is_finite = np.isfinite(values[row, :, member]).all()
                problem = fault if is_finite else "is not finite" + " and positive" * bool(least > 0)
                refuse_value(space, datum.formulas[zone].key, problem, some.index[member], time, point)
            top = np.maximum(top, largest)
        parts.append(top)
    return np.concatenate(parts, axis=1)


def _scan(
    space: Discretisation, members: Members, team: Team, datum: Datum, points: Floats, every_step: bool
) -> Iterator:
    """Arrays (rows, components, members), each with a function that gives a row's zone, time and place."""
    layout, timed = space.layout, datum.uses(space.data.dependence.time)
    if not datum.uses(space.data.dependence.place):
        times = sample_times(space, timed, len(members))
        known = known_values(space, members, times[:, None])
        for zone, formula in enumerate(datum.formulas):
            values = [np.broadcast_to(evaluate(part, known), (len(times), len(members))) for part in formula.components]
            yield np.stack(values, axis=1), lambda row, zone=zone: (zone, times[row], None)
        return
    batch, zones = Batch(space, members, team), layout.zones_of(datum.on_sides)
    cells = layout.side // (space.dim + 1) if datum.on_sides else np.arange(layout.count)
    if not datum.uses(space.data.within_cell):
        points = points[..., :1, :]
    for time in sample_times(space, timed, 0 if every_step else max(len(zones) * batch.width, 2e4)):
        largest = from_lanes(batch.largest(datum, time, points))[..., : len(members)]
        yield largest, lambda row, time=time: (zones[row], time, layout.corners[cells[row]].mean(axis=0))


def _check_unique(space: Discretisation, members: Members, team: Team) -> None:
    """A steady solution is unique only if a value, a transfer or a reaction acts on every piece of the mesh.

    A flow does too, if it crosses both a total flux, which fixes the level, and a flux, which frees the mass.
    """
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    layout, facets, degree = space.layout, space.dim + 1, space.problem.method.degree
    inner = np.flatnonzero(space.numbering.across >= 0)
    links = coo_array(
        (np.ones(len(inner)), (inner // facets, space.numbering.across[inner] // facets)), (layout.count,) * 2
    )
    count, piece = connected_components(links, directed=False)
    has_value = np.isin(np.arange(count), piece[layout.side[layout.side_has_value] // facets])
    if has_value.all():
        return
    for some in chunks(members, space.batch_width(1), space.lanes):
        batch = Batch(space, some, team)
        held = np.repeat(has_value[:, None], batch.width, axis=1)
        for datum, points, pieces in (
            (space.data.reaction_bounds, data_rule(degree, space.dim).points, piece),
            (space.data.transfer_bounds, facet_points(degree, space.dim), piece[layout.side // facets]),
        ):
            np.logical_or.at(held, pieces, from_lanes(batch.largest(datum, 0.0, points)).any(axis=1))
        if "total_flux" in layout.side_kind:
            sides = np.arange(len(layout.side))
            crosses = batch.sample(space.data.outward_speed, 0.0, sides, facet_points(0, space.dim)).any(axis=(1, 2))
            crossed = np.zeros((2, *held.shape), dtype=bool)
            for found, kind in zip(crossed, ("flux", "total_flux"), strict=True):
                np.logical_or.at(found, piece[layout.side // facets], crosses & (layout.side_kind == kind)[:, None])
            held |= crossed.all(axis=0)
        if not held.all():
            lane, loose = np.argwhere(~held.T)[0]
            place = describe_point(layout.corners[np.argmax(piece == loose)].mean(axis=0))
            raise InputError(
                f"time.steady: member {batch.padded.index[lane] + 1} has no unique steady solution: nothing fixes "
                f"the level of u{f' on the piece of the mesh at {place}' if count > 1 else ''}. "
                "Give a boundary a value or a transfer, or add a reaction"
            )
