"""Standard output and error, for one process or for the ranks of an MPI run."""

import os
import sys
import time
from typing import Any

from ..errors import OutputError

_PATIENCE = 10.0  # seconds that a rank which has failed waits for the others to fail too


class Console:
    """The command's standard output and error. Under MPI only the first rank prints."""

    def __init__(self) -> None:
        self.comm: Any = None
        self._exit: Any = None
        self._warnings: dict[str, None] = {}

    def join(self, comm: Any) -> None:
        """Become one of a communicator's ranks, unless it is None."""
        self.comm, self._exit = comm, None if comm is None else comm.Dup()

    @property
    def speaks(self) -> bool:
        """Whether this process prints."""
        return self.comm is None or self.comm.rank == 0

    def print(self, text: str) -> None:
        """Write a result to standard output."""
        try:
            if self.speaks:
                print(text, flush=True)
        except OSError as error:
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or Python complains again as it exits
            if isinstance(error, BrokenPipeError):
                raise
            raise OutputError(f"cannot write to standard output: {error.strerror}") from None

    def complain(self, text: str) -> None:
        """Write a message to standard error."""
        if self.speaks:
            print(f"ehdg: {text}", file=sys.stderr, flush=True)

    def warn(self, message: object, *_: object, **__: object) -> None:
        """Print a warning, unless the same one has been printed before."""
        if str(message) not in self._warnings:
            self._warnings[str(message)] = None
            self.complain(f"warning: {message}")

    def collect_warnings(self) -> None:
        """Print the warnings that only other ranks have had."""
        for messages in self.comm.allgather(list(self._warnings)) if self.comm else ():
            for message in messages:
                self.warn(message)

    def fail(self, text: str, status: int) -> int:
        """Print why the command ends, and return its exit status.

        A rank that has failed alone ends the others, which would wait for it for ever.
        """
        self.complain(text)
        if self._exit is not None:
            everyone, deadline = self._exit.Ibarrier(), time.monotonic() + _PATIENCE
            while not everyone.Test():
                if time.monotonic() > deadline:
                    if not self.speaks:
                        print(f"ehdg: rank {self.comm.rank}: {text}", file=sys.stderr, flush=True)
                    self.comm.Abort(status)
                time.sleep(0.01)
        return status
