"""How far members lie from the mean of a group, as a share of what the lagged scheme can bear.

Freeze the coefficients and take a Fourier mode. The lagged part of each term, over the part in the matrix, is then

    |c − c̄| / c̄        for the diffusion, and likewise the capacity, the transfer and τ,
    |σ − σ̄| / (s/Δt + σ̄)      for the reaction,
    √(δᵀ (β̄β̄ᵀ + 2κs/Δt)⁻¹ δ),  with δ = β − β̄, for the velocity.

Euler's scheme is stable while each is below 1, and the same numbers bound how fast the iteration converges.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ...arrays import Floats, Ints
from ...data.datum import Datum
from ...problem.ensemble.members import Members
from ...symbolic.quadrature import data_rule, facet_points
from ..operator.batch import Batch
from ..operator.batches import Batches
from ..operator.sampling import sample_times
from ..space.space import midpoint
from .work import sampling_seconds

_FEW_CELLS = 500  # up to this many, a cell is sampled at several points
_CHUNK = 2**21  # places times members


@dataclass(frozen=True)
class Strain:
    """The worst strain of some members, with its coefficient and the place and time where it is found."""

    worst: float
    coefficient: str = ""
    time: float = 0.0
    place: tuple[int, ...] = ()  # item, point and, for a tensor, direction
    direction: Floats | None = None  # along which a velocity strays most
    floor: float = 0.0  # the scale that the strain is relative to, less the mean's own share of it


class StrainGauge:
    """Measures the strains of a system's one equation. With `by_mesh`, modes that the mesh cannot hold are left out."""

    def __init__(self, batches: Batches, by_mesh: bool = True, with_tau: bool = True) -> None:
        self._maker, self._equation = batches, batches.system.first
        equation = self._equation
        problem, data, space = equation.problem, equation.data, equation.space
        self._data = {datum.name: datum for datum in data.coefficients}
        self._names = [name for name, datum in self._data.items() if datum.uses(data.dependence.member)]
        self._data |= {"tau": data.speed, "diffusion": data.mean_diffusion}
        if with_tau and problem.method.tau == "auto" and data.speed.uses(data.dependence.member):
            self._names.append("tau")
        self._rate = 0.0 if problem.time.steady or problem.starts_steady else 1 / problem.time.step
        self._length = problem.mesh.diameter
        self._has_value = bool(space.side_has_value.any())
        # The smallest height of each cell, over the reach of its polynomials.
        self._resolution = by_mesh * equation.dim / space.areas.max(axis=1) / (2 * (problem.method.degree + 1) ** 2)

        def uses(symbols: frozenset) -> bool:
            return any(datum.uses(symbols) for datum in data.coefficients)

        self._timed = uses(data.dependence.time)
        self._sides = np.flatnonzero(~space.side_has_value)
        self._side_points = facet_points(0, equation.dim)
        self._cells = np.arange(space.cell_count)
        if not uses(data.dependence.place):
            finest_first = np.argsort(self._resolution) if len(problem.materials) > 1 else [np.argmin(self._resolution)]
            self._cells = np.array(finest_first)[np.unique(space.zone[finest_first], return_index=True)[1]]
            self._sides = self._sides[np.unique(space.side_zone[self._sides], return_index=True)[1]]
        is_coarse = uses(data.within_cell) and space.cell_count <= _FEW_CELLS
        self._points = data_rule(0, equation.dim).points if is_coarse else midpoint(equation.dim)

    def seconds(self, members: int) -> float:
        """Return the time that `worst` takes for this many members."""
        values = len(self._cells) * len(self._points) * members
        times = len(sample_times(self._equation, self._timed, max(values, 2e4)))
        return times * len(self._names) * sampling_seconds(self._equation.dim, values) if members > 1 else 0

    def of_each(self, members: Members, reference: Members, only: tuple[str, ...] = ()) -> Floats:
        """Return each member's worst strain against the mean of other members."""
        worst = np.zeros(len(members))
        # Only within a group does the strain of c bound that of the pin.
        pins = ["diffusion"] if self._equation.method.tau == "auto" and "c" in self._names else []
        names = [name for name in self._names + pins if name in only or not only]
        for batch, _, _, strains, _, _ in self._strains(members, reference, names):
            positions = np.searchsorted(members.index, batch.members.index)
            worst[positions] = np.maximum(worst[positions], strains.max(axis=(0, 1, 2)))
        return worst

    def worst(self, members: Members) -> Strain:
        """Return the worst strain of the members against their own mean."""
        found = Strain(0.0)
        for _, time, name, strains, offsets, floors in self._strains(members, members, self._names):
            *place, member = np.unravel_index(np.argmax(strains), strains.shape)
            if strains[(*place, member)] > found.worst:
                worst, where = float(strains[(*place, member)]), tuple(map(int, place))
                direction, floor = None, float(np.broadcast_to(floors, strains.shape)[(*where, 0)])
                if name == "velocity":
                    offset = offsets[where[0], where[1], :, member]
                    direction, floor = offset / np.linalg.norm(offset), float(np.linalg.norm(offset)) / worst
                found = Strain(worst, name, time, where, direction, floor)
        return found

    def values(self, members: Members, strain: Strain) -> Floats:
        """Return each member's coefficient where a strain was found."""
        item, point, component = strain.place
        parts = [
            self._sample(batch, strain.coefficient, strain.time, slice(item, item + 1))
            for batch in self._batches(members)
        ]
        values = np.concatenate(parts, axis=-1)[0, min(point, parts[0].shape[1] - 1)]
        return values[component] if strain.direction is None else strain.direction @ values

    def _batches(self, members: Members) -> Iterator[Batch]:
        places = (
            len(self._equation.space.zone) if self._equation.problem.fields else len(self._cells) * len(self._points)
        )
        lanes = self._equation.lanes
        width = max(lanes, _CHUNK // places // lanes * lanes)
        return self._maker.covering(self._equation, members, *self._data.values(), width=width)

    def _sample(self, batch: Batch, name: str, time: float, span: slice = slice(None)) -> Floats:
        """Return a coefficient as (items, points, components, members); with one item and point if it is uniform."""
        values = self._values(batch, self._data[name], time, span)
        if name == "c" and values.shape[2] > 1:
            directions = np.array(
                [d for d in itertools.product((1, 0, -1), repeat=self._equation.dim) if d > (0,) * len(d)]
            )
            return np.einsum("di,dj->dij", directions, directions).reshape(len(directions), -1) @ values
        return values

    def _values(self, batch: Batch, datum: Datum, time: float, span: slice) -> Floats:
        items: Ints = self._sides[span] if datum.on_sides else self._cells[span]
        points = self._side_points if datum.on_sides else self._points
        if len(datum.formulas) == 1 and not datum.uses(self._equation.data.dependence.place):
            items, points = items[:1], points[..., :1, :]
        return batch.sample(datum, time, items, points)[..., : len(batch.members)]

    def _strains(
        self, members: Members, reference: Members, names: list[str]
    ) -> Iterator[tuple[Batch, float, str, Floats, Floats, Floats]]:
        """Yield for each batch, time and coefficient the strains, the distances from the mean, and the floors."""
        if not names or (members is reference and len(members) == 1):
            return
        needed = dict.fromkeys([*names, "diffusion", "capacity", "reaction"])
        batches = list(self._batches(reference))
        for time in sample_times(
            self._equation, self._timed, max(len(self._cells) * len(self._points) * len(members), 2e4)
        ):
            means: dict[str, Floats] = {}
            for batch in batches if len(batches) == 1 else self._batches(reference):
                samples = {name: self._sample(batch, name, time) for name in needed}
                for name, values in samples.items():
                    means[name] = means.get(name, 0) + np.einsum("ipcm->ipc", values)[..., None] / len(reference)
            is_sampled = members is reference and len(batches) == 1
            for batch in batches if is_sampled else self._batches(members):
                for name in names:
                    offsets = (samples[name] if is_sampled else self._sample(batch, name, time)) - means[name]
                    floors = self._floor(name, means)
                    with np.errstate(all="ignore"):
                        strains = _strain(name, offsets, means[name], floors)
                    yield (
                        batch,
                        time,
                        name,
                        strains,
                        np.broadcast_to(offsets, (*strains.shape[:2], *offsets.shape[2:])),
                        floors,
                    )

    def _floor(self, name: str, means: dict[str, Floats]) -> Floats:
        """Return what the matrix has beside a coefficient's own mean to damp the modes that it acts on."""
        kappa, inertia = means["diffusion"], means["capacity"] * self._rate
        resolution = self._resolution[self._cells][:, None, None, None]
        slowest = inertia + self._has_value * kappa / self._length**2
        if name == "velocity":
            return (
                2 * kappa * (inertia + kappa / self._length**2 + np.maximum(means["reaction"], 0))
                + (inertia * resolution) ** 2
            )
        if name == "transfer":
            return np.array(
                min(kappa.min() / self._length, slowest.min() * self._equation.problem.mesh.extent.min() / 4)
            )
        return {"reaction": slowest, "tau": inertia * resolution + kappa / self._length}.get(name, np.zeros(()))


def _strain(name: str, offsets: Floats, mean: Floats, floor: Floats) -> Floats:
    if name != "velocity":
        strains = np.abs(offsets) / np.abs(floor + mean)
    else:
        square = np.einsum("ipcm,ipcm->ipm", offsets, offsets)[:, :, None]
        along = np.einsum("ipcm,ipcx->ipxm", offsets, mean)
        strains = np.sqrt(np.abs(square - along**2 / (floor + np.sum(mean**2, axis=2, keepdims=True))) / floor)
    strains[np.isnan(strains)] = 0  # 0/0 is no difference; values that are not finite are refused where they are used
    return strains
