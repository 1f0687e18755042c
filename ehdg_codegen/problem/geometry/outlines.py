"""The surfaces across which a test or a formula may jump."""

import math
from collections.abc import Iterator
from functools import partial
from itertools import product

import numpy as np
import sympy as sp

from ...arrays import Flags, Floats
from ...errors import warn
from ...formulas.functions import AXES, NORMAL, call, evaluate, number, structure, to_float
from ...mesh.shape import Outline, Surface
from ...mesh.topology import Mesh
from ...symbolic.enclosure import Enclosure, Span

_MOST_PIECES = 1000
_PLACE = frozenset(AXES)
_STEPS = ("less", "sign", "floor")
_TOUCHING = 1e-7  # of a cell's size: a jump that near to its facet is not in it


class _TooManyPiecesError(Exception):
    """A formula is made of more smooth pieces than a mesh is cut along."""


def values_at(expression: sp.Expr, points: Floats, normals: Floats | None = None) -> Floats:
    """Return the values of an expression in the coordinates, and perhaps the normal."""
    known = dict(zip(AXES, points.T, strict=False))
    known |= dict(zip(NORMAL, [] if normals is None else normals.T, strict=False))
    return np.broadcast_to(evaluate(expression, known), len(points))


def outline_of(key: str, expression: sp.Expr, mesh: Mesh) -> Outline:
    """Return the outline of an expression that is constant between its jumps, within the bounds of a mesh."""
    finder = _Finder(mesh)
    try:
        finder.pieces(expression)
    except _TooManyPiecesError:
        finder.levels.clear()
        warn(
            f"{key} has over {_MOST_PIECES:,} pieces, so the mesh is not cut along them, and the error budget may "
            "miss what that changes. Give a mesh that follows them"
        )
    surfaces = tuple(
        Surface(name, partial(values_at, level), _is_linear(level), partial(_may_vanish, level))
        for name, level in sorted(finder.levels.items())
    )
    return Outline(key, surfaces, partial(values_at, expression), partial(_may_change, expression))


def jumps_in(expression: sp.Expr) -> Iterator[sp.Expr]:
    """Yield the largest parts of an expression that depend only on the place, and are constant between jumps."""
    if expression.is_Atom or _PLACE.isdisjoint(expression.free_symbols):
        return
    if _is_stepwise(expression):
        yield expression
        return
    parts = list(expression.args)
    if expression.is_Mul:  # a product of tests changes in fewer places than they do
        if steps := [part for part in parts if part.free_symbols and _is_stepwise(part)]:
            yield sp.Mul(*steps)
        parts = [part for part in parts if part not in steps]
    elif _name(expression) == "mod":
        parts.append(call("floor", parts[0] / parts[1]))
    for part in parts:
        yield from jumps_in(part)


def _name(expression: sp.Expr) -> str:
    return type(expression).__name__


def _is_stepwise(expression: sp.Expr) -> bool:
    if not expression.free_symbols <= _PLACE or expression.is_Symbol:
        return False
    return _name(expression) in _STEPS or all(map(_is_stepwise, expression.args))


def _is_linear(expression: sp.Expr) -> bool:
    varying = [part for part in expression.args if part.free_symbols]
    is_sum = expression.is_Add or (expression.is_Mul and len(varying) == 1)
    return expression.is_Symbol or (is_sum and all(map(_is_linear, varying)))


def _bounds(expression: sp.Expr, hulls: Floats) -> Span:
    corners = [dict(zip(AXES, corner.T, strict=False)) for corner in hulls.swapaxes(0, 1)]
    span = Enclosure(corners, AXES, dict.fromkeys(NORMAL, Span(-1.0, 1.0)))(expression)
    return Span(*(np.broadcast_to(each, len(hulls)) for each in span))


def _may_vanish(level: sp.Expr, hulls: Floats) -> tuple[Flags, Flags]:
    low, high, roughness = _bounds(level, hulls)
    return (low <= 0) & (high >= 0), roughness > 2


def _may_change(expression: sp.Expr, hulls: Floats) -> Flags:
    low, high, _ = _bounds(expression, hulls + _TOUCHING * (hulls.mean(axis=1, keepdims=True) - hulls))
    return np.asarray(low != high)


class _Finder:
    """The search for the smooth functions that are 0 wherever an expression may jump."""

    def __init__(self, mesh: Mesh) -> None:
        low = mesh.corners.min(axis=(0, 1))
        self._box = np.array([list(product(*zip(low, low + mesh.extent, strict=True)))])
        self.levels: dict[str, sp.Expr] = {}

    def pieces(self, expression: sp.Expr) -> list[sp.Expr]:
        """Return smooth expressions of which the given one equals one at each place, and note where it jumps."""
        name, parts = _name(expression), expression.args
        if expression.is_Atom:
            return [expression]
        if name in ("less", "sign"):
            for piece in self.pieces(parts[0] - parts[1] if name == "less" else parts[0]):
                self._note(piece)
            return [sp.Integer(value) for value in range(-(name == "sign"), 2)]
        if name == "floor":
            return self._whole_values(parts[0])
        if name == "mod":
            wholes = self._whole_values(parts[0] / parts[1])
            return _distinct([a - b * k for a, b, k in product(self.pieces(parts[0]), self.pieces(parts[1]), wholes)])
        options = [self.pieces(part) for part in parts]
        if name == "equal":
            return [sp.S.Zero, sp.S.One]
        if name == "abs":
            return _distinct([*options[0], *(-piece for piece in options[0])])
        if name in ("min", "max", "where"):
            return _distinct([*options[-2], *options[-1]])
        if name == "atan2":
            for piece in options[0]:
                self._note(piece)
        if expression.is_Add or expression.is_Mul:
            found = options[0]
            for more in options[1:]:
                found = _combined(expression, [found, more])
            return found
        return _combined(expression, options)

    def _whole_values(self, argument: sp.Expr) -> list[sp.Expr]:
        """Return the values of the floor of an argument, and note where it steps."""
        low, high, _ = (float(each[0]) for each in _bounds(argument, self._box))
        if not high - low < _MOST_PIECES:
            raise _TooManyPiecesError
        values = [sp.Integer(value) for value in range(math.floor(low), math.floor(high) + 1)]
        for piece, value in product(self.pieces(argument), values[1:]):
            self._note(piece - value)
        return values

    def _note(self, level: sp.Expr) -> None:
        """Note a function that is 0 at a jump, as several simpler ones if it has such factors."""
        if not level.free_symbols or not level.free_symbols <= _PLACE:
            return
        constant, rest = level.as_independent(*AXES, as_Add=True)
        factor, rest = rest.as_independent(*AXES, as_Add=False)
        value = -to_float(constant) / to_float(factor)
        if not math.isfinite(value):
            return
        if value == 0 and (rest.is_Mul or (rest.is_Pow and rest.exp.is_number)):
            simpler = list(rest.args)
        elif rest.is_Pow and rest.exp == 2:
            simpler = [rest.base + sign * number(math.sqrt(value)) for sign in (1, -1) if value > 0]
        elif _name(rest) == "atan2":
            simpler = [number(math.cos(value)) * rest.args[0] - number(math.sin(value)) * rest.args[1]]
        else:
            level = rest - number(value)
            self.levels[structure(level)], simpler = level, []
        for each in simpler:
            self._note(each)
        if len(self.levels) > _MOST_PIECES:
            raise _TooManyPiecesError


def _combined(expression: sp.Expr, options: list[list[sp.Expr]]) -> list[sp.Expr]:
    """Return an expression's function of every choice of its arguments."""
    if math.prod(map(len, options)) > 10 * _MOST_PIECES:
        raise _TooManyPiecesError
    found = []
    for arguments in product(*options):
        try:
            found.append(expression.func(*arguments))
        except (ValueError, OverflowError):  # a choice that holds nowhere, such as the logarithm of 0
            continue
    return _distinct(found)


def _distinct(pieces: list[sp.Expr]) -> list[sp.Expr]:
    return list(dict.fromkeys(pieces))
