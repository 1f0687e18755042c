"""The matrix that a group of members shares: their mean coefficients, condensed and factored."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from ...arrays import Floats
from ...compiler.libraries import ffi
from ...compiler.records import Record, aligned_zeros, pointer
from ...errors import SolveError, warn
from ...problem.members import Members
from ..space.batch import Batch
from ..space.bounds import Bounds
from ..space.discretisation import COEFFICIENTS, Discretisation
from ..space.expansion import Expansion, make_terms, unit_weights
from ..space.memory import batch_width, direct_fits, kept_matrices
from ..space.runs import chunks
from ..space.stabilisation import Tau, by_radius, cellwise_terms, own_tau
from ..space.weights import coefficient_weights
from ..threads import ThreadPool
from .krylov import refuse_stall, warn_of_stall
from .sweeps import Sweeps

# The error with which the factors recover a known solution.
_DOUBTFUL, _USELESS = 1e-6, 1e-2


@dataclass(frozen=True, eq=False)
class Mean:
    """A coefficient's mean: the weights of its shared shapes, and one shape for all that members have of their own."""

    weights: Floats  # (zones, shared slots, 1)
    of_own: Floats | None


class Factors:
    """The local operators and the LU factors, for one time and one weight of the time derivative."""

    def __init__(self, hdg: Discretisation) -> None:
        self.hdg, self.key = hdg, (np.nan, np.nan)
        tree, cells = hdg.numbering.tree, hdg.layout.count
        local, c_inverse = np.empty((cells, hdg.sizes.local)), np.empty((cells, hdg.c_inverse_size))
        self.operator = Record("Operator", cells=hdg.layout.cells, local=local, c_inverse=c_inverse)
        self.lu = Record("Factors", tree=tree, lower=np.empty(tree.c.lower_total), upper=np.empty(tree.c.upper_total))
        self.lu.set(fronts=ffi.new("double *[]", tree.c.node_count), context=self.operator, halt=hdg.halt)
        self.lu.set(element=hdg.library("shared").element)
        self._test = Sweeps(hdg, 1)
        self._known = 1 + np.arange(hdg.numbering.rows) * 0.6180339887 % 1
        self.lu.set(test_solution=self._known, test_rhs=self._test.rhs)

    def compute(self, mean: Record, pool: ThreadPool) -> float:
        """Condense and factor. Returns the error of a solve with a known solution, since pivoting is only local."""
        self.operator.set(mean=mean)
        threads = pool.threads_for(10 * self.hdg.numbering.factor_entries)
        schedule = self.hdg.numbering.schedule(threads)
        is_long = self.hdg.numbering.factor_entries > 1e7
        pool.haltably(lambda _: self.hdg.trace_kernels.factor(self.lu.c, schedule.c), threads, self.hdg.halt, is_long)
        self._test.run(self.lu, pool, forward=True)
        self._test.run(self.lu, pool, backward=True)
        return float(np.abs(self._test.trace[:, 0, 0] - self._known).max())


class SharedMatrix:
    """The matrix of some reference members. It serves them, and any others that are near enough."""

    def __init__(self, hdg: Discretisation, reference: Members, bounds: Bounds, tau: str | float | None = None) -> None:
        self.hdg, self.reference, self.bounds = hdg, reference, bounds
        if hdg.uses_krylov:  # a member that the iterative solver has left
            (warn_of_stall if direct_fits(hdg, in_lanes=False) else refuse_stall)(reference.index[0], hdg)
        self.tau_rule = tau or hdg.method.tau
        self.means: dict[str, Mean] = {}
        self.tau = Tau(None, None)  # by cell, or one for all: the largest of the members', and the middle of their pins
        self.factorisations = 0
        self.is_reused = False  # by later runs, for which the factors of a scheme's first steps are kept too
        self._factors: list[Factors] = []
        self._time = np.nan
        self._warned = False

    def is_ready(self, factors: Factors | None, time: float, lead: float) -> bool:
        return factors is not None and factors.key == self._key(time, lead)

    def _key(self, time: float, lead: float) -> tuple[float, float]:
        return time if self.hdg.matrix_moves else 0.0, lead

    def factors(self, batch: Batch, time: float, lead: float, tau_of_batch: Callable[[], Tau]) -> Factors:
        """The factors at a time, with the capacity times `lead`."""
        key = self._key(time, lead)
        if key[0] != self._time:
            self._update_means(batch, time, tau_of_batch)
            self._time = key[0]
        for factors in self._factors:
            if factors.key == key:
                return factors
        has_later_use = self.is_reused or batch.members is not self.reference or self.hdg.steps.comes_back
        if not self._factors or (has_later_use and len(self._factors) < kept_matrices(self.hdg)):
            self._factors.append(Factors(self.hdg))
        factors = self._factors[-1]
        factors.key = (np.nan, np.nan)
        self._check(factors.compute(self._coefficients(batch, time, lead), batch.pool), time)
        factors.key = key
        self.factorisations += 1
        return factors

    def _reference_batches(self, batch: Batch) -> Iterator[tuple[Batch, slice]]:
        first = 0
        same = batch.members is self.reference
        for some in [self.reference] if same else chunks(self.reference, batch_width(self.hdg), self.hdg.lanes):
            yield batch if same else Batch(self.hdg, some, batch.pool), slice(first, first + len(some))
            first += len(some)

    def _update_means(self, batch: Batch, time: float, tau_of_batch: Callable[[], Tau]) -> None:
        hdg = self.hdg
        stale = [hdg.expansions[name] for name in COEFFICIENTS if name not in self.means or hdg.expansions[name].timed]
        sums = {
            expansion: aligned_zeros(len(hdg.layout.zones_of(expansion.datum.on_sides)), expansion.size)
            for expansion in stale
            if expansion.shared < len(expansion.slots)
        }
        extremes: dict[str, tuple[Floats, Floats]] = {}
        for part, span in self._reference_batches(batch) if sums or self.tau_rule == "auto" else ():
            for expansion, total in sums.items():
                self._add_own_terms(part, expansion, time, total)
            if self.tau_rule == "auto":
                own = tau_of_batch() if part is batch else own_tau(part, time, self.bounds.greatest_speed[span], "auto")
                for name, values in own.parts().items():
                    low, high = extremes.get(name, (np.inf, 0))
                    by_cell = values.reshape(len(values), -1)
                    extremes[name] = np.minimum(low, by_cell.min(axis=1)), np.maximum(high, by_cell.max(axis=1))
        if self.tau_rule == "auto":
            tau, pin = extremes.get("tau"), extremes.get("pin")
            self.tau = Tau(tau[1] if tau else None, (pin[0] + pin[1]) / 2 if pin else None)
        else:
            tau_of_all = 1 + self.bounds.greatest_speed.max() if self.tau_rule == "paper" else self.tau_rule
            self.tau = Tau(float(tau_of_all) * by_radius(hdg), None)
        for expansion in stale:
            weights = coefficient_weights(hdg, expansion, self.reference, time)[:, : expansion.shared]
            self.means[expansion.datum.name] = Mean(weights.mean(axis=2, keepdims=True), sums.get(expansion))

    def _add_own_terms(self, part: Batch, expansion: Expansion, time: float, total: Floats) -> None:
        hdg, first = self.hdg, expansion.shared
        weights = (
            part.weights(expansion, time)[:, first:] * (np.arange(part.width) < len(part.members)) / len(self.reference)
        )
        terms = make_terms(expansion.size, [], part.shapes(expansion, time)[first:], weights, hdg.lanes)
        arguments = terms.c, pointer(hdg.layout.zones_of(expansion.datum.on_sides)), part.vectors, pointer(total)
        part.pool.ranges(
            lambda *span: hdg.kernels.sum_members(*arguments, *span), len(total), expansion.size * part.width
        )

    def _coefficients(self, batch: Batch, time: float, lead: float) -> Record:
        """The mean, as Coefficients of one vector."""
        hdg, lanes = self.hdg, self.hdg.lanes
        terms = {name: cellwise_terms(hdg, 1, part[:, None, None]) for name, part in self.tau.parts().items()}
        for name, mean in self.means.items():
            expansion = hdg.expansions[name]
            shapes, weights = batch.shapes(expansion, time)[: expansion.shared], np.repeat(mean.weights, lanes, axis=2)
            if mean.of_own is not None:
                shapes, weights = [*shapes, mean.of_own], np.hstack([weights, unit_weights(len(weights), [1], lanes)])
            terms[name] = make_terms(expansion.size, shapes, [], weights * (lead if name == "capacity" else 1), lanes)
        return Record("Coefficients", **terms)

    def lag(self, batch: Batch, time: float, lead: float) -> dict[str, Record]:
        """For each coefficient, the mean less each member's own. Terms that are the same for all drop out."""
        terms = {}
        for name, mean in self.means.items():
            expansion = self.hdg.expansions[name]
            shapes, weights, first = batch.shapes(expansion, time), batch.weights(expansion, time), expansion.shared
            varying = [index for index, slot in enumerate(expansion.slots[:first]) if slot.varies]
            shared, parts = [shapes[index] for index in varying], [(mean.weights - weights[:, :first])[:, varying]]
            if mean.of_own is not None and not expansion.timed:
                batch.centre(expansion, mean.of_own)  # which saves a product at every step
                parts.append(-weights[:, first:])
            elif mean.of_own is not None:
                shared.append(mean.of_own)
                parts += [unit_weights(len(weights), [1], batch.width), -weights[:, first:]]
            weights = np.hstack(parts) * (lead if name == "capacity" else 1)
            terms[name] = make_terms(expansion.size, shared, shapes[first:], weights, self.hdg.lanes)
        return terms

    def _check(self, error: float, time: float) -> None:
        owner = f"member {self.reference.index[0] + 1}" + (" and its group" if len(self.reference) > 1 else "")
        causes = (
            "Look for a negative reaction with a long step, a τ far from the problem's scale, a flow that "
            "enters through a flux boundary, or a region that very low diffusion cuts off"
        )
        if not error < _USELESS:
            raise SolveError(f"the matrix of {owner} is singular to rounding at t = {time:.6g}. {causes}")
        if error > _DOUBTFUL and not self._warned:
            self._warned = True
            warn(f"the matrix of {owner} is ill-conditioned: a test solve is off by {error:.1e}. {causes}")
