"""The conditioning of a random field on measured values, by kriging each member's misfit to them."""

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

_MAX_MEASUREMENTS = 5000
_NUGGET = 1e-9  # keeps close measurements of a smooth field from magnifying rounding
_IMPLAUSIBLE_DEVIATIONS = 6

Correlation = Callable[[Floats, Floats], Floats]  # between two lists of places


class Measured:
    """The values in a random field's `measured` table, on which its members are conditioned."""

    def __init__(
        self, section: Section, name: str, folder: Folder, mesh: Mesh, on_points: bool, correlation: Correlation
    ) -> None:
        self._key = section.path("measured")
        self.places, self.values = folder.read(section, "measured", _read_measured_values, name, mesh.dim)
        with naming(self._key):
            location = locate(mesh, self.places)
        self._sites, count = mesh.points if on_points else mesh.midpoints, len(self.values)
        check_memory(8.0 * count * len(self._sites), self._key, "Use fewer measurements or fewer cells")
        inverse = np.linalg.inv(correlation(self.places, self.places) + _NUGGET * np.eye(count))
        self._kriging_weights, step = np.empty((count, len(self._sites))), max(1, 2**20 // count)
        for first in range(0, len(self._sites), step):
            self._kriging_weights[:, first : first + step] = inverse @ correlation(
                self.places, self._sites[first : first + step]
            )

        # The mesh holds the field only at its sites, so those around a measurement take up what is left.
        sites = mesh.cells[location.cell] if on_points else location.cell[:, None]
        self._nearby_sites, column = np.unique(sites, return_inverse=True)
        self._interpolation, self._measurement_of_row = np.zeros((len(sites), len(self._nearby_sites))), location.point
        np.put_along_axis(self._interpolation, column.reshape(sites.shape), location.barycentric if on_points else 1, 1)
        self._correction = np.linalg.pinv(self._interpolation, 1e-2)

    def conditioned(self, values: Floats, at_places: Floats) -> Floats:
        """Correct each member's field in place so that it meets the measurements, and return it.

        `values` is the unconditioned field as (members, cells or points), and `at_places` is the same field at the
        places of the measurements.
        """
        for row, free in zip(values, at_places, strict=True):  # one at a time, so that no digit depends on the batch
            row += (self.values - free[: len(self.values)]) @ self._kriging_weights
            row[self._nearby_sites] += self._correction @ (
                self.values[self._measurement_of_row] - self._interpolation @ row[self._nearby_sites]
            )
        return values

    def check(self, mean: float, std: float) -> None:
        """Warn of measurements that the field or the mesh cannot follow."""
        (middle,) = self.conditioned(np.full((1, len(self._sites)), mean), np.full((1, len(self.values)), mean))
        misses = np.abs(self._interpolation @ middle[self._nearby_sites] - self.values[self._measurement_of_row])
        if misses.max() > 0.01 * std:
            worst = self.places[self._measurement_of_row[np.argmax(misses)]]
            warn(
                f"{self._key}: the mesh is too coarse to tell the measurement at "
                f"{describe_point(worst)} from its neighbours, and the field "
                f"misses it by {misses.max():.3g}. Use a finer mesh"
            )
        if (farthest := np.abs(middle - mean).max() / std) > _IMPLAUSIBLE_DEVIATIONS:
            warn(
                f"{self._key}: the measurements take the field {farthest:.3g} deviations from its mean. Check their "
                "unit, `mean` and `std`; if close ones differ much, shorten `length` or choose a rougher covariance"
            )


def _read_measured_values(path: Path, name: str, dim: int) -> tuple[Floats, Floats]:
    """Return the places and the values in a file of measurements, without repeated rows."""
    wanted = (*"xyz"[:dim], name)
    columns = read_table(path, wanted).numbers
    for column in wanted:
        if column not in columns:
            raise InputError(f"{path} has no column '{column}'. {suggestion(column, columns)}")
    rows = np.unique(np.column_stack([columns[column] for column in wanted]), axis=0)
    if len(rows) > _MAX_MEASUREMENTS:
        raise InputError(f"{path} has {len(rows):,} measurements; the limit is {_MAX_MEASUREMENTS:,}")
    for row in np.flatnonzero((rows[1:, :dim] == rows[:-1, :dim]).all(axis=1)):
        raise InputError(
            f"{path} has both {rows[row, dim]:g} and {rows[row + 1, dim]:g} at {describe_point(rows[row, :dim])}. "
            "Keep one, or their mean"
        )
    return rows[:, :dim], rows[:, dim]
