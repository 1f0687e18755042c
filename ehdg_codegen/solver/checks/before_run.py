"""Warnings about a problem that is valid, but whose result may mislead."""

import itertools

import numpy as np
import sympy as sp

from ...arrays import Floats
from ...errors import warn
from ...formulas.functions import AXES, RING
from ...mesh.topology import describe_point
from ...problem.members import Members
from ...symbolic.quadrature import data_rule, facet_points
from ..coupling.strain import StrainGauge
from ..space.batch import Batch
from ..space.bounds import Bounds, flow_sample, midpoint, sample_times
from ..space.discretisation import Discretisation
from ..space.memory import batch_width
from ..space.runs import chunks
from ..threads import ThreadPool
from .unresolved_space import check_cells
from .unresolved_time import check_steps

_DIVERGENT = 0.02  # of the speed over the size of the domain
_STEEP_INFLOW = 2  # a cell's Péclet number
_GRAZING = 0.02  # the sine of an angle at which a flow only follows a faceted wall
_MOST_CHECKED = 3e7  # values of the velocity


def diagnose(hdg: Discretisation, members: Members, bounds: Bounds, coupling: str, pool: ThreadPool) -> None:
    """Issue the warnings that can be known before the run."""
    if coupling == "lagged" and not (hdg.can_share or hdg.uses_krylov):
        warn(
            'coupling = "lagged" cannot be used with species, data that depend on u, or a solved flow or a dispersion '
            "that differs by member. Each member has its own matrix"
        )
    for species, own in zip(hdg.species, bounds.species, strict=True):
        _diagnose(species, members, own, coupling == "lagged" and hdg.can_share, pool)
    if hdg.system and hdg.system.flow:
        check_cells(hdg.system.flow, members, pool)


def _diagnose(hdg: Discretisation, members: Members, bounds: Bounds, lags: bool, pool: ThreadPool) -> None:
    method, time = hdg.method, hdg.time
    fastest = int(np.argmax(bounds.greatest_speed))
    if not isinstance(method.tau, str) and method.tau * (1 + 1e-9) < bounds.greatest_speed[fastest]:
        warn(
            f"method.tau = {method.tau:g} is below the speed {bounds.greatest_speed[fastest]:.4g} of member "
            f'{members.index[fastest] + 1}, which breaks the condition for stability. Use tau = "auto"'
        )
    growth = -bounds.least_reaction / bounds.least_capacity * time.step / time.scheme.stages**0.5
    if growth.max() > 0.5:
        warn(
            f"the negative reaction of member {members.index[np.argmax(growth)] + 1} can grow u by more than a step "
            f"resolves (-reaction Δt / capacity = {growth.max():.3g}). Take more steps"
        )
    if lags and not time.steady and time.scheme.stages == 1:
        strain = StrainGauge(hdg, pool, by_mesh=False, with_tau=False).worst(members)
        stable = time.scheme.stable_strain
        if strain.worst >= stable and strain.coefficient != "capacity":
            name = "diffusion" if strain.coefficient == "c" else strain.coefficient
            warn(
                f'the members differ too much in {name} for coupling = "lagged" to be stable: by '
                f'{strain.worst / stable:.3g} times the limit. Use coupling = "auto"'
            )
    _check_divergence(hdg, members, pool)
    _check_inflow(hdg, flow_sample(hdg, members), pool)
    check_steps(hdg, members)
    check_cells(hdg, members, pool)


def _check_inflow(hdg: Discretisation, members: Members, pool: ThreadPool) -> None:
    """Where only diffusion holds the u that a flow brings in, and the cells cannot resolve that, u is extrapolated."""
    layout, data = hdg.layout, hdg.data
    sides = np.flatnonzero(np.isin(layout.side_kind, ("flux", "transfer")))
    if data.velocity.is_zero or not len(sides):
        return
    cells, facets = np.divmod(layout.side[sides], hdg.dim + 1)
    heights, points = hdg.dim / layout.areas[cells, facets], facet_points(0, hdg.dim)
    weights, areas = data_rule(0, hdg.dim - 1).weights, layout.volumes[cells] * layout.areas[cells, facets]
    checked = _spread(hdg, members, len(sides) * points.size)
    times = sample_times(hdg, data.velocity.uses(data.dependence.time), np.inf)
    for some, time in itertools.product(chunks(checked, batch_width(hdg), hdg.lanes), times):
        batch = Batch(hdg, some, pool)
        outward, transfer = (
            weights @ batch.sample(d, time, sides, points)[:, :, 0] for d in (data.outward_speed, data.transfer)
        )
        speed = batch.sample(data.speed, time, cells, midpoint(hdg.dim))[:, 0, 0]
        kappa = batch.sample(data.mean_diffusion, time, cells, midpoint(hdg.dim))[:, 0, 0]
        with np.errstate(all="ignore"):
            peclet = np.where(-outward > _GRAZING * speed, (-outward - 2 * transfer) * heights[:, None] / kappa, 0)
        if peclet.max() > _STEEP_INFLOW:
            side, lane = np.unravel_index(
                np.argmax(np.where(peclet > _STEEP_INFLOW, -outward * areas[:, None], 0)), peclet.shape
            )
            condition = data.side_zones[layout.side_zone[sides[side]]].condition
            assert condition
            place = describe_point(layout.corners[cells[side]].mean(axis=0))
            warn(
                f"the flow of member {batch.padded.index[lane] + 1} enters through boundary.{condition.name} near "
                f"{place}, where a {condition.kind} does not say what it brings in, so u may be unstable. "
                "Give that part a value, or a total_flux"
            )
            return


def _spread(hdg: Discretisation, members: Members, values_per_member: int) -> Members:
    """As many members as can be checked quickly, evenly picked."""
    count = min(len(members), max(hdg.lanes, int(_MOST_CHECKED / values_per_member)))
    return members.take(np.linspace(0, len(members) - 1, count).astype(int))


def _check_divergence(hdg: Discretisation, members: Members, pool: ThreadPool) -> None:
    velocity, on = hdg.data.velocity, hdg.data.dependence
    if velocity.uses(hdg.problem.of_flow):
        members = flow_sample(hdg, members)
        if len({formula.components for formula in velocity.formulas}) == 1:
            return
    first = tuple(part.xreplace({RING: AXES[0]}) for part in velocity.formulas[0].components)
    is_one_smooth_formula = len({formula.components for formula in velocity.formulas}) == 1
    is_one_smooth_formula &= not velocity.one_sided and not velocity.uses(frozenset(hdg.problem.fields))
    if is_one_smooth_formula and sp.Add(*(part.diff(axis) for part, axis in zip(first, AXES, strict=False))) == 0:
        return
    values_per_member = hdg.layout.count * facet_points(0, hdg.dim).size
    checked = _spread(hdg, members if velocity.uses(on.member) else members.take(slice(1)), values_per_member)
    times = sample_times(hdg, velocity.uses(on.time), np.inf)
    for some in chunks(checked, max(1, int(2e6 / values_per_member / hdg.lanes)) * hdg.lanes, hdg.lanes):
        batch = Batch(hdg, some, pool)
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
    hdg, layout = batch.hdg, batch.hdg.layout
    dim, rule, points = hdg.dim, data_rule(0, hdg.dim - 1), facet_points(0, hdg.dim)
    values = batch.sample(hdg.data.velocity, time, np.arange(layout.count), points.reshape(-1, dim + 1))
    means = np.einsum("cfpdm,p->cfdm", values.reshape(layout.count, dim + 1, -1, dim, batch.width), rule.weights)
    normals = -dim * layout.volumes[:, None, None] * layout.inward()
    outflows = np.einsum("cfdm,cfd->cfm", means, normals)
    by_side, across = outflows.reshape(-1, batch.width), hdg.numbering.across
    jumps = np.abs(by_side + by_side[across])[across >= 0].sum(axis=0) / 2
    flow = layout.volumes @ np.linalg.norm(means, axis=2).mean(axis=1) / hdg.problem.mesh.diameter
    with np.errstate(all="ignore"):
        return np.nan_to_num((np.abs(outflows.sum(axis=1)).sum(axis=0) + jumps) / flow)
