"""The compiled HDG kernels on NumPy arrays, for other solvers. They mirror the header that `ehdg codegen` writes."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Floats
from ..compiler.arguments import (
    Arguments,
    barycentric_array,
    check_definite,
    corner_array,
    is_tensor,
    real_array,
    rows_array,
    tau_array,
    warn_of_crossed_facets,
)
from ..compiler.cell_source import cell_name
from ..compiler.libraries import public_library
from ..compiler.records import pointer
from ..compiler.toolchain import find_toolchain
from ..errors import InputError, SolveError
from ..inputs.limits import whole_degree_and_dim


class Quadrature(NamedTuple):
    """Points and weights that integrate degree 2k + 5 over each cell and each of its facets."""

    points: Floats  # (cells, cell points, dim): where c, the reaction and the source are given
    weights: Floats  # (cells, cell points)
    facet_points: Floats  # (cells, dim + 1, facet points, dim)
    facet_weights: Floats  # (cells, dim + 1, facet points)
    all_points: Floats  # (cells, points, dim): the cell's, then each facet's; where the velocity is given


class _Form(NamedTuple):
    """The checked arguments of the C functions that make matrices, in their order."""

    is_tensor: bool
    cells: int
    corners: Floats
    c: Floats | None
    velocity: Floats | None
    reaction: Floats | None
    tau: Floats


class Kernels:
    """The kernels of one degree and dimension, for c q + ∇u = 0 and ∇·q + β·∇u + σ u = f. `kernels` makes them.

    `corners` is (cells, dim + 1, dim). Facet f lies opposite corner f and takes the other corners in their order,
    on which neighbours must agree: use `points[np.sort(cells, axis=1)]`.

    A coefficient is one number (one vector for a velocity), or its values at the points of `quadrature`, where an
    axis of length 1 is repeated. c and `lag_c` are tensors if they end in the two further axes (dim, dim).
    `right_side`, `recover` and `postprocess` take any array with a further first axis of members, and their results
    then have it too.

    Bad arguments raise InputError. A result that is not finite raises SolveError.

    Attributes:
        degree, dim: as asked for.
        cell_size, fine_size: the numbers of polynomials of degree k and of degree k + 1 on a cell.
        facet_size, trace_size: the numbers of polynomials of degree k on one facet and on all facets of a cell.
        state_size: the number of unknowns of a cell: q, u and û. See `split`.
        cell_rule, facet_rule: the barycentric coordinates of the quadrature, (points, dim + 1) and (points, dim).
    """

    def __init__(self, degree: int, dim: int = 2) -> None:
        degree, dim = whole_degree_and_dim(degree, dim)
        self._name = cell_name(degree, dim)
        self._library = public_library(degree, dim, find_toolchain())
        self.degree, self.dim = self._size("DEGREE"), self._size("DIM")
        self.cell_size, self.fine_size = self._size("CELL_SIZE"), self._size("FINE_SIZE")
        self.facet_size, self.trace_size = self._size("FACET_SIZE"), self._size("TRACE_SIZE")
        self.state_size = self._size("STATE_SIZE")
        self.cell_rule = np.empty((self._size("CELL_POINTS"), self.dim + 1))
        self.facet_rule = np.empty((self._size("FACET_POINTS"), self.dim))
        self._call("rule", self.cell_rule, self.facet_rule)

    def __repr__(self) -> str:
        return f"<Kernels: degree {self.degree} in {self.dim}D>"

    def basis(self, barycentric: ArrayLike) -> Floats:
        """Return the basis of a cell, (..., fine_size), at barycentric points (..., dim + 1).

        The first `cell_size` polynomials are the basis of degree k. All are orthogonal with a mean square of 1, and
        the first is 1, so the first coefficient of a field is its mean.
        """
        return self._tabulate("basis", barycentric_array(barycentric, self.dim + 1), self.fine_size)

    def facet_basis(self, barycentric: ArrayLike) -> Floats:
        """Return the basis of a facet, (..., facet_size), at barycentric points (..., dim). It is scaled likewise."""
        return self._tabulate("facet_basis", barycentric_array(barycentric, self.dim), self.facet_size)

    def quadrature(self, corners: ArrayLike) -> Quadrature:
        """Return the `points`, `weights`, `facet_points`, `facet_weights` and `all_points` of the cells."""
        cells = corner_array(corners, self.dim)
        count, inner = len(cells), self._size("CELL_POINTS")
        points, weights = np.empty((count, self._size("POINTS"), self.dim)), np.empty((count, self._size("POINTS")))
        self._call("quadrature", count, cells, points, weights)
        by_facet = count, self.dim + 1, self._size("FACET_POINTS")
        on_facets = points[:, inner:].reshape(*by_facet, self.dim), weights[:, inner:].reshape(by_facet)
        return Quadrature(points[:, :inner], weights[:, :inner], *on_facets, points)

    def local_matrices(
        self,
        corners: ArrayLike,
        *,
        c: ArrayLike,
        tau: ArrayLike,
        velocity: ArrayLike | None = None,
        reaction: ArrayLike | None = None,
    ) -> Floats:
        """Return the HDG form, (cells, state_size, state_size), with rows for (r, v, v̂) and columns for (q, u, û).

            (c q, r) − (u, ∇·r) + <û, r·n> + (∇·q + β·∇u + σ u, v) + <τ (u − û), v> − <q·n + (τ + β·n)(u − û), v̂>

        Args:
            corners: (cells, dim + 1, dim).
            c: one over the diffusion, positive; (cells, cell points). Or a positive definite tensor: (dim, dim), or
                (cells, cell points, dim, dim).
            tau: the stabilisation; (cells,), or by facet (cells, dim + 1). An array with one axis is always by cell.
                It may be 0 on all facets of a cell but one.
            velocity: β; (cells, all points, dim).
            reaction: σ; (cells, cell points). For an Euler step, add 1/Δt here and u⁻/Δt to the source.
        """
        form = self._form(corners, c, velocity, reaction, tau)
        matrices = np.empty((form.cells, self.state_size, self.state_size))
        self._call("general_local_matrices", *form, matrices)
        return matrices

    def condense(
        self,
        corners: ArrayLike,
        *,
        c: ArrayLike,
        tau: ArrayLike,
        velocity: ArrayLike | None = None,
        reaction: ArrayLike | None = None,
    ) -> tuple[Floats, Floats]:
        """Eliminate q and u from `local_matrices`, whose arguments it takes.

        Returns:
            matrices: (cells, trace_size, trace_size), to be summed into the system for û.
            factors: opaque, with a row per cell; for `right_side` and `recover`.
        """
        form = self._form(corners, c, velocity, reaction, tau)
        matrices = np.empty((form.cells, self.trace_size, self.trace_size))
        factors = np.empty((form.cells, self._size("TENSOR_FACTORS_SIZE" if form.is_tensor else "FACTORS_SIZE")))
        self._call("general_condense", *form, matrices, factors)
        return matrices, factors

    def right_side(
        self,
        factors: ArrayLike,
        source: ArrayLike | None = None,
        *,
        guess: ArrayLike | None = None,
        lag_c: ArrayLike | None = None,
        lag_velocity: ArrayLike | None = None,
        lag_reaction: ArrayLike | None = None,
    ) -> tuple[Floats, Floats]:
        """Eliminate q and u from the right side, which with (q, u, û) the state `guess` is

            (source, v) + (lag_c q, r) + (lag_velocity·∇u + lag_reaction u, v) − <lag_velocity·n (u − û), v̂>.

        A lag is the coefficient that was condensed less the member's own. `lag_c` may be a tensor only if c was one.

        Returns:
            vectors: ([members,] cells, trace_size), to be summed like the matrices.
            pending: opaque; for `recover`.
        """
        if guess is None and any(lag is not None for lag in (lag_c, lag_velocity, lag_reaction)):
            raise InputError("a lag needs a guess, the state that it acts on")
        rows, of_tensor = self._factors(factors)
        given, points = Arguments(len(rows), by_member=True), self._size("CELL_POINTS")
        given.add_values("source", source, points)
        if guess is None:
            given.add_null()
        else:
            given.add_unknowns("guess", guess, self.state_size)
        if lag_c is None:
            given.add_null()
        else:
            self._add_lag_c(given, real_array("lag_c", lag_c), of_tensor)
        given.add_values("lag_velocity", lag_velocity, self._size("POINTS"), self.dim)
        given.add_values("lag_reaction", lag_reaction, points)
        vectors, pending = given.result(self.trace_size), given.result(self._size("PENDING_SIZE"))
        counts = math.prod(given.members), len(rows)
        self._call("general_right_side", of_tensor, *counts, rows, *given.arrays(), vectors, pending)
        return vectors, pending

    def recover(self, factors: ArrayLike, pending: ArrayLike, trace: ArrayLike) -> Floats:
        """Return the state, ([members,] cells, state_size), from the solved û, ([members,] cells, trace_size)."""
        rows, of_tensor = self._factors(factors)
        given = Arguments(len(rows), by_member=True)
        given.add_unknowns("pending", pending, self._size("PENDING_SIZE"))
        given.add_unknowns("trace", trace, self.trace_size)
        state = given.result(self.state_size)
        self._call("general_recover", of_tensor, math.prod(given.members), len(rows), rows, *given.arrays(), state)
        return state

    def postprocess(self, corners: ArrayLike, state: ArrayLike, *, c: ArrayLike) -> Floats:
        """Return u*, ([members,] cells, fine_size), with the mean of u and (∇u*, ∇z) = −(c q, ∇z) for each own c."""
        cells = corner_array(corners, self.dim)
        given = Arguments(len(cells), by_member=True)
        of_tensor = self._add_c(given, c)
        given.add_unknowns("state", state, self.state_size)
        u_star = given.result(self.fine_size)
        self._call(
            "general_postprocess", of_tensor, math.prod(given.members), len(cells), cells, *given.arrays(), u_star
        )
        return u_star

    def split(self, state: ArrayLike) -> tuple[Floats, Floats, Floats]:
        """Return a state's q (..., dim, cell_size), u (..., cell_size) and û (..., dim + 1, facet_size)."""
        array = real_array("state", state)
        if array.shape[-1:] != (self.state_size,):
            raise InputError(f"state must have the shape (..., {self.state_size}), not {array.shape}")
        q, u, trace = np.split(array, [self.dim * self.cell_size, (self.dim + 1) * self.cell_size], axis=-1)
        outer = array.shape[:-1]
        return q.reshape(*outer, self.dim, self.cell_size), u, trace.reshape(*outer, self.dim + 1, self.facet_size)

    def _size(self, name: str) -> int:
        """Return one of the sizes that the library exports, by its name in the header."""
        return int(getattr(self._library, f"{self._name.upper()}_{name}"))

    def _call(self, function: str, *arguments: int | Floats | None) -> None:
        """Call one of the library's functions, and raise a SolveError if its result on a cell is not finite."""
        in_c = [argument if isinstance(argument, int) else pointer(argument) for argument in arguments]
        if failed := getattr(self._library, f"{self._name}_{function}")(*in_c):
            raise SolveError(
                f"{function.removeprefix('general_')}: the result on cell {failed - 1} is not finite. "
                "Look for a negative reaction that makes its matrix singular, or for numbers that overflow"
            )

    def _tabulate(self, function: str, barycentric: Floats, size: int) -> Floats:
        values = np.empty((*barycentric.shape[:-1], size))
        self._call(function, values.size // size, barycentric, values)
        return values

    def _form(
        self, corners: ArrayLike, c: ArrayLike, velocity: ArrayLike | None, reaction: ArrayLike | None, tau: ArrayLike
    ) -> _Form:
        """Return the checked corners, coefficients and τ, in the order in which C takes them."""
        cells = corner_array(corners, self.dim)
        given = Arguments(len(cells), by_member=False)
        of_tensor = self._add_c(given, c)
        given.add_values("velocity", velocity, self._size("POINTS"), self.dim)
        given.add_values("reaction", reaction, self._size("CELL_POINTS"))
        by_facet = tau_array(tau, len(cells), self.dim + 1)
        if self.facet_size > 1:
            warn_of_crossed_facets(cells)
        c_values, velocities, reactions = given.arrays()
        return _Form(of_tensor, len(cells), cells, c_values, velocities, reactions, by_facet)

    def _add_c(self, given: Arguments, c: ArrayLike) -> bool:
        """Check c and add it to the arguments. Return whether C is to read it as a tensor, which in 1D it need not."""
        values = real_array("c", c)
        given.add_c("c", values, self._size("CELL_POINTS"), self.dim)
        check_definite(values, self.dim)
        return self.dim > 1 and is_tensor(values, self.dim)

    def _add_lag_c(self, given: Arguments, lag: Floats, of_tensor: bool) -> None:
        """Add the lag of c to the arguments, as a tensor if c was one."""
        points, lags_tensor = self._size("CELL_POINTS"), self.dim > 1 and is_tensor(lag, self.dim)
        if lags_tensor and not of_tensor:
            raise InputError("lag_c is a tensor, and the c that was condensed is not. Condense c as a tensor too")
        given.add_c("lag_c", lag, points, self.dim)
        if of_tensor and not lags_tensor:
            given.make_last_isotropic(self.dim)

    def _factors(self, factors: ArrayLike) -> tuple[Floats, bool]:
        """Return the checked factors, and whether they are those of a tensor c, which their length tells."""
        rows = real_array("factors", factors)
        of_tensor = self.dim > 1 and rows.shape[1:] == (self._size("TENSOR_FACTORS_SIZE"),)
        return rows if of_tensor else rows_array("factors", rows, self._size("FACTORS_SIZE")), of_tensor


def kernels(degree: int, dim: int = 2) -> Kernels:
    """Return the kernels of a degree (0 to 6, or to 4 in 3D) and a dimension. They are compiled once, and cached."""
    return Kernels(degree, dim)
