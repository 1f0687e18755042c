"""The [equation] and [region] tables: which formulas hold on which cells."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from ...arrays import Ints
from ...errors import InputError, suggestion
from ...formulas.scope import Formula, Scope
from ...inputs.section import Section, is_list, shown
from ...mesh.topology import Mesh
from ...symbolic.equation import LEAST_DIFFUSION, SCALAR, TERMS, VECTOR, Given, dispersed, form_coefficients
from ..geometry.picks import Pick

EQUATION_KEYS = (*(term.key for term in TERMS), "c", "dispersivity", "initial", "exact")

_INVERSES = {"diffusion", "c"}


@dataclass(frozen=True)
class Material:
    """The formulas of one zone, which is a set of cells that lie in the same regions, as the HDG form takes them."""

    given: Mapping[str, Formula]  # by the key of each term
    diffusion: Formula  # a scalar or a tensor, with the dispersion
    c: Formula  # its inverse
    velocity: Formula
    reaction: Formula  # of this and the next two, only the terms without an unknown
    capacity: Formula
    source: Formula
    in_u: Mapping[str, Formula]  # their other terms
    initial: Formula
    exact: Formula | None
    molecular: Formula  # the diffusion without the dispersion
    dispersivity: Formula | None
    water: Formula | None  # what a solved flow adds and what it takes, over the volume
    exacts: Mapping[sp.Symbol, sp.Expr] = field(default_factory=dict)  # of every unknown, in this zone

    def whole(self, name: str) -> Formula:
        """Return the reaction, the capacity or the source, with all its terms."""
        linear, rest = getattr(self, name), self.in_u[name]
        return Formula((linear if rest.is_zero else rest).key, (linear.components[0] + rest.components[0],))


class Water(NamedTuple):
    """A solved flow, as an equation that it carries reads it."""

    velocity: tuple[sp.Expr, ...]
    zones: Ints
    sources: Sequence[tuple[sp.Expr, sp.Expr, sp.Expr]]  # by zone: the water that is added, taken, and the u it adds


@dataclass(frozen=True)
class Tables:
    """The tables that one equation is read from. In each list, later tables override earlier ones."""

    equation: Sequence[Section]
    regions: Mapping[str, Sequence[Section]]
    boundary: Mapping[str, Section]
    point_sources: Mapping[str, Section]
    prefix: str = ""  # of the keys that are its own

    @property
    def sections(self) -> list[Section]:
        return [*self.equation, *(section for layers in self.regions.values() for section in layers)]


def by_key(components: Mapping[str, tuple[sp.Expr, ...]]) -> Given:
    """Return the terms' coefficients as their strong forms read them."""
    return {term.key: components[term.key][0] if term.rank == SCALAR else components[term.key] for term in TERMS}


def _says(value: Any, word: str, scope: Scope) -> bool:
    return isinstance(value, str) and value.strip() == word and not scope.declares(word)


def starts_steady(tables: Tables, scope: Scope) -> bool:
    """Return whether `initial` asks for the steady state of the data at t = 0."""
    given = [section["initial"] for section in tables.equation if "initial" in section]
    if not (given and _says(given[-1], "steady", scope)):
        return False
    for section in tables.sections[len(tables.equation) :]:
        section.refuse(["initial"], 'cannot be used with equation.initial = "steady"')
    return True


def read_materials(
    tables: Tables, scope: Scope, mesh: Mesh, unknowns: Collection[sp.Symbol], water: Water | None, may_rest: bool
) -> tuple[tuple[Material, ...], Ints]:
    """Return the materials and the zone of each cell. An unknown that `may_rest` needs no diffusion."""
    equation, has_exact = tables.equation[-1], any("exact" in section for section in tables.sections)

    def read(layers: Sequence[Section]) -> dict[str, Formula]:
        formulas: dict[str, Formula] = {}
        for section in layers:
            own = _read_formulas(section, scope, water, is_equation=layers is tables.equation)
            formulas = {k: f for k, f in formulas.items() if not (k in _INVERSES and own.keys() & _INVERSES)} | own
        for key in ("source", "initial") if has_exact else ():
            if key in formulas and formulas[key].symbols.isdisjoint(unknowns):
                raise InputError(
                    f"{formulas[key].key} cannot be given with `exact`, which derives it. Remove one of them"
                )
        return formulas

    defaults = {"initial": Formula(equation.path("initial"), (sp.S.Zero,))} | {
        term.key: Formula(equation.path(term.key), (sp.Integer(term.default),) * mesh.dim**term.rank)
        for term in TERMS
        if term.default is not None
    }
    found, zones = [defaults | read(tables.equation)], np.zeros(len(mesh.cells), dtype=np.int64)

    def overlay(cells: Ints, formulas: dict[str, Formula]) -> None:
        overlapped, new_zones = np.unique(zones[cells], return_inverse=True)
        zones[cells] = len(found) + new_zones
        replaced = _INVERSES if formulas.keys() & _INVERSES else ()
        found.extend([{k: f for k, f in found[zone].items() if k not in replaced} | formulas for zone in overlapped])

    for name, layers in tables.regions.items():
        overlay(region_cells(name, layers[0], scope, mesh), read(layers))
    for zone, sources in enumerate(water.sources if water else ()):
        if water and any(part != 0 for part in sources):
            overlay(np.flatnonzero(water.zones == zone), {"water": Formula("darcy.source", sources)})
    used, zones = np.unique(zones, return_inverse=True)
    found = [found[zone] for zone in used]

    if not all(table.keys() & {*_INVERSES, "dispersivity"} for table in found):
        inverse = "" if tables.prefix == "darcy." else ", or its inverse c,"
        raise InputError(f"{equation.path('diffusion')} is missing. Give it{inverse} for every cell")
    if len({"exact" in table for table in found}) > 1:
        raise InputError(f"{equation.path('exact')} is missing: a region has `exact`, so every cell needs one")
    for table in found:
        for key in ("velocity", "initial", "exact"):
            if key in table:
                table[key].refuse(unknowns, "it must be known beforehand")
        _complete_diffusion(table, mesh.dim, may_rest)
        _add_water(table, water)
    if any(len(table["c"].components) > 1 for table in found):
        for table in found:
            table |= {key: _as_tensor(table[key], mesh.dim) for key in _INVERSES}
    return tuple(_material(table, mesh.dim, unknowns) for table in found), zones


def _complete_diffusion(table: dict[str, Formula], dim: int, may_rest: bool) -> None:
    """Add the dispersion to a zone's diffusion, and add the inverse of that to its table."""
    alpha, given = table.get("dispersivity"), table.get("c") or table.get("diffusion")
    if given and given.components[0] == 0 and not (given.is_zero and "c" not in table and (alpha or may_rest)):
        raise InputError(f"{given.key} must be positive, not 0")
    if "c" in table:
        table["diffusion"] = _inverse(table["c"], dim)
    table["molecular"] = molecular = table.get("diffusion") or Formula(table["dispersivity"].key, (sp.S.Zero,))
    if alpha or molecular.is_zero:
        least = [LEAST_DIFFUSION] if len(molecular.components) == 1 else LEAST_DIFFUSION * sp.eye(dim)
        kappa = [entry + floor for entry, floor in zip(molecular.components, least, strict=True)]
        if alpha and not table["velocity"].is_zero:
            kappa = dispersed(kappa, table["velocity"].components, *alpha.components)
        table["diffusion"] = replace(molecular, components=tuple(kappa))
        table.pop("c", None)
    if "c" not in table:
        table["c"] = _inverse(table["diffusion"], dim)


def _add_water(table: dict[str, Formula], water: Water | None) -> None:
    """Add to a zone's reaction and source what the sources of a solved flow do to u.

    With ∇·β = w, β·∇u is ∇·(βu) − w u. So water that is taken needs no term, and water that is added dilutes.
    """
    sources = table.pop("water", None)
    if sources and water and table["velocity"].components == water.velocity:
        added, taken, carried = sources.components
        table["water"] = Formula(sources.key, (added, taken))
        for key, more in (("reaction", added), ("source", carried)):
            table[key] = Formula(
                sources.key if table[key].is_zero else table[key].key, (table[key].components[0] + more,)
            )


def _material(table: dict[str, Formula], dim: int, unknowns: Collection[sp.Symbol]) -> Material:
    given = {term.key: table[term.key] for term in TERMS}
    parts = {term.key: table[term.key].split_by(unknowns if term.rank == SCALAR else ()) for term in TERMS}
    linear, in_u = (_gathered({key: pair[side] for key, pair in parts.items()}, dim) for side in (0, 1))
    del in_u["velocity"]
    return Material(
        given, table["diffusion"], table["c"], linear["velocity"], linear["reaction"], linear["capacity"],
        linear["source"], in_u, table["initial"], table.get("exact"), table["molecular"], table.get("dispersivity"),
        table.get("water"),
    )  # fmt: skip


def _gathered(given: Mapping[str, Formula], dim: int) -> dict[str, Formula]:
    """Return the coefficients of the HDG form that the given terms add up to.

    Placeholders go through the algebra, so that the user's formulas keep their shape.
    """
    placeholders = {key: tuple(sp.Dummy() for _ in formula.components) for key, formula in given.items()}
    values = {p: part for key in given for p, part in zip(placeholders[key], given[key].components, strict=True)}
    gathered = {}
    for name, parts in form_coefficients(by_key(placeholders), dim).items():
        keys = [f.key for key, f in given.items() if not f.is_zero and sp.Tuple(*parts).has(*placeholders[key])]
        gathered[name] = Formula(" or ".join(keys) or given[name].key, tuple(p.xreplace(values) for p in parts))
    return gathered


def region_cells(name: str, section: Section, scope: Scope, mesh: Mesh) -> Ints:
    if name not in mesh.cell_groups and "where" not in section:
        hint = suggestion(name, mesh.cell_groups)
        raise InputError(f"{section.name}: the mesh has no cell group '{name}'. {hint} Or pick cells with `where`")
    cells = mesh.cell_groups.get(name, np.arange(len(mesh.cells)))
    if "where" in section:
        cells = Pick.read(section, scope).among(mesh, cells)
    if not len(cells):
        how = " of the domain" if mesh.picked_cells else ". `where` is tested at the cells' midpoints"
        raise InputError(f"{section.name} picks no cell{how}")
    return cells


def _read_formulas(section: Section, scope: Scope, water: Water | None, is_equation: bool) -> dict[str, Formula]:
    scalars = [*(term.key for term in TERMS if term.rank == SCALAR), "initial", "exact"]
    if is_equation and _says(section.get("initial", None), "steady", scope):
        scalars.remove("initial")
    formulas = {key: scope.formula([section[key]], section.path(key)) for key in scalars if key in section}
    for key in (term.key for term in TERMS if term.rank == VECTOR and term.key in section):
        if not _says(section[key], "darcy", scope):
            formulas[key] = _read_vector(section[key], section.path(key), scope)
        elif water:
            formulas[key] = Formula(section.path(key), water.velocity)
        else:
            raise InputError(f'{section.path(key)} is "darcy", but there is no [darcy] table')
    if "c" in section or "diffusion" in section:
        key = section.one_of("diffusion", "c")
        formulas[key] = _read_tensor(section[key], section.path(key), scope)
    if "dispersivity" in section:
        formulas["dispersivity"] = _read_dispersivity(section["dispersivity"], section.path("dispersivity"), scope)
    return formulas


def _read_dispersivity(value: Any, key: str, scope: Scope) -> Formula:
    values = list(value) if is_list(value) else [value]
    if len(values) != 2 and not (scope.dim == len(values) == 1):
        raise InputError(f"{key} must be a list of 2 lengths, along the velocity and across it, not {shown(value)}")
    return scope.formula([values[0], values[-1]], key)


def _read_vector(value: Any, key: str, scope: Scope) -> Formula:
    if isinstance(value, sp.MatrixBase):
        value = list(value)
    if not is_list(value) and (scope.dim == 1 or value in (0, "0")):
        value = [value] * scope.dim
    if not is_list(value) or len(value) != scope.dim:
        raise InputError(
            f'{key} must be a list of {scope.dim} formulas, one for each axis, or "darcy", not {shown(value)}'
        )
    return scope.formula(value, key)


def _read_tensor(value: Any, key: str, scope: Scope) -> Formula:
    dim, rows = scope.dim, value.tolist() if isinstance(value, sp.MatrixBase) else value
    if is_list(rows) and (len(rows) != dim or not all(is_list(row) and len(row) == dim for row in rows)):
        raise InputError(f"{key} must be one formula or a symmetric {dim} × {dim} nested list, not {shown(value)}")
    entries = scope.formula([entry for row in rows for entry in row] if is_list(rows) else [rows], key).components
    if len(entries) == 1:
        return Formula(key, entries)
    for i in range(dim):
        for j in range(i):
            lower, upper = (entries[n].xreplace(scope.constants) for n in (i * dim + j, j * dim + i))
            if lower != upper and sp.expand(sp.sympify(lower - upper)) != 0:
                raise InputError(
                    f"{key} must be symmetric: write the entries ({j + 1}, {i + 1}) and ({i + 1}, {j + 1}) alike"
                )
    return Formula(key, tuple(entries[min(i, j) * dim + max(i, j)] for i in range(dim) for j in range(dim)))


def _inverse(formula: Formula, dim: int) -> Formula:
    """Return the inverse of a scalar or a tensor, unexpanded, so that a factor of all entries stays a factor."""
    if len(formula.components) == 1:
        return Formula(formula.key, (1 / formula.components[0],))
    factor = sp.Mul(*set.intersection(*(set(sp.Mul.make_args(entry)) for entry in formula.components if entry != 0)))
    size = 3
    a = sp.eye(size)
    a[:dim, :dim] = sp.Matrix(dim, dim, formula.components) / factor

    def cofactor(i: int, j: int) -> sp.Expr:
        (i1, i2), (j1, j2) = ((i + 1) % size, (i + 2) % size), ((j + 1) % size, (j + 2) % size)
        return a[i1, j1] * a[i2, j2] - a[i1, j2] * a[i2, j1]

    determinant = sum(a[0, j] * cofactor(0, j) for j in range(size))
    if determinant == 0:
        raise InputError(f"{formula.key} must be positive definite, but its determinant is 0")
    return Formula(formula.key, tuple(cofactor(i, j) / determinant / factor for i in range(dim) for j in range(dim)))


def _as_tensor(formula: Formula, dim: int) -> Formula:
    if len(formula.components) > 1:
        return formula
    return Formula(formula.key, tuple(formula.components[0] * sp.eye(dim)))
