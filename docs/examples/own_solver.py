"""An HDG solver made of `kernels(...)`, NumPy and SciPy alone.

It solves  -∇·(κ∇u) + β·∇u + u = f  on the unit square, with u given on the boundary, and prints the rates.
"""

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

import ehdg_codegen as ehdg

KAPPA, TAU = 0.5, 2.0


def exact_u(x, y):
    return np.sin(2 * x) * np.exp(y)


def exact_q(x, y):
    return -KAPPA * np.stack([2 * np.cos(2 * x) * np.exp(y), exact_u(x, y)], axis=-1)


def velocity(x, y):
    return np.stack([y, -x], axis=-1)


def source(x, y):
    return (3 * KAPPA + 1) * exact_u(x, y) - (velocity(x, y) * exact_q(x, y)).sum(axis=-1) / KAPPA


def at(function, points):
    return function(points[..., 0], points[..., 1])


def square_mesh(n):
    """Each cell lists its vertices in rising order, so that neighbours agree on the basis of their common facet."""
    line = np.linspace(0, 1, n + 1)
    points = np.stack(np.meshgrid(line, line, indexing="ij"), axis=-1).reshape(-1, 2)
    lowest = (np.arange(n)[:, None] * (n + 1) + np.arange(n)).reshape(-1, 1, 1)
    return points, (lowest + np.array([[0, 1, n + 2], [0, n + 1, n + 2]])).reshape(-1, 3)


def number_traces(cells, facet_size):
    """The global rows of each cell's û, (cells, 3, facet_size), and which of its facets lie on the boundary."""
    ends = cells[:, [[1, 2], [0, 2], [0, 1]]]  # facet f lies opposite vertex f
    _, facet, uses = np.unique(ends.reshape(-1, 2), axis=0, return_inverse=True, return_counts=True)
    facet = facet.reshape(-1, 3)
    return facet[..., None] * facet_size + np.arange(facet_size), uses[facet] == 1


def solve(degree, n):
    """The L² errors of u, q and u* on a mesh of 2 n² triangles."""
    k = ehdg.kernels(degree, dim=2)
    points, cells = square_mesh(n)
    corners = points[cells]
    rule = k.quadrature(corners)

    # Eliminate q and u cell by cell, and sum what is left.
    matrices, factors = k.condense(corners, c=1 / KAPPA, tau=TAU, velocity=at(velocity, rule.all_points), reaction=1)
    vectors, pending = k.right_side(factors, at(source, rule.points))
    by_facet, on_boundary = number_traces(cells, k.facet_size)
    rows = by_facet.reshape(-1, k.trace_size)
    i, j = np.broadcast_arrays(rows[:, :, None], rows[:, None, :])
    matrix = scipy.sparse.csr_array((matrices.ravel(), (i.ravel(), j.ravel())))
    rhs = np.bincount(rows.ravel(), vectors.ravel())

    # On the boundary û is the projection of u. The basis is orthonormal, so that is a mean.
    trace, is_free = np.zeros(len(rhs)), np.ones(len(rhs), dtype=bool)
    weights, values = rule.facet_weights[on_boundary], at(exact_u, rule.facet_points[on_boundary])
    trace[by_facet[on_boundary]] = weights * values @ k.facet_basis(k.facet_rule) / weights.sum(axis=1)[:, None]
    is_free[by_facet[on_boundary]] = False
    trace[is_free] = scipy.sparse.linalg.spsolve(matrix[is_free][:, is_free], (rhs - matrix @ trace)[is_free])

    state = k.recover(factors, pending, trace[rows])
    q, u, _ = k.split(state)
    u_star = k.postprocess(corners, state, c=1 / KAPPA)

    fine = k.basis(k.cell_rule)
    basis = fine[:, : k.cell_size]
    squares = {
        "u": (u @ basis.T - at(exact_u, rule.points)) ** 2,
        "q": ((basis @ q.swapaxes(1, 2) - at(exact_q, rule.points)) ** 2).sum(axis=-1),
        "u_star": (u_star @ fine.T - at(exact_u, rule.points)) ** 2,
    }
    return {name: np.sqrt((rule.weights * square).sum()) for name, square in squares.items()}


def main(degree=1):
    print(f"{'n':>3}" + "".join(f"{name:>12}{'rate':>6}" for name in ("u", "q", "u*")))
    before = None
    for n in (4, 8, 16):
        errors = solve(degree, n)
        rates = {name: f"{np.log2(before[name] / error):.2f}" if before else "-" for name, error in errors.items()}
        print(f"{n:3}" + "".join(f"{error:12.3e}{rates[name]:>6}" for name, error in errors.items()))
        before = errors


if __name__ == "__main__":
    main()
