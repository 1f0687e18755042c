"""The folders that a sensitivity study and a calibration write."""

import json
import os
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from ..problem.definition import Definition
from ..study.calibration import Calibrated
from ..study.sensitivity import Indices
from .atomic import writing
from .files.record import calibration_record, indices_record
from .files.tables import write_table

FORECAST = "forecast"


def check_study_folder(out: str | os.PathLike[str] | None, overwrite: bool, more: tuple[str, ...] = ()) -> None:
    """Refuse an output folder in which a study would overwrite something, before any work is done."""
    if out is None:
        if overwrite:
            raise InputError("--overwrite needs --out, the folder of the earlier run")
        return
    if os.path.lexists(out) and not os.path.isdir(out):
        raise InputError(f"--out: {out} is not a folder. Choose another name")
    for name in () if overwrite else ("result.json", "report.html", *more):
        if os.path.lexists(Path(out, name)):
            raise InputError(
                f"{out} already holds {name}. To keep it, choose another folder; to replace it, pass --overwrite"
            )


def calibration_files(problem: Definition) -> tuple[str, ...]:
    """Return the names that a calibration writes beside result.json and report.html."""
    return "posterior.csv", FORECAST, *(f"{name}.npy" for name in problem.random_fields)


def write_sensitivity(indices: Indices, problem: Definition, folder: Path) -> None:
    """Write a sensitivity study's report and its result.json."""
    from .report.studies import write_indices_report

    write_indices_report(indices, problem, folder / "report.html")
    _write_record(indices_record(indices, problem), folder)


def write_calibration(found: Calibrated, folder: Path) -> None:
    """Write a calibration's members, fields, report and result.json, but not its forecast."""
    from .report.studies import write_calibration_report

    write_table(
        folder / "posterior.csv", ["j", *found.members], [[np.arange(1, found.count + 1), *found.members.values()]]
    )
    for name, values in found.fields.items():
        with writing(folder / f"{name}.npy") as file:
            np.save(file, values)
    write_calibration_report(found, folder / "report.html", f"{FORECAST}/report.html")
    _write_record(calibration_record(found), folder)


def _write_record(record: dict[str, Any], folder: Path) -> None:
    with writing(folder / "result.json") as file:
        file.write(json.dumps(record, allow_nan=False).encode() + b"\n")
