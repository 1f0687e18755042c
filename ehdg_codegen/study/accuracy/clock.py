"""The time limit of a run that asks for an accuracy."""

import math
import time


class OutOfTime(Exception):
    """The time for trials has run out."""


class Clock:
    """The wall time of a run against its limit, and the ratio of measured to modelled time on this machine."""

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
        """Update the ratio of measured to modelled seconds from a trial.

        The least ratio counts, since other trials may have waited for the compiler.
        """
        self._pace = min(self._pace, measured / modelled)

    def expected(self, modelled: float) -> float:
        """Return the wall time to expect of work that takes `modelled` seconds by the model."""
        return modelled * min(self._pace, 2.0)
