"""The choice between shared and own matrices, on ensembles for which it is plain."""

import numpy as np
import pytest

import ehdg_codegen as ehdg
from ehdg_codegen.api.problem import definition_of
from ehdg_codegen.solver.discrete import discretise
from ehdg_codegen.solver.march.stepper import Stepper
from ehdg_codegen.solver.march.strategies import ALONE, CHECKED, EXTRAPOLATED
from ehdg_codegen.solver.measure.recording import Recording
from ehdg_codegen.solver.policy.sharing import Sharing
from ehdg_codegen.solver.policy.strain import StrainGauge
from ehdg_codegen.solver.threads import ThreadPool
from ehdg_codegen.study.preparation import prepare


def problem(diffusion, members, cells=48, **tables):
    return ehdg.Problem(
        **{
            "mesh": {"box": [[0, 1]] * 2, "cells": cells},
            "equation": {"diffusion": diffusion, "source": "1 + sin(9*t)"},
            "boundary": {"default": {"value": 0}},
            "members": members,
            "time": {"end": 1, "steps": 200},
        }
        | tables
    )


def plan_of(made):
    definition = definition_of(made)
    return prepare(discretise(definition, ThreadPool()), definition.method.coupling, Recording(), ThreadPool())


def test_a_cluster_shares_and_its_outliers_do_not():
    plan = plan_of(problem("k", {"k": np.r_[np.linspace(1, 1.1, 64), 10.0 ** np.arange(1, 9)]}))
    assert [group.tolist() for group in plan.groups] == [list(range(64))]


def test_ten_thousand_fields_are_judged_by_a_few(monkeypatch):
    seen, worst = [], StrainGauge.worst
    monkeypatch.setattr(StrainGauge, "worst", lambda self, members: seen.append(len(members)) or worst(self, members))
    fields = {"g": {"covariance": "exponential", "length": 0.3}}
    plan = plan_of(problem("exp(g)", {}, 24, fields=fields, sampling={"count": 10_000}))
    assert not plan.groups
    assert sum(seen) < 200


def test_the_summary_says_what_was_chosen():
    text = str(ehdg.solve(problem("k", {"k": np.r_[np.linspace(1, 1.01, 24), 10.0 ** np.arange(1, 9)]}, 40)))
    assert "24 members shared 1 matrix" in text
    assert "8 members had their own matrices" in text


@pytest.mark.parametrize("second", [EXTRAPOLATED, ALONE])
def test_a_second_try_keeps_the_promise_and_no_batch_runs_twice(monkeypatch, sharing, second):
    made = problem("k", {"k": np.linspace(0.08, 0.12, 12)}, 6, output={"every": 20})
    wanted = ehdg.solve(made.replace(coupling="separate"), history=True)
    batches, run_batch, fallback = [], Stepper.run, Sharing.fallback

    def running(self, *arguments):
        batches.append(self.strategy)
        return run_batch(self, *arguments)

    monkeypatch.setattr(Stepper, "run", running)
    monkeypatch.setattr(Sharing, "fallback", lambda self, s, size: second if s is CHECKED else fallback(self, s, size))
    got = ehdg.solve(made.replace(output={"every": 20, "fields": "members"}), history=True, threads=1)
    assert batches.count(CHECKED) == 1
    assert 0 < np.sum(got._fields._strategies == CHECKED.code) < 12
    assert second is ALONE or EXTRAPOLATED.code in got._fields._strategies
    flows = wanted.history.flows["default"]
    assert (np.abs(got.history.flows["default"] - flows) <= 0.03 * np.ptp(flows, axis=0)).all()
    snapshots = got._solution.snapshots
    np.testing.assert_allclose(snapshots.mean["u"], snapshots.members["u"].mean(axis=-1), atol=1e-13)
    np.testing.assert_allclose(snapshots.std["u"], snapshots.members["u"].std(axis=-1, ddof=1), atol=1e-13)
