"""The files in the folder `checkpoint` of a result, and the saving and loading of them.

    problem.json    the format and the problem's fingerprint
    choices.npz     each member's group, and the steps of the history
    chosen.json     what `accuracy` chose
    done-*.npz      the members that one process of one run has finished; no two files share a member
    batch-*.npz     a batch part way through its steps, which counts only while none of its members is done

No file depends on another's moment of writing, so a run may be killed at any time and resumed on any number of ranks.
The format covers the names and meanings of the arrays, and how the fingerprint is made. A version that changes either
raises FORMAT and still reads the older ones. Format 1 was solved under other rules, so its run is finished under them.
Format 2 kept every step of an output that a quantity over time follows; those are reduced as the batch is restored.
"""

import json
import math
import os
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from ...arrays import Flags, Ints
from ...errors import InputError, warn
from ...problem.definition import Definition
from ...solver.march.saved import SavedBatch, saved_members, saved_step, saved_strategy
from ...solver.outcome import Outcome
from ...study.store import Choices
from ..atomic import writing
from .archive import Archive, DamagedArchiveError, write_archive
from .outcomes import outcome_arrays, read_outcome

FORMAT = 3
CHECKPOINT_FILES = (
    "done-*.npz",
    "batch-*.npz",
    "choices.npz",
    "chosen.json",
    "problem.json",
)  # in a safe order to remove

_LEAST_SECONDS = 2.0
_RUNNING_PER_SAVING = 30
_BYTES_PER_SECOND = 3e8  # at which a batch is taken to be saved
_CURE = "choose another folder, or pass --overwrite to start again"


def start_checkpoints(folder: Path, fingerprint: str) -> None:
    """Mark a checkpoint folder with the format and the problem's fingerprint, unless it has format 1."""
    if not has_first_rules(folder):
        with writing(folder / "problem.json") as file:
            file.write(json.dumps({"format": FORMAT, "fingerprint": fingerprint}).encode() + b"\n")


def has_first_rules(folder: Path) -> bool:
    """Return whether a folder holds work of format 1, which was done under the rules of the first release."""
    with suppress(OSError, ValueError, LookupError, TypeError):
        has_work = any(folder.glob("done-*.npz")) or any(folder.glob("batch-*.npz"))
        return has_work and json.loads((folder / "problem.json").read_bytes())["format"] == 1
    return False


def check_same_problem(folder: Path, fingerprint: str) -> None:
    """Refuse checkpoints that this run cannot go on from."""
    try:
        mark = json.loads((folder / "problem.json").read_bytes())
        is_newer = mark["format"] > FORMAT
        is_same = is_newer or mark["fingerprint"] == fingerprint
    except (OSError, ValueError, LookupError, TypeError):
        raise InputError(f"{folder / 'problem.json'} is missing or damaged. Restore it, {_CURE}") from None
    if is_newer:
        raise InputError(f"the checkpoint in {folder} has a newer format than this version reads. Upgrade ehdg-codegen")
    if not is_same:
        raise InputError(
            f"the checkpoint in {folder} is of a different problem. "
            f"Resume with the problem and options that made it, {_CURE}"
        )


def kept_choice(folder: Path, chosen: dict[str, Any]) -> dict[str, Any]:
    """Return what `accuracy` chose for the run that is resumed. For a new run, save `chosen` and return it."""
    path = folder / "chosen.json"
    if any(folder.glob("done-*.npz")) or any(folder.glob("batch-*.npz")):
        with suppress(OSError, ValueError, LookupError, TypeError):
            kept = json.loads(path.read_bytes())
            return {table: dict(kept[table]) for table in chosen}
        raise InputError(f"{path} is missing or damaged. Restore it, {_CURE}")
    with writing(path) as file:
        file.write(json.dumps(chosen, default=lambda value: getattr(value, "tolist", value.__str__)()).encode() + b"\n")
    return chosen


class Checkpoints:
    """The Store through which one process saves its work in a checkpoint folder, and finds earlier work."""

    def __init__(self, folder: Path, fingerprint: str, problem: Definition) -> None:
        self._folder, self._owner, self._problem, self._interval = folder, fingerprint, problem, _chosen_interval()
        self._done = folder / f"done-{uuid.uuid4().hex[:12]}.npz"
        self._saved_count = 0
        self._batches: dict[Path, Ints] = {}  # the files of this process's batches, with their members
        self._saved_at, self._saving = time.monotonic(), 0.0  # when the last save ended, and how long it took

    def settle(self, choices: Choices) -> Choices:
        """Return the choices of the run that is resumed. For a new run, save the given ones and return them."""
        path = self._folder / "choices.npz"
        others = [*self._folder.glob("done-*.npz"), *self._folder.glob("batch-*.npz")]
        if others:
            with _warning_if_damaged(path, "all members are"):
                saved = Archive(path, self._owner)
                return Choices(saved["group"], tuple(saved["history"].tolist()))
        for other in others:
            _discard(other)
        write_archive(path, self._owner, {"group": choices.group, "history": np.array(choices.history, dtype=int)})
        return choices

    def finished(self) -> Iterator[Outcome]:
        """Yield the outcome in each file of finished members, unless it is damaged or repeats a member."""
        taken: set[int] = set()
        for path in sorted(self._folder.glob("done-*.npz")):
            with _warning_if_damaged(path):
                outcome = read_outcome(dict(Archive(path, self._owner)), self._problem)
                if taken.isdisjoint(outcome.index.tolist()):  # they overlap only if two runs shared the folder
                    taken.update(outcome.index.tolist())
                    yield outcome

    def under_way(self, done: Flags) -> list[Ints]:
        """Return the members of each saved batch that can go on. Of those that overlap, the most advanced counts."""
        found = []
        for path in sorted(self._folder.glob("batch-*.npz")):
            with _warning_if_damaged(path):
                saved = Archive(path, self._owner)
                found.append((saved_strategy(saved).code, saved_step(saved), path, saved_members(saved)))
        taken, usable = done.copy(), []
        for *_, path, members in sorted(found, reverse=True):
            if taken[members].any():
                _discard(path)
            else:
                taken[members] = True
                usable.append(members)
        return usable

    def batch(self, members: Ints) -> SavedBatch | None:
        """Return the saved batch of these members, or None if it proves to be damaged."""
        path = self._batch_path(members)
        with _warning_if_damaged(path):
            self._batches[path] = members
            return Archive(path, self._owner).check()
        return None

    def is_due(self, batch_bytes: float = 0) -> bool:
        """Return whether it is time to save, if that includes a batch of this many bytes."""
        needed = max(_LEAST_SECONDS, _RUNNING_PER_SAVING * max(self._saving, batch_bytes / _BYTES_PER_SECOND))
        return time.monotonic() - self._saved_at >= (needed if self._interval is None else self._interval)

    def save(self, finished: Outcome, under_way: SavedBatch | None) -> None:
        """Save all the members that this process has finished, and perhaps one batch that is under way."""
        start = time.monotonic()
        if len(finished.index) > self._saved_count:
            write_archive(self._done, self._owner, outcome_arrays(finished, self._problem))
            self._saved_count = len(finished.index)
            for path in [path for path, members in self._batches.items() if np.isin(members, finished.index).any()]:
                _discard(path)
                del self._batches[path]
        if under_way is not None:
            path = self._batch_path(saved_members(under_way))
            write_archive(path, self._owner, under_way)
            self._batches[path] = saved_members(under_way)
        self._saved_at, self._saving = time.monotonic(), time.monotonic() - start

    def _batch_path(self, members: Ints) -> Path:
        return self._folder / f"batch-{members[0]}.npz"


def _chosen_interval() -> float | None:
    """Return the seconds between saves that EHDG_CHECKPOINT_SECONDS sets, or None if it is not set."""
    text = os.environ.get("EHDG_CHECKPOINT_SECONDS", "")
    if not text:
        return None
    with suppress(ValueError):
        if 0 <= float(text) <= math.inf:
            return float(text)
    raise InputError(f"EHDG_CHECKPOINT_SECONDS must be a number of seconds, 0 or more, not {text!r}")


@contextmanager
def _warning_if_damaged(path: Path, whose: str = "its members are") -> Iterator[None]:
    """Turn the error of a damaged file in the block into a warning that its work is done again."""
    try:
        yield
    except DamagedArchiveError as error:
        warn(f"{path} is damaged ({error}), so {whose} solved again")


def _discard(path: Path) -> None:
    with suppress(OSError):  # it does no harm where it is
        path.unlink()
