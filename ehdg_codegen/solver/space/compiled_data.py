"""The problem's data as C functions."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import sympy as sp

from ...compiler.formula_source import Inputs, Wanted
from ...compiler.libraries import compile_formulas, ffi
from ...compiler.toolchain import Toolchain
from ...data.datum import Datum
from ...data.levels import OFFSET
from ...data.problem_data import ProblemData
from ...formulas.functions import NUMBER
from ...problem.definition import Definition
from .expansion import Expansion


@dataclass(frozen=True, eq=False)
class CompiledData:
    """For each datum, a function for each zone."""

    inputs: Inputs
    formulas: dict[Datum, list[Any]]
    enclosures: dict[Datum, list[Any]]  # only of data that may be rough within a cell, and NULL in the other zones


def compile_data(
    problem: Definition, data: ProblemData, expansions: Iterable[Expansion], toolchain: Toolchain
) -> CompiledData:
    """All that is sampled whole, and every shape."""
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
    return CompiledData(
        inputs,
        {datum: [compiled[formula.components, False] for formula in datum.formulas] for datum in listed},
        {
            datum: [compiled[f.components, True] if n in zones else ffi.NULL for n, f in enumerate(datum.formulas)]
            for datum, zones in rough.items()
        },
    )
