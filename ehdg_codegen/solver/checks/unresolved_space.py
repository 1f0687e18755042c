"""Warnings about features of the diffusion or the velocity that are thinner than the cells.

A load needs only its amount, which is integrated piece by piece. But a cell that a barrier or a channel crosses
conducts as the mean of c says, whichever way it runs, and the truth may lie anywhere up to the mean of κ.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from ...compiler.libraries import C
from ...compiler.records import aligned_zeros
from ...data.datum import Datum
from ...errors import InputError, warn
from ...problem.ensemble.members import Members
from ..operator.batch import Batch
from ..operator.batches import Batches
from ..operator.equation import DiscreteEquation
from ..operator.sampling import sample_times
from ..space.space import midpoint

_MIXED = 2  # the mean of c times that of κ
_THIN = 0.5  # of a feature, in cells that it shares
_MATTERS = 0.05  # of the integral of c or of κ


def check_cells(batches: Batches, equation: DiscreteEquation, members: Members) -> None:
    """Warn of features that are thinner than the cells, by looking at a few members at a few times."""
    data = equation.data
    checks: list[tuple[Datum, Callable[[Batch, float], str]]] = [
        (datum, partial(_check_unrefined, datum)) for datum in data.unrefined
    ]
    for datum, check in ((data.cell_speed, _check_velocity), (data.cell_diffusion, _check_diffusion), *checks):
        if datum in equation.form.enclosures:
            count = min(len(members), 8 if datum.uses(data.dependence.member) else 1)
            some = members.take(np.linspace(0, len(members) - 1, count).astype(int))
            batch = batches.for_sampling(equation, some, datum, *[data.c] * (datum is data.cell_diffusion))
            times = sample_times(equation, datum.uses(data.dependence.time), np.inf)
            for message in filter(None, (check(batch, time) for time in times[:: max(1, len(times) // 3)])):
                warn(message)
                break


def _keys(equation: DiscreteEquation, datum: Datum) -> str:
    return " or ".join(dict.fromkeys(datum.formulas[zone].key for zone in equation.data.rough_zones(datum)))


def _check_velocity(batch: Batch, time: float) -> str:
    """Return a warning if thin features of the velocity may carry all the flow, or else nothing."""
    equation, speed = batch.equation, batch.equation.data.cell_speed
    room = aligned_zeros(equation.space.cell_count, batch.vectors, equation.sizes.cell, equation.lanes)
    error = batch.integrate_once(speed, C.LOAD, equation.sizes.cell, True, time, None, room, np.zeros(batch.width))
    if not error.max() > 1:
        return ""
    return (
        f"{_keys(equation, speed)} has features thinner than a cell, and they may carry all the flow of member "
        f"{batch.padded.index[np.argmax(error)] + 1}. Refine the mesh there, or fit it to a [region]"
    )


def _check_unrefined(datum: Datum, batch: Batch, time: float) -> str:
    """Return a warning if the quadrature's points miss much of a factor that is never refined, or else nothing."""
    equation = batch.equation
    kind, size = (C.SIDE_LOAD, equation.sizes.facet) if datum.on_sides else (C.LOAD, equation.sizes.cell)
    rooms = aligned_zeros(2, len(equation.space.zones_of(datum.on_sides)), batch.vectors, size, equation.lanes)
    try:
        for room, budget in zip(rooms, (0.0, 128.0), strict=True):
            batch.integrate_once(datum, kind, size, True, time, None, room, np.full(batch.width, budget))
    except InputError:  # a factor may be undefined where its term does not use it
        return ""
    seen, true = rooms[:, :, :, 0].reshape(2, -1, batch.width) * (
        1 if datum.on_sides else equation.space.volumes[:, None]
    )
    shares = np.abs(seen - true).sum(axis=0) / (
        np.abs(true - np.median(true, axis=0)).sum(axis=0) + 1e-3 * true.sum(axis=0) + 1e-300
    )
    if not shares.max() > _MATTERS:
        return ""
    return (
        f"{_keys(equation, datum)} has features thinner than a cell, which a term with u or a dispersion cannot "
        f"follow: {min(shares.max(), 1):.0%} of them is lost for member {batch.padded.index[np.argmax(shares)] + 1}. "
        "Refine the mesh there, or fit it to a [region]"
    )


def _check_diffusion(batch: Batch, time: float) -> str:
    """Return a warning if a barrier or a channel lies mostly in cells that it shares, or else nothing."""
    equation, data, dim = batch.equation, batch.equation.data, batch.equation.dim
    if dim == 1 or data.holds_diffusion:  # in 1D, the mean of c is right
        return ""
    cells, volumes = np.arange(equation.space.cell_count), equation.space.volumes[:, None]
    c, kappa = (batch.sample(datum, time, cells, midpoint(dim), 128)[:, 0] for datum in (data.c, data.cell_diffusion))
    is_tensor, c, kappa = c.shape[1] > 1, c[:, :: dim + 1].mean(axis=1), kappa[:, 0]
    with np.errstate(all="ignore"):
        ratio = c * kappa / (np.median(c * kappa, axis=0) if is_tensor else 1)
        for mean in (c, kappa):
            amount, excess = volumes * mean, volumes * np.maximum(mean - np.median(mean, axis=0), 0)
            mixed = (amount * (ratio > _MIXED)).sum(axis=0)
            is_thin = (excess * (ratio > _MIXED)).sum(axis=0) > _THIN * excess.sum(axis=0)
            for lane in np.flatnonzero(is_thin & (mixed > _MATTERS * amount.sum(axis=0))):
                factor = np.median(ratio[ratio[:, lane] > _MIXED, lane])
                return (
                    f"{_keys(equation, data.cell_diffusion)} has a barrier or a channel no wider than a cell: for "
                    f"member {batch.padded.index[lane] + 1}, what the cells on it conduct is in doubt by a factor of "
                    f"{factor:.2g}. Refine the mesh there, or fit it to a [region]"
                )
    return ""
