"""Fields that are given as arrays on cells, on points or on a grid."""

import hashlib
from pathlib import Path
from typing import Any

import numpy as np

from ...arrays import Floats, Ints
from ...errors import InputError, suggestion, warn
from ...inputs.folder import Folder
from ...inputs.section import Section, naming
from ...inputs.text import reading
from ...mesh.topology import Mesh, Split
from .field import Field

_LARGEST_COPIED = 32e6  # bytes


class _ArrayOnDisk:
    """The rows of a large .npy file, which stays on disk and must not change."""

    def __init__(self, path: Path, mapped: np.memmap) -> None:
        self._path, self._offset, self._is_fortran = path, mapped.offset, not mapped.flags.c_contiguous
        self.shape, self.dtype, self.ndim, self.size = mapped.shape, mapped.dtype, mapped.ndim, mapped.size
        self._stamp = self._stamp_now()

    def read(self, rows: Ints | slice) -> Floats:
        """Return a copy of some rows, as floats."""
        self._refuse_if_changed()
        # Pages stay resident while their map lives, so map afresh.
        mapped = np.memmap(self._path, self.dtype, "r", self._offset, self.shape, "F" if self._is_fortran else "C")
        values = np.asarray(mapped[rows]).astype(float, copy=isinstance(rows, slice))
        self._refuse_if_changed()
        return values

    def _refuse_if_changed(self) -> None:
        """Refuse to go on if the file has changed since it was opened."""
        if self._stamp_now() != self._stamp:
            raise InputError(f"{self._path} has changed or gone since the problem was made. Load the problem again")

    def _stamp_now(self) -> tuple[int, ...]:
        """Return the file's inode, size and time of change, or nothing if it is gone."""
        try:
            status = self._path.stat()
        except OSError:
            return ()
        return status.st_ino, status.st_size, status.st_mtime_ns


class GivenField(Field):
    """A field whose values come from an array (n,) or (members, n).

    A large array from a file is read a few members at a time.
    """

    def __init__(
        self,
        key: str,
        values: "np.ndarray | _ArrayOnDisk",
        on: str,
        levels: tuple[Mesh, ...],
        split: Split | None = None,
    ) -> None:
        """Keep the values. `split` is given if they follow the cells or points of the mesh's file."""
        super().__init__(key, on == "points", levels[-1:] if on == "grid" else levels)
        axes = levels[0].dim if on == "grid" else 1
        self.values, self.per_member = values, values.ndim > axes
        self._grid = _grid_blocks_of_cells(key, levels[-1], values.shape[-axes:]) if on == "grid" else None
        self._split = split
        self.count = values.shape[0] if self.per_member else None

    def given_rows(self, members: Ints) -> Floats:
        """Return some members' values on the cells or points of the mesh that the field was given on."""
        values = self._read(members if self.per_member else slice(None))
        if self._grid:
            return values[(slice(None),) * self.per_member + self._grid]
        if self._split:
            return self._split.with_centres(values) if self.on_points else values[..., self._split.origin]
        return values

    def identity(self) -> Any:
        """Return the field's place, shape and a hash of its values, which tell it from any other field."""
        digest, step = hashlib.sha256(), max(1, 2**20 * self.values.shape[0] // self.values.size)
        for first in range(0, self.values.shape[0], step):
            digest.update(self._read(slice(first, first + step)).astype("<f8").tobytes())
        return self.on_points, self.values.shape, digest.hexdigest()

    def _read(self, rows: Ints | slice) -> Floats:
        """Return some rows of the array as floats, from memory or from disk."""
        values = self.values
        if isinstance(values, _ArrayOnDisk):
            with naming(self.key):
                return values.read(rows)
        return np.array(values[rows], dtype=float)


def read_given_field(section: Section, levels: tuple[Mesh, ...], folder: Folder) -> Field:
    """Return the field that a [fields.NAME] table gives as an array, with its shape checked against the mesh."""
    mesh, source = levels[0], section.one_of("file", "data", "values")
    sizes = {"cells": len(mesh.cells), "points": len(mesh.points)}
    of_file = sizes | (
        {"cells": mesh.split.count, "points": len(mesh.points) - sum(map(len, mesh.split.centres))}
        if mesh.split
        else {}
    )
    on = section.choice("on", (*sizes, *["grid"] * (source != "data"))) if "on" in section else None
    values: np.ndarray | _ArrayOnDisk
    if source == "data":
        values, on = _array_of_mesh(section, mesh, on)
    else:
        section.refuse(["component"], "is only for an array of the mesh file")
        values = folder.read(section, "file", _open_array) if source == "file" else _as_array(section)
    axes = ["nx", "ny", "nz"][: mesh.dim] if on == "grid" else ["n"]
    if values.dtype.kind not in "fiub" or values.ndim - len(axes) not in (0, 1) or not values.size:
        found = f"{values.dtype} of shape {values.shape}"
        shapes = f"({', '.join(axes)}{',' * (len(axes) == 1)}) or (members, {', '.join(axes)})"
        raise InputError(f"{section.path(source)} must hold real numbers of shape {shapes}, not {found}")
    if on == "grid":
        return GivenField(section.name, values, on, levels)
    fitting = [
        place for place, size in sizes.items() if values.shape[-1] in (size, of_file[place]) and on in (None, place)
    ]
    if len(fitting) != 1:
        expected = " and ".join(f"{size} {place}" for place, size in of_file.items())
        cure = "Transpose it" if values.shape[0] in sizes.values() and values.ndim == 2 else "Check the array and `on`"
        raise InputError(f"{section.name}: the shape is {values.shape}, and the mesh has {expected}. {cure}")
    is_of_file = source != "data" and values.shape[-1] == of_file[fitting[0]]
    return GivenField(section.name, values, fitting[0], levels, mesh.split if is_of_file else None)


def _grid_blocks_of_cells(key: str, mesh: Mesh, counts: tuple[int, ...]) -> tuple[Ints, ...]:
    """Return, along each axis, the block of a grid that holds each cell's midpoint."""
    places = (mesh.corners - mesh.corners.min(axis=(0, 1))) / mesh.extent * counts
    is_cut = (np.floor(places.min(axis=1) + 1e-6) < np.ceil(places.max(axis=1) - 1e-6) - 1).any(axis=1)
    if (share := mesh.volumes[is_cut].sum() / mesh.volumes.sum()) > 0.5:
        warn(
            f"{key}: {share:.0%} of the mesh is in cells that span several blocks of the grid, and each takes only the "
            "value at its midpoint. Check the order of the axes; fit the mesh to the grid, or refine it"
        )
    return tuple(places.mean(axis=1).astype(int).T)


def _as_array(section: Section) -> np.ndarray:
    """Return the table's `values` as an array."""
    try:
        return np.array(section["values"])
    except ValueError:
        raise InputError(f"{section.path('values')} must be a rectangular array") from None


def _open_array(path: Path) -> "np.ndarray | _ArrayOnDisk":
    """Return the array of a .npy file, or a reader for it if it is too large to copy."""
    with reading(path, 2**62):
        try:
            mapped = np.lib.format.open_memmap(path.resolve(), mode="r")
            return np.array(mapped) if mapped.nbytes <= _LARGEST_COPIED else _ArrayOnDisk(path.resolve(), mapped)
        except (ValueError, EOFError) as error:
            raise InputError(
                f"{path} is not a whole .npy file of numbers ({error}). Write it with numpy.save"
            ) from None


def _array_of_mesh(section: Section, mesh: Mesh, on: str | None) -> tuple[np.ndarray, str]:
    """Return the array of the mesh file that `data` names, and whether it is on cells or on points."""
    name = section.text("data")
    arrays = {
        place: data for place, data in (("cells", mesh.cell_data), ("points", mesh.point_data)) if on in (None, place)
    }
    places = [place for place, data in arrays.items() if name in data]
    if not places:
        hint = suggestion(name, [key for data in arrays.values() for key in data])
        raise InputError(f"{section.path('data')}: the mesh has no array '{name}' on its {' or '.join(arrays)}. {hint}")
    if len(places) > 1:
        raise InputError(f"{section.name}: the mesh has '{name}' on both cells and points. Choose one with `on`")
    values = arrays[places[0]][name]
    values = values.reshape(len(values), -1)
    if values.shape[1] > 1 and "component" not in section:
        raise InputError(
            f"{section.name}: '{name}' has {values.shape[1]} components. Pick one with component = 1, 2, ..."
        )
    return values[:, section.count("component", 1, values.shape[1], default=1) - 1], places[0]
