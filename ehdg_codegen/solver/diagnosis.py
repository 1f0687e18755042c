"""Warnings about a problem that is valid, but whose result may mislead."""

import numpy as np
import sympy as sp

from ..arrays import Floats
from ..errors import warn
from ..problem.functions import AXES
from ..problem.members import Members
from ..symbolic.quadrature import data_rule, facet_points
from .batch import Batch, chunks
from .discretisation import Discretisation
from .strain import StrainGauge
from .survey import Bounds, sample_times
from .team import Team

_DIVERGENT = 0.02  # of the speed over the size of the domain
_MOST_CHECKED = 3e7  # values of the velocity


def diagnose(space: Discretisation, members: Members, bounds: Bounds, coupling: str, team: Team) -> None:
    """Issue the warnings that can be known before the run."""
    method, time = space.problem.method, space.problem.time
    fastest = int(np.argmax(bounds.greatest_speed))
    if not isinstance(method.tau, str) and method.tau * (1 + 1e-9) < bounds.greatest_speed[fastest]:
        warn(
            f"method.tau = {method.tau:g} is below the speed {bounds.greatest_speed[fastest]:.4g} of member "
            f'{members.index[fastest] + 1}, which breaks the condition for stability. Use tau = "auto"'
        )
    growth = -bounds.least_reaction / bounds.least_capacity * time.step
    if growth.max() > 0.5:
        warn(
            f"the negative reaction of member {members.index[np.argmax(growth)] + 1} can grow u by more than a step "
            f"resolves (-reaction Δt / capacity = {growth.max():.3g}). Take more steps"
        )
    if coupling == "lagged" and not time.steady:
        strain = StrainGauge(space, team, by_mesh=False, with_tau=False).worst(members)
        stable = 1 / 3 if time.scheme == "bdf2" else 1
        if strain.worst >= stable and strain.coefficient != "capacity":
            name = "diffusion" if strain.coefficient == "c" else strain.coefficient
            warn(
                f'the members differ too much in {name} for coupling = "lagged" to be stable: by '
                f'{strain.worst / stable:.3g} times the limit. Use coupling = "auto"'
            )
    _check_divergence(space, members, team)


def _check_divergence(space: Discretisation, members: Members, team: Team) -> None:
    velocity, on = space.data.velocity, space.data.dependence
    first = velocity.formulas[0].components
    is_one_smooth_formula = all(formula.components == first for formula in velocity.formulas)
    is_one_smooth_formula &= not velocity.one_sided and not velocity.uses(frozenset(space.problem.fields))
    if is_one_smooth_formula and sp.Add(*(part.diff(axis) for part, axis in zip(first, AXES, strict=False))) == 0:
        return
    values_per_member = space.layout.count * facet_points(0, space.dim).size
    count = min(
        len(members) if velocity.uses(on.member) else 1, max(space.lanes, int(_MOST_CHECKED / values_per_member))
    )
    checked = members.take(np.linspace(0, len(members) - 1, count).astype(int))
    times = sample_times(space, velocity.uses(on.time), np.inf)
    for some in chunks(checked, max(1, int(2e6 / values_per_member / space.lanes)) * space.lanes, space.lanes):
        batch = Batch(space, some, team)
        for time in times[:: max(1, len(times) // 3)]:
            shares = _divergence(batch, time)
            if shares.max() > _DIVERGENT:
                warn(
                    f"the velocity of member {batch.padded.index[np.argmax(shares)] + 1} is not free of divergence: "
                    f"its sources, sinks and jumps between cells are {shares.max():.0%} of its flow. "
                    "With β·∇u, mass is then not conserved; if it should be, add the divergence to the reaction"
                )
                return


def _divergence(batch: Batch, time: float) -> Floats:
    """Per member: the cells' net outflows and the facets' jumps, summed in size, over ∫|β| / L."""
    space, layout = batch.space, batch.space.layout
    dim, rule, points = space.dim, data_rule(0, space.dim - 1), facet_points(0, space.dim)
    values = batch.sample(space.data.velocity, time, np.arange(layout.count), points.reshape(-1, dim + 1))
    means = np.einsum("cfpdm,p->cfdm", values.reshape(layout.count, dim + 1, -1, dim, batch.width), rule.weights)
    normals = -dim * layout.volumes[:, None, None] * layout.inward()
    outflows = np.einsum("cfdm,cfd->cfm", means, normals)
    by_side, across = outflows.reshape(-1, batch.width), space.numbering.across
    jumps = np.abs(by_side + by_side[across])[across >= 0].sum(axis=0) / 2
    flow = layout.volumes @ np.linalg.norm(means, axis=2).mean(axis=1) / space.problem.mesh.diameter
    with np.errstate(all="ignore"):
        return np.nan_to_num((np.abs(outflows.sum(axis=1)).sum(axis=0) + jumps) / flow)
