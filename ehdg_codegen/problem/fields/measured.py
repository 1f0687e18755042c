"""Making a random field honour measurements, by kriging what each member misses of them."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from ...arrays import Floats
from ...errors import InputError, suggestion, warn
from ...inputs.folder import Folder
from ...inputs.limits import check_memory
from ...inputs.section import Section, naming
from ...inputs.table import read_table
from ...mesh.locate import locate
from ...mesh.topology import Mesh, describe_point

_MOST = 5000
_NUGGET = 1e-9  # keeps close measurements of a smooth field from magnifying rounding
_IMPLAUSIBLE = 6  # deviations

Correlation = Callable[[Floats, Floats], Floats]  # between two lists of places


class Measured:
    """The table of a field's `measured`."""

    def __init__(
        self, section: Section, name: str, folder: Folder, mesh: Mesh, on_points: bool, correlation: Correlation
    ) -> None:
        self._key = section.path("measured")
        self.places, self.values = folder.read(section, "measured", _read, name, mesh.dim)
        with naming(self._key):
            location = locate(mesh, self.places)
        self._sites, count = mesh.points if on_points else mesh.midpoints, len(self.values)
        check_memory(8.0 * count * len(self._sites), self._key, "Use fewer measurements or fewer cells")
        inverse = np.linalg.inv(correlation(self.places, self.places) + _NUGGET * np.eye(count))
        self._weights, step = np.empty((count, len(self._sites))), max(1, 2**20 // count)
        for first in range(0, len(self._sites), step):
            self._weights[:, first : first + step] = inverse @ correlation(
                self.places, self._sites[first : first + step]
            )

        # The mesh holds the field only at its sites, so those around a measurement take up what is left.
        sites = mesh.cells[location.cell] if on_points else location.cell[:, None]
        self._near, column = np.unique(sites, return_inverse=True)
        self._reading, self._point = np.zeros((len(sites), len(self._near))), location.point
        np.put_along_axis(self._reading, column.reshape(sites.shape), location.barycentric if on_points else 1, 1)
        self._fixing = np.linalg.pinv(self._reading, 1e-2)

    def conditioned(self, values: Floats, at_places: Floats) -> Floats:
        """(members, sites), from the free field at the sites and at the measurements' places."""
        for row, free in zip(values, at_places, strict=True):  # one at a time, so that no digit depends on the batch
            row += (self.values - free[: len(self.values)]) @ self._weights
            row[self._near] += self._fixing @ (self.values[self._point] - self._reading @ row[self._near])
        return values

    def check(self, mean: float, std: float) -> None:
        """Warn of measurements that the field or the mesh cannot follow."""
        (middle,) = self.conditioned(np.full((1, len(self._sites)), mean), np.full((1, len(self.values)), mean))
        misses = np.abs(self._reading @ middle[self._near] - self.values[self._point])
        if misses.max() > 0.01 * std:
            warn(
                f"{self._key}: the mesh is too coarse to tell the measurement at "
                f"{describe_point(self.places[self._point[np.argmax(misses)]])} from its neighbours, and the field "
                f"misses it by {misses.max():.3g}. Use a finer mesh"
            )
        if (farthest := np.abs(middle - mean).max() / std) > _IMPLAUSIBLE:
            warn(
                f"{self._key}: the measurements take the field {farthest:.3g} deviations from its mean. Check their "
                "unit, `mean` and `std`; if close ones differ much, shorten `length` or choose a rougher covariance"
            )


def _read(path: Path, name: str, dim: int) -> tuple[Floats, Floats]:
    wanted = (*"xyz"[:dim], name)
    columns = read_table(path, wanted).numbers
    for column in wanted:
        if column not in columns:
            raise InputError(f"{path} has no column '{column}'. {suggestion(column, columns)}")
    rows = np.unique(np.column_stack([columns[column] for column in wanted]), axis=0)
    if len(rows) > _MOST:
        raise InputError(f"{path} has {len(rows):,} measurements; the limit is {_MOST:,}")
    for row in np.flatnonzero((rows[1:, :dim] == rows[:-1, :dim]).all(axis=1)):
        raise InputError(
            f"{path} has both {rows[row, dim]:g} and {rows[row + 1, dim]:g} at {describe_point(rows[row, :dim])}. "
            "Keep one, or their mean"
        )
    return rows[:, :dim], rows[:, dim]
