"""A solver made of the public kernels and the manual's rule for τ, against the product's own default scheme."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import ehdg_codegen as ehdg

TENSOR = np.array([[2, 0.5, 0.2], [0.5, 1, -0.3], [0.2, -0.3, 1.5]])
VELOCITY = np.array([0, 1, -0.5])  # it grows with x, and so is free of divergence
SKEW = np.array([0.7548776662, 0.5698402910, 0.3247179572])  # the direction that breaks ties between facets


def default_tau(corners, on_boundary, speed, kappa):
    """max|β| on every facet, and 100 κ/h more on the largest, with those on the boundary first."""
    dim = corners.shape[2]
    inward = np.linalg.inv(np.insert(corners, 0, 1, axis=2))[:, 1:].swapaxes(1, 2)  # normals over heights
    over_height = np.linalg.norm(inward, axis=2)
    least_height = 1 / over_height.max(axis=1)
    pinned = np.argmax(over_height + 1e-3 * inward @ SKEW[:dim] + 4 * on_boundary / least_height[:, None], axis=1)
    smaller_by = 1 / (over_height * least_height[:, None])  # each facet, against the cell's largest
    return speed[:, None] + (100 * kappa / least_height)[:, None] * smaller_by * np.eye(dim + 1)[pinned]


def solve_with_kernels(k, points, cells, diffusion, velocity, stabilise):
    """Return q, u and u* at each cell's first quadrature point, and those points."""
    by_position = np.lexsort(points.T[::-1])  # as in a run, so that the quadrature has the same points
    points, cells = points[by_position], np.sort(np.argsort(by_position)[cells], axis=1)
    corners, sides = points[cells], np.stack([np.delete(cells, f, axis=1) for f in range(k.dim + 1)], axis=1)
    _, facet, uses = np.unique(sides.reshape(-1, k.dim), axis=0, return_inverse=True, return_counts=True)
    facet, rule = facet.reshape(cells.shape), k.quadrature(corners)
    on_boundary, by_facet = uses[facet] == 1, facet[..., None] * k.facet_size + np.arange(k.facet_size)

    def growth(x):
        return 1 + x[..., 0] / 2

    c = np.multiply.outer(1 / growth(rule.points), np.linalg.inv(diffusion) if diffusion.ndim else 1 / diffusion)
    kappa = np.atleast_2d(diffusion).diagonal().mean() * growth(corners.mean(axis=1))
    tau = stabilise(corners, on_boundary, np.linalg.norm(velocity) * growth(corners).max(axis=1), kappa)
    flow = np.multiply.outer(growth(rule.all_points), velocity)
    matrices, factors = k.condense(corners, c=c, tau=tau, velocity=flow, reaction=0.5)
    vectors, pending = k.right_side(factors, 1 + rule.points[..., 0] ** 3)

    rows = by_facet.reshape(len(cells), -1)
    matrix, rhs = np.zeros((rows.max() + 1,) * 2), np.bincount(rows.ravel(), vectors.ravel())
    np.add.at(matrix, (rows[:, :, None], rows[:, None, :]), matrices)
    weights, given = rule.facet_weights[on_boundary], by_facet[on_boundary]
    values = weights * rule.facet_points[on_boundary][..., 0] ** 2 / weights.sum(axis=1, keepdims=True)
    matrix[given], rhs[given] = np.eye(len(rhs))[given], values @ k.facet_basis(k.facet_rule)

    state = k.recover(factors, pending, np.linalg.solve(matrix, rhs)[rows])
    (q, u, _), basis = k.split(state), k.basis(k.cell_rule[0])
    coarse = basis[: k.cell_size]
    return q @ coarse, u @ coarse, k.postprocess(corners, state, c=c) @ basis, rule.points[:, 0]


@pytest.mark.parametrize(("degree", "dim"), [(0, 2), (1, 2), (2, 2), (1, 3)])
@pytest.mark.parametrize("is_tensor", [False, True], ids=["scalar", "tensor"])
@pytest.mark.parametrize("speed", [0, 3], ids=["still", "flowing"])
def test_the_kernels_reproduce_the_default_scheme(degree, dim, is_tensor, speed, unstructured):
    mesh, velocity = unstructured(dim, 6 // dim), speed * VELOCITY[:dim]
    diffusion = TENSOR[:dim, :dim] if is_tensor else np.array(0.7)
    growing = np.vectorize(lambda value: f"{value}*(1 + x/2)")
    problem = ehdg.Problem(
        mesh=mesh,
        equation={
            "diffusion": growing(diffusion).tolist(),
            "velocity": growing(velocity).tolist(),
            "reaction": 0.5,
            "source": "1 + x^3",
        },
        boundary={"default": {"value": "x^2"}},
        time={"steady": True},
        method={"degree": degree},
    )
    given = ehdg.kernels(degree, dim), mesh["points"], mesh["cells"], diffusion, velocity
    q, u, u_star, places = solve_with_kernels(*given, default_tau)
    expected = ehdg.solve(problem).evaluate(places)
    assert_allclose(u, expected.u.ravel(), atol=1e-8)
    assert_allclose(q, expected.q.reshape(q.shape), atol=1e-7)
    assert_allclose(u_star, expected.u_star.ravel(), atol=1e-8)

    _, by_cell, _, _ = solve_with_kernels(*given, lambda *arguments: default_tau(*arguments).max(axis=1))
    assert np.abs(by_cell - u).max() > 1e-5  # so the match needs τ by facet
