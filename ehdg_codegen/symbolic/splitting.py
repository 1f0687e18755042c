"""Splitting data into a sum of weight(t, member) × shape(x), so that each shape is integrated once.

What does not split keeps a shape that depends on the member too, or on the time, or on both. Nothing is expanded
further than one bracket of a product: (x − x₀)(y − y₀) multiplied out would cancel badly far from the origin.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import sympy as sp

from ..formulas.functions import call

MOST_TERMS = 8  # beyond this, one shape per member is cheaper
_MOST_TESTS = 6  # each may double the cases


@dataclass(frozen=True)
class Dependence:
    """The symbols that vary with the place, the time and the member. All others are constants."""

    place: frozenset[sp.Symbol]
    time: frozenset[sp.Symbol]
    member: frozenset[sp.Symbol]


@dataclass(frozen=True)
class Term:
    """A weight that does not depend on the place, times a shape for each component."""

    weight: sp.Expr
    shape: tuple[sp.Expr, ...]


def split(components: Sequence[sp.Expr], on: Dependence) -> list[Term]:
    """Return terms whose sum is the given scalar, vector or tensor."""
    shapes: dict[sp.Expr, list[sp.Expr]] = defaultdict(lambda: [sp.S.Zero] * len(components))
    for index, component in enumerate(components):
        for weight, shape in _weights_and_shapes(component, on):
            if _uses(shape, on.time):  # integrated at every step anyway
                weight, shape = sp.S.One, weight * shape
            elif _uses(shape, on.member):  # stored for each member anyway
                weight, shape = _move_untimed_to_shape(weight, shape, on)
            shapes[weight][index] += shape

    weights: dict[tuple[sp.Expr, ...], sp.Expr] = defaultdict(lambda: sp.S.Zero)
    for weight, shape in shapes.items():
        weights[tuple(shape)] += weight
    terms = [Term(weight, shape) for shape, weight in weights.items() if weight != 0 and any(s != 0 for s in shape)]
    is_fixed = not any(_uses(component, on.time) for component in components)
    has_own_shape = any(_uses(shape, on.member) for term in terms for shape in term.shape)
    if len(terms) > MOST_TERMS or (is_fixed and has_own_shape):  # a shape that each member stores can hold the rest
        return [Term(sp.S.One, tuple(components))]
    return terms


def _uses(expression: sp.Expr, symbols: frozenset[sp.Symbol]) -> bool:
    return not symbols.isdisjoint(expression.free_symbols)


def _move_untimed_to_shape(weight: sp.Expr, shape: sp.Expr, on: Dependence) -> tuple[sp.Expr, sp.Expr]:
    """Return the same product, with only those factors left in the weight that depend on the time."""
    untimed, timed = weight.as_independent(*on.time, as_Add=False)
    return timed, untimed * shape


def _weights_and_shapes(expression: sp.Expr, on: Dependence) -> list[tuple[sp.Expr, sp.Expr]]:
    """Return pairs of a weight and a shape whose products sum to the expression."""
    if not _uses(expression, on.time | on.member):
        return [(sp.S.One, expression)]
    if not _uses(expression, on.place):
        return [(expression, sp.S.One)]
    if expression.is_Add:
        merged: dict[sp.Expr, sp.Expr] = defaultdict(lambda: sp.S.Zero)
        for weight, shape in (pair for part in expression.args for pair in _weights_and_shapes(part, on)):
            merged[weight] += shape
        return list(merged.items())
    if not expression.is_Mul:
        return _split_by_branches(expression, on) or [(sp.S.One, expression)]

    # A bracket that holds the time is the one most worth opening.
    factors = sorted(expression.args, key=lambda factor: not _uses(factor, on.time))
    pairs = [(sp.S.One, sp.S.One)]
    for factor in factors:
        parts = _weights_and_shapes(factor, on)
        if len(parts) > 1 and len(pairs) > 1:
            parts = [(sp.S.One, factor)]
        pairs = [
            (weight * more_weight, shape * more_shape) for weight, shape in pairs for more_weight, more_shape in parts
        ]
    return pairs


def _split_by_branches(expression: sp.Expr, on: Dependence) -> list[tuple[sp.Expr, sp.Expr]]:
    """Return weights and shapes for a function that changes with time only by tests and branches, or else none.

    `where` guards each weight and shape, since a branch may be undefined where it is not taken.
    """
    if not _uses(expression, on.time):
        return []
    tests = [part for part in expression.atoms(sp.Function) if type(part).__name__ == "less"]
    timed = sorted((test for test in tests if _uses(test, on.time) and not _uses(test, on.place)), key=str)
    if 0 < len(timed) <= _MOST_TESTS:
        test, guards_weight = timed[0], True
        branches = [expression.xreplace({test: value}) for value in (sp.S.One, sp.S.Zero)]
    elif type(expression).__name__ == "where":
        test, *branches = expression.args
        guards_weight = not _uses(test, on.place)
    else:
        return []
    pairs = []
    for branch, order in zip(branches, (1, -1), strict=True):
        for weight, shape in _weights_and_shapes(branch, on) if branch != 0 else ():
            guarded = call("where", test, *(weight if guards_weight else shape, 0)[::order])
            pairs.append((guarded, shape) if guards_weight else (weight, guarded))
    is_sound = not any(_uses(shape, on.time) or shape.has(sp.nan, sp.zoo) for _, shape in pairs)
    return pairs if is_sound else []
