"""Checkpoints, in the folder `checkpoint` of a result.

    problem.json    the format and the problem's fingerprint
    done-*.npz      the members that one process of one run has finished; no two files share a member
    batch-*.npz     a batch part way through its steps, which counts only while none of its members is done

No file depends on another's moment of writing, so a run may be killed at any time and resumed on any number of ranks.
"""

import json
import os
import time
import uuid
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np

from ..errors import InputError, warn
from ..solver.executor import Saved
from ..solver.moments import Moments
from ..solver.recorder import Outcome
from .atomic import writing

FORMAT = 1

_LEAST_SECONDS = 2.0
_RUNNING_PER_SAVING = 20


def start_checkpoints(folder: Path, fingerprint: str) -> None:
    """Mark a folder as this problem's."""
    with writing(folder / "problem.json") as file:
        file.write(json.dumps({"format": FORMAT, "fingerprint": fingerprint}).encode())


def check_same_problem(folder: Path, fingerprint: str) -> None:
    """Refuse checkpoints that this run cannot go on from."""
    cure = "Resume with the problem and options that made it, choose another folder, or pass --overwrite"
    try:
        mark = json.loads((folder / "problem.json").read_bytes())
        is_newer, is_same = mark["format"] > FORMAT, mark["fingerprint"] == fingerprint
    except (OSError, ValueError, LookupError, TypeError):
        raise InputError(f"the checkpoint in {folder} does not say which problem it is of. {cure}") from None
    if is_newer:
        raise InputError(f"the checkpoint in {folder} has a newer format than this version reads. Upgrade ehdg-codegen")
    if not is_same:
        raise InputError(f"the checkpoint in {folder} is of a different problem. {cure}")


class Checkpoints:
    """The Store of one process."""

    def __init__(self, folder: Path) -> None:
        self.folder, self._name = folder, uuid.uuid4().hex[:12]
        try:
            self._interval = (
                float(os.environ["EHDG_CHECKPOINT_SECONDS"]) if "EHDG_CHECKPOINT_SECONDS" in os.environ else None
            )
        except ValueError:
            raise InputError("EHDG_CHECKPOINT_SECONDS must be a number") from None
        self._saved_count = 0
        self._batches: dict[Path, np.ndarray] = {}  # the files of batches, with their members
        self._plan_next(0)

    def load(self) -> tuple[list[Outcome], list[Saved]]:
        parts: list[Outcome] = []
        taken: set[int] = set()
        for _, saved in self._read("done-*.npz"):
            if taken.isdisjoint(saved["index"].tolist()):  # they overlap only if two runs shared the folder
                taken.update(saved["index"].tolist())
                arrays = {name.removeprefix("array."): saved[name] for name in saved if name.startswith("array.")}
                moments = Moments(len(saved["index"]), saved["mean"], saved["squares"]) if "mean" in saved else None
                parts.append(Outcome(saved["index"], arrays, moments))
        batches = dict(self._read("batch-*.npz", lazily=True))
        self._batches |= {path: saved["index"] for path, saved in batches.items()}
        return parts, sorted(batches.values(), key=lambda saved: (-int(saved["way"]), -int(saved["step"])))

    def _read(self, pattern: str, lazily: bool = False) -> Iterator[tuple[Path, Saved]]:
        for path in sorted(self.folder.glob(pattern)):
            try:
                saved = np.load(path)
                if saved.zip.testzip():
                    raise ValueError("a checksum is wrong")
                yield path, saved if lazily else dict(saved)
            except (OSError, ValueError, EOFError, AttributeError, zipfile.BadZipFile) as error:
                warn(f"{path} is damaged ({error}), so its members are solved again")

    def is_due(self) -> bool:
        return time.monotonic() >= self._due

    def save(self, finished: Outcome, under_way: Saved | None) -> None:
        start = time.monotonic()
        if len(finished.index) > self._saved_count:
            arrays = {f"array.{name}": values for name, values in finished.arrays.items()} | {"index": finished.index}
            if finished.moments:
                arrays |= {"mean": finished.moments.mean, "squares": finished.moments.squares}
            self._write(self.folder / f"done-{self._name}.npz", arrays)
            self._saved_count = len(finished.index)
        current = None
        if under_way is not None:
            current = self.folder / f"batch-{under_way['index'][0]}.npz"
            self._write(current, under_way)
            self._batches[current] = under_way["index"]
        for path, members in list(self._batches.items()):
            if path != current and np.isin(members, finished.index).any():
                path.unlink(missing_ok=True)
                del self._batches[path]
        self._plan_next(time.monotonic() - start)

    def _write(self, path: Path, arrays: Mapping[str, np.ndarray]) -> None:
        with writing(path) as file:
            np.savez(file, **arrays)  # type: ignore[arg-type]

    def _plan_next(self, seconds_to_save: float) -> None:
        chosen = max(_LEAST_SECONDS, _RUNNING_PER_SAVING * seconds_to_save)
        self._due = time.monotonic() + (chosen if self._interval is None else self._interval)
