"""Warnings about a problem that is valid, but whose result may mislead."""

import numpy as np
import sympy as sp

from ...arrays import Floats
from ...errors import warn
from ...formulas.functions import AXES, RING
from ...mesh.topology import describe_point
from ...problem.ensemble.members import Members
from ...symbolic.quadrature import data_rule, facet_points
from ..operator.batch import Batch
from ..operator.batches import Batches, flow_sample
from ..operator.bounds import Bounds
from ..operator.equation import DiscreteEquation
from ..operator.sampling import sample_times
from ..plan import Plan
from ..policy.strain import StrainGauge
from ..space.space import midpoint
from ..threads import ThreadPool
from .unresolved_space import check_cells
from .unresolved_time import check_steps

_DIVERGENT = 0.02  # of the speed over the size of the domain
_STEEP_INFLOW = 2  # a cell's Péclet number
_GRAZING = 0.02  # the sine of an angle at which a flow only follows a faceted wall
_MOST_CHECKED = 3e7  # values of the velocity


def diagnose(plan: Plan, coupling: str, pool: ThreadPool, is_stepped: bool = True) -> None:
    """Issue the warnings that can be known before the run; unless `is_stepped`, not those about its steps."""
    discrete, members, batches = plan.discrete, plan.members, plan.discrete.batches(pool)
    if coupling == "lagged" and not discrete.policy.data_allow_sharing:
        warn(
            'coupling = "lagged" cannot be used with species, data that depend on u, or a solved flow or a dispersion '
            "that differs by member. Each member has its own matrix"
        )
    for equation, bounds in zip(discrete.equations, plan.bounds, strict=True):
        _check_tau(equation, members, bounds)
        if is_stepped:
            _check_growth(equation, members, bounds)
        if coupling == "lagged" and discrete.policy.can_share:
            _check_lag(batches, equation, members)
        _check_divergence(batches, equation, members)
        _check_inflow(batches, equation, flow_sample(equation, members))
        if is_stepped:
            check_steps(equation, members)
        check_cells(batches, equation, members)
    if flow := discrete.flow:
        check_cells(flow.batches(pool), flow.policy.system.first, members)


def _check_tau(equation: DiscreteEquation, members: Members, bounds: Bounds) -> None:
    """Warn if a given τ is below a member's speed."""
    tau, fastest = equation.method.tau, int(np.argmax(bounds.greatest_speed))
    if not isinstance(tau, str) and tau * (1 + 1e-9) < bounds.greatest_speed[fastest]:
        warn(
            f"method.tau = {tau:g} is below the speed {bounds.greatest_speed[fastest]:.4g} of member "
            f'{members.index[fastest] + 1}, which breaks the condition for stability. Use tau = "auto"'
        )


def _check_growth(equation: DiscreteEquation, members: Members, bounds: Bounds) -> None:
    """Warn if a negative reaction can grow u faster than the steps resolve."""
    growth = -bounds.least_reaction / bounds.least_capacity * equation.time.step / equation.time.scheme.stages**0.5
    if growth.max() > 0.5:
        warn(
            f"the negative reaction of member {members.index[np.argmax(growth)] + 1} can grow u by more than a step "
            f"resolves (-reaction Δt / capacity = {growth.max():.3g}). Take more steps"
        )


def _check_lag(batches: Batches, equation: DiscreteEquation, members: Members) -> None:
    """Warn if the members differ too much for the lagged scheme to be stable."""
    if equation.time.steady or equation.time.scheme.stages > 1:
        return
    strain = StrainGauge(batches, by_mesh=False, with_tau=False).worst(members)
    stable = equation.time.scheme.stable_strain
    if strain.worst >= stable and strain.coefficient != "capacity":
        name = "diffusion" if strain.coefficient == "c" else strain.coefficient
        warn(
            f'the members differ too much in {name} for coupling = "lagged" to be stable: by '
            f'{strain.worst / stable:.3g} times the limit. Use coupling = "auto"'
        )


def _check_inflow(batches: Batches, equation: DiscreteEquation, members: Members) -> None:
    """Warn of a flow that enters where only a diffusion that the cells cannot resolve says what it brings in."""
    space, data = equation.space, equation.data
    sides = np.flatnonzero(np.isin(space.side_kind, ("flux", "transfer")))
    if data.velocity.is_zero or not len(sides):
        return
    cells, facets = np.divmod(space.side[sides], equation.dim + 1)
    heights, points = equation.dim / space.areas[cells, facets], facet_points(0, equation.dim)
    weights, areas = data_rule(0, equation.dim - 1).weights, space.volumes[cells] * space.areas[cells, facets]
    checked = _spread(equation, members, len(sides) * points.size)
    times = sample_times(equation, data.velocity.uses(data.dependence.time), np.inf)
    sampled = data.outward_speed, data.transfer, data.speed, data.mean_diffusion
    for batch, time in ((each, time) for each in batches.covering(equation, checked, *sampled) for time in times):
        outward, transfer = (
            weights @ batch.sample(d, time, sides, points)[:, :, 0] for d in (data.outward_speed, data.transfer)
        )
        speed = batch.sample(data.speed, time, cells, midpoint(equation.dim))[:, 0, 0]
        kappa = batch.sample(data.mean_diffusion, time, cells, midpoint(equation.dim))[:, 0, 0]
        with np.errstate(all="ignore"):
            peclet = np.where(-outward > _GRAZING * speed, (-outward - 2 * transfer) * heights[:, None] / kappa, 0)
        if peclet.max() > _STEEP_INFLOW:
            side, lane = np.unravel_index(
                np.argmax(np.where(peclet > _STEEP_INFLOW, -outward * areas[:, None], 0)), peclet.shape
            )
            condition = data.side_zones[space.side_zone[sides[side]]].condition
            assert condition
            place = describe_point(space.corners[cells[side]].mean(axis=0))
            warn(
                f"the flow of member {batch.padded.index[lane] + 1} enters through boundary.{condition.name} near "
                f"{place}, where a {condition.kind} does not say what it brings in, so u may be unstable. "
                "Give that part a value, or a total_flux"
            )
            return


def _spread(equation: DiscreteEquation, members: Members, values_per_member: int) -> Members:
    """Return as many members as can be checked quickly, evenly picked."""
    count = min(len(members), max(equation.lanes, int(_MOST_CHECKED / values_per_member)))
    return members.take(np.linspace(0, len(members) - 1, count).astype(int))


def _check_divergence(batches: Batches, equation: DiscreteEquation, members: Members) -> None:
    """Warn of a velocity with sources or sinks, under which mass is not conserved."""
    velocity, on = equation.data.velocity, equation.data.dependence
    if velocity.uses(equation.problem.flow_symbols):
        members = flow_sample(equation, members)
        if len({formula.components for formula in velocity.formulas}) == 1:
            return
    first = tuple(part.xreplace({RING: AXES[0]}) for part in velocity.formulas[0].components)
    is_one_smooth_formula = len({formula.components for formula in velocity.formulas}) == 1
    is_one_smooth_formula &= not velocity.one_sided and not velocity.uses(frozenset(equation.problem.fields))
    if is_one_smooth_formula and sp.Add(*(part.diff(axis) for part, axis in zip(first, AXES, strict=False))) == 0:
        return
    values_per_member = equation.space.cell_count * facet_points(0, equation.dim).size
    checked = _spread(equation, members if velocity.uses(on.member) else members.take(slice(1)), values_per_member)
    times = sample_times(equation, velocity.uses(on.time), np.inf)
    width = max(1, int(2e6 / values_per_member / equation.lanes)) * equation.lanes
    for batch in batches.covering(equation, checked, velocity, width=width):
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
    """Return for each member the cells' net outflows and the facets' jumps, summed in size, over ∫|β| / L."""
    equation, space = batch.equation, batch.equation.space
    dim, rule, points = equation.dim, data_rule(0, equation.dim - 1), facet_points(0, equation.dim)
    values = batch.sample(equation.data.velocity, time, np.arange(space.cell_count), points.reshape(-1, dim + 1))
    means = np.einsum("cfpdm,p->cfdm", values.reshape(space.cell_count, dim + 1, -1, dim, batch.width), rule.weights)
    normals = -dim * space.volumes[:, None, None] * space.inward()
    outflows = np.einsum("cfdm,cfd->cfm", means, normals)
    by_side, across = outflows.reshape(-1, batch.width), space.numbering.across
    jumps = np.abs(by_side + by_side[across])[across >= 0].sum(axis=0) / 2
    flow = space.volumes @ np.linalg.norm(means, axis=2).mean(axis=1) / equation.problem.mesh.diameter
    with np.errstate(all="ignore"):
        return np.nan_to_num((np.abs(outflows.sum(axis=1)).sum(axis=0) + jumps) / flow)
