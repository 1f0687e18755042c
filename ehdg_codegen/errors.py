"""The exceptions and the warning that the package raises on purpose."""

import difflib
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

_is_quiet = ContextVar("is_quiet", default=False)
_heard: ContextVar[list[str] | None] = ContextVar("heard", default=None)


class EhdgError(Exception):
    """The base of every error that names its cause and its cure."""


class InputError(EhdgError, ValueError):
    """A problem, a file or an argument is not valid."""


class CompilerError(EhdgError):
    """The C compiler is missing, or it failed."""


class SolveError(EhdgError):
    """A solution blew up, a matrix cannot be solved accurately, or an accuracy was not reached."""

    result: Any = None  # the best one, where an accuracy was not reached


class OutputError(EhdgError):
    """A result or a checkpoint cannot be written."""


class EhdgWarning(UserWarning):
    """The run goes on, but its result needs a second look."""


def warn(message: str) -> None:
    """Issue an EhdgWarning."""
    if not _is_quiet.get():
        if (heard := _heard.get()) is not None and message not in heard:
            heard.append(message)
        warnings.warn(message, EhdgWarning, stacklevel=2)


@contextmanager
def keeping_warnings() -> Iterator[list[str]]:
    """A list that gains each warning, for results that must carry them. Work within other such work shares its list."""
    heard = _heard.get()
    token = _heard.set(heard := [] if heard is None else heard)
    try:
        yield heard
    finally:
        _heard.reset(token)


@contextmanager
def quietly() -> Iterator[None]:
    """For work whose warnings have been given, or will be. Other threads, and the process's filters, are untouched."""
    token = _is_quiet.set(True)
    try:
        yield
    finally:
        _is_quiet.reset(token)


def suggestion(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest of the known names, or else lists them."""
    names = list(known)
    by_folded = {candidate.casefold(): candidate for candidate in names}
    nearest = difflib.get_close_matches(name.casefold(), by_folded, n=1)
    if nearest:
        return f"Did you mean '{by_folded[nearest[0]]}'?"
    if not names:
        return "There are none."
    return f"Choose from: {', '.join(names[:24])}{', ...' if len(names) > 24 else ''}."
