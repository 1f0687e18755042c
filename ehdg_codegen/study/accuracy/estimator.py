"""Finding the error budget of a run, from finer solves of a few of its members."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from ...arrays import Flags, Floats, Ints
from ...errors import OutOfMemoryError, SolveError, quietly, warn
from ...problem.definition import Definition
from ...solver.outcome import Outcome
from ...solver.plan import Plan
from ...solver.policy.work import seconds_from_sizes
from ...solver.threads import ThreadPool
from .budget import PARTS, Budget
from .clock import Clock, OutOfTime
from .refinement import Refinement
from .scales import Measured, measure
from .steps import steps_error
from .trials import CHEAP, SAFETY, TrialMembers, outermost

Report = Callable[[str], None]  # hears a line on how the trials are going

_FEWEST, _FEW, _MOST = 8, 16, 512  # members that are tried
_UNSURE = 0.3  # of an error that is estimated may be left to extrapolation
_MINOR, _NEGLIGIBLE = 0.03, 1e-7  # of the worst relative error, and of an output's size: not worth a closer look


class Estimator:
    """The trials of one problem. Errors have the shape (2, outputs): as reported, and of u less the offset."""

    own: TrialMembers  # on the mesh and at the degree of the run

    def __init__(self, problem: Definition, pool: ThreadPool, degrees: range | None = None) -> None:
        self.problem, self.time, self.clock = problem, problem.time, Clock(problem.method.time_limit)
        self.report: Report = lambda _: None
        degree = problem.method.degree
        self.refinement = Refinement(self._at_degree, degrees or range(degree, max(degree, 1) + 1), pool, self.clock)
        self.refinement.on_round = self._after_round
        self._first_tried = outermost(problem.members, _count_to_try(problem))
        promised = problem.method.accuracy_for or [*problem.outputs, *problem.flows]
        self.is_promised: Flags = np.isin([*problem.outputs, *problem.flows], promised)

    def prepare(self) -> Floats | None:
        """Make the finer solves before the run, so that a lack of memory shows early, and return `cell_weights`."""
        refinement, given = self.refinement, self.problem.with_method(precision="double")
        with quietly():
            true = given.on_true_geometry()
        refinement.start(first := refinement.trials_on(true, self._first_tried), self.time)
        self.own = first if true.mesh is given.mesh else refinement.trials_on(given, self._first_tried)
        refinement.longest, self.clock.is_enforced = np.inf, True
        with suppress(OutOfTime), np.errstate(all="ignore"):
            if not refinement.check_everywhere():
                if refinement.failed:
                    raise SolveError("the estimate needs a finer mesh, on which the equations could not be solved")
                raise OutOfMemoryError(
                    "the estimate needs a finer solve, which does not fit in memory. Use fewer cells"
                )
            refinement.longest = max(4 * CHEAP, refinement.seconds(), self._run_seconds(self.own))
            refinement.refine(self._tolerated_for_estimate)
            return self.cell_weights
        return None

    @property
    def cell_weights(self) -> Floats | None:
        """What each cell's roughness weighs in the promised outputs, as (equations, cells), if that is known."""
        refinement = self.refinement
        for number in (n for n, each in enumerate(refinement.rounds) if each.trials.discrete is self.own.discrete):
            indicators = refinement.trials(number).indicators(refinement.time)
            errors = (refinement.distance(self.own) + refinement.remainder())[1] / refinement.sizes()
            weights = [
                indicators[name].weights * error / indicators[name].total.max()
                for name, error, counts in zip(refinement.names, errors, self.is_promised, strict=True)
                if counts and name in indicators and np.isfinite(error) and indicators[name].total.max() > 0
            ]
            return np.max(weights, axis=0) if weights else None
        return None

    def budget(self, plan: Plan, outcome: Outcome) -> Budget:
        """Return the budget of a finished run. Members whose errors may exceed those of the trials are tried too."""
        refinement, found = self.refinement, measure(plan, outcome)
        scale, before = refinement.sizes(found), refinement.tried
        magnitudes = np.abs(found.shifted[np.isfinite(scale) & self.is_promised])
        margin = SAFETY if refinement.seconds() > CHEAP else 1
        lagging = np.argsort(-outcome.lag_error)[: 3 * bool(outcome.lag_error.max() > 1e-6)]
        self.clock.reserved = 0 if np.isfinite(self.clock.reserved) else np.inf
        try:
            refinement.tried = np.union1d(before, _suspects(outcome, magnitudes, before, margin))
            errors = self._errors(found, np.union1d(refinement.tried, lagging))
        except OutOfTime:
            refinement.tried = before
            errors = self._errors(found, before, only_known=True)
        return self._budget(errors, scale)

    def mesh_error(self, trials: TrialMembers) -> Floats:
        """Return the error of a mesh: its distance from the last round, and the error that remains in that."""
        error = self.safety * (self.refinement.distance(trials) + self.refinement.remainder())
        return error if len(self.refinement.rounds) > 1 else np.full_like(error, np.inf)  # nothing calibrates it

    @property
    def safety(self) -> float:
        """The factor on every estimate, which allows for the members that were not tried."""
        return self.refinement.trials(-1).safety

    def _errors(self, of_run: Measured | None, coupled: Ints, only_known: bool = False) -> Floats:
        """Return the errors by part, with that of the coupling from some members of a run.

        With `only_known`, a part that there is no time to find is infinite.
        """
        own = self.own.with_members(self.refinement.tried)
        parts = [lambda: self.mesh_error(own), lambda: steps_error(own, self.time)]
        if of_run is not None:
            alone, in_run = self.own.with_members(coupled), of_run.take(coupled).both
            parts.append(lambda: self.safety * np.abs(alone.measured(self.time).both - in_run).max(axis=-1))
        errors = np.zeros((len(PARTS), 2, len(self.refinement.names)))
        for number, part in enumerate(parts):
            errors[number] = np.inf
            with suppress(*[OutOfTime] * only_known), np.errstate(all="ignore"):
                errors[number] = part()
        return errors

    def _budget(self, errors: Floats, scale: Floats) -> Budget:
        if singular := [
            n for n in self.refinement.names if n in self.refinement.singular and not self.problem.method.accuracy
        ]:
            warn(f"{', '.join(singular)} seem{'s' * (len(singular) == 1)} to be singular: no mesh lowers the error")
        with np.errstate(all="ignore"):
            relative = np.where(np.isinf(scale) | ~self.is_promised, 0, errors[:, 1] / scale)
        return Budget(self.refinement.names, errors[:, 0], relative)

    def _at_degree(self, problem: Definition, degree: int) -> Definition:
        return problem.with_method(degree=degree)

    def _run_seconds(self, trials: TrialMembers) -> float:
        """Return the time of all the members on a mesh, by the model of the work."""
        return trials.seconds(self.time, len(self.problem.members))

    def _tolerated_for_estimate(self) -> Floats:
        """Return the relative errors that the finest round may keep, for the estimate to rest mostly on solves."""
        errors = self.refinement.distance(self.own)[1] / self.refinement.sizes()
        return np.maximum(_UNSURE * errors, max(_MINOR * errors.max(), _NEGLIGIBLE))

    def _after_round(self) -> None:
        refinement, problem = self.refinement, self.refinement.rounds[-1].problem
        counted = (
            self.is_promised & np.isfinite(refinement.sizes()) & ~np.isin(refinement.names, [*refinement.singular])
        )
        error = np.max(refinement.remainder()[1] / refinement.sizes(), where=counted, initial=0)
        mesh = f"{len(problem.mesh.cells):,} cells of degree {problem.method.degree}"
        self.report(f"round {len(refinement.rounds)}: {mesh}, error {error:.1e}")


def _count_to_try(problem: Definition) -> int:
    """Return how many members to try before the run: all, where that costs next to nothing."""
    count, cells = len(problem.members), len(problem.mesh.cells)
    solves = 12 if problem.time.steady else 12 + max(problem.time.steps, 12) * problem.time.scheme.stages
    if count <= _MOST and problem.dim == 1 and seconds_from_sizes(1, cells, count * solves) < CHEAP / 50:
        return count
    return _FEWEST if problem.dim == 3 or (cells > 2000 and count < 256) else _FEW


def _suspects(outcome: Outcome, magnitudes: Floats, tried: Ints, margin: float) -> Ints:
    """Return the few members that are rougher, or have larger outputs, than any that was tried, by some margin."""
    roughness = np.sum([result.roughness for result in outcome.equations], axis=0)
    signs = np.vstack([roughness, magnitudes])
    ranked = np.argsort(-signs, axis=1)[:, : _FEWEST - 3]
    is_beyond = np.take_along_axis(signs, ranked, axis=1) > margin * signs[:, tried].max(axis=1, keepdims=True)
    ordered = dict.fromkeys([*ranked[0][is_beyond[0]].tolist(), *ranked.T[is_beyond.T].tolist()])
    return np.array(list(ordered)[:_FEWEST], dtype=int)
