"""Living in other people's programs and on their machines."""

import os
import pickle
import signal
import sys
import threading

import meshio
import numpy as np
import pytest

import ehdg_codegen as ehdg
from ehdg_codegen.inputs import cgroups, limits
from ehdg_codegen.solver.threads import ThreadPool
from ehdg_codegen.study.ranks import launcher_communicator


def test_a_problem_keeps_what_it_read(tank, tmp_path, monkeypatch):
    def made():
        return tank("f", {}, fields={"f": {"file": tmp_path / "f.npy", "on": "cells"}})

    np.save(tmp_path / "f.npy", np.ones((3, 2)))
    copied = made()
    monkeypatch.setattr("ehdg_codegen.problem.fields.given._LARGEST_COPIED", 0)
    mapped = made()
    np.save(tmp_path / "f.npy", np.zeros((4, 2)))
    assert ehdg.solve(copied.replace(degree=0)).outputs["integral"] == pytest.approx([1, 1, 1])
    with pytest.raises(ehdg.InputError, match="has changed"):
        ehdg.solve(mapped)


def test_a_mask_is_not_dropped(tank):
    with pytest.raises(ehdg.InputError, match=r"members\.a has masked"):
        tank("a", {"a": np.ma.masked_equal([1, -999], -999)})


def test_problems_models_and_results_pickle(stream):
    problem = ehdg.load(stream)
    result, model = ehdg.solve(problem), ehdg.Model(problem)
    packed = pickle.dumps((problem, result, model))
    stream.unlink()
    problem_again, result_again, model_again = pickle.loads(packed)
    assert np.array_equal(ehdg.solve(problem_again).outputs["well"], result.outputs["well"])
    assert result_again.as_dict() == result.as_dict()
    assert result_again.evaluate([1.3, 0.4], 5).u == pytest.approx(result.outputs["well"][5])
    assert model_again([0.1, 1, 1]) == pytest.approx(model([0.1, 1, 1]))
    assert "well" in result._repr_html_()


@pytest.mark.parametrize("degree", [0, 2])
def test_meshio_reads_our_fields(stream, tmp_path, degree, monkeypatch):
    monkeypatch.setattr("ehdg_codegen.output.report.page.write_report", lambda *_: None)
    ehdg.solve(ehdg.load(stream, degree=degree), out=tmp_path / "out")
    read = meshio.read(tmp_path / "out" / "fields_0000.vtu")
    assert np.abs(read.point_data["u_mean"] - read.points[:, 0] * read.points[:, 1]).max() < (1e-9 if degree else 0.6)


def test_ctrl_c_reaches_a_call_that_is_under_way():
    pool, has_seen = ThreadPool(), []

    def call(_):
        threading.Event().wait(0.3)  # until the main thread waits
        os.kill(os.getpid(), signal.SIGINT)
        for _ in range(2000):
            if not pool.halt[0]:
                threading.Event().wait(0.005)
        has_seen.append(bool(pool.halt[0]))

    if threading.current_thread() is not threading.main_thread():
        pytest.skip("only the main thread hears signals")
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(KeyboardInterrupt):
        pool.each_haltable(call, 1, is_long=True)
    signal.signal(signal.SIGINT, before)
    assert has_seen == [True]


@pytest.mark.parametrize(
    ("variables", "is_refused"),
    [
        ({"SLURM_STEP_NUM_TASKS": "4"}, True),
        ({"PMIX_RANK": "1"}, True),
        ({"PMIX_RANK": "0"}, False),
        ({"PMI_ID": "0", "MPI_LOCALNRANKS": "2"}, True),
        ({"PMI_ID": "1", "SLURM_STEP_NUM_TASKS": "1"}, True),
        ({"PMI_ID": "0", "MPI_LOCALNRANKS": "1"}, False),
        ({"PMI_RANK": "0", "PMI_SIZE": "1", "SLURM_STEP_NUM_TASKS": "4"}, False),
        *(({name: "1"}, True) for name in ("PALS_RANKID", "ALPS_APP_PE", "MP_CHILD", "FLUX_TASK_RANK")),
        ({"SLURM_NTASKS": "4"}, False),
        ({"PMI_SIZE": "4", "EHDG_MPI": "0"}, False),
    ],
)
def test_launchers_without_mpi(monkeypatch, variables, is_refused):
    monkeypatch.setitem(sys.modules, "mpi4py", None)
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    if is_refused:
        with pytest.raises(ehdg.InputError, match="EHDG_MPI=0"):
            launcher_communicator()
    else:
        assert launcher_communicator() is None


@pytest.mark.parametrize(
    "files",
    [
        {"own": "0::/job/step", "job/memory.max": "5000", "job/step/memory.max": "max", "job/cpu.max": "300 100"},
        {"own": "4:memory:/job/step\n3:cpu,cpuacct:/job", "memory/job/memory.limit_in_bytes": "5000",
         "cpu/job/cpu.cfs_quota_us": "300", "cpu/job/cpu.cfs_period_us": "100", "cpu/cpu.cfs_quota_us": "-1"},
    ],
)  # fmt: skip
def test_the_limits_of_nested_groups(tmp_path, monkeypatch, files):
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(cgroups, "_OWN_GROUPS", tmp_path / "own")
    monkeypatch.setattr(cgroups, "_ROOT", tmp_path)
    assert (cgroups.memory_limit_of_groups.__wrapped__(), cgroups.cpu_limit.__wrapped__()) == (5000, 3)


def test_ranks_divide_the_memory():
    whole, token = limits.memory_limit(), limits.RANKS_ON_NODE.set(1000)
    assert limits.memory_limit() < whole / 10
    limits.RANKS_ON_NODE.reset(token)


def test_what_is_far_too_large_is_refused_by_its_cause(tank, tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "memory_limit", lambda: 16e9)
    (tmp_path / "m.csv").write_text("a\n" + "1\n" * 10_002_000)
    with pytest.raises(ehdg.InputError, match="limit is 10,000,000 rows"):
        tank("a", {"table": tmp_path / "m.csv"})
    with pytest.raises(ehdg.InputError, match=r"output\.every"):
        tank(1, {}, time={"end": 1, "steps": 10**8}, output={"every": 1})
    with pytest.raises(ehdg.InputError, match=r"sampling\.count"):
        tank(1, {f"a{n}": {"uniform": [0, 1]} for n in range(40)}, sampling={"count": 10**7})
