"""The matrix that a group of members shares: their mean coefficients, and each member's difference from them."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ...arrays import Floats
from ...compiler.records import Record, aligned_zeros, pointer
from ...errors import SolveError, warn
from ...problem.ensemble.members import Members
from ..operator.batch import Batch
from ..operator.batches import split_members
from ..operator.bounds import Bounds
from ..operator.equation import DiscreteEquation
from ..operator.expansion import Expansion, make_terms, unit_weights
from ..operator.form import COEFFICIENTS
from ..operator.operator import Operator
from ..operator.stabilisation import Tau, cellwise_terms, own_tau, ring_factors
from ..operator.weights import coefficient_weights
from .shared_factors import SharedFactors

# The error with which the factors recover a known solution.
_ILL_CONDITIONED, _SINGULAR = 1e-6, 1e-2


@dataclass(frozen=True, eq=False)
class Mean:
    """A coefficient's mean: the weights of its shared shapes, and one shape for all that members have of their own."""

    weights: Floats  # (zones, shared slots, 1)
    of_own: Floats | None


class SharedMatrix:
    """The mean matrix of some reference members, with its factors. It serves them and any others that are near."""

    def __init__(
        self, equation: DiscreteEquation, reference: Members, bounds: Bounds, tau_rule: str | float, width: int
    ) -> None:
        """`width` is the most reference members whose data are integrated at once."""
        self.equation, self.reference, self.bounds, self.tau_rule = equation, reference, bounds, tau_rule
        self.tau = Tau(None, None)  # by cell, or one for all: the largest of the members', and the middle of their pins
        self._width, self._means = width, dict[str, Mean]()
        self._factors: list[SharedFactors] = []
        self._time = np.nan
        self._has_warned = False

    def factors(self, operator: Operator, time: float, mass_weight: float, most_kept: int) -> SharedFactors:
        """Return the factors at a time and a weight of the mass. Up to `most_kept` different ones are kept."""
        key = operator.key(time, mass_weight)
        if key[0] != self._time:
            self._update_means(operator, time)
            self._time = key[0]
        for factors in self._factors:
            if factors.key == key:
                return factors
        if len(self._factors) < most_kept:
            self._factors.append(SharedFactors(self.equation))
        factors = self._factors[-1]
        factors.key = (np.nan, np.nan)
        self._check(factors.compute(self.coefficients(operator.batch, time, mass_weight), operator.batch.pool), time)
        factors.key = key
        return factors

    def coefficients(self, batch: Batch, time: float, mass_weight: float) -> Record:
        """Return the mean as Coefficients of one vector."""
        equation, lanes = self.equation, self.equation.lanes
        terms = {name: cellwise_terms(equation, 1, part[:, None, None]) for name, part in self.tau.parts().items()}
        for name, mean in self._means.items():
            expansion = equation.form.expansions[name]
            shapes, weights = batch.shapes(expansion, time)[: expansion.shared], np.repeat(mean.weights, lanes, axis=2)
            if mean.of_own is not None:
                shapes, weights = [*shapes, mean.of_own], np.hstack([weights, unit_weights(len(weights), [1], lanes)])
            scale = mass_weight if name == "capacity" else 1
            terms[name] = make_terms(expansion.size, shapes, [], weights * scale, lanes)
        return Record("Coefficients", **terms)

    def differences(self, batch: Batch, time: float, mass_weight: float) -> dict[str, Record]:
        """Return for each coefficient the Terms of the mean less each member's own. What all share drops out."""
        terms = {}
        for name, mean in self._means.items():
            expansion = self.equation.form.expansions[name]
            shapes, weights, first = batch.shapes(expansion, time), batch.weights(expansion, time), expansion.shared
            varying = [index for index, slot in enumerate(expansion.slots[:first]) if slot.varies]
            shared, parts = [shapes[index] for index in varying], [(mean.weights - weights[:, :first])[:, varying]]
            if mean.of_own is not None and not expansion.timed:
                batch.centre(expansion, mean.of_own)  # which saves a product at every step
                parts.append(-weights[:, first:])
            elif mean.of_own is not None:
                shared.append(mean.of_own)
                parts += [unit_weights(len(weights), [1], batch.width), -weights[:, first:]]
            weights = np.hstack(parts) * (mass_weight if name == "capacity" else 1)
            terms[name] = make_terms(expansion.size, shared, shapes[first:], weights, self.equation.lanes)
        return terms

    def _reference_batches(self, batch: Batch) -> Iterator[tuple[Batch, slice]]:
        """Yield the reference members in batches, each with its place among them. The given batch may be that."""
        if batch.members is self.reference:
            yield batch, slice(None)
            return
        first = 0
        for some in split_members(self.reference, self._width, self.equation.lanes):
            yield batch.with_members(some), slice(first, first + len(some))
            first += len(some)

    def _update_means(self, operator: Operator, time: float) -> None:
        """Find τ, and the mean of each coefficient that is not known yet or changes with time."""
        equation, expansions, batch = self.equation, self.equation.form.expansions, operator.batch
        stale = [expansions[name] for name in COEFFICIENTS if name not in self._means or expansions[name].timed]
        sums = {
            expansion: aligned_zeros(len(equation.space.zones_of(expansion.datum.on_sides)), expansion.size)
            for expansion in stale
            if expansion.shared < len(expansion.slots)
        }
        extremes: dict[str, tuple[Floats, Floats]] = {}
        for part, span in self._reference_batches(batch) if sums or self.tau_rule == "auto" else ():
            for expansion, total in sums.items():
                self._add_own_terms(part, expansion, time, total)
            if self.tau_rule == "auto":
                speed = self.bounds.greatest_speed[span]
                own = operator.tau(time) if part is batch else own_tau(part, time, speed, "auto")
                for name, values in own.parts().items():
                    low, high = extremes.get(name, (np.inf, 0))
                    by_cell = values.reshape(len(values), -1)
                    extremes[name] = np.minimum(low, by_cell.min(axis=1)), np.maximum(high, by_cell.max(axis=1))
        if self.tau_rule == "auto":
            tau, pin = extremes.get("tau"), extremes.get("pin")
            self.tau = Tau(tau[1] if tau else None, (pin[0] + pin[1]) / 2 if pin else None)
        else:
            tau_of_all = 1 + self.bounds.greatest_speed.max() if self.tau_rule == "paper" else self.tau_rule
            self.tau = Tau(float(tau_of_all) * ring_factors(equation), None)
        for expansion in stale:
            weights = coefficient_weights(equation, expansion, self.reference, time)[:, : expansion.shared]
            self._means[expansion.datum.name] = Mean(weights.mean(axis=2, keepdims=True), sums.get(expansion))

    def _add_own_terms(self, part: Batch, expansion: Expansion, time: float, total: Floats) -> None:
        """Add a batch's share of the mean of those terms whose shapes differ by member."""
        equation, first, is_member = self.equation, expansion.shared, np.arange(part.width) < len(part.members)
        weights = part.weights(expansion, time)[:, first:] * is_member / len(self.reference)
        terms = make_terms(expansion.size, [], part.shapes(expansion, time)[first:], weights, equation.lanes)
        arguments = terms.c, pointer(equation.space.zones_of(expansion.datum.on_sides)), part.vectors, pointer(total)
        part.pool.ranges(
            lambda *span: equation.kernels.sum_members(*arguments, *span), len(total), expansion.size * part.width
        )

    def _check(self, error: float, time: float) -> None:
        """Warn or raise if the factors' test solve had a large error."""
        owner = f"member {self.reference.index[0] + 1}" + (" and its group" if len(self.reference) > 1 else "")
        causes = (
            "Look for a negative reaction with a long step, a τ far from the problem's scale, a flow that "
            "enters through a flux boundary, or a region that very low diffusion cuts off"
        )
        if not error < _SINGULAR:
            raise SolveError(f"the matrix of {owner} is singular to rounding at t = {time:.6g}. {causes}")
        if error > _ILL_CONDITIONED and not self._has_warned:
            self._has_warned = True
            warn(f"the matrix of {owner} is ill-conditioned: a test solve is off by {error:.1e}. {causes}")
