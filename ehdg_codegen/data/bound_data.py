"""The data from which each coefficient's upper and lower bounds are found.

Each ends with minus a value, so that the largest values give both bounds.
"""

import sympy as sp

from ..formulas.functions import call
from ..formulas.scope import Formula
from ..problem.equations.materials import Material
from ..problem.subproblem import Subproblem
from ..symbolic.equation import LEAST_DIFFUSION, SCALAR, TERMS, Sign
from .datum import Datum
from .timing import Timing


def bound_data(problem: Subproblem, timing: Timing, transfer: Datum) -> dict[str, Datum]:
    """Return the data whose largest values bound each coefficient, by its key.

    What depends on the unknowns is read at the first state.
    """
    materials, signed = problem.materials, [term.key for term in TERMS if term.rank == SCALAR and term.sign != Sign.ANY]

    def datum(name: str, formulas: list[Formula]) -> Datum:
        return Datum(f"{name}_bounds", tuple(map(timing.sampled, formulas)))

    scalars = {key: datum(key, [m.given[key] for m in materials]) for key in signed}
    scalars |= {name: datum(name, [m.whole(name) for m in materials]) for name in ("capacity", "reaction")}
    bounds = {}
    if any(material.dispersivity for material in materials):
        lengths = [m.dispersivity or Formula("", (sp.S.Zero,) * 2) for m in materials]
        bounds["dispersivity"] = datum("dispersivity", [_with_negative(f, call("min", *f.components)) for f in lengths])
        bounds["molecular"] = datum("molecular", [_tensor_bounds(m.molecular, problem.dim) for m in materials])
    bounds["diffusion"] = datum("diffusion", [_material_bounds(m, problem.dim) for m in materials])
    for name, scalar in (scalars | {"transfer": transfer}).items():
        bounds[name] = scalar.mapped(f"{name}_bounds", lambda value: [value, -value])
    return bounds


def _with_negative(formula: Formula, value: sp.Expr) -> Formula:
    """Return a formula whose components are a value and its negative."""
    return Formula(formula.key, (value, -value))


def _tensor_bounds(formula: Formula, dim: int) -> Formula:
    """Return the formula of an upper bound and minus a lower bound of a scalar or tensor diffusion."""
    return Formula(formula.key, tuple(_diffusion_bounds(formula.components, dim)))


def _material_bounds(material: Material, dim: int) -> Formula:
    """Return the formula of an upper bound and minus a lower bound of a diffusion with its dispersion."""
    if not material.dispersivity and not material.molecular.is_zero:
        return _tensor_bounds(material.diffusion, dim)
    high, minus_low = _diffusion_bounds(material.molecular.components, dim)
    speed = sp.sqrt(sum(part**2 for part in material.velocity.components))
    lengths = material.dispersivity.components if material.dispersivity else (0, 0)
    high, minus_low = high + call("max", *lengths) * speed, minus_low - call("min", *lengths) * speed
    return Formula(material.diffusion.key, (high + LEAST_DIFFUSION, minus_low - LEAST_DIFFUSION))


def _diffusion_bounds(entries: tuple[sp.Expr, ...], dim: int) -> list[sp.Expr]:
    """Return an upper bound of κ, and minus a lower bound that is positive just where κ is positive definite."""
    if len(entries) == 1 or all(entry == 0 for entry in entries):
        return [entries[0], -entries[0]]
    a = sp.Matrix(dim, dim, entries)
    trace, minor = a.trace(), a[0, 0] * a[1, 1] - a[0, 1] ** 2
    determinant = minor
    if dim == 3:
        determinant = (
            a[2, 2] * minor - a[0, 0] * a[1, 2] ** 2 - a[1, 1] * a[0, 2] ** 2 + 2 * a[0, 1] * a[1, 2] * a[0, 2]
        )
    leading = call("min", a[0, 0], minor)
    lowest = determinant / (trace / (dim - 1)) ** (dim - 1)
    return [trace, -call("where", call("less", 0, leading), lowest, leading)]
