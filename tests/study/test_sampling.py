"""Samples, and the statistics of outputs."""

import numpy as np
import pytest
from scipy import stats

import ehdg_codegen as ehdg
from ehdg_codegen.problem.ensemble.sampling import Sampling
from ehdg_codegen.study.statistics import describe

METHODS = ("sobol", "lhs", "random")
UNIT = {"uniform": [0, 1]}


@pytest.mark.parametrize("method", METHODS)
def test_the_seed_decides_the_members(tank, method):
    def drawn(seed):
        return tank("a", {"a": UNIT}, sampling={"count": 30, "method": method, "seed": seed}).members["a"]

    assert np.array_equal(drawn(3), drawn(3))
    assert not np.isin(drawn(3), drawn(4)).any()


def test_sobol_is_the_default_and_fills_the_square_evenly(tank):
    members = tank("a + b", {"a": UNIT, "b": UNIT}, sampling={"count": 128}).members
    for shape in ((4, 4), (2, 8), (16, 1)):
        assert (np.histogram2d(members["a"], members["b"], shape, [[0, 1], [0, 1]])[0] == 8).all()


@pytest.mark.parametrize("method", ["sobol", "lhs"])
@pytest.mark.parametrize("count", [1, 5, 37, 64])
def test_each_stratum_holds_one_member(tank, method, count):
    for values in tank("a + b", {"a": UNIT, "b": UNIT}, sampling={"count": count, "method": method}).members.values():
        assert sorted((values * count).astype(int)) == list(range(count))


@pytest.mark.parametrize(
    ("law", "mean", "deviation"),
    [
        ({"uniform": [1, "2 + 2"]}, 2.5, 3 / 12**0.5),
        ({"loguniform": [1, np.e]}, np.e - 1, ((np.e**2 - 1) / 2 - (np.e - 1) ** 2) ** 0.5),
        ({"normal": [-2, 0.5]}, -2, 0.5),
        ({"lognormal": [1, 0.2]}, np.exp(1.02), np.exp(1.02) * np.expm1(0.04) ** 0.5),
        (stats.gamma(4, scale=0.5), 2, 1),
        (stats.poisson(9), 9, 3),
        (stats.rv_histogram(([1, 1], [0, 1, 2]), density=True), 1, 2 / 12**0.5),
        (stats.Normal(mu=3, sigma=2), 3, 2),
    ],
)
def test_moments_of_a_distribution_reach_the_output(tank, law, mean, deviation):
    result = ehdg.solve(tank("a", {"a": law}, sampling={"count": 2048}))
    found = result.statistics["integral"]
    assert found["mean"] == pytest.approx(mean, rel=1e-3)
    assert found["std"] == pytest.approx(deviation, rel=1e-2)
    assert result.as_dict()["sampling"] == {"count": 2048, "method": "sobol", "seed": 0}


@pytest.mark.parametrize(
    "law",
    [
        stats.gamma,
        stats.norm([0, 1]),
        stats.norm(0, -1),
        stats.multivariate_normal([0, 0]),
        {"uniform": [2, 1]},
        {"loguniform": [0, 1]},
        {"normal": [0, 0]},
        {"lognormal": [1000, 1]},
        {"triangular": [0, 1]},
    ],
)
def test_bad_distributions_are_named(tank, law):
    with pytest.raises(ehdg.InputError, match=r"members\.a"):
        tank("a", {"a": law})


def test_statistics_of_listed_members(tank):
    found = ehdg.solve(tank("a", {"a": [3, 1, 5, 2, 4]})).statistics["integral"]
    wanted = {"mean": 3, "std": 2.5**0.5, "min": 1, "q05": 1.2, "q25": 2, "median": 3, "q75": 4, "q95": 4.8, "max": 5}
    assert {key: found[key] for key in wanted} == pytest.approx(wanted)
    assert found["mean_error"] is found["mean_low"] is found["mean_high"] is None


def test_statistics_of_one_member_and_of_huge_values():
    assert describe(np.array([2.0]), Sampling({}, 1, "sobol", 0))["mean_error"] is None
    assert describe(np.array([1e200, 3e200]), None)["std"] == pytest.approx(2**0.5 * 1e200)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("count", [20, 128])
def test_the_interval_of_the_mean_covers_the_truth_and_is_no_wider_than_it_must_be(method, count):
    laws, truth, trials = dict.fromkeys("abc", stats.uniform()), (np.e - 1) / 4, []
    for seed in range(150):
        sampling = Sampling(laws, count, method, seed)
        a, b, c = sampling.draw()
        found = describe(np.exp(a) * b * c, sampling)
        trials.append((found["mean_low"] <= truth <= found["mean_high"], found["mean_error"], found["mean"] - truth))
    covered, claimed, actual = np.transpose(trials)
    assert covered.mean() >= 0.88
    assert 0.75 < np.linalg.norm(claimed) / np.linalg.norm(actual) < 2


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("sign", [1, -1])
def test_the_interval_of_the_mean_covers_a_heavy_tail(method, sign):
    covered = []
    for seed in range(300):
        sampling = Sampling({"a": stats.norm()}, 128, method, seed)
        found = describe(sign * np.exp(1.5 * sampling.draw()[0]), sampling)
        covered.append(found["mean_low"] <= sign * np.exp(1.5**2 / 2) <= found["mean_high"])
    assert np.mean(covered) >= 0.9
