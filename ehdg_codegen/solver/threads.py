"""Python threads around C calls, which release the interpreter's lock."""

import os
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from contextvars import copy_context
from typing import Any, Generic, TypeVar

import numpy as np

from ..inputs.cgroups import cpu_limit
from ..inputs.section import naming, whole_number

T = TypeVar("T")

MOST_THREADS = 1024
_LEAST_SHARED_WORK = 60_000  # numbers touched; below this, waking a thread costs more than it saves


def available_cores() -> int:
    """Return the number of cores that this process may use."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return max(1, round(min(cores, cpu_limit())))


class lazy(Generic[T]):
    """A cached property without a lock, for objects that one thread owns. Python 3.11 has one lock for all objects."""

    def __init__(self, find: Callable[[Any], T]) -> None:
        self._find, self.__doc__ = find, find.__doc__

    def __get__(self, owner: object, _: type | None = None) -> T:
        if owner is None:  # asked of the class
            raise AttributeError(self._find.__name__)
        found = vars(owner)[self._find.__name__] = self._find(owner)
        return found


class ThreadPool:
    """The calling thread and its helpers. Use it in a `with`, so that no thread outlives a run."""

    def __init__(self, threads: int | None = 1) -> None:
        with naming("threads"):
            self.size = available_cores() if threads is None else whole_number(threads, 1, MOST_THREADS)
        self._helpers = ThreadPoolExecutor(self.size - 1, "ehdg") if self.size > 1 else None
        self.halt = np.zeros(1, np.intc)  # long C calls return once this is not 0

    def __enter__(self) -> "ThreadPool":
        return self

    def __exit__(self, *_: object) -> None:
        if self._helpers:
            self._helpers.shutdown()

    def without_helpers(self) -> "ThreadPool":
        """Return a pool of only the calling thread, which halts together with this one."""
        alone = ThreadPool()
        alone.halt = self.halt
        return alone

    def threads_for(self, work: float) -> int:
        """Return how many threads are worth waking for a task that touches this many numbers."""
        return max(1, min(self.size, int(work / _LEAST_SHARED_WORK)))

    def each(self, task: Callable[[int], T], threads: int) -> list[T]:
        """Run task(0), task(1), ... at once on this many threads, and return their results."""
        if threads == 1:
            return [task(0)]
        assert self._helpers
        others = [self._helpers.submit(copy_context().run, task, thread) for thread in range(1, threads)]
        try:
            first = task(0)
        finally:
            wait(others)  # they are writing to the caller's arrays
        return [first, *(other.result() for other in others)]

    def each_haltable(self, task: Callable[[int], object], threads: int, is_long: bool) -> None:
        """Run a C call that watches `halt` on this many threads, so that Ctrl-C can stop it if it is long."""
        if not (is_long and threading.current_thread() is threading.main_thread()):
            self.each(task, threads)
        else:  # only a main thread that is not in C hears Ctrl-C
            with ThreadPoolExecutor(1, "ehdg") as aside:
                try:
                    aside.submit(self.each, task, threads).result()
                except BaseException:
                    self.halt[0] = 1
                    raise
        if self.halt[0]:  # by a lack of memory, or by a thread whose own error comes first
            raise MemoryError

    def ranges(self, task: Callable[[int, int], T], count: int, work_per_item: float) -> list[T]:
        """Run task(first, last) on ranges that together cover the items, and return the results."""
        threads = self.threads_for(count * work_per_item)
        return self.each(lambda thread: task(count * thread // threads, count * (thread + 1) // threads), threads)
