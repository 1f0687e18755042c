"""The exceptions and the warning that the package raises on purpose."""

import difflib
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

_is_quiet = ContextVar("is_quiet", default=False)
_heard: ContextVar[list[str] | None] = ContextVar("heard", default=None)
_topics: ContextVar[set[str] | None] = ContextVar("topics", default=None)


class EhdgError(Exception):
    """The base of every error that the package raises on purpose; each names its cause and its cure."""


class InputError(EhdgError, ValueError):
    """A problem, a file or an argument is not valid."""


class TooLargeError(InputError):
    """A problem passes one of the stated limits on its size."""


class OutOfMemoryError(TooLargeError, MemoryError):
    """A run needs more memory than there is."""

    result: Any = None  # the run's, if every member had been solved by then


class CompilerError(EhdgError):
    """The C compiler is missing, or it failed."""


class SolveError(EhdgError):
    """A solution blew up, a matrix cannot be solved accurately, or an accuracy was not reached."""

    result: Any = None  # the best one, where an accuracy was not reached


class OutputError(EhdgError):
    """A result or a checkpoint cannot be written."""


class EhdgWarning(UserWarning):
    """A warning that the run goes on, but that its result needs a second look."""


def warn(message: str) -> None:
    """Issue an EhdgWarning, unless `quietly` is in force, and add it to the list of `keeping_warnings`."""
    if not _is_quiet.get():
        if (heard := _heard.get()) is not None and message not in heard:
            heard.append(message)
        warnings.warn(message, EhdgWarning, stacklevel=2)


def warn_once(topic: str, message: str) -> None:
    """Issue a warning, unless one on the same topic has been issued within `warning_once`."""
    topics = _topics.get()
    if not _is_quiet.get() and not (topics and topic in topics):
        if topics is not None:
            topics.add(topic)
        warn(message)


@contextmanager
def warning_once(topics: set[str] | None = None) -> Iterator[None]:
    """Let `warn_once` remember its topics during the block, in a new set or in one from an earlier block."""
    token = _topics.set(set() if topics is None else topics)
    try:
        yield
    finally:
        _topics.reset(token)


@contextmanager
def naming_memory_errors() -> Iterator[None]:
    """Turn any lack of memory in the block into an OutOfMemoryError."""
    try:
        yield
    except OutOfMemoryError:
        raise
    except MemoryError as error:
        raise OutOfMemoryError("out of memory. Use fewer cells, a lower degree or fewer snapshots") from error


@contextmanager
def keeping_warnings() -> Iterator[list[str]]:
    """Yield a list that collects every warning issued in the block, so that a result can carry them.

    A block inside another shares the outer list.
    """
    heard = _heard.get()
    token = _heard.set(heard := [] if heard is None else heard)
    try:
        yield heard
    finally:
        _heard.reset(token)


@contextmanager
def quietly() -> Iterator[None]:
    """Suppress the package's warnings in the block, for work whose warnings are given elsewhere.

    Other threads, and the process's warning filters, are untouched.
    """
    token = _is_quiet.set(True)
    try:
        yield
    finally:
        _is_quiet.reset(token)


def suggestion(name: str, known: Iterable[str]) -> str:
    """Return a sentence that offers the known name nearest to a wrong one, or else lists the known names."""
    names = list(known)
    by_folded = {candidate.casefold(): candidate for candidate in names}
    nearest = difflib.get_close_matches(name.casefold(), by_folded, n=1)
    if nearest:
        return f"Did you mean '{by_folded[nearest[0]]}'?"
    if not names:
        return "There are none."
    return f"Choose from: {', '.join(names[:24])}{', ...' if len(names) > 24 else ''}."
