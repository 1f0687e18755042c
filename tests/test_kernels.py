"""The public kernels, against the weak form written out in NumPy, and the two examples that build on them."""

import os
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import ehdg_codegen as ehdg
from ehdg_codegen.symbolic.basis import tabulate

EXAMPLES = Path(__file__).parents[1] / "docs" / "examples"
CASES = [(*case, is_general) for case in [(0, 1), (0, 2), (1, 2), (2, 2), (1, 3)] for is_general in (False, True)]
TRIANGLES = np.array([[[0, 0], [0, 1], [1, 1]], [[0, 0], [1, 0], [1, 1]]], dtype=float)


class WeakForm:
    """One random cell. Gradients come from a complex step in Python's basis, and normals from the corners."""

    def __init__(self, degree, dim, is_general):
        self.is_general = is_general
        self.k = k = ehdg.kernels(degree, dim)
        self.random = np.random.default_rng(10 * dim + degree)
        self.corners = (np.eye(dim + 1)[:, 1:] + 0.2 * self.random.random((dim + 1, dim)))[None, ::-1] * 3 + 5
        self.tau = np.array([[0, 1.7, 0, 0.4][: dim + 1]]) if is_general else 1.7
        self.rule = k.quadrature(self.corners)
        self.w = self.rule.weights[0]
        slopes = np.linalg.inv(np.vstack([np.ones(dim + 1), self.corners[0].T]))[
            :, 1:
        ]  # of the barycentric coordinates
        self.normals = -slopes / np.linalg.norm(slopes, axis=1)[:, None]
        self.fine = tabulate(degree + 1, k.cell_rule)
        self.gradient = np.array([tabulate(degree + 1, k.cell_rule + 1e-30j * s).imag * 1e30 for s in slopes.T])

    def coefficients(self, *members):
        cell, everywhere = (*members, *self.rule.weights.shape), (*members, *self.rule.all_points.shape)
        draw = self.random.random
        c = 1 + draw(cell)
        if self.is_general:  # and not symmetric, so that a transpose shows
            c = self.as_tensor(c) + 0.3 * draw((*cell, self.k.dim, self.k.dim))
        return {"c": c, "velocity": draw(everywhere) - 0.5, "reaction": draw(cell)}

    def as_tensor(self, c):
        return c if c.ndim > 3 else np.multiply.outer(c, np.eye(self.k.dim))

    def matrix(self, c, velocity, reaction, tau):
        k, w, n = self.k, self.w, self.k.cell_size
        psi, gradient, mu = self.fine[:, :n], self.gradient[..., :n], tabulate(k.degree, k.facet_rule)
        c, taus = self.as_tensor(c), np.broadcast_to(tau, (1, k.dim + 1))[0]
        matrix = np.zeros((k.state_size, k.state_size))
        *q, u = (slice(i * n, (i + 1) * n) for i in range(k.dim + 1))
        matrix[u, u] = psi.T * w * reaction[0] @ psi
        for i in range(k.dim):
            for j in range(k.dim):
                matrix[q[i], q[j]] = psi.T * w * c[0, :, i, j] @ psi
            matrix[q[i], u] = -gradient[i].T * w @ psi
            matrix[u, q[i]] = psi.T * w @ gradient[i]
            matrix[u, u] += psi.T * w * velocity[0, : len(w), i] @ gradient[i]
        for f, (normal, tau, ds) in enumerate(zip(self.normals, taus, self.rule.facet_weights[0], strict=True)):
            side = tabulate(k.degree, np.insert(k.facet_rule, f, 0, axis=1))
            hat = slice(u.stop + f * k.facet_size, u.stop + (f + 1) * k.facet_size)
            upwind = tau + velocity[0, len(w) :].reshape(k.dim + 1, -1, k.dim)[f] @ normal
            for i in range(k.dim):
                matrix[q[i], hat] = side.T * ds * normal[i] @ mu
                matrix[hat, q[i]] = -mu.T * ds * normal[i] @ side
            matrix[u, u] += tau * side.T * ds @ side
            matrix[u, hat] = -tau * side.T * ds @ mu
            matrix[hat, u] = -mu.T * ds * upwind @ side
            matrix[hat, hat] = mu.T * ds * upwind @ mu
        return matrix


@pytest.fixture(params=CASES, ids=lambda case: f"k{case[0]}-{case[1]}d{'-general' * case[2]}")
def form(request):
    return WeakForm(*request.param)


def test_bases_are_those_of_the_derivation(form):
    k = form.k
    points = form.random.dirichlet(np.ones(k.dim + 1), (2, 5))
    assert_allclose(k.basis(points)[1], tabulate(k.degree + 1, points[1]), atol=1e-13)
    assert_allclose(k.facet_basis(k.facet_rule), tabulate(k.degree, k.facet_rule), atol=1e-13)


def test_quadrature_obeys_the_divergence_theorem(form):
    rule, power = form.rule, 2 * form.k.degree + 5
    assert_allclose(rule.points[0], form.k.cell_rule @ form.corners[0])
    assert_allclose(
        rule.weights.sum(), abs(np.linalg.det(np.diff(form.corners[0], axis=0))) / [1, 2, 6][form.k.dim - 1]
    )
    outward = np.einsum("fp,fpd,fd->", rule.facet_weights[0], rule.facet_points[0] ** power, form.normals)
    assert_allclose(outward, (power * rule.points[0] ** (power - 1)).sum(axis=1) @ form.w, rtol=1e-12)


def test_local_and_condensed_matrices(form):
    given, inner = form.coefficients() | {"tau": form.tau}, form.k.state_size - form.k.trace_size
    a = form.matrix(**given)
    assert_allclose(form.k.local_matrices(form.corners, **given)[0], a, atol=1e-12)
    schur = a[inner:, inner:] - a[inner:, :inner] @ np.linalg.solve(a[:inner, :inner], a[:inner, inner:])
    assert_allclose(form.k.condense(form.corners, **given)[0][0], schur, atol=1e-12)


def test_lagged_right_side_and_recovery(form):
    k, members, inner = form.k, 11, form.k.state_size - form.k.trace_size  # more members than lanes, and no multiple
    mean, own = form.coefficients(), form.coefficients(members)
    source, guess, trace = (form.random.random((members, 1, n)) for n in (len(form.w), k.state_size, k.trace_size))
    _, factors = k.condense(form.corners, **mean, tau=form.tau)
    vectors, pending = k.right_side(factors, source, guess=guess, **{f"lag_{n}": mean[n] - own[n] for n in mean})
    state = k.recover(factors, pending, trace)
    a = form.matrix(**mean, tau=form.tau)
    for j in range(members):
        load = (a - form.matrix(**{name: own[name][j] for name in own}, tau=form.tau)) @ guess[j, 0]
        load[inner - k.cell_size : inner] += form.w * source[j, 0] @ form.fine[:, : k.cell_size]
        condensed = load[inner:] - a[inner:, :inner] @ np.linalg.solve(a[:inner, :inner], load[:inner])
        assert_allclose(vectors[j, 0], condensed, atol=1e-12)
        assert_allclose((a @ state[j, 0])[:inner], load[:inner], atol=1e-12)
        assert_array_equal(k.split(state)[2][j].ravel(), trace[j, 0])


def test_postprocessing(form):
    k, members = form.k, 3
    c, state = form.coefficients(members)["c"], form.random.random((members, 1, k.state_size))
    u_star, (q, u, _) = k.postprocess(form.corners, state, c=c), k.split(state)
    assert_array_equal(u_star[..., 0], u[..., 0])
    for j in range(members):
        flux = q[j, 0] @ form.fine[:, : k.cell_size].T
        residual = form.gradient @ u_star[j, 0] + np.einsum("pab,bp->ap", form.as_tensor(c[j])[0], flux)
        assert_allclose(np.einsum("dp,p,dpi->i", residual, form.w, form.gradient), 0, atol=1e-11)


def test_any_layout_and_number_type_gives_the_same():
    k = ehdg.kernels(1)
    c = np.repeat([[2.0], [3.0]], len(k.cell_rule), axis=1)
    velocity = np.tile([1.0, -1.0], (*k.quadrature(TRIANGLES).all_points.shape[:2], 1))
    expected = k.local_matrices(TRIANGLES, c=c, tau=np.array([4.0, 4.0]), velocity=velocity)
    unaligned = np.frombuffer(b" " + TRIANGLES.tobytes(), offset=1).reshape(2, 3, 2)
    strided = np.repeat(TRIANGLES, 2, axis=2)[..., ::2]
    for corners in (np.asfortranarray(TRIANGLES), strided, unaligned, TRIANGLES.astype(">f4"), TRIANGLES.tolist()):
        assert_array_equal(k.local_matrices(corners, c=[[2], [3]], tau=4, velocity=[1, -1]), expected)


def test_members_and_cells_keep_their_places():
    k, random = ehdg.kernels(1), np.random.default_rng(0)
    _, factors = k.condense(TRIANGLES, c=[[1], [2]], tau=[3, 4])
    source, trace = random.random((9, 2, len(k.cell_rule))), random.random((2, k.trace_size))
    state = k.recover(factors, k.right_side(factors, source)[1], trace)
    u_star = k.postprocess(TRIANGLES, state, c=[[1], [2]])
    for member, cell in np.ndindex(9, 2):
        _, alone = k.condense(TRIANGLES[[cell]], c=1 + cell, tau=3 + cell)
        expected = k.recover(alone, k.right_side(alone, source[member, [cell]])[1], trace[[cell]])
        assert_allclose(state[member, [cell]], expected, rtol=1e-13)
        assert_allclose(u_star[member, [cell]], k.postprocess(TRIANGLES[[cell]], expected, c=1 + cell), rtol=1e-12)


def test_a_tau_with_one_axis_is_by_cell_even_with_as_many_facets():
    k, corners, tau = ehdg.kernels(1), TRIANGLES[[0, 1, 0]], np.array([1.0, 2.0, 3.0])
    by_cell, by_facet = (k.local_matrices(corners, c=1, tau=given) for given in (tau, tau[None]))
    for cell in range(3):
        assert_array_equal(by_cell[cell], k.local_matrices(corners[[cell]], c=1, tau=tau[cell])[0])
        assert_array_equal(by_facet[cell], k.local_matrices(corners[[cell]], c=1, tau=[tau])[0])


def test_a_multiple_of_the_identity_acts_as_its_number():
    k, random = ehdg.kernels(1), np.random.default_rng(0)
    c, lag, guess = 1 + random.random((2, 1)), random.random((5, 2, 1)), random.random((2, k.state_size))
    found = []
    for given in (c, np.multiply.outer(c, np.eye(2))):
        matrices, factors = k.condense(TRIANGLES, c=given, tau=[[0, 0, 2]])
        vectors, pending = k.right_side(factors, 1, guess=guess, lag_c=lag)
        state = k.recover(factors, pending, vectors)
        found.append((matrices, state, k.postprocess(TRIANGLES, state, c=given)))
    for scalar, tensor in zip(*found, strict=True):
        assert_allclose(tensor, scalar, atol=1e-11)


@pytest.mark.parametrize(("c", "megabytes"), [("1", 1), ("np.eye(3)", 2)])
def test_the_largest_kernels_keep_to_the_stack_that_the_header_promises(c, megabytes):
    script = f"""
import concurrent.futures, threading, numpy as np, ehdg_codegen as ehdg
k, corners = ehdg.kernels(4, 3), np.eye(4)[None, :, 1:]
def solve():
    k.local_matrices(corners, c={c}, tau=1, velocity=[1, 1, 1])
    _, factors = k.condense(corners, c={c}, tau=1, velocity=[1, 1, 1])
    _, pending = k.right_side(factors, guess=np.zeros((1, k.state_size)), lag_c={c}, lag_velocity=[1, 0, 0])
    trace = np.tile(np.eye(k.facet_size)[:1], 4)
    return k.postprocess(corners, k.recover(factors, pending, trace), c={c})[0, 0]
threading.stack_size({megabytes} << 20)
print(concurrent.futures.ThreadPoolExecutor().submit(solve).result())
"""
    done = subprocess.run([sys.executable, "-c", script], env=os.environ | {"EHDG_LANES": "8"}, capture_output=True)
    assert done.returncode == 0, done.stderr
    assert float(done.stdout) == pytest.approx(1)


def test_no_cells():
    k = ehdg.kernels(1)
    matrices, factors = k.condense(np.empty((0, 3, 2)), c=1, tau=1)
    assert matrices.shape == (0, 6, 6)
    assert k.right_side(factors, 1)[0].shape == (0, 6)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"corners": TRIANGLES[0]}, r"corners must have the shape \(cells, 3, 2\)"),
        ({"corners": [[[0, 0], [1, 0], [1]]]}, "rows of equal length"),
        ({"corners": TRIANGLES * 1j}, "real numbers"),
        ({"corners": TRIANGLES + np.nan}, "not finite"),
        ({"corners": [TRIANGLES[0], [[0, 0], [0.1, 0.3], [0.3, 0.9]]]}, "cell 1 is flat"),
        ({"corners": np.array([[[0, 0], [0.1, 0.3], [0.3, 0.9]]]) + 1e6}, "cell 0 is flat"),
        ({"corners": np.zeros((1, 3, 2))}, "cell 0 is flat"),
        ({"c": "1"}, "c must hold real numbers"),
        ({"c": None}, "c must hold real numbers"),
        ({"c": np.ones(16)}, r"c must have the shape \(2, 16\)"),
        ({"c": np.ones((3, 2, 16))}, r"c must have the shape \(2, 16\)"),
        ({"c": np.ma.masked_equal([[1], [2]], 2)}, "not finite"),
        ({"c": [[1], [0]]}, "c must be positive"),
        ({"tau": -1}, "tau must be positive"),
        ({"tau": [[1, 1, 1], [1, -1e-9, 1]]}, "tau must be positive or 0"),
        ({"tau": [[0, 1, 0], [0, 0, 0]]}, "is 0 all round cell 1"),
        ({"tau": 0}, "is 0 all round cell 0"),
        ({"tau": np.ones((3, 2))}, r"tau must have the shape \(2,\) or \(2, 3\)"),
        ({"tau": np.ones((2, 3, 1))}, "tau must have the shape"),
        ({"tau": None}, "tau must hold real numbers"),
        ({"c": [[1, 2], [2, 1]]}, r"positive definite, and c = \[\[1.0, 2.0\]"),
        ({"c": [[1, 3], [0, 1]]}, "positive definite"),
        ({"c": [[[[1, 0], [0, 1]]], [[[1, 1], [1, 1]]]]}, r"positive definite, and c\[1, 0\] = "),
        ({"c": -np.eye(2)}, "positive definite"),
        ({"c": np.eye(3)}, "A tensor has two more axes, of the length 2"),
        ({"c": [np.eye(2)] * 2}, r"c must have the shape \(2, 16, 2, 2\)"),
        ({"tau": [1, 1, 1]}, r"tau must have the shape \(2,\)"),
        ({"velocity": 1}, "velocity must have the shape"),
        ({"velocity": np.ones((2, 16, 2))}, r"velocity must have the shape \(2, 28, 2\)"),
        ({"velocity": np.ones((2, 28, 1))}, "velocity must have the shape"),
        ({"reaction": np.inf}, "reaction holds a value that is not finite"),
    ],
)
def test_bad_coefficients_are_refused(change, message):
    for function in (ehdg.kernels(1).condense, ehdg.kernels(1).local_matrices):
        with pytest.raises(ehdg.InputError, match=message):
            function(**{"corners": TRIANGLES, "c": 1, "tau": 1} | change)


def test_bad_unknowns_are_refused():
    k = ehdg.kernels(1)
    _, factors = k.condense(TRIANGLES, c=1, tau=1)
    _, pending = k.right_side(factors, np.ones((3, 1, 1)))
    for call, message in [
        (lambda: ehdg.kernels(2).right_side(factors), "factors must have the shape"),
        (lambda: k.right_side(factors, lag_c=0.1), "needs a guess"),
        (lambda: k.right_side(factors, guess=np.ones((2, 15)), lag_c=np.eye(2)), "Condense c as a tensor too"),
        (lambda: k.postprocess(TRIANGLES, np.ones((2, 15)), c=np.ones((2, 2))), "positive definite"),
        (lambda: k.right_side(factors, guess=np.ones((2, 1))), "guess must have the shape"),
        (lambda: k.recover(factors[:1], pending, np.ones((1, 6))), "pending must have the shape"),
        (lambda: k.recover(factors, pending, np.ones((4, 2, 6))), "trace has 4 members, and another argument has 3"),
        (lambda: k.postprocess(TRIANGLES, np.ones((2, 14)), c=1), "state must have the shape"),
        (lambda: k.split(np.ones(14)), "state must have the shape"),
        (lambda: k.basis([0.5, 0.5]), "barycentric must have the shape"),
        (lambda: k.basis([0.5, 0.5, 0.5]), "must sum to 1"),
    ]:
        with pytest.raises(ehdg.InputError, match=message):
            call()


@pytest.mark.parametrize(("degree", "dim"), [(-1, 2), (7, 2), (5, 3), (1, 0), (1, 4), (1.5, 2), ("1", 2), (True, 2)])
def test_bad_degrees_are_refused(degree, dim):
    with pytest.raises(ehdg.InputError, match=r"degree|dimension"):
        ehdg.kernels(degree, dim)


def test_an_overflow_is_not_returned():
    with pytest.raises(ehdg.SolveError, match="cell 1 is not finite"):
        ehdg.kernels(1).local_matrices(TRIANGLES * 100, c=[[1], [1e308]], tau=1)


def test_thin_and_tiny_cells_pass():
    for scale in ([1, 1e-16], [1e-60, 1e-60]):
        assert_allclose(ehdg.kernels(1).quadrature(TRIANGLES * scale).weights.sum(), np.prod(scale))


def test_neighbours_that_disagree_on_a_facet_are_warned_of(recwarn):
    ehdg.kernels(1).condense(TRIANGLES, c=1, tau=1)
    assert not recwarn
    with pytest.warns(ehdg.EhdgWarning, match="different orders"):
        ehdg.kernels(1).condense([TRIANGLES[0], TRIANGLES[1, ::-1]], c=1, tau=1)


@pytest.fixture(scope="module")
def example():
    return runpy.run_path(str(EXAMPLES / "own_solver.py"))


@pytest.mark.parametrize("degree", [1, 2])
def test_python_example_prints_the_rates(example, capsys, degree):
    example["main"](degree)
    rates = [float(word) for word in capsys.readouterr().out.splitlines()[-1].split()[2::2]]
    assert_allclose(rates, [degree + 1, degree + 1, degree + 2], atol=0.06)


def test_python_example_agrees_with_the_solver(example):
    problem = ehdg.Problem(
        mesh={"box": [[0, 1], [0, 1]], "cells": 8},
        equation={"diffusion": 0.5, "velocity": ["y", "-x"], "reaction": 1, "exact": "sin(2*x)*exp(y)"},
        time={"steady": True},
        method={"degree": 1, "tau": 2},
    )
    expected, errors = ehdg.solve(problem).errors, example["solve"](1, 8)
    for ours, theirs in (("u", "u"), ("q", "q_final"), ("u_star", "u_star_final")):
        assert_allclose(errors[ours], expected[theirs], rtol=1e-6)


@pytest.mark.parametrize("compiler", ["gcc", "clang"])
def test_c_example(example, cli, tmp_path, compiler):
    if not shutil.which(compiler):
        pytest.skip(f"{compiler} is not installed")
    assert cli("codegen", "--degree", 1, "--out", tmp_path / "kernels").status == 0
    files = ["-I", "kernels", EXAMPLES / "own_solver.c", "kernels/ehdg_2d_k1.c"]
    subprocess.run([compiler, "-std=c11", "-Wall", "-Wextra", "-Werror", *files, "-lm"], cwd=tmp_path, check=True)
    printed = subprocess.run([tmp_path / "a.out"], capture_output=True, text=True, check=True).stdout
    n, u, u_rate, u_star, u_star_rate = map(float, printed.splitlines()[-1].split())
    errors = example["solve"](1, int(n))
    assert_allclose([u, u_star], [errors["u"], errors["u_star"]], rtol=1e-7)
    assert_allclose([u_rate, u_star_rate], [2, 3], atol=0.1)
