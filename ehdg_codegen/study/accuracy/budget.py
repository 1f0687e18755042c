"""An error budget, from finer solves of a few members."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count
from typing import Any

import numpy as np

from ...arrays import Floats, Ints
from ...errors import OutOfMemoryError, TooLargeError
from ...inputs.limits import MAX_DEGREE
from ...problem.definition import Definition
from ...problem.timeline.time import Time
from ...solver.outcome import Outcome
from ...solver.plan import Plan
from ...solver.threads import ThreadPool
from .scales import Measured, measure, sizes
from .steps import steps_error
from .trials import Level, Trials, outermost

PARTS = ("mesh", "steps", "coupling")
CHEAP = 0.5  # seconds, by the model of the work

_FEWEST, _FEW = 8, 16  # members that are tried
_FASTEST, _UNSEEN, _SLOWEST = 0.25, 0.5, 0.8  # the ratios that the errors of successive levels are taken to have
_SAFETY, _OF_OTHERS, _OF_OTHER_FIELDS = 1.1, 1.25, 1.6


@dataclass(frozen=True, eq=False)
class Budget:
    """The worst member's errors, for each output and flow."""

    names: list[str]
    errors: Floats  # (PARTS, names), absolute
    relative: Floats  # (PARTS, names): over the sizes that `accuracy` goes by
    accuracy: float | None = None
    chosen: dict[str, dict[str, Any]] | None = None  # the tables that `accuracy` filled in
    shortfall: str = ""  # why the accuracy was not reached
    is_excused: bool = False  # by an override of the problem's own settings

    @property
    def by_output(self) -> dict[str, dict[str, float]]:
        return {
            name: dict(zip(PARTS, errors, strict=True)) | {"total": sum(errors)}
            for name, errors in zip(self.names, self.errors.T.tolist(), strict=True)
        }

    @property
    def worst(self) -> tuple[str, str, float]:
        """The output with the greatest relative error, the part that makes most of it, and that error."""
        output = int(np.argmax(self.relative.sum(axis=0)))
        return self.names[output], PARTS[np.argmax(self.relative[:, output])], float(self.relative[:, output].sum())


def ladder(first: Level, top_degree: int) -> Iterator[Level]:
    """Ever finer levels: the degree rises to the top, and then the cells are split."""
    yield from (Level(degree, first.refine) for degree in range(first.degree, top_degree))
    yield from (Level(max(top_degree, first.degree), refine) for refine in count(first.refine))


class Estimator:
    """Errors have the shape (2, outputs): as reported, and of u less the offset."""

    def __init__(self, problem: Definition, pool: ThreadPool) -> None:
        self.problem, self.trials, members = problem, Trials(problem, pool), len(problem.members)
        tried = _FEWEST if len(problem.mesh.cells) > 2000 and members < 256 else _FEW
        self.tried = outermost(problem.members, tried)
        self.level, self.time = Level(problem.method.degree, problem.splits), problem.time
        self.levels: list[Level] = []  # ever finer, all solved in the steps of `_levels_time`
        self._levels_time = problem.time
        has_fields = any(field.per_member for field in problem.fields.values())
        self._safety = _SAFETY if members <= tried else _OF_OTHER_FIELDS if has_fields else _OF_OTHERS

    def prepare(self) -> None:
        """Make the finer solves before the run, so that a lack of memory shows in good time."""
        dim = self.problem.dim
        for top in (0, MAX_DEGREE[dim])[:: -1 if dim == 3 else 1]:  # splitting tetrahedra costs the most
            self.levels, finer = [], ladder(self.level, top)
            while len(self.levels) < 2 or (len(self.levels) == 2 and self.next_cost() < CHEAP):
                if not self.add_level(next(finer), self.time):
                    break
            if len(self.levels) > 1:
                return
        raise OutOfMemoryError("the estimate needs a finer solve, which does not fit in memory. Use fewer cells")

    def add_level(self, level: Level, time: Time) -> bool:
        """Solve the members that are tried on one more level, if memory allows."""
        try:
            self.trials.measured(level, time, self.tried)
        except (TooLargeError, MemoryError):
            if not self.levels:
                raise
            return False
        self.levels.append(level)
        self._levels_time = time
        return True

    def next_cost(self) -> float:
        """Of trying the level after the last."""
        return self.growth * self.trials.seconds(self.levels[-1], self._levels_time, len(self.tried))

    @property
    def growth(self) -> float:
        return (2, 5, 16)[self.problem.dim - 1]

    def changes(self, positions: Ints) -> list[Floats]:
        """Between the last levels."""
        values = [self.trials.measured(level, self._levels_time, positions).both for level in self.levels[-3:]]
        return list(np.abs(np.diff(values, axis=0)).max(axis=-1))

    def mesh_error(self, level: Level, positions: Ints) -> Floats:
        """The distance from the finest level, and what that one would still move by."""
        if len(self.levels) < 2:
            return np.full(self.trials.measured(level, self._levels_time, positions).both.shape[:2], np.inf)
        *earlier, last = self.changes(positions)
        ratio = np.full(last.shape, _UNSEEN)
        if earlier:
            ratio, last = last / np.maximum(earlier[0], 1e-300), np.maximum(last, earlier[0] / 200)  # no lucky hit
        ratio = np.clip(ratio, _UNSEEN if level == self.levels[-1] else _FASTEST, _SLOWEST)
        own, finest = (
            self.trials.measured(each, self._levels_time, positions).both for each in (level, self.levels[-1])
        )
        return self._safety * (np.abs(own - finest).max(axis=-1) + last * ratio / (1 - ratio))

    def steps_error(self, level: Level, time: Time, positions: Ints) -> Floats:
        return steps_error(self.trials.on(level, positions), time)

    def sizes(self, measured: Measured) -> Floats:
        """The range of u beside a point source grows without end, so the coarsest level's caps it."""
        coarsest = self.trials.measured(self.levels[0], self._levels_time, self.tried)
        return sizes(measured._replace(floors=np.minimum(measured.floors, 3 * sizes(coarsest)[:, None])))

    def budget(self, plan: Plan, outcome: Outcome) -> Budget:
        """For a finished run at `level` and in the steps of `time`. Its most extreme members are tried too."""
        found = measure(plan, outcome)
        scale = self.sizes(found)
        largest = np.argsort(-np.abs(found.shifted[np.isfinite(scale)]), axis=1)[:, :_FEWEST]
        lagging = np.argsort(-outcome.lag_error)[:3] if outcome.lag_error.max() > 1e-6 else largest[0, :0]
        others = [m for m in dict.fromkeys([*lagging.tolist(), *largest.T.ravel().tolist()]) if m not in self.tried]
        self.tried = positions = np.union1d(self.tried, np.array(others[:_FEWEST], dtype=int))
        alone = self.trials.measured(self.level, self.time, positions).both
        errors = np.array(
            [
                self.mesh_error(self.level, positions),
                self.steps_error(self.level, self.time, positions),
                self._safety * np.abs(found.take(positions).both - alone).max(axis=-1),
            ]
        )
        return self._budget(errors, scale)

    def _budget(self, errors: Floats, scale: Floats) -> Budget:
        names = [*self.problem.outputs, *self.problem.flows]
        with np.errstate(all="ignore"):
            return Budget(names, errors[:, 0], np.where(np.isinf(scale), 0, errors[:, 1] / scale))
