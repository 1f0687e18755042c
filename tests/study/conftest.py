"""Problems that the tests of studies share, so that few formulas need compiling."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import ehdg_codegen as ehdg
from ehdg_codegen.output.checkpoints.store import Checkpoints
from ehdg_codegen.solver.march.correctors.base import LinearCorrector
from ehdg_codegen.solver.policy import memory

STREAM = """
[mesh]
box = [[0, 2], [0, 1]]
cells = [4, 3]
[equation]
diffusion = "kappa"
velocity = ["speed", 0]
source = "rate*exp(-4*(x - 0.5)^2)*(1 + y)"
initial = "x*y"
[boundary.xmin]
value = 0
[boundary.default]
flux = 0
[members]
kappa = { loguniform = [0.02, 0.4] }
speed = { uniform = [0.2, 1.2] }
rate = { normal = [1, 0.2] }
[sampling]
count = 40
[time]
end = 1
steps = 12
[probes]
well = [1.3, 0.4]
[output]
every = 4
"""


@pytest.fixture
def stream(tmp_path):
    """The file of a small ensemble that needs several matrices."""
    path = tmp_path / "stream.toml"
    path.write_text(STREAM)
    return path


@pytest.fixture
def tank():
    """Makes an insulated unit interval that starts empty, in which u = source · t."""

    def make(source, members, **tables):
        given = {
            "mesh": {"box": [[0, 1]], "cells": 2},
            "equation": {"diffusion": 1, "source": source},
            "boundary": {"default": {"flux": 0}},
            "time": {"end": 1, "steps": 2},
        }
        return ehdg.Problem(**given | tables, members=members)

    return make


@pytest.fixture
def small_batches(monkeypatch):
    """Batches of 8 members, whatever the CPU."""
    monkeypatch.setattr(memory, "_MOST_MEMBERS", 8)


@pytest.fixture
def no_pictures(monkeypatch):
    """`out` writes only checkpoints and result.json: the report takes seconds to draw."""
    monkeypatch.setattr("ehdg_codegen.api.run.write_results", lambda *_: None)


@pytest.fixture
def interrupt(monkeypatch):
    """Runs a task that saves at every chance, and presses Ctrl-C once `when` holds of what was just saved."""

    def run(task, when):
        save = Checkpoints.save

        def saving(self, finished, under_way):
            save(self, finished, under_way)
            if when(len(finished.index), int(under_way["step"]) if under_way else None):
                raise KeyboardInterrupt

        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setenv("EHDG_CHECKPOINT_SECONDS", "0")
            patch.setattr(Checkpoints, "save", saving)
            task()

    return run


@pytest.fixture
def assert_same():
    """Compares two results, or their records, in all that does not tell how they were run."""

    def compare(got, wanted, tolerance, path):
        if isinstance(wanted, dict):
            for key in wanted:
                compare(got[key], wanted[key], tolerance, f"{path}.{key}")
        else:
            np.testing.assert_allclose(got, wanted, rtol=tolerance, atol=tolerance, err_msg=path)

    def numbers(result):
        if isinstance(result, Path):
            result = json.loads((result / "result.json").read_bytes())
        record = result if isinstance(result, dict) else result.as_dict()
        keys = ("outputs", "flows", "balance", "history", "members", "group", "iterated")
        found = {key: record[key] for key in keys if key in record}
        if not isinstance(result, dict) and (snapshots := result._solution.snapshots):
            found |= {"mean": snapshots.mean, "std": snapshots.std, "fields": snapshots.members or {}}
        return found

    return lambda got, wanted, tolerance=1e-11: compare(numbers(got), numbers(wanted), tolerance, "")


@pytest.fixture
def python(tmp_path):
    """Runs a script in a process of its own, perhaps behind a launcher."""

    def run(script, *arguments, launcher=(), **variables):
        path = tmp_path / "script.py"
        path.write_text(script)
        command = [*map(str, (*launcher, sys.executable, path, *arguments))]
        variables = os.environ | {"OPENBLAS_NUM_THREADS": "1"} | variables
        return subprocess.run(
            command, env=variables, cwd=tmp_path, stdin=subprocess.DEVNULL, capture_output=True, text=True, timeout=600
        )

    return run


@pytest.fixture
def steps_taken(monkeypatch):
    """A list that gains (members, step) for each step of each batch."""
    steps, submit = [], LinearCorrector._submit

    def submitting(self, substep, **keywords):
        steps.append((len(self.solver.batch.members), substep.step))
        return submit(self, substep, **keywords)

    monkeypatch.setattr(LinearCorrector, "_submit", submitting)
    return steps


@pytest.fixture(autouse=True)
def _sharing(sharing):
    pass
