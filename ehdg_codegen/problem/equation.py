"""The [equation] and [region] tables: which formulas hold on which cells."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy as sp

from ..arrays import Ints
from ..errors import InputError, suggestion
from ..formulas.scope import Formula, Scope
from ..inputs.section import Section, is_list, shown
from ..mesh.topology import Mesh
from ..symbolic.equation import SCALAR, TERMS, VECTOR, Given, form_coefficients

EQUATION_KEYS = (*(term.key for term in TERMS), "c", "initial", "exact")


@dataclass(frozen=True)
class Material:
    """The formulas of one zone, which is a set of cells that lie in the same regions, as the HDG form takes them."""

    given: Mapping[str, Formula]  # by the key of each term
    diffusion: Formula  # a scalar or a tensor
    c: Formula  # its inverse
    velocity: Formula
    reaction: Formula
    capacity: Formula
    source: Formula
    initial: Formula
    exact: Formula | None


def by_key(components: Mapping[str, tuple[sp.Expr, ...]]) -> Given:
    """The terms' coefficients as their strong forms read them."""
    return {term.key: components[term.key][0] if term.rank == SCALAR else components[term.key] for term in TERMS}


def starts_steady(root: Section, scope: Scope) -> bool:
    """Whether `initial` asks for the steady state of the data at t = 0."""
    initial = root.section("equation").get("initial", None)
    return isinstance(initial, str) and initial.strip() == "steady" and not scope.declares("steady")


def read_materials(root: Section, scope: Scope, mesh: Mesh, steady: bool) -> tuple[tuple[Material, ...], Ints]:
    """The materials, and the zone of each cell."""
    equation = root.section("equation", EQUATION_KEYS)
    regions = root.section("region").sections((*EQUATION_KEYS, "where"))
    for section in (equation, *regions.values()):
        if steady:
            section.refuse(["initial"], "has no effect on a steady problem. Remove it")
        if any("exact" in other for other in (equation, *regions.values())):
            section.refuse(["source", "initial"], "cannot be given with `exact`, which derives it. Remove one of them")

    if starts_steady(root, scope):
        del equation.table["initial"]
        for section in regions.values():
            section.refuse(["initial"], 'cannot be used with equation.initial = "steady"')

    defaults = {"initial": Formula(equation.path("initial"), (sp.S.Zero,))} | {
        term.key: Formula(equation.path(term.key), (sp.Integer(term.default),) * mesh.dim**term.rank)
        for term in TERMS
        if term.default is not None
    }
    tables = [defaults | _read_formulas(equation, scope)]
    zones = np.zeros(len(mesh.cells), dtype=np.int64)
    for name, section in regions.items():
        cells, formulas = region_cells(name, section, scope, mesh), _read_formulas(section, scope)
        overlapped, new_zones = np.unique(zones[cells], return_inverse=True)
        zones[cells] = len(tables) + new_zones
        tables += [tables[zone] | formulas for zone in overlapped]
    used, zones = np.unique(zones, return_inverse=True)

    if not all("c" in tables[zone] for zone in used):
        raise InputError("equation.diffusion is missing. Give it, or its inverse c, for every cell")
    if len({"exact" in tables[zone] for zone in used}) > 1:
        raise InputError("equation.exact is missing: a region has `exact`, so every cell needs one")
    if any(len(tables[zone]["c"].components) > 1 for zone in used):
        for zone in used:
            tables[zone] |= {key: _as_tensor(tables[zone][key], mesh.dim) for key in ("c", "diffusion")}
    return tuple(_material(tables[zone], mesh.dim) for zone in used), zones


def _material(table: dict[str, Formula], dim: int) -> Material:
    """Placeholders go through the algebra, so that the user's formulas keep their shape."""
    given = {term.key: table[term.key] for term in TERMS}
    placeholders = {key: tuple(sp.Dummy() for _ in formula.components) for key, formula in given.items()}
    values = {p: part for key in given for p, part in zip(placeholders[key], given[key].components, strict=True)}
    gathered = {}
    for name, parts in form_coefficients(by_key(placeholders), dim).items():
        keys = [f.key for key, f in given.items() if not f.is_zero and sp.Tuple(*parts).has(*placeholders[key])]
        gathered[name] = Formula(" or ".join(keys) or table[name].key, tuple(p.xreplace(values) for p in parts))
    return Material(
        given, table["diffusion"], table["c"], **gathered, initial=table["initial"], exact=table.get("exact")
    )


def region_cells(name: str, section: Section, scope: Scope, mesh: Mesh) -> Ints:
    if name not in mesh.cell_groups and "where" not in section:
        hint = suggestion(name, mesh.cell_groups)
        raise InputError(f"{section.name}: the mesh has no cell group '{name}'. {hint} Or pick cells with `where`")
    cells = mesh.cell_groups.get(name, np.arange(len(mesh.cells)))
    if "where" in section:
        cells = cells[scope.select(section["where"], section.path("where"), mesh.midpoints[cells])]
    if not len(cells):
        raise InputError(f"{section.name} picks no cell. `where` is tested at the cells' midpoints")
    return cells


def _read_formulas(section: Section, scope: Scope) -> dict[str, Formula]:
    scalars = [*(term.key for term in TERMS if term.rank == SCALAR), "initial", "exact"]
    formulas = {key: scope.formula([section[key]], section.path(key)) for key in scalars if key in section}
    for key in (term.key for term in TERMS if term.rank == VECTOR and term.key in section):
        formulas[key] = _read_vector(section[key], section.path(key), scope)
    if "c" in section or "diffusion" in section:
        key = section.one_of("diffusion", "c")
        formulas[key] = _read_tensor(section[key], section.path(key), scope)
        formulas["c" if key == "diffusion" else "diffusion"] = _inverse(formulas[key], scope.dim)
    return formulas


def _read_vector(value: Any, key: str, scope: Scope) -> Formula:
    if isinstance(value, sp.MatrixBase):
        value = list(value)
    if not is_list(value) and (scope.dim == 1 or value in (0, "0")):
        value = [value] * scope.dim
    if not is_list(value) or len(value) != scope.dim:
        raise InputError(f"{key} must be a list of {scope.dim} formulas, one for each axis, not {shown(value)}")
    return scope.formula(value, key)


def _read_tensor(value: Any, key: str, scope: Scope) -> Formula:
    dim, rows = scope.dim, value.tolist() if isinstance(value, sp.MatrixBase) else value
    if is_list(rows) and (len(rows) != dim or not all(is_list(row) and len(row) == dim for row in rows)):
        raise InputError(f"{key} must be one formula or a symmetric {dim} × {dim} nested list, not {shown(value)}")
    entries = scope.formula([entry for row in rows for entry in row] if is_list(rows) else [rows], key).components
    if entries[0] == 0:
        raise InputError(f"{key} must be positive, not 0")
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
    """By cofactors, unexpanded, so that a factor common to all entries stays a factor."""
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
