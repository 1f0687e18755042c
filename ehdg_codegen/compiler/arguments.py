"""Checking a user's arrays before they reach the public kernels, which trust every pointer."""

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Floats
from ..errors import InputError, warn


def real_array(name: str, value: ArrayLike | None) -> Floats:
    """Return a value as contiguous, aligned doubles, or refuse it unless it holds finite real numbers."""
    try:
        array = np.asarray(value)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be an array of real numbers, with rows of equal length") from None
    if array.dtype.kind not in "iuf":
        raise InputError(f"{name} must hold real numbers, not {type(value).__name__} of the type {array.dtype}")
    with np.errstate(over="ignore"):
        array = np.require(array, np.float64, ("C", "A"))
    if np.ma.is_masked(value) or not np.isfinite(array).all():
        raise InputError(f"{name} holds a value that is not finite")
    return array


def barycentric_array(value: ArrayLike, count: int) -> Floats:
    """Return barycentric points of the shape (..., count), or refuse them unless each sums to 1."""
    array = real_array("barycentric", value)
    if array.shape[-1:] != (count,):
        raise InputError(f"barycentric must have the shape (..., {count}), not {array.shape}")
    if (np.abs(array.sum(axis=-1) - 1) > 1e-6).any():
        raise InputError("the barycentric coordinates of each point must sum to 1")
    return array


def rows_array(name: str, value: ArrayLike, *row: int) -> Floats:
    """Return a value as a real array, or refuse it unless its shape is (cells, *row)."""
    array = real_array(name, value)
    if array.shape[1:] != row:
        raise InputError(f"{name} must have the shape {_shape_text('cells', *row)}, not {array.shape}")
    return array


def corner_array(value: ArrayLike, dim: int) -> Floats:
    """Return corners of the shape (cells, dim + 1, dim), or refuse them if a cell is flat."""
    corners = rows_array("corners", value, dim + 1, dim)
    with np.errstate(all="ignore"):
        edges = corners[:, 1:] - corners[:, :1]
        extent = np.abs(edges).sum(axis=1)  # axis by axis, so that a thin layer passes
        noise = 1e-14 + 1e-15 * (np.abs(corners[:, 0]) / extent).sum(axis=1)
        flat = np.flatnonzero(~(np.abs(np.linalg.det(edges / extent[:, None])) > noise))
    if len(flat):
        raise InputError(f"corners: cell {flat[0]} is flat, to rounding: {corners[flat[0]].tolist()}")
    return corners


def warn_of_crossed_facets(corners: Floats) -> None:
    """Warn if two cells list a common facet's corners in different orders, which gives them different bases on it."""
    cells, facets, dim = corners.shape
    vertices = _row_numbers(corners.reshape(-1, dim)).reshape(cells, facets)
    sides = np.concatenate([np.delete(vertices, facet, axis=1) for facet in range(facets)])
    if cells and _row_numbers(sides).max() != _row_numbers(np.sort(sides, axis=1)).max():
        warn(
            "two cells list the corners of a common facet in different orders, so their matrices cannot be summed. "
            "Sort each cell's vertex numbers: corners = points[np.sort(cells, axis=1)]"
        )


def _row_numbers(rows: np.ndarray) -> np.ndarray:
    """Return a number for each row, counting from 0 and the same for equal rows. It is far quicker than `np.unique`."""
    order = np.lexsort(rows.T)
    labels = np.zeros(len(rows), int)
    labels[order[1:]] = np.cumsum((rows[order[1:]] != rows[order[:-1]]).any(axis=1))
    return labels


def tau_array(value: ArrayLike, cells: int, facets: int) -> Floats:
    """Return τ as (cells, facets). An array with one axis is always by cell, even if there are as many facets."""
    array = real_array("tau", value)
    by_facet = array.reshape(-1, 1) if array.ndim < 2 else array
    if by_facet.ndim > 2 or len(by_facet) not in (1, cells) or by_facet.shape[1] not in (1, facets):
        raise InputError(
            f"tau must have the shape {(cells,)} or {(cells, facets)}, not {array.shape}. "
            "Or give one number, or the length 1 to an axis that is constant"
        )
    if (array < 0).any():
        raise InputError(f"tau must be positive or 0, and its least value is {array.min():.6g}")
    if len(loose := np.flatnonzero(~by_facet.any(axis=1))):
        raise InputError(f"tau must be positive on at least one facet of each cell, and is 0 all round cell {loose[0]}")
    return np.ascontiguousarray(np.broadcast_to(by_facet, (cells, facets)))


def is_tensor(array: Floats, dim: int) -> bool:
    """Return whether values of c are tensors. A scalar's cannot end in (dim, dim), as a cell has over `dim` points."""
    return array.shape[-2:] == (dim, dim) and (dim > 1 or array.ndim > 3)


def check_definite(c: Floats, dim: int) -> None:
    """Refuse a c that is not positive, or a tensor whose symmetric part has a pivot that is not."""
    if not is_tensor(c, dim):
        if not (c > 0).all():
            raise InputError(f"c must be positive, and its least value is {c.min():.6g}")
        return
    part = c / 2 + c.swapaxes(-1, -2) / 2
    for _ in range(dim):
        if len(bad := np.argwhere(~(part[..., 0, 0] > 0))):
            index = tuple(bad[0].tolist())
            raise InputError(f"c must be positive definite, and c{list(index) or ''} = {c[index].tolist()} is not")
        with np.errstate(all="ignore"):
            part = part[..., 1:, 1:] - part[..., 1:, :1] / part[..., :1, :1] * part[..., :1, 1:]


class Arguments:
    """The arrays of one call of a public kernel, brought to the shape (members, cells, ...)."""

    def __init__(self, cells: int, by_member: bool) -> None:
        self._cells, self._by_member = cells, by_member
        self._arrays: list[tuple[Floats | None, tuple[int, ...]]] = []
        self.members: tuple[int, ...] = ()  # the axis that results start with, if any argument has it

    def add_unknowns(self, name: str, value: ArrayLike, size: int) -> None:
        """Add an array of coefficients in a basis, which must have every cell and entry."""
        array, shape = real_array(name, value), (self._cells, size)
        self._add(name, array, shape, array.shape[-2:] == shape, "")

    def add_null(self) -> None:
        """Add an argument that is left out, which C gets as NULL."""
        self._arrays.append((None, ()))

    def add_values(self, name: str, value: ArrayLike | None, *row: int) -> None:
        """Add a coefficient: one value, or an array with every axis, so that cells are never taken for points."""
        if value is None:
            return self.add_null()
        array, shape, components = real_array(name, value), (self._cells, *row), row[1:]
        own = array.shape[-len(shape) :]
        fits = len(own) == len(shape) and own[2:] == components
        fits = fits and all(found in (1, wanted) for found, wanted in zip(own, shape, strict=True))
        kind = ("number", "vector", "tensor")[len(components)]
        other = f". Or give one {kind}, or the length 1 to an axis that is constant"
        self._add(name, array, shape, fits or array.shape == components, other)

    def add_c(self, name: str, array: Floats, points: int, dim: int) -> None:
        """Add c or its lag, which is a number or a tensor at each point."""
        if is_tensor(array, dim):
            return self.add_values(name, array, points, dim, dim)
        try:
            self.add_values(name, array, points)
        except InputError as error:
            raise InputError(f"{error}. A tensor has two more axes, of the length {dim}") from None

    def make_last_isotropic(self, dim: int) -> None:
        """Replace the numbers that were added last by those multiples of the identity."""
        array, shape = self._arrays.pop()
        self._arrays.append((np.multiply.outer(np.asarray(array), np.eye(dim)), (*shape, dim, dim)))

    def _add(self, name: str, array: Floats, shape: tuple[int, ...], fits: bool, other: str) -> None:
        if not fits or array.ndim > len(shape) + self._by_member:
            with_members = f" or {_shape_text('members', *shape)}" if self._by_member else ""
            raise InputError(f"{name} must have the shape {shape}{with_members}, not {array.shape}{other}")
        try:
            self.members = np.broadcast_shapes(self.members, array.shape[: -len(shape)])
        except ValueError:
            raise InputError(f"{name} has {len(array)} members, and another argument has {self.members[0]}") from None
        self._arrays.append((array, shape))

    def arrays(self) -> list[Floats | None]:
        """Return the arrays at their full shape, in the order in which they were added."""
        return [
            None if array is None else np.ascontiguousarray(np.broadcast_to(array, self.members + shape))
            for array, shape in self._arrays
        ]

    def result(self, *row: int) -> Floats:
        """Return an empty array for a kernel to fill, with this shape for each member and cell."""
        return np.empty((*self.members, self._cells, *row))


def _shape_text(*shape: object) -> str:
    """Return a shape as a message shows it."""
    return f"({', '.join(map(str, shape))})"
