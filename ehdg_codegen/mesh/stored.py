"""An adapted mesh as the arrays of a VTU file, from which it can be made again."""

import hashlib
import json
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from ..inputs.limits import MAX_MESH_BYTES
from ..inputs.text import reading
from .adapted import Adapted
from .descent import Descent
from .features import flags
from .formats.vtu import read_arrays
from .topology import Mesh, position_ranks

FORMAT = 1
_RECORD = "ehdg_adapted_mesh"
_SETS = {"cell_groups": False, "picked_cells": False, "facet_groups": True, "picked_sides": True}  # whether of sides


@dataclass(frozen=True)
class Stored:
    """The arrays that hold an adapted mesh, but for its cells: one row for each point, for each cell, or neither."""

    on_points: dict[str, np.ndarray]
    on_cells: dict[str, np.ndarray]
    of_file: dict[str, np.ndarray]


def to_arrays(adapted: Adapted, notes: Mapping[str, Any]) -> Stored:
    """Return the arrays of a mesh, and of notes on it that JSON can hold."""
    mesh = adapted.mesh
    on_points = {"straight_place": mesh.points}
    on_cells = {"given_cell": adapted.origins, "across": mesh.across, "surface": adapted.cuts.reshape(mesh.cells.shape)}
    on_cells = {name: values.astype(np.int64) for name, values in on_cells.items()}
    for kind, of_sides in _SETS.items():
        for number, (name, items) in enumerate(getattr(mesh, kind).items()):
            is_in = flags(mesh.cells.size if of_sides else len(mesh.cells), items)
            on_cells[_array_name(kind, number, name)] = is_in.astype(np.uint8).reshape(len(mesh.cells), -1)
    record = {kind: list(getattr(mesh, kind)) for kind in _SETS} | {
        "surfaces": adapted.surfaces,
        "rims": adapted.rims.tolist(),
        "is_joined": mesh.is_joined,
        "notes": notes,
        "arrays": [*on_points, *on_cells],
    }
    digest = _digest(record, on_points | on_cells | {"connectivity": mesh.cells}, mesh.dim)
    text = json.dumps({"format": FORMAT, "digest": digest, "dim": mesh.dim, "record": record})
    return Stored(on_points, on_cells, {_RECORD: np.frombuffer(text.encode(), np.uint8)})


def read_adapted(path: Path) -> tuple[Adapted, dict[str, Any]]:
    """Return the adapted mesh in a file, and the notes on it."""
    with reading(path, MAX_MESH_BYTES):
        data = path.read_bytes()
    try:
        arrays = read_arrays(data)
        head = json.loads(arrays[_RECORD].astype(np.uint8).tobytes())
        is_newer = head["format"] > FORMAT
        is_whole = is_newer or head["digest"] == _digest(head["record"], arrays, head["dim"])
    except (ValueError, KeyError, TypeError, IndexError, SyntaxError):
        is_newer = is_whole = False
    if is_newer:
        raise InputError(
            f"{path} has the format {head['format']}, which this version cannot read. Upgrade ehdg-codegen"
        )
    if not is_whole:
        raise InputError(
            f"{path} is not an adapted mesh as a run saved it, or it has been changed since. "
            "Name the file that a run with `accuracy` and --out wrote"
        )
    record, dim = head["record"], head["dim"]
    points, cells = arrays["straight_place"].reshape(-1, dim).copy(), arrays["connectivity"].reshape(-1, dim + 1)
    cells = np.take_along_axis(cells, np.argsort(position_ranks(points)[cells], axis=1), axis=1)
    sets: dict[str, Any] = {
        kind: {name: np.flatnonzero(arrays[_array_name(kind, n, name)]) for n, name in enumerate(record[kind])}
        for kind in _SETS
    }
    mesh = Mesh(points, cells, arrays["across"].reshape(cells.shape).copy(), is_joined=record["is_joined"], **sets)
    adapted = Adapted(mesh, arrays["given_cell"], arrays["surface"], Descent.unchanged(mesh), tuple(record["surfaces"]))
    return replace(adapted, rims=np.array(record["rims"], np.int64).reshape(-1, 3), is_altered=True), record["notes"]


def _array_name(kind: str, number: int, name: str) -> str:
    return f"{kind}_{number}" + ("_" + re.sub(r"\W", "_", name, flags=re.ASCII)) * kind.endswith("groups")


def _digest(record: Mapping[str, Any], arrays: Mapping[str, np.ndarray], dim: int) -> str:
    """Return a hash of all that is read back, by which a damaged or edited file is known."""
    digest = hashlib.sha256(json.dumps(record).encode())
    for values in (np.sort(arrays["connectivity"].reshape(-1, dim + 1)), *(arrays[name] for name in record["arrays"])):
        digest.update(values.astype("<f8").tobytes())
    return digest.hexdigest()
