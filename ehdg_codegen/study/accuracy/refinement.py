"""The loop that makes a mesh finer where that helps the outputs: solve, estimate, mark, refine."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from weakref import WeakKeyDictionary

import numpy as np

from ...arrays import Flags, Floats, Ints
from ...errors import SolveError, TooLargeError, quietly
from ...inputs.limits import MAX_DEGREE
from ...problem.definition import Definition
from ...problem.geometry.geometry import Geometry
from ...problem.geometry.marks import marks_as_text
from ...problem.timeline.time import Time
from ...solver.adjoint.indicators import Indicator
from ...solver.discrete import discretise
from ...solver.threads import ThreadPool
from .clock import Clock
from .poles import probes_near_poles
from .remainder import fall, remainder
from .scales import Measured, sizes
from .trials import CHEAP, TrialMembers

_BULK = 0.7  # of an output's error lies in the cells that are marked (Dörfler, SIAM J. Numer. Anal. 33, 1996)
_SPREAD = 1.7  # if the cells would grow by more than this, a higher degree gains more
_GROWTH_BY_DEGREE = 2.5  # as if the cells had grown by this
_WITH_ADJOINTS = 1.3, 2.5  # times the work of a round without them: in time, and steady
_WINDOW = 4  # rounds, over which an output's progress is judged
_STALLED = 0.9  # is the fall of an indicator over those, at a singularity
_POINT = 1e-5  # of the domain's size: a cell that still makes no progress holds a singularity
_PATIENCE = 3  # seconds of a round, from which an output that would take too long is given up


@dataclass(frozen=True, eq=False)
class Round:
    """The trial members on one mesh and at one degree."""

    trials: TrialMembers
    is_global: bool  # finer everywhere than the round before
    served: Flags | bool = False  # the outputs for which it was refined; none in a check

    @property
    def problem(self) -> Definition:
        return self.trials.discrete.problem


class Refinement:
    """A sequence of ever finer meshes, on each of which the same members are solved in the same steps.

    Errors have the shape (2, outputs and flows): as reported, and of u less the offset.
    """

    def __init__(
        self, at_degree: Callable[[Definition, int], Definition], degrees: range, pool: ThreadPool, clock: Clock
    ) -> None:
        """Make a refinement with no rounds yet, which prefers the `degrees` to splitting many cells."""
        self._at_degree, self._degrees, self._pool, self._clock = at_degree, degrees, pool, clock
        self.rounds: list[Round] = []
        self.singular: set[str] = set()  # outputs whose error no refinement lowers
        self.hopeless: set[str] = set()  # those for which that would take too long
        self.longest = 100.0  # seconds that a round may take
        self.keeps_degree = False
        self._marks: WeakKeyDictionary[Geometry, list[str]] = WeakKeyDictionary()
        self.failed: TrialMembers | None = None  # the trials of a round that could not be solved
        self._coarsest_sizes: Floats | None = None
        self.on_round: Callable[[], None] = lambda: None

    def start(self, trials: TrialMembers, time: Time) -> None:
        """Begin again from one round, in some steps."""
        trials.indicators(time)
        self.rounds, self.time, self.tried = [Round(trials, False)], time, trials.positions
        self.names = [*trials.discrete.problem.outputs, *trials.discrete.problem.flows]
        self.failed = None
        if self._coarsest_sizes is None:
            self._coarsest_sizes = trials.sizes(time)

    def split(self, problem: Definition, marked: Flags) -> Definition:
        """Return a problem with some cells split, and remember which for `marks`."""
        finer = problem.refined(marked)
        self._marks[finer.geometry] = [*self.marks(problem), marks_as_text(marked)]
        return finer

    def marks(self, problem: Definition) -> list[str]:
        """Return the cells that were split on the way to a problem's mesh, as `mesh.marked` takes them."""
        return self._marks.get(problem.geometry, [])

    def trials_on(self, problem: Definition, positions: Ints, like: TrialMembers | None = None) -> TrialMembers:
        """Return some members on a problem's mesh, with the compiled forms of others if they have its degree."""
        with quietly():
            is_alike = like and like.discrete.problem.method.degree == problem.method.degree
            discrete = like.discrete if like and is_alike else discretise(problem, self._pool)
            if is_alike or discrete.flow:
                discrete = discrete.remeshed(problem, self._pool)
        return TrialMembers(discrete, positions, self._pool, self._clock)

    def trials(self, number: int) -> TrialMembers:
        """Return the members that are tried now, on the mesh of a round."""
        return self.rounds[number].trials.with_members(self.tried)

    def sizes(self, measured: Measured | None = None) -> Floats:
        """Return the outputs' sizes. The range of u beside a source grows without end, so the first mesh's caps it."""
        assert self._coarsest_sizes is not None
        measured = measured or self.trials(-1).measured(self.time)
        return sizes(measured._replace(floors=np.minimum(measured.floors, 3 * self._coarsest_sizes[:, None])))

    def distance(self, trials: TrialMembers) -> Floats:
        """Return the worst member's change from some discretisation to the last round."""
        own, last = (each.with_members(self.tried).measured(self.time).both for each in (trials, self.trials(-1)))
        return np.abs(own - last).max(axis=-1)

    def remainder(self) -> Floats:
        """Return the error of the last round."""
        count, last = len(self.rounds), self.trials(-1).indicators(self.time)
        distances: dict[int, Floats] = {}

        def moved(rows: int | slice, number: int) -> Floats:
            if number not in distances:
                self.trials(number).indicators(self.time)  # which finds the outputs in the same solve
                distances[number] = self.distance(self.trials(number))
            return distances[number][:, rows]

        near, on = probes_near_poles(self.rounds[-1].problem, self.tried)
        self.singular |= on
        # The extremes of u have no indicator, and keep their last change.
        found = moved(slice(None), count - 2).copy() if count > 1 else np.full((2, len(self.names)), np.inf)
        for row, name in ((row, name) for row, name in enumerate(self.names) if name in last):
            error = remainder(count, partial(self._indicator, name), partial(moved, row), self.rounds[-1].is_global)
            error = np.maximum(error, last[name].total.max() * (name in near)) + last[name].geometry.max()
            found[:, row] = np.inf if name in self.singular else error
        return found

    def refine(self, tolerated: Callable[[], Floats]) -> bool:
        """Add rounds until a check confirms that the last one's relative errors are tolerated.

        Return whether that was reached, for all outputs but those that were given up.
        """
        while True:
            errors, allowed = self.remainder()[1], tolerated()
            with np.errstate(all="ignore"):
                excess = np.where(np.isinf(self.sizes() * allowed), 0, errors / (self.sizes() * allowed))
            self._give_up(excess)
            is_counted = (excess > 0) & ~np.isin(self.names, [*self.singular, *self.hopeless])
            unmet, last = is_counted & (excess > 1), self.rounds[-1]
            is_checked = last.is_global or (len(self.rounds) > 1 and not np.any(last.served))
            is_sure = len(self.rounds) > 2 or self._next_seconds(2**last.problem.dim) > 4 * CHEAP
            if not unmet.any() and is_checked and is_sure:
                return True
            just_met = is_counted & last.served  # the others have stood a further round
            if not self._add_round(unmet, just_met if just_met.any() else is_counted, errors):
                return False

    def check_everywhere(self) -> bool:
        """Add a round that is finer everywhere, and return whether that could be done."""
        none = np.zeros(len(self.names), bool)
        return self._add_round(none, none, np.zeros(0))

    def _add_round(self, unmet: Flags, is_counted: Flags, errors: Floats) -> bool:
        """Solve the next round, and return False if there is no time or memory for it, or it has no solution."""
        following = None
        try:
            if not (following := self._next_round(unmet, is_counted, errors)):
                return False
            started = self._clock.elapsed
            following.trials.indicators(self.time)
        except (TooLargeError, MemoryError):
            return False
        except SolveError:
            self.failed = following.trials if following else None
            return False
        self.rounds.append(following)
        self._clock.learn(self.seconds(), self._clock.elapsed - started)
        self.on_round()
        return True

    def seconds(self, number: int = -1) -> float:
        """Return the time of a round's trials, by the model of the work."""
        return _WITH_ADJOINTS[self.time.steady] * self.rounds[number].trials.seconds(self.time, len(self.tried))

    def _indicator(self, name: str, number: int) -> Indicator:
        return self.trials(number).indicators(self.time)[name]

    def _next_seconds(self, growth: float) -> float:
        """Return the time of a round with so many times the cells of the last."""
        return growth ** max(1, self.rounds[-1].problem.dim / 2) * self.seconds()

    def _next_round(self, unmet: Flags, is_counted: Flags, errors: Floats) -> Round | None:
        """Return the round that serves the unmet outputs, or that checks them all; None if it would take too long."""
        problem = self.rounds[-1].problem.with_time(self.time)
        degree, count, is_check = problem.method.degree, len(problem.mesh.cells), not unmet.any()
        may_rise = not self.keeps_degree and degree < MAX_DEGREE[problem.dim]
        is_costly = self._next_seconds(2**problem.dim) > 4 * CHEAP
        # Once a check everywhere has been made, a costly second one only looks where the errors are.
        is_local = not is_check or (is_costly and any(each.is_global for each in self.rounds))
        raises = may_rise and (not degree or (not is_local and (is_costly or degree < self._degrees[-1])))
        marked = np.zeros(count, bool)
        for row in np.flatnonzero((is_counted if is_check else unmet) & is_local & (not raises)):
            marked |= _marked(self._indicator(self.names[row], -1), errors[row])
        marked |= not marked.any()
        finer = problem if raises else self.split(problem, marked)
        growth = len(finer.mesh.cells) / count
        raises |= may_rise and degree < self._degrees[-1] and growth > _SPREAD
        spent = sum(map(self.seconds, range(len(self.rounds))))
        if self._next_seconds(_GROWTH_BY_DEGREE if raises else growth) > self.longest or spent > 2 * self.longest:
            return None
        trials = self.trials_on(self._at_degree(problem, degree + 1) if raises else finer, self.tried, self.trials(-1))
        return Round(trials, raises or bool(marked.all()), unmet)

    def _give_up(self, excess: Floats) -> None:
        """Find the unmet outputs that are singular, and those that would take too long at their rate so far."""
        if len(self.rounds) <= _WINDOW:
            return
        mesh, (near, _) = self.rounds[-1].problem.mesh, probes_near_poles(self.rounds[-1].problem, self.tried)
        was_served = np.all([each.served & (excess > 1) for each in self.rounds[-_WINDOW:]], axis=0)
        for row in (row for row in np.flatnonzero(was_served) if self.names[row] not in near | self.singular):
            earlier, last = (self._indicator(self.names[row], number) for number in (-1 - _WINDOW, -1))
            ratio, size = fall(earlier, last), np.ptp(mesh.corners[np.argmax(last.by_cell)], axis=0).max()
            windows = np.log(excess[row]) / -np.log(np.clip(ratio, 1e-3, 0.5))
            needed = np.log(self.seconds()) + windows * np.log(self.seconds() / self.seconds(-1 - _WINDOW))
            is_too_long = self.seconds() > _PATIENCE and needed > np.log(4 * self.longest)
            if ratio > _STALLED and (size < _POINT * mesh.diameter or is_too_long):
                self.singular.add(self.names[row])
            elif is_too_long:
                self.hopeless.add(self.names[row])


def _marked(indicator: Indicator, error: float) -> Flags:
    """Return the fewest cells that hold the bulk of an output's error, with any that equal the least of them."""
    of_mesh = max(min(error, 1e200) - indicator.geometry.max(), 0) / max(indicator.total.max(), 1e-300)
    shares = of_mesh * indicator.by_cell + indicator.geometry_by_cell
    ordered = np.sort(shares)[::-1]
    least = ordered[min(np.searchsorted(np.cumsum(ordered), _BULK * ordered.sum()), len(ordered) - 1)]
    return shares >= least * (1 - 1e-4)
