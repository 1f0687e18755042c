"""The [boundary] table: one condition for every facet of the boundary."""

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np
import sympy as sp

from ...arrays import Ints
from ...errors import InputError, suggestion, warn
from ...formulas.scope import Formula, Scope
from ...inputs.section import Section, is_number
from ...mesh.periodic import join_periodic_sides, snap_coordinates
from ...mesh.topology import Mesh, describe_point
from ..geometry.picks import Pick
from .materials import Tables

KINDS = ("value", "flux", "total_flux", "transfer")
BOUNDARY_KEYS = (*KINDS, "ambient", "where", "periodic")


@dataclass(frozen=True, eq=False)
class Condition:
    """A value, an outward flux by diffusion or in total, or a transfer to an ambient value, on some sides."""

    name: str
    kind: str
    sides: Ints
    data: Formula | None  # the value, the flux or the ambient value; None takes it from `exact`
    transfer: Formula | None = None
    in_u: Formula | None = None  # a further outward flux, which depends on the unknowns


def with_periodic_sides(root: Section, mesh: Mesh) -> Mesh:
    """Return the mesh with its periodic sides joined."""
    sections, pairs = root.section("boundary").sections(BOUNDARY_KEYS), {}
    for name, section in sections.items():
        if "periodic" in section:
            section.refuse([key for key in BOUNDARY_KEYS if key != "periodic"], "cannot be used with `periodic`")
            other = str(section["periodic"]) if is_number(section["periodic"]) else section.text("periodic")
            for group in (group for group in (name, other) if group not in mesh.facet_groups):
                raise InputError(
                    f"{section.name}: the mesh has no facet group '{group}'. {suggestion(group, mesh.facet_groups)}"
                )
            if other in sections and "periodic" not in sections[other]:
                raise InputError(f"boundary.{other} is periodic with {name}, so it takes no condition. Remove it")
            pairs[frozenset((name, other))] = name, other
    return join_periodic_sides(snap_coordinates(mesh), list(pairs.values())) if pairs else mesh


def read_conditions(
    tables: Tables, scope: Scope, mesh: Mesh, has_exact: bool, is_axisymmetric: bool
) -> tuple[Condition, ...]:
    """Return the conditions that hold somewhere, with the default one last."""
    sections = {name: s for name, s in tables.boundary.items() if "periodic" not in s}
    radii = mesh.points[mesh.side_vertices(mesh.boundary), 0].max(axis=1)
    axis = mesh.boundary[is_axisymmetric & (radii <= 1e-9 * mesh.extent[0])]
    default = sections.pop("default", Section("boundary.default", {"value": "exact"}) if has_exact else None)
    conditions: list[Condition] = []
    owner = np.full(mesh.cells.size, -1)
    for name, section in sections.items():
        sides = _pick_sides(name, section, scope, mesh)
        if "value" in section and np.isin(sides, axis).any():
            if np.isin(sides, axis).all():
                raise InputError(f"{section.name} lies on the axis, which has no area to hold a value. Remove it")
            sides = np.setdiff1d(sides, axis)
        taken = sides[owner[sides] >= 0]
        if len(taken):
            place = describe_point(mesh.side_midpoints(taken[:1]))
            raise InputError(
                f"{section.name} and boundary.{conditions[owner[taken[0]]].name} both hold on the facet "
                f"at {place}. Give each facet one condition"
            )
        owner[sides] = len(conditions)
        conditions.append(_read_condition(name, section, sides, scope, has_exact))

    rest, name = np.setdiff1d(mesh.boundary[owner[mesh.boundary] < 0], axis), "axis" + "_" * ("axis" in sections)
    conditions.append(Condition(name, "flux", axis[owner[axis] < 0], Formula("the axis", (sp.S.Zero,))))
    if default:
        default.refuse(["where"], "cannot be used: the default holds on all the rest")
        conditions.append(_read_condition("default", default, rest, scope, has_exact))
    elif len(rest):
        groups = [name for name, sides in mesh.facet_groups.items() if np.isin(sides, rest).any()]
        place = ", ".join(groups[:24]) or f"the facet at {describe_point(mesh.side_midpoints(rest[:1]))}"
        key = f"{tables.prefix}boundary"
        raise InputError(f"{key}: {len(rest)} facets have no condition ({place}). Add one, or a [{key}.default]")
    return tuple(condition for condition in conditions if len(condition.sides))


def with_flux_in_u(condition: Condition, own: sp.Symbol, unknowns: Collection[sp.Symbol], has_exact: bool) -> Condition:
    """Return the condition with its terms in the unknowns moved to `in_u`. With `exact`, the rest is derived."""
    data, transfer = condition.data, condition.transfer
    if all(formula.symbols.isdisjoint(unknowns) for formula in (data, transfer) if formula):
        return condition
    if transfer:
        ambient = data.components[0] if data else 0
        in_u = Formula(transfer.key, (transfer.components[0] * (own - ambient),))
        level = None if has_exact or not data else data.split_by(unknowns)[0]
        return replace(condition, data=level, transfer=Formula(transfer.key, (sp.S.Zero,)), in_u=in_u)
    assert data
    if condition.kind == "value":
        data.refuse(unknowns, "it must be known beforehand. Use a transfer")
    linear, in_u = (None, data) if has_exact else data.split_by(unknowns)
    return replace(condition, data=linear, in_u=in_u)


def _pick_sides(name: str, section: Section, scope: Scope, mesh: Mesh) -> Ints:
    if name not in mesh.facet_groups and "where" not in section:
        hint = suggestion(name, [*mesh.facet_groups, "default"])
        raise InputError(
            f"{section.name}: the mesh has no side or facet group '{name}'. {hint} Or pick facets with `where`"
        )
    group = mesh.facet_groups.get(name, mesh.boundary)
    if not len(group):
        raise InputError(f"{section.name}: the group has no facet in the domain. Remove the condition")
    sides = group if "value" in section else group[mesh.across.ravel()[group] < 0]
    if not len(sides):
        raise InputError(f"{section.name}: the group lies inside the mesh, where only a `value` can hold")
    if len(sides) < len(group):
        warn(f"{section.name}: {(len(group) - len(sides)) // 2} of its facets lie inside, and get no condition")
    if "where" in section:
        sides = Pick.read(section, scope, on_sides=True).among(mesh, sides)
    if not len(sides):
        how = "" if mesh.picked_sides else ". It is tested at the midpoints of the boundary's facets"
        raise InputError(f"{section.path('where')} picks no facet{how}")
    return sides


def _read_condition(name: str, section: Section, sides: Ints, scope: Scope, has_exact: bool) -> Condition:
    kind = section.one_of(*KINDS)
    if kind != "transfer":
        section.refuse(["ambient"], "needs a `transfer` beside it")
    key = "ambient" if kind == "transfer" else kind
    value = section.get(key, "exact") if has_exact else section[key]
    is_exact = isinstance(value, str) and value.strip() == "exact"
    if is_exact and not has_exact:
        raise InputError(f'{section.path(key)} is "exact", but equation.exact is not given')
    transfer = (
        scope.formula([section["transfer"]], section.path("transfer"), scope.normal) if kind == "transfer" else None
    )
    return Condition(
        name, kind, sides, None if is_exact else scope.formula([value], section.path(key), scope.normal), transfer
    )
