"""The C source of a problem's own formulas."""

import math
import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import sympy as sp

from ..formulas.functions import AXES, NORMAL, RING, U
from ..symbolic.adaptive import VARIABLE, Quadrature, parameter
from ..symbolic.enclosure import Enclosure, Program, greatest_measures
from .printer import c_expression
from .render import Sources, common_sources, render, vector_functions

FORMULAS_NAME = "ehdg_formulas"

_SLACK = 1e-9  # a switch this near to a facet lies on it


@dataclass(frozen=True)
class Inputs:
    """The symbols that the compiled formulas read, in the order in which they find their values at run time."""

    dim: int
    shared: tuple[sp.Symbol, ...]
    member: tuple[sp.Symbol, ...]
    fields: tuple[tuple[sp.Symbol, bool], ...]  # and whether it is on points
    solved: tuple[sp.Symbol, ...] = ()


class Wanted(NamedTuple):
    """A C function to print. One that `encloses` gives refine.h bounds on a piece, from its corners."""

    name: str
    expressions: tuple[sp.Expr, ...]
    encloses: bool = False


@dataclass(frozen=True)
class _Function:
    """The lines of one C function, for the template to lay out."""

    name: str
    before: list[tuple[str, str]]  # definitions that hold at all points, each with its type
    inside: list[tuple[str, str]]
    results: list[str]
    encloses: bool = False


def formula_sources(formulas: Sequence[Wanted], inputs: Inputs) -> Sources:
    """Return the C files of a library that lists a function for each formula, in their order."""
    once = {symbol: f"splat(at->shared[{i}])" for i, symbol in enumerate(inputs.shared)}
    once |= {symbol: f"((const vec *)at->member)[{i}]" for i, symbol in enumerate(inputs.member)}
    once |= {symbol: f"splat(at->normal[{i}])" for i, symbol in enumerate(NORMAL)}
    each = {symbol: f"splat(at->x[p * DIM + {i}])" for i, symbol in enumerate(AXES)}
    for i, (symbol, on_points) in enumerate(inputs.fields):
        if on_points:
            each[symbol] = f"interpolate(at, {i}, p)"
        else:
            once[symbol] = f"((const vec *)at->fields)[{i} * (DIM + 1)]"
    middle = " + ".join(f"at->x[{corner} * DIM]" for corner in range(inputs.dim + 1))
    of_piece = once | {RING: f"splat({2 * math.pi!r} * ({middle}) / (DIM + 1))"}
    of_point = each | {RING: f"splat({2 * math.pi!r} * at->x[p * DIM])", U: "((const vec *)at->u)[p]"}
    for i, symbol in enumerate(inputs.solved):  # bounds take it as constant on a piece
        of_piece[symbol] = f"((const vec *)at->solved)[{i} * at->count]"
        of_point[symbol] = f"((const vec *)at->solved)[{i} * at->count + p]"
    functions = [
        _bounding_function(f"{name}_{i}", parts, of_piece, each, inputs.dim)
        if encloses
        else _function(f"{name}_{i}", parts, once, of_point)
        for i, (name, parts, encloses) in enumerate(formulas)
    ]
    integrals = {type(part).__name__: part for wanted in formulas for part in _quadratures(wanted.expressions)}
    integrands = [_integrand(name, integrals[name]) for name in sorted(integrals)]
    source = render("formulas.c.j2", name=FORMULAS_NAME, dim=inputs.dim, functions=functions, integrands=integrands)
    return {f"{FORMULAS_NAME}.c": source, "common/vecmath.h": vector_functions()} | common_sources()


def _quadratures(expressions: tuple[sp.Expr, ...]) -> set[Quadrature]:
    return sp.Tuple(*expressions).atoms(Quadrature)


def _integrand(name: str, integral: Quadrature) -> tuple[_Function, _Function]:
    """Return the functions that give an integrand's value at a point, and its bounds between two points."""
    given = {parameter(n): f"given[{n}]" for n in range(len(integral.args) - 3)}
    return (
        _function(f"{name}_at", (integral.integrand,), given | {VARIABLE: "variable"}, {}),
        _bounding_function(f"{name}_bounds", (integral.integrand,), given, {VARIABLE: "(p ? to : from)"}, 1, slack=0),
    )


def _function(
    name: str, expressions: tuple[sp.Expr, ...], once: Mapping[sp.Symbol, str], each: Mapping[sp.Symbol, str]
) -> _Function:
    """Return the function that evaluates expressions at points, with what all points share computed only once."""
    used = sorted(sp.Tuple(*expressions).free_symbols, key=str)
    renamed = {symbol: sp.Symbol(_c_name(symbol.name, i)) for i, symbol in enumerate(used)}
    before = [(f"vec {renamed[symbol]}", once[symbol]) for symbol in used if symbol in once]
    inside = [(f"vec {renamed[symbol]}", each[symbol]) for symbol in used if symbol in each]
    varying = {renamed[symbol] for symbol in used if symbol in each}
    shared_parts, results = sp.cse([e.xreplace(renamed) for e in expressions], sp.numbered_symbols("part"))
    for symbol, part in shared_parts:
        if part.free_symbols & varying:
            varying.add(symbol)
        kind = "Integral" if isinstance(part, Quadrature) else "vec"
        (inside if symbol in varying else before).append((f"{kind} {symbol}", c_expression(part)))
    return _Function(name, before, inside, [c_expression(result) for result in results])


def _bounding_function(
    name: str,
    expressions: tuple[sp.Expr, ...],
    once: Mapping[sp.Symbol, str],
    each: Mapping[sp.Symbol, str],
    dim: int,
    slack: float = _SLACK,
) -> _Function:
    """Return the function that gives the roughness, spread and magnitude of expressions on a piece."""
    definitions: dict[str, str] = {}
    corners: list[dict[sp.Symbol, sp.Symbol]] = [{} for _ in range(dim + 1)]
    for i, symbol in enumerate(sorted(sp.Tuple(*expressions).free_symbols, key=str)):
        for number, corner in enumerate(corners):
            corner[symbol] = sp.Symbol(_c_name(symbol.name, i) + f"_at{number}" * (symbol in each))
            definitions[corner[symbol].name] = once.get(symbol) or re.sub(r"\bp\b", str(number), each[symbol])
    program = Program()
    results = greatest_measures(
        list(map(Enclosure(corners, each.keys(), slack=slack, arithmetic=program), expressions)), program
    )
    needed = set(sp.Tuple(*results).free_symbols)
    for part, symbol in reversed(program.names.items()):
        needed |= part.free_symbols if symbol in needed else set()
    definitions |= {symbol.name: c_expression(part) for part, symbol in program.names.items() if symbol in needed}
    used = [(f"vec {c_name}", value) for c_name, value in definitions.items() if sp.Symbol(c_name) in needed]
    return _Function(name, used, [], [c_expression(result) for result in results], encloses=True)


def _c_name(name: str, index: int) -> str:
    """Return a symbol's name in ASCII, with a numbered ending that keeps it apart from all other names in C."""
    if name in ("x", "y", "z", "t", "j"):
        return name
    spelt = "".join(c if c.isascii() else unicodedata.name(c, "u").split()[-1].lower() for c in name)
    return f"{re.sub('[^A-Za-z0-9]+', '_', spelt).strip('_')[:40].lower() or 'name'}_v{index}".lstrip("0123456789")
