"""Bounds on each member's coefficients over the mesh and the run, and the refusal of invalid ones."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ...arrays import Floats
from ...compiler.records import from_lanes
from ...data.datum import Datum
from ...errors import InputError
from ...formulas.functions import HEAD, evaluate
from ...mesh.topology import connected_pieces, describe_point
from ...problem.members import Members
from ...symbolic.basis import lattice
from ...symbolic.equation import TERMS, Sign
from ...symbolic.quadrature import data_rule, facet_points
from ..threads import ThreadPool
from .batch import Batch
from .discretisation import Discretisation
from .memory import batch_width
from .runs import chunks
from .weights import known_values, refuse_value

_FEW_TIMES = 9
_CHEAP = 2e6  # evaluations
_LEAST = {Sign.ANY: -np.inf, Sign.NOT_NEGATIVE: 0.0, Sign.POSITIVE: float(np.finfo(float).tiny)}


@dataclass(frozen=True)
class Bounds:
    """An entry for each member."""

    least_diffusion: Floats
    greatest_diffusion: Floats
    least_capacity: Floats
    greatest_capacity: Floats
    least_reaction: Floats
    greatest_speed: Floats  # 0 where τ does not need it
    later: tuple["Bounds", ...] = ()  # of the other species

    @property
    def species(self) -> tuple["Bounds", ...]:
        return self, *self.later

    def take(self, positions: np.ndarray) -> "Bounds":
        own = {name: values[positions] for name, values in vars(self).items() if name != "later"}
        return Bounds(**own, later=tuple(other.take(positions) for other in self.later))


def coefficient_bounds(hdg: Discretisation, members: Members, pool: ThreadPool) -> Bounds:
    """Check the coefficients of these members, and bound them."""
    first, *later = (_bounds(species, members, pool) for species in hdg.species)
    return replace(first, later=tuple(later))


def flow_sample(hdg: Discretisation, members: Members) -> Members:
    """The members that a check looks at, if it would have to solve for the flow of each."""
    return members.take(slice(hdg.lanes)) if hdg.flow_differs else members


def _bounds(hdg: Discretisation, members: Members, pool: ThreadPool) -> Bounds:
    data, degree = hdg.data, hdg.degree
    inside, on_facets = data_rule(degree, hdg.dim).points, facet_points(degree, hdg.dim)

    signs = {term.key: term.sign for term in TERMS} | dict.fromkeys(
        ("transfer", "dispersivity", "molecular"), Sign.NOT_NEGATIVE
    )
    least, greatest = {}, {}
    for name, datum in data.bounds.items():
        is_tensor = name == "diffusion" and len(data.diffusion.formulas[0].components) > 1
        rule = _LEAST[signs[name]], signs[name].value + " definite" * is_tensor
        some = flow_sample(hdg, members) if datum.uses(hdg.problem.of_flow) else members
        found = _largest(hdg, some, pool, datum, on_facets if datum.on_sides else inside, *rule)
        greatest[name], negated = found if some is members else np.repeat(found.max(axis=1)[:, None], len(members), 1)
        least[name] = -negated
    speed = np.zeros(len(members))
    if hdg.method.tau != "auto":
        only_for_a_warning = hdg.method.tau != "paper" and hdg.layout.count > 4000
        speed = _largest(
            hdg, members, pool, data.given_speed, midpoint(hdg.dim) if only_for_a_warning else speed_points(hdg)
        )[0]
    if (hdg.time.steady or hdg.problem.starts_steady) and data.laws.keys() <= {"diffusion"}:
        _check_unique(hdg, members, pool)
    return Bounds(
        least["diffusion"], greatest["diffusion"], least["capacity"], greatest["capacity"], least["reaction"], speed
    )


def midpoint(dim: int) -> Floats:
    return np.full((1, dim + 1), 1 / (dim + 1))


def speed_points(hdg: Discretisation) -> Floats:
    """Where a cell's greatest speed is looked for: its midpoint, and next to its vertices and its edges' midpoints."""
    if not hdg.data.speed.uses(hdg.data.within_cell):
        return midpoint(hdg.dim)
    points = np.concatenate([lattice(2, hdg.dim), midpoint(hdg.dim)])
    return points + 1e-13 * (midpoint(hdg.dim) - points)


def sample_times(hdg: Discretisation, timed: bool, cost_of_one: float) -> Floats:
    """Every step's time if that is cheap, or else some, unevenly spaced to keep clear of a period."""
    time = hdg.time
    count = max(_FEW_TIMES, int(_CHEAP / max(cost_of_one, 1))) if timed else 1
    if count >= time.steps:
        return np.asarray(time.at(np.arange(1, time.steps + 1)))
    fractions = np.append(np.arange(count - 1) * 0.6180339887 % 1, 1)
    return np.asarray(time.at(np.unique(np.round(1 + fractions * (time.steps - 1)).astype(int))))


def _largest(
    hdg: Discretisation,
    members: Members,
    pool: ThreadPool,
    datum: Datum,
    points: Floats,
    least: float = -np.inf,
    fault: str = "",
) -> Floats:
    """(components, members). The last component is minus a value, which is refused if it falls below `least`."""
    if datum.on_sides and not len(hdg.layout.side):
        return np.zeros((2, len(members)))
    if len(members) > 1 and not datum.uses(hdg.data.dependence.member):
        return np.repeat(_largest(hdg, members.take(slice(1)), pool, datum, points, least, fault), len(members), axis=1)
    parts = []
    for some in chunks(members, batch_width(hdg), hdg.lanes):
        top = np.full((len(datum.formulas[0].components), len(some)), -np.inf)
        for values, places in _scan(hdg, some, pool, datum, points, every_step=bool(fault)):
            largest = values.max(axis=0)
            if not (np.isfinite(largest).all() and (largest[-1] <= -least).all()):
                bad = ~np.isfinite(values).all(axis=1) | (values[:, -1] > -least)
                member, row = np.argwhere(bad.T)[0]
                zone, time, point = places(row)
                is_finite = np.isfinite(values[row, :, member]).all()
                problem = fault if is_finite else "is not finite" + " and positive" * bool(least > 0)
                problem += " at the first u, which `initial` sets," * datum.uses(hdg.data.unknowns)
                refuse_value(hdg, datum.formulas[zone].key, problem, some.index[member], time, point)
            top = np.maximum(top, largest)
        parts.append(top)
    return np.concatenate(parts, axis=1)


def _scan(
    hdg: Discretisation, members: Members, pool: ThreadPool, datum: Datum, points: Floats, every_step: bool
) -> Iterator:
    """Arrays (rows, components, members), each with a function that gives a row's zone, time and place."""
    layout, timed = hdg.layout, datum.uses(hdg.data.dependence.time)
    if not datum.uses(hdg.data.dependence.place):
        times = sample_times(hdg, timed, len(members))
        known = known_values(hdg, members, times[:, None])
        for zone, formula in enumerate(datum.formulas):
            values = [np.broadcast_to(evaluate(part, known), (len(times), len(members))) for part in formula.components]
            yield np.stack(values, axis=1), lambda row, zone=zone: (zone, times[row], None)
        return
    batch, zones = Batch(hdg, members, pool), layout.zones_of(datum.on_sides)
    cells = layout.side // (hdg.dim + 1) if datum.on_sides else np.arange(layout.count)
    if not datum.uses(hdg.data.within_cell):
        points = points[..., :1, :]
    for time in sample_times(hdg, timed, 0 if every_step else max(len(zones) * batch.width, 2e4)):
        largest = from_lanes(batch.largest(datum, time, points))[..., : len(members)]
        yield largest, lambda row, time=time: (zones[row], time, layout.corners[cells[row]].mean(axis=0))


def _check_unique(hdg: Discretisation, members: Members, pool: ThreadPool) -> None:
    """A steady solution is unique only if a value, a transfer or a reaction acts on every piece of the mesh.

    A flow does too, if it crosses both a total flux, which fixes the level, and a flux, which frees the mass.
    """
    layout, facets, degree = hdg.layout, hdg.dim + 1, hdg.degree
    inner = np.flatnonzero(hdg.numbering.across >= 0)
    piece = connected_pieces(layout.count, inner // facets, hdg.numbering.across[inner] // facets)
    count = int(piece.max()) + 1
    has_value = np.isin(np.arange(count), piece[layout.side[layout.side_has_value] // facets])
    if has_value.all():
        return
    for some in chunks(members, batch_width(hdg), hdg.lanes):
        batch = Batch(hdg, some, pool)
        held = np.repeat(has_value[:, None], batch.width, axis=1)
        for datum, points, pieces in (
            (hdg.data.bounds["reaction"], data_rule(degree, hdg.dim).points, piece),
            (hdg.data.bounds["transfer"], facet_points(degree, hdg.dim), piece[layout.side // facets]),
        ):
            np.logical_or.at(held, pieces, from_lanes(batch.largest(datum, 0.0, points)).any(axis=1))
        if "total_flux" in layout.side_kind:
            sides = np.arange(len(layout.side))
            crosses = batch.sample(hdg.data.outward_speed, 0.0, sides, facet_points(0, hdg.dim)).any(axis=(1, 2))
            crossed = np.zeros((2, *held.shape), dtype=bool)
            for found, kind in zip(crossed, ("flux", "total_flux"), strict=True):
                np.logical_or.at(found, piece[layout.side // facets], crosses & (layout.side_kind == kind)[:, None])
            held |= crossed.all(axis=0)
        if not held.all():
            lane, loose = np.argwhere(~held.T)[0]
            place = describe_point(layout.corners[np.argmax(piece == loose)].mean(axis=0))
            key, member = "time.steady" if hdg.time.steady else "equation.initial", batch.padded.index[lane] + 1
            name, is_flow = hdg.problem.equation.name, hdg.problem.equation.unknown == HEAD
            raise InputError(
                f"{'darcy' if is_flow else key}: member {member} has no unique steady solution: nothing fixes "
                f"the level of {name}{f' on the piece of the mesh at {place}' if count > 1 else ''}. "
                f"Give a boundary a value or a transfer{'' if is_flow else ', or add a reaction'}"
            )
