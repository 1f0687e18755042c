"""One equation's data, split into terms and compiled to C functions."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import sympy as sp

from ...compiler.formula_source import Inputs, Wanted
from ...compiler.libraries import C, compile_formulas, ffi
from ...compiler.toolchain import Toolchain
from ...data.datum import Datum
from ...data.equation_data import EquationData
from ...data.levels import OFFSET
from ...formulas.functions import NUMBER
from ...problem.subproblem import Subproblem
from ...symbolic import equation
from ..space.sizes import Sizes
from .expansion import Expansion, expand_data

COEFFICIENTS = (*equation.COEFFICIENTS, "transfer")  # all that a matrix depends on


@dataclass(frozen=True, eq=False)
class Form:
    """The data of one equation as the kernels take them, and what follows from how they depend on time and member."""

    data: EquationData
    expansions: dict[str, Expansion]  # by their names in C
    inputs: Inputs  # what the compiled formulas read
    formulas: dict[Datum, list[Any]]  # a C function for each zone
    enclosures: dict[Datum, list[Any]]  # only of data that may be rough within a cell, and NULL in the other zones
    matrix_moves: bool  # some coefficient changes with time
    shapes_move: bool  # some datum must be integrated again at each time
    matrices_differ: bool  # between members
    flow_differs: bool  # each member has a solved flow of its own
    triangles: int  # of a member's own factors: 1 if the matrix is symmetric, and otherwise 2
    c_inverse_size: int  # the entries of the inverse of a cell's matrix of c


def compile_form(problem: Subproblem, toolchain: Toolchain, exact_in_time: bool) -> Form:
    """Derive an equation's data, split each datum into weights and shapes, and compile them."""
    data, sizes = EquationData(problem, exact_in_time), Sizes.of(problem.method.degree, problem.dim)
    expansions = expand_data(data, sizes)
    c, coefficients = expansions["c"], [expansions[name] for name in COEFFICIENTS]
    return Form(
        data,
        expansions,
        *_compile_data(problem, data, expansions.values(), toolchain),
        matrix_moves=any(expansion.timed for expansion in coefficients),
        shapes_move=any(slot.moving for expansion in expansions.values() for slot in expansion.slots),
        matrices_differ=any(expansion.datum.uses(data.dependence.member) for expansion in coefficients),
        flow_differs=not problem.flow_symbols.isdisjoint(data.dependence.member),
        triangles=1 if data.velocity.is_zero and not problem.needs_newton else 2,
        c_inverse_size=sizes.cell**2 if c.kind == C.MASS else c.size,
    )


def _compile_data(
    problem: Subproblem, data: EquationData, expansions: Iterable[Expansion], toolchain: Toolchain
) -> tuple[Inputs, dict[Datum, list[Any]], dict[Datum, list[Any]]]:
    """Compile every shape and all that is sampled whole. Return the inputs, the formulas and their enclosures."""
    listed = [*data.sampled, *(slot.shape for expansion in expansions for slot in expansion.slots)]
    used = frozenset().union(*(datum.symbols for datum in listed))
    inputs = Inputs(
        problem.dim,
        shared=tuple(sorted(used & {*data.dependence.time, *problem.constants}, key=str)),
        member=tuple(sorted(used & {NUMBER, OFFSET, *map(sp.Symbol, problem.members.names)}, key=str)),
        fields=tuple((name, field.on_points) for name, field in problem.fields.items() if name in used),
        solved=tuple(sorted(used & data.solved, key=str)),
    )
    names = {(f.components, False): datum.name for datum in reversed(listed) for f in datum.formulas}
    rough = {datum: zones for datum in listed if (zones := data.rough_zones(datum))}
    names |= {(d.formulas[zone].components, True): f"{d.name}_bounds" for d, zones in rough.items() for zone in zones}
    wanted = tuple(Wanted(name, *what) for what, name in names.items())
    compiled = dict(zip(names, compile_formulas(wanted, inputs, toolchain), strict=True))
    formulas = {datum: [compiled[formula.components, False] for formula in datum.formulas] for datum in listed}
    enclosures = {
        datum: [compiled[f.components, True] if n in zones else ffi.NULL for n, f in enumerate(datum.formulas)]
        for datum, zones in rough.items()
    }
    return inputs, formulas, enclosures
