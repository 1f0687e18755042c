"""The factors of the data that do not depend on the place, for some members at a time."""

from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np
import sympy as sp

from ...arrays import Floats
from ...errors import InputError
from ...formulas.functions import TIME, evaluate
from ...mesh.topology import describe_point
from ...problem.ensemble.members import Members
from .equation import DiscreteEquation
from .expansion import Expansion


def known_values(equation: DiscreteEquation, members: Members, time: Any, within: Any = None) -> dict[sp.Symbol, Any]:
    """Return the value of each symbol that does not depend on the place. Amounts are read at the time `within`."""
    series = equation.problem.series
    timed = {TIME: time} | {name: each.at(time) for name, each in series.items()}
    for name, symbol in equation.data.timing.within.items():
        timed[symbol] = timed[name] if within is None else within if name == TIME else series[name].at(within)
    return equation.problem.constants | members.by_symbol() | timed


def refuse_value(
    equation: DiscreteEquation, key: str, fault: str, member: int, time: float, point: Floats | None = None
) -> NoReturn:
    """Raise an InputError that names the key, the member, the place and the time of a bad value."""
    place = "" if point is None else f" at {describe_point(point)}"
    when = "" if equation.time.steady else f", t = {time:.6g}"
    raise InputError(
        f"{key} {fault} for member {member + 1}{place}{when}. Change the formula or that member's parameters"
    )


def checked_weights(
    equation: DiscreteEquation,
    slots: list[tuple[sp.Expr, ...]],
    keys: list[str],
    members: Members,
    time: float,
    value: Callable[[str, sp.Expr], Any],
) -> Floats:
    """Return the value of each slot's weight as (zones, slots, members), or raise if one is not finite."""
    weights = np.empty((len(keys), len(slots), len(members)))
    for slot, expressions in enumerate(slots):
        for zone, expression in enumerate(expressions):
            weights[zone, slot] = value(keys[zone], expression)
    if not np.isfinite(weights).all():
        zone, _, member = np.argwhere(~np.isfinite(weights))[0]
        refuse_value(equation, keys[zone], "is not finite", members.index[member], time)
    return weights


def coefficient_weights(equation: DiscreteEquation, expansion: Expansion, members: Members, time: float) -> Floats:
    """Return the weights of a coefficient's terms at a time, as (zones, slots, members)."""
    slots, keys = [slot.weights for slot in expansion.slots], [formula.key for formula in expansion.datum.formulas]
    known = known_values(equation, members, time)
    return checked_weights(equation, slots, keys, members, time, lambda _, weight: evaluate(weight, known))
