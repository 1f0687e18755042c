"""A digest of everything that a problem's results depend on, and of nothing else.

It is part of the checkpoints' format. So it is made of what the user gave, named here one by one, and never of what
this package or SymPy derive from that. Paths, the layout of files, versions and the CPU have no part in it.
"""

import hashlib
import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import sympy as sp

from ...arrays import Floats
from ...errors import InputError
from ...formulas.functions import structure
from ...inputs.section import is_number
from ...problem.definition import Definition
from ...problem.ensemble.sampling import is_distribution

_RECIPE = "ehdg-codegen fingerprint 1"
_SUMS = 16
_LATER_KEYS = [
    name.split(".")
    for name in (
        "mesh.axisymmetric",
        "mesh.where",
        "mesh.curved",
        "mesh.marked",
        "output.exceeds",
        "time.growth",
        "time.times",
        "method.accuracy",
        "method.accuracy_for",
        "method.probes",
        "method.precision",
        "output.times",
    )
]


def fingerprint(problem: Definition) -> str:
    """Return a problem's SHA-256 digest, which two problems share only if a checkpoint of one serves the other."""
    problem = _as_given(problem)
    mesh, members, tables = problem.mesh, problem.members, problem.tables
    time, method, output = problem.time, problem.method, problem.output
    sampled = problem.sampling.distributions if problem.sampling else {}
    content = [
        _RECIPE,
        (mesh.points, mesh.cells),
        [tables.get(name, {}) for name in ("equation", "constants")],
        # The order counts in these: later regions win, and outputs are stored by position.
        [list(tables.get(name, {}).items()) for name in ("region", "boundary", "point_sources", "probes")],
        [np.sort(mesh.cell_groups.get(name, np.zeros(0))) for name in tables.get("region", {})],
        [np.sort(condition.sides) for condition in problem.equations[0].conditions],
        {name.name: (series.times, series.values) for name, series in problem.series.items()},
        {name.name: field.identity() for name, field in problem.fields.items()},
        len(members),
        {name: _law(entry) for name, entry in tables.get("members", {}).items() if is_distribution(entry)},
        {name: _sums(row) if name in sampled else row for name, row in zip(members.names, members.values, strict=True)},
        (time.steady, tables["time"].get("end"), time.steps, time.scheme.name),
        (method.degree, method.tau, method.coupling, tables.get("method", {}).get("tolerance")),
        (output.every, output.fields),
    ]
    # Keys that format 1 lacks count only where they are given, so that its fingerprints stay as they were.
    later = {f"{table}.{key}": tables[table][key] for table, key in _LATER_KEYS if key in tables.get(table, {})}
    later |= {name: list(tables[name].items()) for name in ("formulas", "quantities") if tables.get(name)}
    later |= {f"place of {quantity.name}": np.sort(quantity.items) for quantity in problem.over_places}
    if problem.darcy or tables.get("species"):
        later["system"] = _in_order({name: tables.get(name, {}) for name in ("darcy", "species")})
        later["places"] = [
            (equation.zones, [np.sort(condition.sides) for condition in equation.conditions])
            for equation in filter(None, (*problem.equations, problem.darcy))
        ]
    if problem.times_from_calendar:  # a date in a key means another time after another start
        later["dates"] = problem.times_from_calendar
    if time.edges is not None:
        later["time.steps"] = tables["time"].get("steps")
    if method.accuracy:  # which keeps what is given, and chooses the rest
        later["given"] = sorted(key for key in [*tables["method"], *tables["time"]] if key != "time_limit")
    content += [later] * bool(later)
    digest = hashlib.sha256()
    for piece in _pieces(content):
        digest.update(len(piece).to_bytes(8, "little"))
        digest.update(piece)
    return digest.hexdigest()


def _as_given(problem: Definition) -> Definition:
    """Return the problem before its mesh was cut or refined."""
    if not problem.geometry.adapted:
        return problem
    try:
        return problem.on_given_mesh()
    except InputError:  # a test holds at no midpoint, so only the tables say what it picks
        equations = tuple(replace(each, conditions=(), zones=each.zones[:0]) for each in problem.equations)
        darcy = problem.darcy and replace(problem.darcy, conditions=(), zones=problem.darcy.zones[:0])
        return replace(problem, mesh=problem.geometry.given, equations=equations, darcy=darcy, reported=())


def _in_order(value: Any) -> Any:
    return [(key, _in_order(entry)) for key, entry in value.items()] if isinstance(value, Mapping) else value


def _law(given: Any) -> Any:
    return given if isinstance(given, Mapping) else (getattr(given, "args", ()), getattr(given, "kwds", {}))


def _sums(sample: Floats) -> list[str]:
    """Return a few rounded sums that stand for a sample in the digest.

    The sample's last digits differ between CPUs, as those of exp and log do.
    """
    return [f"{math.fsum(sample[first::_SUMS] / len(sample)):.9e}" for first in range(_SUMS)]


def _pieces(value: Any) -> Iterator[bytes]:
    if isinstance(value, np.ndarray) and value.dtype.kind in "fiub" and value.size > 9:
        yield value.astype("<f8").tobytes()
    elif isinstance(value, np.ndarray | sp.MatrixBase):  # a point or a tensor, which could be a list as well
        yield from _pieces(value.tolist())
    elif isinstance(value, Mapping):
        yield from _pieces(sorted(value.items(), key=lambda item: item[0]))
    elif isinstance(value, list | tuple | range):
        yield b"["
        for entry in value:
            yield from _pieces(entry)
        yield b"]"
    elif is_number(value):
        yield float(value).hex().encode()
    elif isinstance(value, sp.Basic):
        yield structure(value).encode()
    else:
        yield str(value).encode()
