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
from ...problem.members import Members
from ..space.batch import Batch
from ..space.bounds import midpoint, sample_times
from ..space.discretisation import Discretisation
from ..threads import ThreadPool

_MIXED = 2  # the mean of c times that of κ
_THIN = 0.5  # of a feature, in cells that it shares
_MATTERS = 0.05  # of the integral of c or of κ


def check_cells(hdg: Discretisation, members: Members, pool: ThreadPool) -> None:
    """Look at a few members, at a few times."""
    data = hdg.data
    checks: list[tuple[Datum, Callable[[Batch, float], str]]] = [
        (datum, partial(_check_unrefined, datum)) for datum in data.unrefined
    ]
    for datum, check in ((data.cell_speed, _check_velocity), (data.cell_diffusion, _check_diffusion), *checks):
        if datum in hdg.compiled.enclosures:
            count = min(len(members), 8 if datum.uses(data.dependence.member) else 1)
            batch = Batch(hdg, members.take(np.linspace(0, len(members) - 1, count).astype(int)), pool)
            times = sample_times(hdg, datum.uses(data.dependence.time), np.inf)
            for message in filter(None, (check(batch, time) for time in times[:: max(1, len(times) // 3)])):
                warn(message)
                break


def _keys(hdg: Discretisation, datum: Datum) -> str:
    return " or ".join(dict.fromkeys(datum.formulas[zone].key for zone in hdg.data.rough_zones(datum)))


def _check_velocity(batch: Batch, time: float) -> str:
    hdg, speed = batch.hdg, batch.hdg.data.cell_speed
    room = aligned_zeros(hdg.layout.count, batch.vectors, hdg.sizes.cell, hdg.lanes)
    doubt = batch.integrate_once(speed, C.LOAD, hdg.sizes.cell, True, time, None, room, np.zeros(batch.width))
    if not doubt.max() > 1:
        return ""
    return (
        f"{_keys(hdg, speed)} has features thinner than a cell, and they may carry all the flow of member "
        f"{batch.padded.index[np.argmax(doubt)] + 1}. Refine the mesh there, or fit it to a [region]"
    )


def _check_unrefined(datum: Datum, batch: Batch, time: float) -> str:
    hdg = batch.hdg
    kind, size = (C.SIDE_LOAD, hdg.sizes.facet) if datum.on_sides else (C.LOAD, hdg.sizes.cell)
    rooms = aligned_zeros(2, len(hdg.layout.zones_of(datum.on_sides)), batch.vectors, size, hdg.lanes)
    try:
        for room, budget in zip(rooms, (0.0, 128.0), strict=True):
            batch.integrate_once(datum, kind, size, True, time, None, room, np.full(batch.width, budget))
    except InputError:  # a factor may be undefined where its term does not use it
        return ""
    seen, true = rooms[:, :, :, 0].reshape(2, -1, batch.width) * (1 if datum.on_sides else hdg.layout.volumes[:, None])
    shares = np.abs(seen - true).sum(axis=0) / (
        np.abs(true - np.median(true, axis=0)).sum(axis=0) + 1e-3 * true.sum(axis=0) + 1e-300
    )
    if not shares.max() > _MATTERS:
        return ""
    return (
        f"{_keys(hdg, datum)} has features thinner than a cell, which a term with u or a dispersion cannot follow: "
        f"{min(shares.max(), 1):.0%} of them is lost for member {batch.padded.index[np.argmax(shares)] + 1}. "
        "Refine the mesh there, or fit it to a [region]"
    )


def _check_diffusion(batch: Batch, time: float) -> str:
    hdg, data, dim = batch.hdg, batch.hdg.data, batch.hdg.dim
    if dim == 1 or data.holds_diffusion:  # in 1D, the mean of c is right
        return ""
    cells, volumes = np.arange(hdg.layout.count), hdg.layout.volumes[:, None]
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
                    f"{_keys(hdg, data.cell_diffusion)} has a barrier or a channel no wider than a cell: for member "
                    f"{batch.padded.index[lane] + 1}, what the cells on it conduct is in doubt by a factor of "
                    f"{factor:.2g}. Refine the mesh there, or fit it to a [region]"
                )
    return ""
