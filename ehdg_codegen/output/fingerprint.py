"""A digest of everything that a problem's results depend on, and of nothing else, such as where its files lie."""

import hashlib
from collections.abc import Iterator, Mapping
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np
import sympy as sp

from ..problem.definition import Definition
from ..problem.functions import structure


def fingerprint(problem: Definition) -> str:
    """Equal for two problems just when a checkpoint of one serves the other."""
    members, mesh = problem.members, problem.mesh
    content = [
        (mesh.points, mesh.cells, problem.zones, problem.materials, problem.conditions, problem.rates),
        (problem.constants, problem.series, members.names, members.values),
        {name: (field.on_points, field.values.shape, field.blocks()) for name, field in problem.fields.items()},
        [(points.names, points.places) for points in (problem.probes, problem.point_sources)],
        (problem.time, problem.method, problem.output.every, problem.output.fields),
    ]
    digest = hashlib.sha256()
    for piece in _pieces(content):
        digest.update(len(piece).to_bytes(8, "little") + piece)
    return digest.hexdigest()


def _pieces(value: Any) -> Iterator[bytes]:
    if isinstance(value, np.ndarray):
        yield value.astype("<f8").tobytes()
    elif isinstance(value, sp.Basic):
        yield structure(value).encode()
    elif isinstance(value, Mapping):
        yield from _pieces(sorted(((str(key), entry) for key, entry in value.items()), key=lambda item: item[0]))
    elif is_dataclass(value):
        yield from _pieces([getattr(value, field.name) for field in fields(value)])
    elif isinstance(value, list | tuple | Iterator):
        yield b"["
        for entry in value:
            yield from _pieces(entry)
        yield b"]"
    else:
        yield repr(value).encode()
