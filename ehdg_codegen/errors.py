"""The exceptions and the warning that the package raises on purpose."""

import difflib
import warnings
from collections.abc import Iterable
from typing import Any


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
    warnings.warn(message, EhdgWarning, stacklevel=2)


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
