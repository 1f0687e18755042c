"""The `ehdg` command: arguments, printing and exit statuses."""

import contextlib
import gc
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from ..errors import EhdgError, EhdgWarning, SolveError
from .arguments import make_parser

_FAILED, _BAD_INPUT, _INTERRUPTED, _PIPE_CLOSED = 1, 2, 130, 141


class Console:
    """Standard output and error. Under MPI only the first rank speaks."""

    def __init__(self) -> None:
        self.comm: Any = None
        self._warnings: dict[str, None] = {}

    @property
    def speaks(self) -> bool:
        return self.comm is None or self.comm.rank == 0

    def print(self, text: str) -> None:
        if self.speaks:
            print(text, flush=True)

    def complain(self, text: str) -> None:
        if self.speaks:
            print(f"ehdg: {text}", file=sys.stderr, flush=True)

    def warn(self, message: object, *_: object, **__: object) -> None:
        """Each warning once."""
        if str(message) not in self._warnings:
            self._warnings[str(message)] = None
            self.complain(f"warning: {message}")

    def collect_warnings(self) -> None:
        """Pass on what only other ranks were warned of."""
        for messages in self.comm.allgather(list(self._warnings)) if self.comm else ():
            for message in messages:
                self.warn(message)


def script() -> int:
    """The entry point of a process of its own."""
    gc.set_threshold(100_000)  # importing SymPy would otherwise spend a quarter of its time looking for cycles
    status = main()
    gc.freeze()  # nor at exit
    return status


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    for stream in (sys.stdout, sys.stderr):
        with contextlib.suppress(AttributeError):
            stream.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    options = make_parser().parse_args(arguments)
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # its idle threads would spin on the kernels' cores
    console = Console()
    with warnings.catch_warnings():
        warnings.simplefilter("always", EhdgWarning)
        warnings.showwarning = console.warn
        try:
            from . import commands

            return int(getattr(commands, options.command)(options, console))
        except EhdgError as error:
            console.complain(f"error: {error}")
            return _FAILED if isinstance(error, SolveError) else _BAD_INPUT
        except MemoryError:
            console.complain("error: out of memory. Use fewer cells, a lower degree or fewer snapshots")
            return _BAD_INPUT
        except KeyboardInterrupt:
            can_resume = options.command == "run" and options.out
            console.complain("interrupted" + ("; add --resume to go on" if can_resume else ""))
            return _INTERRUPTED
        except BrokenPipeError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or Python complains again as it exits
            return _PIPE_CLOSED
