"""Runs that are long, or short of memory."""

import tracemalloc

import numpy as np
import pytest

import ehdg_codegen as ehdg
from ehdg_codegen.inputs import limits
from ehdg_codegen.solver.linear import krylov
from ehdg_codegen.solver.march.stepper import Stepper
from ehdg_codegen.solver.measure import over_time
from ehdg_codegen.study.accuracy.estimator import Estimator

QUANTITIES = {kind: {"of": "integral", "over_time": kind} for kind in ("integral", "mean", "min", "max")}
QUANTITIES = {f"its_{kind}": table for kind, table in QUANTITIES.items()}
QUANTITIES |= {"late": {"of": "integral", "at": 4.321}, "down": {"of": "integral", "reaches": -0.5}}


def wave(tank, steps, count=3, scheme="bdf2"):
    """u = a sin t"""
    time = {"end": 6, "steps": steps, "scheme": scheme}
    return tank("a*cos(t)", {"a": np.linspace(1, 2, count)}, time=time, quantities=QUANTITIES)


@pytest.mark.parametrize("scheme", ["euler", "bdf2", "sdirk4"])
@pytest.mark.parametrize("steps", [63, 64, 65, 124, 125, 126, 300])
def test_windows_change_nothing(tank, monkeypatch, scheme, steps):
    problem, times = wave(tank, steps, scheme=scheme), np.linspace(0, 6, 2 * steps + 1)
    found = ehdg.solve(problem).outputs, ehdg.Model(problem, "integral", times=times)([2])
    monkeypatch.setattr(over_time, "_WINDOW", 1000)
    wanted = ehdg.solve(problem).outputs, ehdg.Model(problem, "integral", times=times)([2])
    np.testing.assert_allclose([found[0][name] for name in QUANTITIES], [wanted[0][n] for n in QUANTITIES], 1e-11)
    np.testing.assert_allclose(found[1], wanted[1], atol=1e-14)


def test_quantities_over_many_windows(tank):
    a, found = np.linspace(1, 2, 3), ehdg.solve(wave(tank, 400, scheme="sdirk4")).outputs
    area = a * (1 - np.cos(6))
    wanted = area, area / 6, -a, a, a * np.sin(4.321), np.pi + np.arcsin(0.5 / a)
    np.testing.assert_allclose([found[name] for name in QUANTITIES], wanted, atol=2e-6)


def test_memory_does_not_grow_with_the_steps(tank):
    def peak(steps):
        problem = wave(tank, steps, 1024, "euler")
        tracemalloc.start()
        ehdg.solve(problem, threads=1)
        found = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return found

    peak(20)
    assert peak(1500) < 1.2 * peak(300)  # every value would take 12 MB


def test_a_run_resumes_within_a_window(tank, tmp_path, interrupt, assert_same, no_pictures):
    problem = wave(tank, 150)
    interrupt(lambda: ehdg.solve(problem, out=tmp_path / "out"), lambda _, step: step == 70)
    assert_same(ehdg.solve(problem, out=tmp_path / "out", resume=True), ehdg.solve(problem, history=True))


@pytest.fixture
def scarce(monkeypatch):
    """Lets memory run out in each batch for which a test holds."""

    def limit(fails):
        run = Stepper.run

        def running(self, *arguments, **keywords):
            if fails(self.batch):
                raise MemoryError
            return run(self, *arguments, **keywords)

        monkeypatch.setattr(Stepper, "run", running)

    return limit


@pytest.mark.parametrize("threads", [1, 2])
def test_narrower_batches_are_tried(stream, scarce, assert_same, threads):
    wanted = ehdg.solve(stream)
    scarce(lambda batch: batch.vectors > 1)
    assert_same(ehdg.solve(stream, threads=threads), wanted)


def test_a_flow_that_was_cut_short_leaves_nothing_to_the_second_try(monkeypatch):
    """The head is x (1 − x) / 2k. Memory runs out as the last members' multigrid is set up."""
    k, hierarchy, failures = np.linspace(1, 2, 20), krylov.hierarchy, [MemoryError]
    problem = ehdg.Problem(
        mesh={"box": [[0, 1]], "cells": 4},
        darcy={"conductivity": "k", "source": 1, "boundary": {"default": {"value": 0}}},
        equation={"diffusion": 1, "velocity": "darcy"},
        boundary={"default": {"value": 1}},
        probes={"middle": [0.5]},
        members={"k": k},
        time={"steady": True},
        method={"solver": "iterative", "degree": 2},
    )
    run = Stepper.run

    def failing(*arguments):
        if failures:
            raise failures.pop()
        return hierarchy(*arguments)

    def running(self, *arguments, **keywords):
        if 19 in self.batch.members.index:
            monkeypatch.setattr(krylov, "hierarchy", failing)
        return run(self, *arguments, **keywords)

    monkeypatch.setattr(Stepper, "run", running)
    assert ehdg.solve(problem, threads=1).outputs["head.middle"] == pytest.approx(1 / (8 * k))
    assert not failures


def test_what_was_finished_is_kept(stream, scarce, tmp_path, assert_same, no_pictures, steps_taken):
    problem = ehdg.load(stream, coupling="separate")
    unlucky = [39]
    scarce(lambda batch: np.isin(unlucky, batch.members.index).any())
    with pytest.raises(ehdg.OutOfMemoryError, match="out of memory") as caught:
        ehdg.solve(problem, out=tmp_path / "out", threads=1)
    unlucky.clear()
    assert isinstance(caught.value, MemoryError) and caught.value.result is None
    steps_taken.clear()
    resumed = ehdg.solve(problem, out=tmp_path / "out", resume=True)
    assert sum(members for members, step in steps_taken if step == 1) <= 8
    assert_same(resumed, ehdg.solve(problem, history=True))


def test_a_finished_run_comes_with_the_error(stream, monkeypatch, assert_same):
    def failing(*_):
        raise MemoryError

    monkeypatch.setattr(Estimator, "prepare", lambda _: None)
    monkeypatch.setattr(Estimator, "budget", failing)
    with pytest.raises(ehdg.OutOfMemoryError) as caught:
        ehdg.solve(stream, estimate=True)
    assert_same(caught.value.result, ehdg.solve(stream))


@pytest.mark.parametrize("task", [ehdg.solve, ehdg.sensitivity, lambda problem: ehdg.Model(problem)([0.1, 1, 1])])
def test_every_entry_has_the_same_error(stream, scarce, monkeypatch, task):
    problem = ehdg.load(stream, sampling={"count": 4})
    scarce(lambda _: True)
    with pytest.raises(ehdg.OutOfMemoryError, match="out of memory"):
        task(problem)
    monkeypatch.setattr(limits, "memory_limit", lambda: 1000)
    with pytest.raises(ehdg.OutOfMemoryError, match="needs about"):
        task(problem)
