"""The folder of a result: writing its files, and making sure that no earlier result is lost."""

import json
import os
from pathlib import Path

from ..errors import InputError, OutputError
from ..problem.definition import Definition
from ..study.solution import Solution
from .atomic import PARTIAL_FILES, writing
from .checkpoints.store import CHECKPOINT_FILES, check_same_problem, start_checkpoints
from .files.record import solution_record

CHECKPOINT, ADAPTED_MESH = "checkpoint", "adapted.vtu"
_RESULT_FILES = (
    "result.json",
    "outputs.csv",
    "history.csv",
    "report.html",
    "fields.pvd",
    "fields_[0-9]*.vtu",
    ADAPTED_MESH,
)


def open_folder(folder: Path, fingerprint: str, resume: bool, overwrite: bool) -> None:
    """Make a folder ready for a run, or refuse it if an earlier result or checkpoint would be lost."""
    if resume and overwrite:
        raise InputError("--resume and --overwrite exclude each other")
    if os.path.lexists(folder) and not os.path.isdir(folder):
        raise InputError(f"--out: {folder} is not a folder. Choose another name")
    results, checkpoints = _matching(folder, _RESULT_FILES), _matching(folder / CHECKPOINT, CHECKPOINT_FILES)
    if resume and checkpoints:
        check_same_problem(folder / CHECKPOINT, fingerprint)
    elif (results or checkpoints) and not overwrite:
        found = f"a result ({results[0].name})" if results else "the checkpoint of an unfinished run"
        cure = "choose another folder" if resume or not checkpoints else "pass --resume to go on, choose another folder"
        raise InputError(f"{folder} already holds {found}. To keep it, {cure}; to replace it, pass --overwrite")
    leftovers = [*_matching(folder, PARTIAL_FILES), *_matching(folder / CHECKPOINT, PARTIAL_FILES)]
    _remove([*results, *checkpoints, *leftovers] if overwrite else leftovers)
    start_checkpoints(folder / CHECKPOINT, fingerprint)


def keep_adapted_mesh(problem: Definition, folder: Path) -> None:
    """Write a problem's mesh to a folder, if it is no longer the given one."""
    if problem.is_adapted:
        from .files.adapted import save_adapted

        save_adapted(problem, folder / ADAPTED_MESH)


def write_results(solution: Solution, folder: Path) -> None:
    """Write a run's tables, fields and report, which are all of its files but result.json."""
    from .files.tables import write_tables
    from .files.vtu import write_fields
    from .report.page import write_report

    write_tables(solution, folder)
    write_fields(solution, folder)
    write_report(solution, folder / "report.html")


def write_record(solution: Solution, folder: Path) -> None:
    """Write result.json, which comes last and so marks a whole result."""
    with writing(folder / "result.json") as file:
        file.write(json.dumps(solution_record(solution), allow_nan=False).encode() + b"\n")


def _matching(folder: Path, patterns: tuple[str, ...]) -> list[Path]:
    return [path for pattern in patterns for path in sorted(folder.glob(pattern))]


def _remove(paths: list[Path]) -> None:
    for path in paths:
        try:
            path.unlink(missing_ok=True)
        except OSError as error:
            raise OutputError(f"cannot remove {path}: {error.strerror}") from None
