"""The time limit of a run that asks for an accuracy."""

import math
import time


class OutOfTime(Exception):
    """The time for trials has run out."""


class Clock:
    """Wall time since a run began, against its limit. It also learns how the model of the work fits this machine."""

    def __init__(self, limit: float | None = None) -> None:
        self._start, self.limit = time.perf_counter(), limit or math.inf
        self.reserved = 0.0  # seconds that trials must leave for the run itself; infinity stops them at once
        self.is_enforced = False  # not before there is something to fall back on
        self._pace = math.inf

    @property
    def elapsed(self) -> float:
        return time.perf_counter() - self._start

    def check(self) -> None:
        """Raise OutOfTime if trials may not go on."""
        if self.is_enforced and self.elapsed + self.reserved >= self.limit:
            raise OutOfTime

    def learn(self, modelled: float, measured: float) -> None:
        """Take note of a trial. The quickest counts, since others may have waited for the compiler."""
        self._pace = min(self._pace, measured / modelled)

    def expected(self, modelled: float) -> float:
        """Return the wall time of some work, from its time by the model."""
        return modelled * min(self._pace, 2.0)
