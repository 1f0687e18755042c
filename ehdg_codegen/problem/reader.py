"""Reading and checking a problem's tables, in the order in which they depend on each other."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import sympy as sp

from ..errors import InputError
from ..formulas.functions import NUMBER, OF_FLOW, STEP
from ..formulas.parser import normal_name
from ..formulas.scope import Scope
from ..inputs.dates import read_calendar
from ..inputs.folder import Folder
from ..inputs.limits import MAX_FIELDS
from ..inputs.section import Section, is_list, naming
from ..mesh.locate import locate
from ..mesh.topology import Mesh
from .carrying import carried_over
from .document.tables import TABLES, words_in
from .ensemble.members import read_members, read_seed
from .equations.boundary import with_periodic_sides
from .equations.equation import SystemReader, declare_species
from .fields import FIELD_KEYS, read_field
from .geometry.domain import MESH_KEYS, read_domain
from .geometry.geometry import Geometry
from .geometry.history import History
from .geometry.picks import read_picks
from .jumps import shared_jumps
from .requests.options import check_snapshots, read_method, read_output
from .requests.quantities import BUILT_IN_OUTPUTS, read_outputs
from .setting import Points, ring_weights
from .timeline.series import SERIES_KEYS, read_series
from .timeline.time import for_fronts, read_time

FORMAT = 1
_WITH_FORMULAS = ("equation", "region", "boundary", "point_sources", "formulas", "quantities", "darcy", "species")


def read_content(tables: Mapping[str, Any], folder: Folder, past: History) -> dict[str, Any]:
    """Return the fields of a Definition that follow from its tables and the files that they name.

    The mesh that the problem had in the `past` is kept, if it was made from the same given mesh.
    """
    root = Section("", tables, TABLES)
    if root.count("format", 1, 1000, default=FORMAT) > FORMAT:
        raise InputError(f"format {root['format']} is newer than this version reads. Upgrade ehdg-codegen")
    calendar = read_calendar(root.section("time"))
    scope = Scope(root.section("constants"), root.section("formulas"), calendar)
    method = read_method(root, scope)
    time = read_time(root, scope, method.accuracy is not None)
    output = read_output(root, scope, time)
    is_periodic = any(isinstance(t, Mapping) and "periodic" in t for t in root.section("boundary").table.values())
    of_mesh = root.section("mesh", MESH_KEYS)
    is_true = past.rule == "true" or (past.rule == "midpoints" and method.accuracy is not None) or "marked" in of_mesh
    used_keys = ("periodic",) * is_periodic + ("accuracy",) * (is_true or "adapted" in of_mesh)
    domain = read_domain(of_mesh, scope, folder, method.degree, used_keys)
    mesh = with_periodic_sides(root, domain.levels[-1])
    past = past.for_mesh(domain, mesh)
    if "adapted" in of_mesh and not past.adapted:
        with naming(of_mesh.path("adapted")):
            past = folder.read(of_mesh, "adapted", History.of_file).for_mesh(domain, mesh)
    check_snapshots(output, time, len(mesh.cells))

    seed = read_seed(root)
    fields = {
        scope.declare(name, section.name): read_field(section, normal_name(name), scope, domain.levels, folder, seed)
        for name, section in root.section("fields").sections(FIELD_KEYS).items()
    }
    if len(fields) > MAX_FIELDS:
        raise InputError(f"fields: there are {len(fields)}; the limit is {MAX_FIELDS}")
    series = {
        scope.declare(name, section.name): read_series(section, normal_name(name), scope, folder, time.end)
        for name, section in root.section("series").sections(SERIES_KEYS).items()
    }
    species = declare_species(root, scope)
    counts = {field.key: field.count for field in fields.values() if field.per_member}
    words = set(words_in([root.get(name, {}) for name in _WITH_FORMULAS]))
    members, sampling = read_members(root, scope, folder, words, counts)

    picks = read_picks(root, scope)
    geometry = Geometry.read(domain, mesh, picks, bool(fields), past.made_true(domain) if is_true else past)
    if geometry.adapted:
        fields = {name: field.on(mesh, geometry.adapted) for name, field in fields.items()}
    mesh = geometry.mesh
    volume = float(mesh.volumes @ ring_weights(mesh.midpoints, domain.is_axisymmetric))
    reader = SystemReader(scope, mesh, members, fields, domain.is_axisymmetric, time.steady)
    equations, darcy = reader.read(root, species)
    first = equations[0]
    if time.is_open and "scheme" not in root.section("time") and any(each.may_have_fronts for each in equations):
        time = for_fronts(time, method.accuracy)
    probes = _read_probes(root.section("probes"), scope, first.mesh)
    reported = read_outputs(root, scope, equations, time, probes.names)
    scope.check_named()

    member_symbols = {NUMBER, *map(sp.Symbol, members.names), *(name for name, f in fields.items() if f.per_member)}
    if darcy and member_symbols & darcy.symbols:
        member_symbols |= OF_FLOW
    content = {
        "geometry": geometry,
        "mesh": first.mesh,
        "is_periodic": is_periodic,
        "is_axisymmetric": domain.is_axisymmetric,
        "volume": volume,
        "time": time,
        "method": method,
        "output": output,
        "members": members,
        "constants": scope.constants | {STEP: time.step},
        "fields": fields,
        "series": series,
        "probes": probes,
        "unknowns": tuple(equation.unknown for equation in equations),
        "flow_symbols": OF_FLOW if darcy else frozenset(),
        "member_symbols": frozenset(member_symbols),
        "needs_newton": len(equations) > 1 or first.has_laws,
        "has_exact": first.has_exact,
        "starts_steady": first.starts_steady,
        "has_first_rules": False,
        "calendar": calendar,
        "times_from_calendar": tuple(scope.times_from_calendar),
        "box_counts": domain.counts,
        "splits": len(domain.levels) - 1,
        "sampling": sampling,
        "equations": equations,
        "reported": reported,
        "darcy": darcy,
    }
    if geometry.rule != "true":
        return content
    geometry, descent = geometry.following(shared_jumps(content))
    return content | (carried_over(content, geometry, descent) if descent else {"geometry": geometry})


def _read_probes(section: Section, scope: Scope, mesh: Mesh) -> Points:
    section.refuse(BUILT_IN_OUTPUTS, "has the name of a built-in output. Rename the probe")
    names = tuple(section.table)
    places = [scope.numbers(at if is_list(at) else [at], section.path(n), mesh.dim) for n, at in section.table.items()]
    points = np.reshape(places, (-1, mesh.dim))
    return Points(names, points, locate(mesh, points, lambda point: section.path(names[point])))
