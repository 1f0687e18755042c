"""The stabilisation τ, cell by cell.

The paper asks for τ + β·n/2 ≥ max|β|/2, which τ ≥ max|β| meets. "auto" adds κ/L, with L the diagonal of the mesh:
that keeps τ positive, and is a velocity in any units.
"""

import numpy as np

from ..arrays import Floats
from .batch import Batch, refuse_value
from .discretisation import Discretisation
from .survey import midpoint, speed_points


def tau_differs(space: Discretisation) -> bool:
    """Whether members that are solved alone would have different τ."""
    tau, data = space.problem.method.tau, space.data
    inputs = {"auto": [data.speed, data.mean_diffusion], "paper": [data.speed]}.get(str(tau), [])
    return any(datum.uses(data.dependence.member) for datum in inputs)


def own_tau(batch: Batch, time: float, greatest_speed: Floats, tau: str | float) -> Floats:
    """(cells, vectors, lanes), or what broadcasts to that: the τ that each member would have alone."""
    space = batch.space
    if tau == "paper":
        return 1 + np.pad(greatest_speed, (0, batch.width - len(greatest_speed)), "edge").reshape(1, -1, space.lanes)
    if tau != "auto":
        return np.full((1, 1, 1), tau)
    own = batch.largest(space.data.mean_diffusion, time, midpoint(space.dim))[:, :, 0]
    own /= space.problem.mesh.diameter
    if not space.data.velocity.is_zero:
        speed = batch.largest(space.data.speed, time, speed_points(space))[:, :, 0]
        if not np.isfinite(speed.max()):
            cell, lane = np.argwhere(~np.isfinite(speed.reshape(len(speed), -1)))[0]
            key, place = (
                space.data.velocity.formulas[space.layout.zone[cell]].key,
                space.layout.corners[cell].mean(axis=0),
            )
            refuse_value(space, key, "is not finite", batch.padded.index[lane], time, place)
        own += speed
    return own
