"""Splitting keeps the value of a formula, and takes the time and the member out of it where it can."""

import numpy as np
import pytest
import sympy as sp
from numpy.testing import assert_allclose

from ehdg_codegen.formulas.functions import evaluate
from ehdg_codegen.formulas.parser import parse
from ehdg_codegen.symbolic.splitting import MOST_TERMS, Dependence, split

X, Y, T, A, B, K = SYMBOLS = sp.symbols("x y t a b k")
ON = Dependence(place=frozenset({X, Y}), time=frozenset({T}), member=frozenset({A, B}))
VALUES = dict(zip(SYMBOLS, np.random.default_rng(0).uniform(0.5, 1.5, (6, 20)), strict=True))


def checked_split(*texts):
    components = [parse(text, sp.Symbol) for text in texts]
    terms = split(components, ON)
    assert len(terms) <= MOST_TERMS
    assert not any(term.weight.has(X, Y) for term in terms)
    for i, component in enumerate(components):
        total = sum(evaluate(term.weight, VALUES) * evaluate(term.shape[i], VALUES) for term in terms)
        assert_allclose(total, evaluate(component, VALUES), rtol=1e-10, atol=1e-10, err_msg=texts[i])
    return terms


@pytest.mark.parametrize(
    ("texts", "count", "left_in_shapes"),
    [
        (["0"], 0, set()),
        (["k*x + y"], 1, set()),
        (["a*sin(t)"], 1, set()),
        (["a*sin(t)*exp(x*y)"], 1, set()),
        (["a*x + t*x"], 1, set()),
        (["a*x + t*y + 1"], 3, set()),
        (["(a + x)*y*t"], 2, set()),
        (["a*y", "-a*x"], 1, set()),
        (["a*y", "b*x"], 2, set()),
        (["exp(a*x)*sin(t)*b"], 1, {A, B}),
        (["sin(x - t)"], 1, {T}),
        (["sin(x - t)*a + y*b"], 2, {T, A}),
        ([" + ".join(f"t^{n}*x^{n}" for n in range(MOST_TERMS + 1))], 1, {T}),
    ],
)
def test_what_splits(texts, count, left_in_shapes):
    terms = checked_split(*texts)
    assert len(terms) == count
    assert sp.Tuple(*(term.shape for term in terms)).free_symbols - {X, Y, K} == left_in_shapes


def test_brackets_in_space_are_not_multiplied_out():
    far = {X: 1e8 + 0.5, Y: 1e8 + 0.25, A: 3.0}
    [term] = checked_split("a*(x - 1e8)*(y - 1e8)")
    assert evaluate(term.weight * term.shape[0], far) == 0.375


def test_random_formulas_keep_their_values():
    random = np.random.default_rng(1)

    def formula(depth):
        if depth == 0:
            return random.choice(["x", "y", "t", "a", "b", "k", "2"])
        form = random.choice(["({} + {})", "({} - {})", "{}*{}", "{}*{}", "sin({}*{})", "{}/(2 + cos({}))"])
        return form.format(formula(depth - 1), formula(random.integers(depth)))

    counts = [len(checked_split(formula(4), formula(2))) for _ in range(80)]
    assert max(counts) > 3
