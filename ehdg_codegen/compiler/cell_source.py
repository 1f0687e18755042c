"""The C source of one degree and dimension, with sparse products unrolled and dense tables."""

import textwrap
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import sympy as sp

from ..arrays import Floats
from ..symbolic.basis import basis_size, multi_indices, tabulate
from ..symbolic.integrals import ReferenceIntegrals, reference_integrals
from ..symbolic.quadrature import data_rule, facet_points
from .printer import literal, nearest_double
from .render import Sources, common_sources, render

# The solver's libraries of a degree, each with the type of its one export. A run builds only those that it uses.
LIBRARIES = {
    "solver": ("CellKernels", "integrating data and measuring results"),
    "shared": ("SharedKernels", "steps on a shared matrix"),
    "own": ("SpanRunner", "steps with a matrix in each lane"),
    "newton": ("NewtonKernels", "Newton's method on one or more unknowns, with a matrix in each lane"),
    "operator": ("OperatorKernels", "applying the form to any state"),
    "krylov": ("KrylovKernels", "the iterative solver, with a matrix in each lane"),
    "krylov_shared": ("KrylovKernels", "the iterative solver, with one matrix for all lanes"),
}

_LARGEST_INLINED = 6  # polynomials on a cell


@dataclass(frozen=True)
class Map:
    """A C function y += A x, with an A for each axis or facet, and a statement for each row that is not 0."""

    name: str
    selector: str
    comment: str
    cases: list[list[str]]


@dataclass(frozen=True)
class Table:
    """A constant C array."""

    declaration: str
    comment: str
    values: str


def triangle_size(rows: int) -> int:
    """Return how many entries the kernels store of a symmetric matrix."""
    return rows * (rows + 1) // 2


def cell_name(degree: int, dim: int) -> str:
    """Return the stem of a degree's files, which is also the prefix of the names that they export."""
    return f"ehdg_{dim}d_k{degree}"


def public_header(degree: int, dim: int) -> str:
    """Return the text of the C header for other solvers, which needs no derivation."""
    return render("cell.h.j2", **_sizes(degree, dim))


@cache
def cell_sources(degree: int, dim: int) -> Sources:
    """Return all C files of a degree and dimension, for the solver's kernels and the public ones."""
    integrals, sizes = reference_integrals(degree, dim), _sizes(degree, dim)
    name, cell_size = sizes["name"], sizes["cell_size"]
    maps, tables = _maps(integrals, cell_size), _tables(integrals, cell_size)
    triangle = [[triangle_size(max(i, j)) + min(i, j) for j in range(cell_size)] for i in range(cell_size)]
    inlined = cell_size <= _LARGEST_INLINED
    indices = {"cell_indices": multi_indices(degree + 1, dim), "facet_indices": multi_indices(degree, dim - 1)}
    return {
        f"{name}.h": public_header(degree, dim),
        f"{name}.c": render("public.c.j2", **sizes),
        f"{name}_reference.h": render(
            "reference.h.j2", **sizes, **indices, maps=maps, tables=tables, triangle_index=triangle
        ),
        **{
            f"{name}_{library}.c": render("cell.c.j2", **sizes, library=library, purpose=purpose, inlined=inlined)
            for library, (_, purpose) in LIBRARIES.items()
        },
    } | common_sources()


def _sizes(degree: int, dim: int) -> dict[str, Any]:
    return {
        "name": cell_name(degree, dim),
        "degree": degree,
        "dim": dim,
        "cell_size": basis_size(degree, dim),
        "fine_size": basis_size(degree + 1, dim),
        "facet_size": basis_size(degree, dim - 1),
        "trace_size": (dim + 1) * basis_size(degree, dim - 1),
        "cell_points": len(data_rule(degree, dim).weights),
        "facet_points": len(data_rule(degree, dim - 1).weights),
    }


def _maps(integrals: ReferenceIntegrals, size: int) -> list[Map]:
    derivatives = [_statements(matrix[:, :size]) for matrix in integrals.derivative]
    traces = [matrix[:, :size] for matrix in integrals.trace]
    return [
        Map("add_derivative", "axis", "Add to y the derivative of x along a reference axis.", derivatives),
        Map("add_trace", "facet", "Add to y the trace of x on a facet.", [_statements(t) for t in traces]),
        Map("add_lift", "facet", "Add to y_i the mean of x ψ_i over a facet.", [_statements(t.T) for t in traces]),
    ]


def _statements(matrix: sp.Matrix) -> list[str]:
    """Return the C statements of y += matrix x."""
    statements = []
    for i, row in enumerate(matrix.tolist()):
        terms = [
            f"{literal(entry)} * x[{j}]".replace("1.0 * ", "") if abs(entry) == 1 else f"{literal(entry)} * x[{j}]"
            for j, entry in enumerate(row)
            if entry != 0
        ]
        if terms:
            statements.append(f"y[{i}] += " + " + ".join(terms).replace("+ -", "- "))
    return statements


def _tables(integrals: ReferenceIntegrals, size: int) -> list[Table]:
    degree, dim = integrals.degree, integrals.dim
    cell, facet = data_rule(degree, dim), data_rule(degree, dim - 1)
    basis, derivative = tabulate(degree + 1, cell.points), _rounded(integrals.derivative)
    slope = sum(basis[:, i, None, None] * derivative[:, i, :size] for i in range(size))
    stiffness = np.array([_rounded(row) for row in integrals.stiffness])[:, :, 1:, 1:]
    points = np.concatenate([cell.points, *facet_points(degree, dim)])
    tables = [
        ("fine_derivative[DIM][CELL_SIZE][FINE_SIZE]", "mean(ψ_i ∂_a ψ_j)", derivative),
        ("fine_trace[FACETS][FACET_SIZE][FINE_SIZE]", "mean(μ_m ψ_j) over each facet", _rounded(integrals.trace)),
        ("stiffness[DIM][DIM][FINE_SIZE - 1][FINE_SIZE - 1]", "mean(∂_a ψ_i ∂_b ψ_j), without ψ_0", stiffness),
        ("rule_point[POINTS][FACETS]", "the quadrature points, barycentric: the cell's, then each facet's", points),
        ("cell_weight[CELL_POINTS]", "the weights of the cell's points", cell.weights),
        ("facet_weight[FACET_POINTS]", "the weights of a facet's points", facet.weights),
        ("cell_basis[POINTS][FINE_SIZE]", "ψ at the cell's points, then at each facet's", tabulate(degree + 1, points)),
        ("cell_slope[CELL_POINTS][DIM][CELL_SIZE]", "∂_a ψ at the cell's points", np.asarray(slope)),
        ("facet_basis[FACET_POINTS][FACET_SIZE]", "μ at a facet's points", tabulate(degree, facet.points)),
    ]
    return [
        Table(declaration, f"This table holds {comment}.", _initialiser(values))
        for declaration, comment, values in tables
    ]


def _rounded(matrices: tuple[sp.Matrix, ...]) -> Floats:
    rounded = np.zeros((len(matrices), *matrices[0].shape))
    for target, matrix in zip(rounded, matrices, strict=True):
        for index, entry in matrix.todok().items():
            target[index] = nearest_double(entry)
    return rounded


def _initialiser(values: Floats, indent: str = "") -> str:
    """Return an array as a C initialiser."""
    inner = indent + "    "
    if values.ndim > 1:
        return "{\n" + "".join(f"{inner}{_initialiser(row, inner)},\n" for row in values) + indent + "}"
    text = ", ".join(literal(value + 0.0) for value in values)
    return "{" + f"\n{indent} ".join(textwrap.wrap(text, 112 - len(indent), break_on_hyphens=False)) + "}"
