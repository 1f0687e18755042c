"""The `ehdg` command: arguments, printing and exit statuses."""

import contextlib
import ctypes
import gc
import os
import sys
import traceback
import warnings
from collections.abc import Sequence

from ..errors import EhdgError, EhdgWarning, SolveError, naming_memory_errors
from .arguments import make_parser
from .console import Console

_FAILED, _BAD_INPUT, _INTERRUPTED, _PIPE_CLOSED = 1, 2, 130, 141


def script() -> int:
    """Run the command as a process of its own, with memory management tuned for that, and return its exit status."""
    gc.set_threshold(100_000)  # importing SymPy would otherwise spend a quarter of its time looking for cycles
    _keep_freed_memory()
    status = main()
    gc.freeze()  # nor at exit
    return status


def _keep_freed_memory() -> None:
    """Have glibc keep freed memory, or it would fetch fresh pages for every batch and front."""
    trim_threshold, mmap_threshold = -1, -3
    with contextlib.suppress(AttributeError, OSError):
        for option, size in ((trim_threshold, 2**28), (mmap_threshold, 2**25)):
            ctypes.CDLL(None).mallopt(option, size)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    for stream in (sys.stdout, sys.stderr):
        with contextlib.suppress(AttributeError):
            stream.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    options = make_parser().parse_args(arguments)
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # its idle threads would spin on the kernels' cores
    console = Console()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # between libraries, which a user cannot act on
        warnings.simplefilter("always", EhdgWarning)
        warnings.showwarning = console.warn
        try:
            from . import commands

            with naming_memory_errors():
                return int(getattr(commands, options.command)(options, console))
        except EhdgError as error:
            return console.fail(f"error: {error}", _FAILED if isinstance(error, SolveError) else _BAD_INPUT)
        except KeyboardInterrupt:
            can_resume = options.command == "run" and options.out
            return console.fail("interrupted" + ("; add --resume to go on" if can_resume else ""), _INTERRUPTED)
        except BrokenPipeError:
            return _PIPE_CLOSED
        except Exception as error:
            if console.comm is None:
                raise
            traceback.print_exc()
            return console.fail(f"error: rank {console.comm.rank} failed: {error!r}", _FAILED)
