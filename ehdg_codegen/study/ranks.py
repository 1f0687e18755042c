"""The processes of an MPI run. Without a communicator there is one, and every call here is trivial."""

import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

from ..errors import EhdgError, InputError
from ..inputs.limits import RANKS_ON_NODE
from ..inputs.section import shown
from ..solver.threads import ThreadPool, available_cores

T = TypeVar("T")

# Each launcher's variables for a process's rank and for the number of ranks. One launcher may run within another, as
# mpiexec does within Slurm, so the innermost come first.
_LAUNCHERS = (
    ("OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE"),
    ("PMI_RANK", "PMI_SIZE"),
    ("MV2_COMM_WORLD_RANK", "MV2_COMM_WORLD_SIZE"),
    ("PMI_ID", ""),  # Hydra, with -pmi-port
    ("PALS_RANKID", ""),
    ("ALPS_APP_PE", ""),
    ("MP_CHILD", ""),
    ("FLUX_TASK_RANK", ""),
    ("", "SLURM_STEP_NUM_TASKS"),
    ("PMIX_RANK", ""),
)
_ON_NODE = ("MPI_LOCALNRANKS", "PALS_LOCAL_SIZE")  # the number of ranks on this node
_ALONE = "To run each process on its own, set EHDG_MPI=0"


def launcher_communicator() -> Any:
    """Return COMM_WORLD if an MPI launcher started this process, or else None."""
    if os.environ.get("EHDG_MPI", "").lower() in ("0", "no", "off", "false"):
        return None
    given = ((_number_in_environment(rank), _number_in_environment(size)) for rank, size in _LAUNCHERS)
    rank, size = next((pair for pair in given if pair != (None, None)), (None, 1))
    if size == 1:
        return None
    fewest = size or max((rank or 0) + 1, *(_number_in_environment(name) or 1 for name in _ON_NODE))
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        if fewest == 1:  # perhaps the only task. If there are others, they refuse
            return None
        raise InputError(
            f"this run was started by an MPI launcher, but mpi4py cannot be loaded ({error}). "
            "Install the extra `mpi`: pip install '.[mpi]' in the checkout, or pip install mpi4py. " + _ALONE
        ) from None
    if MPI.COMM_WORLD.size < fewest or size not in (None, MPI.COMM_WORLD.size):
        raise InputError(
            f"the launcher started {size or f'at least {fewest}'} ranks, but mpi4py sees {MPI.COMM_WORLD.size}. "
            f"Use the mpiexec of the MPI library that mpi4py loads, or give srun its --mpi option. {_ALONE}"
        )
    return MPI.COMM_WORLD


def _number_in_environment(variable: str) -> int | None:
    """Return the whole number in an environment variable, or None if it holds none."""
    text = os.environ.get(variable, "")
    return int(text) if text.isdecimal() else None


class _OtherRankFailed(Exception):
    """The signal by which a rank leaves its work, to learn why another has failed."""


class Ranks:
    """A communicator, with the few collective operations that a run needs."""

    def __init__(self, communicator: Any = None) -> None:
        if communicator is not None and not (hasattr(communicator, "allgather") and communicator):
            raise InputError(f"comm must be an mpi4py communicator, such as MPI.COMM_WORLD, not {shown(communicator)}")
        self._comm: Any = communicator if communicator is not None and communicator.size > 1 else None
        self._plain: Any = self._comm
        if self._comm:
            from mpi4py.util import pkl5

            self._comm = pkl5.Intracomm(self._comm)  # whose messages may pass 2 GiB
        self.rank: int = self._comm.rank if self._comm else 0
        self.size: int = self._comm.size if self._comm else 1
        self._alarms: Any = None
        self._thread = threading.get_ident()

    @property
    def is_first(self) -> bool:
        """Whether this rank is the one that writes and prints."""
        return self.rank == 0

    @contextmanager
    def pool(self, threads: int | None) -> Iterator[ThreadPool]:
        """Yield this rank's threads, by default its share of the cores. In the block it has its share of memory."""
        cores, on_node = self._share_of_node()  # collective, so every rank calls it, whatever its `threads`
        token = RANKS_ON_NODE.set(on_node)
        try:
            with ThreadPool(cores if threads is None else threads) as pool:
                yield pool
        finally:
            RANKS_ON_NODE.reset(token)

    def _share_of_node(self) -> tuple[int, int]:
        """Return this rank's share of the cores that it may run on, and the number of ranks on its node."""
        if not self._comm:
            return available_cores(), 1
        from mpi4py import MPI

        cores = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else {0}
        node = self._comm.Split_type(MPI.COMM_TYPE_SHARED)
        everyone = node.allgather(cores)
        node.Free()
        return max(1, available_cores() // sum(bool(cores & others) for others in everyone)), len(everyone)

    def gathered(self, value: T) -> list[T]:
        """Return every rank's value, on every rank."""
        return self._comm.allgather(value) if self._comm else [value]

    def check_alike(self, task: object) -> None:
        """Refuse ranks that were not all given the same task."""
        if any(other != task for other in self.gathered(task)):
            raise InputError("the ranks were given different problems. Give each the same files, arrays and options")

    def combined(self, value: T, combine: Callable[[T, T], T]) -> T:
        """Return the ranks' values combined into one, pair by pair, on every rank."""
        if not self._comm:
            return value
        own = type(self._comm)(self._comm.Dup())
        for gap in (2**level for level in range((self.size - 1).bit_length())):
            if self.rank % (2 * gap) == gap:
                own.send(value, self.rank - gap)
            elif self.rank % (2 * gap) == 0 and self.rank + gap < self.size:
                value = combine(value, own.recv(source=self.rank + gap))
        own.Free()
        return self._comm.bcast(value)

    def from_first(self, task: Callable[[], T]) -> T:
        """Run a task on the first rank alone, and return its result or raise its error on every rank."""
        with self.together():
            value = task() if self.is_first else None
        return self._comm.bcast(value) if self._comm else value  # type: ignore[return-value]

    @contextmanager
    def together(self) -> Iterator[None]:
        """Raise on every rank the error that any raises in the block, which must make no collective call."""
        if not self._comm:
            yield
            return
        self._alarms, failure, sent = self._plain.Dup(), None, []
        try:
            yield
        except _OtherRankFailed:
            pass
        except BaseException as error:
            failure = error
            sent = [self._alarms.isend(None, rank) for rank in range(self.size) if rank != self.rank]
        is_plain = failure is None or isinstance(failure, EhdgError | KeyboardInterrupt | MemoryError)
        failures = self.gathered(failure if is_plain else EhdgError(f"rank {self.rank} failed: {failure!r}"))
        for rank, reported in enumerate(failures):
            if reported and rank != self.rank:
                self._alarms.recv(source=rank)
        for request in sent:
            request.wait()
        self._alarms.Free()
        self._alarms = None
        if first := failure or next(filter(None, failures), None):
            raise first

    def check_others(self) -> None:
        """Leave the block of `together` early if another rank has failed."""
        if self._alarms and threading.get_ident() == self._thread and self._alarms.iprobe():
            raise _OtherRankFailed
