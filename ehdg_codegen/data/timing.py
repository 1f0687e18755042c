"""The rules for when within a step each datum is read.

Smooth data is read at the step's end, as in the paper. A switch is read just before it, where it still has the value
that acted on the step. A load that switches or follows a series is an amount: it is read all through the step, at
times that have symbols of their own.
"""

from collections.abc import Iterable, Iterator

import sympy as sp

from ..formulas.functions import AXES, DEFINITIONS, NORMAL, RING, TIME
from ..formulas.scope import Formula
from ..problem.subproblem import Subproblem
from ..symbolic.enclosure import rough_parts

JUMPING = ("less", "sign", "floor", "mod")
_JUST_BEFORE = sp.Float(1 - 2**-48) * TIME


def during(symbol: sp.Symbol) -> sp.Symbol:
    """Return the symbol that stands for the time, or for a series, within a step."""
    return sp.Symbol(f"during.{symbol.name}")


class Timing:
    """Rewrites a problem's formulas so that each part is read at the right time within a step.

    Manufactured data, and the rules of the first release, read all at the step's end.
    """

    def __init__(self, problem: Subproblem) -> None:
        self._is_plain = problem.has_exact or problem.has_first_rules
        self._place = frozenset({*AXES, *NORMAL, RING, *problem.fields, *problem.unknowns, *problem.flow_symbols})
        self.within = {symbol: during(symbol) for symbol in (TIME, *problem.series)}
        self.symbols = frozenset(self.within.values())

    def sampled(self, formula: Formula) -> Formula:
        return Formula(formula.key, tuple(map(self._just_before, formula.components)))

    def load(self, formula: Formula, beside: Formula | None = None) -> Formula:
        """Return a load whose amounts, the terms that switch or follow a series, are read all through the step.

        What it has in common with the coefficient `beside` it is read with that, so that the two still balance.
        """
        amount, rest = self.parts(formula, beside)
        return Formula(formula.key, (self._just_before(amount + rest),))

    def parts(self, formula: Formula, beside: Formula | None = None) -> tuple[sp.Expr, sp.Expr]:
        """Return the sum of a load's terms that are integrated over each step (its amounts), and that of the rest."""
        (load,), subtrees = formula.components, sp.preorder_traversal(sp.Tuple(*(beside.components if beside else ())))
        common = {part: part for part in subtrees if part != TIME and not part.free_symbols.isdisjoint(self.within)}
        amounts: list[sp.Expr] = []
        rest: list[sp.Expr] = []
        for term in sp.Add.make_args(load):
            rewritten = term.xreplace(self.within | common)
            is_amount = not self._is_plain and bool(list(self.events([rewritten])))
            (amounts if is_amount else rest).append(rewritten if is_amount else term)
        return sp.Add(*amounts), sp.Add(*rest)

    def events(self, expressions: Iterable[sp.Expr]) -> Iterator[sp.Expr]:
        """Yield the series and the switches in amounts, other than switches that move through the mesh."""
        for part in sp.preorder_traversal(sp.Tuple(*expressions)):
            definition = DEFINITIONS.get(type(part).__name__)
            is_event = bool(definition and definition.switch) or (part.is_Symbol and part != self.within[TIME])
            if is_event and part.free_symbols & self.symbols and not part.free_symbols & self._place:
                yield part

    def rough_parts(self, expression: sp.Expr, at_one_place: bool = False) -> list[sp.Expr]:
        """Return the parts of a load that may jump or be steep in time, and so decide where a step is cut.

        Those that depend on the place count only `at_one_place`.
        """
        if not isinstance(expression, sp.Tuple) and (at_one_place or expression.free_symbols.isdisjoint(self._place)):
            return rough_parts(expression, self.symbols)
        return [part for argument in expression.args for part in self.rough_parts(argument)]

    def _just_before(self, expression: sp.Expr) -> sp.Expr:
        if self._is_plain:
            return expression
        jumps = [part for part in expression.atoms(sp.Function) if type(part).__name__ in JUMPING]
        return expression.xreplace({part: part.xreplace({TIME: _JUST_BEFORE}) for part in jumps})
