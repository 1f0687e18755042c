"""Gaussian random fields, perhaps conditioned on measurements."""

import copy
import hashlib
import math
from typing import Any

import numpy as np

from ...arrays import Floats, Ints
from ...compiler.waves import POINTS_AT_ONCE, sum_waves
from ...errors import InputError, warn
from ...formulas.scope import Scope
from ...inputs.folder import Folder
from ...inputs.section import Section, is_list
from ...mesh.topology import Mesh
from .covariance import Covariance
from .field import Field
from .measured import Measured

RANDOM_KEYS = ("covariance", "smoothness", "length", "std", "mean", "measured")

_SMOOTHNESS = {"exponential": 0.5, "gaussian": math.inf, "matern": None}
_MOST_TURNS = 2**19  # of a wave across the mesh, so that single precision still holds its phase
_KEPT_BYTES = 64e6  # of rows, which the checks and the solve both read


class RandomField(Field):
    """A Gaussian field that depends only on the seed, the field's name and the member's number."""

    per_member = True
    _draws: Ints | None = None

    def __init__(
        self, section: Section, name: str, scope: Scope, levels: tuple[Mesh, ...], folder: Folder, seed: int
    ) -> None:
        mesh = levels[0]
        super().__init__(section.name, section.choice("on", ("cells", "points")) == "points", levels)
        self._covariance, self._lengths = _read_covariance(section, scope), _read_lengths(section, scope, mesh)
        self._mean = scope.number(section.get("mean", 0), section.path("mean"))
        self._std = scope.number(section.get("std", 1), section.path("std"))
        if self._std < 0 or (self._std == 0 and "measured" in section):
            raise InputError(f"{section.path('std')} must be positive, not {self._std:g}")
        self._stream = int.from_bytes(hashlib.sha256(f"{seed} {name}".encode()).digest()[:8], "little")
        places, self._measured = mesh.points if self.on_points else mesh.midpoints, None
        self._given_size = len(places)
        if "measured" in section:
            self._measured = Measured(section, name, folder, mesh, self.on_points, self._correlation)
            self._measured.check(self._mean, self._std)
            places = np.vstack([places, self._measured.places])
        self._centre, self._reach = mesh.midpoints.mean(axis=0), mesh.extent / self._lengths
        padding = (0, 0), (0, -len(places) % POINTS_AT_ONCE)
        self._places = np.pad(((places - self._centre) / self._lengths).T, padding).astype(np.float32, order="C")
        self._kept: dict[int, np.ndarray] = {}

    def identity(self) -> Any:
        measured = self._measured and (self._measured.places, self._measured.values)
        return self.on_points, self._covariance.smoothness, self._lengths, self._mean, self._std, self._stream, measured

    def renumbered(self, draws: Ints) -> "RandomField":
        """Return the field in which member i has what member draws[i] has here."""
        other = copy.copy(self)
        other._draws = draws
        return other

    def _correlation(self, first: Floats, second: Floats) -> Floats:
        return self._covariance(np.linalg.norm((first[:, None] - second) / self._lengths, axis=-1))

    def given_rows(self, members: Ints) -> Floats:
        members = members if self._draws is None else self._draws[members]
        missing = [member for member in dict.fromkeys(members.tolist()) if member not in self._kept]
        drawn = dict(zip(missing, self._draw(np.array(missing, dtype=int)), strict=True))
        if (len(self._kept) + len(drawn)) * (4 * self._places.shape[1] + 200) <= _KEPT_BYTES:
            self._kept.update(drawn)
        rows = np.array([self._kept[m] if m in self._kept else drawn[m] for m in members.tolist()], dtype=float)
        values, elsewhere = np.split(self._mean + self._std * rows, [self._given_size], axis=1)
        return self._measured.conditioned(values, elsewhere) if self._measured else values

    def _draw(self, members: Ints) -> np.ndarray:
        """Return some members' draws of the field, with the mean 0 and the variance 1."""
        if not len(members):
            return np.zeros(0)
        amplitude, phase, vectors = self._covariance.waves(len(self._lengths), self._stream, members)
        vectors /= np.maximum(np.abs(vectors) @ self._reach / _MOST_TURNS, 1)[..., None]
        phase = (phase + np.sum(vectors * (self._centre / self._lengths), axis=-1)) % 1
        return sum_waves(np.dstack([amplitude, phase, vectors]), self._places)


def _read_covariance(section: Section, scope: Scope) -> Covariance:
    kind = section.choice("covariance", tuple(_SMOOTHNESS))
    if smoothness := _SMOOTHNESS[kind]:
        section.refuse(["smoothness"], f'is only for covariance = "matern", not "{kind}"')
        return Covariance(smoothness)
    smoothness = scope.number(section["smoothness"], section.path("smoothness"))
    if not 0.05 <= smoothness <= 30:
        beyond = '. For a smoother field, use covariance = "gaussian"' * (smoothness > 30)
        raise InputError(f"{section.path('smoothness')} must lie between 0.05 and 30, not {smoothness:g}{beyond}")
    return Covariance(smoothness)


def _read_lengths(section: Section, scope: Scope, mesh: Mesh) -> Floats:
    given, key = section["length"], section.path("length")
    lengths = scope.numbers(given, key, mesh.dim) if is_list(given) else np.full(mesh.dim, scope.number(given, key))
    if not (lengths > 1e-12 * mesh.extent).all():
        raise InputError(f"{key} must be positive, and no tiny share of the mesh's size, not {lengths.min():g}")
    sizes = mesh.volumes @ np.ptp(mesh.corners, axis=1) / mesh.volumes.sum()
    axis = int(np.argmax(sizes / lengths))
    if sizes[axis] > 2 * lengths[axis]:
        warn(
            f"{key} is {lengths[axis]:g} along {'xyz'[axis]}, and the cells are about {sizes[axis]:.3g} long there, so "
            "the field's variation within a cell is lost. Use a finer mesh; `refine` keeps a field as it is"
        )
    return lengths
