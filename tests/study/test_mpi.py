"""Real MPI, on this machine."""

import json
import os
import shutil
import sys
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest

import ehdg_codegen as ehdg
from ehdg_codegen.solver.threads import available_cores

MPIEXEC = shutil.which("mpiexec", path=os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]]))
pytestmark = pytest.mark.skipif(not (MPIEXEC and find_spec("mpi4py")), reason="needs mpi4py and mpiexec")

# Starting ranks is slow, so one script does many things, and each rank writes down what it saw.
LIBRARY = """
import json, os, pathlib
from mpi4py import MPI
import ehdg_codegen as ehdg
import ehdg_codegen.api.run
from ehdg_codegen.output.checkpoints.store import Checkpoints
from ehdg_codegen.solver.policy import work
from ehdg_codegen.solver.march.stepper import Stepper

comm, seen, solved = MPI.COMM_WORLD, {}, set()
ehdg_codegen.api.run.write_results = lambda *_: seen.update(wrote=True)
problem, begin, save = ehdg.load("stream.toml"), Stepper.run, Checkpoints.save

def beginning(self, *arguments, **keywords):
    solved.update(self.batch.members.index.tolist())
    seen["threads"] = self.batch.pool.size
    return begin(self, *arguments, **keywords)

def saving(self, finished, under_way):
    save(self, finished, under_way)
    if comm.rank == 1 and len(finished.index) and under_way and under_way["step"] == 5:
        raise ehdg.OutputError("the disk of rank 1 is full")

def failure(task):
    try:
        task()
    except ehdg.EhdgError as error:
        return str(error)

Stepper.run, work.SLACK = beginning, float("inf")
result = ehdg.solve(problem, comm=comm, history=True)
seen |= {"result": result.as_dict(), "solved": sorted(solved), "std": result._solution.snapshots.std["u"].tolist()}
seen["value"] = result.evaluate([1.3, 0.4], 7).u[0]
seen["few"] = ehdg.solve(problem.replace(sampling={"count": comm.size - 1}), comm=comm).as_dict()
seen["indices"] = ehdg.sensitivity(problem.replace(sampling={"count": 8}), comm=comm).total_order["well"]
seen["unlike"] = failure(lambda: ehdg.solve(problem.replace(sampling={"count": 4, "seed": comm.rank}), comm=comm))
seen["missing"] = failure(lambda: ehdg.solve("nowhere.toml" if comm.rank == 1 else problem, comm=comm))
seen["resumed"] = ehdg.solve(problem, comm=comm, out="begun", resume=True).as_dict()
Checkpoints.save = saving
seen["full"] = failure(lambda: ehdg.solve(problem, comm=comm, out="cut"))
pathlib.Path(f"seen{comm.rank}.json").write_text(json.dumps(seen))
"""
COMMAND = "import sys\nfrom ehdg_codegen.cli import main\n{}\nsys.exit(main())"


def ranks(count):
    return MPIEXEC, "-n", count


@pytest.mark.parametrize("count", [2, 3])
def test_solve_on_a_communicator(python, stream, tmp_path, interrupt, no_pictures, assert_same, count):
    problem = ehdg.load(stream)
    serial = ehdg.solve(problem, history=True)
    interrupt(lambda: ehdg.solve(problem, out=tmp_path / "begun"), lambda done, step: done and step == 7)
    done = python(LIBRARY, launcher=ranks(count), EHDG_CHECKPOINT_SECONDS="0")
    assert (done.returncode, done.stderr) == (0, "")

    everyone = [json.loads((tmp_path / f"seen{rank}.json").read_bytes()) for rank in range(count)]
    shares = [seen["solved"] for seen in everyone]
    assert sorted(np.concatenate(shares)) == list(range(40))
    assert np.ptp([len(share) for share in shares]) <= 1
    assert ["wrote" in seen for seen in everyone] == [True] + [False] * (count - 1)
    few = ehdg.solve(problem.replace(sampling={"count": count - 1})).as_dict()
    indices = ehdg.sensitivity(problem.replace(sampling={"count": 8})).total_order["well"]
    for seen in everyone:
        assert_same(seen["result"], serial.as_dict())
        assert_same(seen["resumed"], serial.as_dict())
        assert_same(seen["few"], few)
        assert np.array(seen["std"]) == pytest.approx(serial._solution.snapshots.std["u"], abs=1e-12)
        assert seen["value"] == pytest.approx(serial.outputs["well"][7], abs=1e-12)
        assert seen["indices"] == pytest.approx(indices, abs=1e-10)
        assert 1 <= seen["threads"] <= max(1, available_cores() // count)
        assert "different problems" in seen["unlike"]
        assert "nowhere.toml" in seen["missing"]
        assert seen["full"] == "the disk of rank 1 is full"
    assert_same(ehdg.solve(problem, out=tmp_path / "cut", resume=True), serial)


def test_the_command_prints_and_writes_once(python, cli, stream, tmp_path, assert_same):
    flags = stream, "--json", "--coupling", "lagged", "--steps", 3
    done, serial = python(COMMAND.format(""), "run", *flags, "--out", "out", launcher=ranks(2)), cli("run", *flags)
    assert done.returncode == 0
    assert "warning" in done.stderr
    assert done.stderr == serial.err
    assert_same(json.loads(done.stdout), serial.json)
    assert (tmp_path / "out/result.json").read_text() == done.stdout
    assert (tmp_path / "out/report.html").exists()


def test_a_launcher_that_gives_only_a_port_is_recognised(python, cli, stream, assert_same):
    flags = stream, "--json", "--steps", 3
    done = python(COMMAND.format(""), "run", *flags, launcher=(MPIEXEC, "-pmi-port", "-n", 2))
    assert_same(json.loads(done.stdout), cli("run", *flags).json)


def test_ranks_that_mpi_does_not_see_are_refused(python, stream):
    done = python(COMMAND.format(""), "run", stream, FLUX_TASK_RANK="2")
    assert done.returncode == 2
    assert "at least 3 ranks, but mpi4py sees 1" in done.stderr


def test_ranks_share_the_members_of_species_in_a_solved_flow(python, cli, tmp_path, assert_same):
    text = (
        cli("example", "decay_chain")
        .out.replace("count = 256", "count = 10")
        .replace("velocity = 1", 'velocity = "darcy"')
    )
    flow = '[darcy]\nconductivity = "200*k1"\nboundary = { xmin.value = 1, xmax.value = 0 }\n'
    (tmp_path / "chain.toml").write_text(f"{text}[output]\nhistory = true\n{flow}")
    flags = tmp_path / "chain.toml", "--json", "--steps", 10
    done = python(COMMAND.format(""), "run", *flags, launcher=ranks(2))
    assert_same(json.loads(done.stdout), cli("run", *flags).json, 1e-9)


def test_a_member_that_blows_up_ends_every_rank(python, tmp_path):
    (tmp_path / "growth.toml").write_text(
        'mesh = { box = [[0, 1]], cells = 2 }\nequation = { diffusion = 1, reaction = "a", initial = 1 }\n'
        "boundary.default.flux = 0\nmembers.a = [0, -0.45]\nmethod.coupling = 'separate'\n"
        "time = { end = 10_000_000, steps = 10_000_000 }"  # the first rank would go on for hours
    )
    done = python(COMMAND.format(""), "run", "growth.toml", launcher=ranks(2))
    assert (done.returncode, done.stdout) == (1, "")
    assert done.stderr.count("ehdg: error: the solution of member 2") == 1
    assert "Traceback" not in done.stderr


def test_a_rank_that_fails_between_stages_ends_the_others(python):
    fault = """
from mpi4py import MPI
import ehdg_codegen.api.run, ehdg_codegen.cli.console

def run_ensemble(*_, **__):
    if MPI.COMM_WORLD.rank == 1:
        raise MemoryError
    MPI.COMM_WORLD.barrier()

ehdg_codegen.api.run.run_ensemble, ehdg_codegen.cli.console._PATIENCE = run_ensemble, 0.1
"""
    done = python(COMMAND.format(fault), "run", "plume", launcher=ranks(2))
    assert done.returncode > 0
    assert "rank 1: error: out of memory" in done.stderr


def test_without_mpi4py_the_command_says_what_to_install(python):
    done = python(COMMAND.format("sys.modules['mpi4py'] = None"), "run", "plume", launcher=ranks(2))
    assert (done.returncode, done.stdout) == (2, "")
    assert "pip install mpi4py" in done.stderr
    assert "Traceback" not in done.stderr


def test_what_is_no_communicator():
    with pytest.raises(ehdg.InputError, match="communicator"):
        ehdg.solve("plume", comm=2)
