"""Runs that are cut short and resumed, and the care of what a folder holds."""

import json
import shutil
import signal

import numpy as np
import pytest

import ehdg_codegen as ehdg
from ehdg_codegen.output.checkpoints.archive import Archive, DamagedArchiveError, write_archive
from ehdg_codegen.study import preparation

pytestmark = pytest.mark.usefixtures("small_batches", "no_pictures")

# The command, which meets its fate as it is about to put its 30th file in place.
CUT_SHORT = """
import os, pathlib, resource, signal, sys
from ehdg_codegen.cli import main

fate, replace, files = sys.argv.pop(1), pathlib.Path.replace, iter(range(1, 10**6))

def replacing(self, target):
    if str(target).endswith(".npz") and next(files) == 30:
        if fate == "full":
            resource.setrlimit(resource.RLIMIT_FSIZE, (3000, 3000))
        else:
            os.kill(os.getpid(), getattr(signal, fate))
    return replace(self, target)

signal.signal(signal.SIGINT, signal.default_int_handler)
pathlib.Path.replace = replacing
sys.exit(main())
"""


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.fixture
def unfinished(stream, tmp_path, interrupt):
    """The folder of a run with finished members and a batch under way."""
    folder = tmp_path / "out"
    interrupt(lambda: ehdg.solve(stream, out=folder, threads=1), lambda done, step: done > 10 and step == 7)
    return folder


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"scheme": "bdf2", "output": {"every": 5, "fields": "members"}},
        {"coupling": "converged", "steps": 40},
        {"coupling": "separate", "sampling": {"count": 20}, "scheme": "sdirk4"},
        {"coupling": "separate", "scheme": "bdf2"},
        {"equation": {"diffusion": "kappa*(1 + t)", "velocity": ["speed", 0], "exact": "rate*t*sin(x + y)"}},
    ],
)
def test_a_run_that_is_interrupted_again_and_again(stream, tmp_path, interrupt, assert_same, changes):
    problem = ehdg.load(stream, **{"sampling": {"count": 20}} | changes)
    wanted = ehdg.solve(problem, out=tmp_path / "whole")

    def resume(threads):
        return ehdg.solve(problem, out=tmp_path / "parts", resume=True, threads=threads)

    interrupt(lambda: resume(1), lambda done, step: step == 1)
    interrupt(lambda: resume(1), lambda done, step: step == 11)
    interrupt(lambda: resume(1), lambda done, step: done and step is None)
    interrupt(lambda: resume(1), lambda done, step: done and step == 6)
    got = resume(2)
    assert_same(got, wanted)
    assert got.lag_error == pytest.approx(wanted.lag_error)
    for name, errors in (wanted.errors or {}).items():
        assert got.errors[name] == pytest.approx(errors, rel=1e-10)
    assert not list(tmp_path.glob("parts/checkpoint/batch-*"))


def test_other_groups_follow_a_resumed_batch_whose_file_has_gone(stream, tmp_path, interrupt, monkeypatch, assert_same):
    interrupt(lambda: ehdg.solve(stream, out=tmp_path, threads=1), lambda _, step: step == 3)
    monkeypatch.setenv("EHDG_CHECKPOINT_SECONDS", "0")
    assert_same(ehdg.solve(stream, out=tmp_path, resume=True, threads=1), ehdg.solve(stream, history=True))


def test_nothing_that_was_saved_is_solved_again(tank, tmp_path, interrupt, steps_taken):
    problem = tank("a", {"a": np.arange(24)}, time={"end": 1, "steps": 5})
    interrupt(lambda: ehdg.solve(problem, out=tmp_path), lambda done, step: (done, step) == (8, 3))
    steps_taken.clear()
    for _ in range(2):
        assert ehdg.solve(problem, out=tmp_path, resume=True).outputs["integral"] == pytest.approx(np.arange(24))
        assert [step for _, step in steps_taken] == [4, 5, 1, 2, 3, 4, 5]


def test_a_steady_run_resumes_between_batches(tank, tmp_path, interrupt, steps_taken):
    equation = {"diffusion": 1, "reaction": 2, "source": "a"}
    problem = tank(0, {"a": np.arange(24)}, equation=equation, time={"steady": True})
    interrupt(lambda: ehdg.solve(problem, out=tmp_path), lambda done, step: done == 16)
    assert ehdg.solve(problem, out=tmp_path, resume=True).outputs["u_max"] == pytest.approx(np.arange(24) / 2)
    assert len(steps_taken) == 3


@pytest.mark.parametrize(
    ("fate", "status", "words"),
    [("SIGINT", 130, "--resume"), ("SIGKILL", -signal.SIGKILL, ""), ("full", 2, "cannot write")],
)
def test_a_process_that_is_cut_short(python, cli, stream, tmp_path, assert_same, fate, status, words):
    folder = tmp_path / "out"
    done = python(CUT_SHORT, fate, "run", stream, "--out", folder, "--threads", 1, EHDG_CHECKPOINT_SECONDS="0")
    assert (done.returncode, done.stdout) == (status, ""), done.stderr
    assert words in done.stderr
    assert "Traceback" not in done.stderr
    assert list(folder.glob("checkpoint/done-*"))
    assert bool(list(folder.rglob("*.partial"))) == (fate == "SIGKILL")

    resumed = cli("run", stream, "--out", folder, "--resume", "--json")
    assert not resumed.err
    assert not list(folder.rglob("*.partial"))
    assert_same(resumed.json, cli("run", stream, "--out", tmp_path / "whole", "--json").json)
    assert json.loads((folder / "result.json").read_bytes()) == resumed.json


def test_a_resumed_run_keeps_the_groups_and_the_history_that_it_began_with(
    stream, unfinished, monkeypatch, assert_same
):
    wanted = ehdg.solve(stream, history=True)
    monkeypatch.setattr("ehdg_codegen.solver.plan.Sharing.groups", lambda _, members, *__: [members.index])
    monkeypatch.setattr(preparation, "_HISTORY_BYTES", 1)
    assert_same(ehdg.solve(stream, out=unfinished, resume=True), wanted)


@pytest.mark.parametrize("name", ["done", "batch", "choices"])
@pytest.mark.parametrize("damage", ["cut", "flipped", "foreign"])
def test_a_damaged_file_costs_time_only(stream, unfinished, assert_same, name, damage):
    path = next(unfinished.glob(f"checkpoint/{name}*"))
    content = path.read_bytes()
    if damage == "foreign":
        mark = json.loads((unfinished / "checkpoint/problem.json").read_bytes())
        write_archive(path, "another problem", dict(Archive(path, mark["fingerprint"])))
    else:
        half = len(content) // 2
        path.write_bytes(
            content[:half]
            + (bytes(255 - byte for byte in content[half:][:200]) + content[half + 200 :]) * (damage == "flipped")
        )
    with pytest.warns(ehdg.EhdgWarning, match=f"{path.name} is damaged"):
        assert_same(ehdg.solve(stream, out=unfinished, resume=True), ehdg.solve(stream, history=True))


def test_no_changed_byte_goes_unnoticed(tmp_path):
    path, arrays = tmp_path / "a.npz", {"a": np.arange(5.0), "b": np.array(3)}
    write_archive(path, "me", arrays)
    content, noticed = path.read_bytes(), 0
    for place in range(len(content)):
        path.write_bytes(content[:place] + bytes([content[place] ^ 0x41]) + content[place + 1 :])
        try:
            np.testing.assert_equal(dict(Archive(path, "me")), arrays)
        except DamagedArchiveError:
            noticed += 1
    assert noticed > len(content) / 2


def test_members_that_two_runs_saved_count_once(stream, unfinished, assert_same):
    shutil.copy(next(unfinished.glob("checkpoint/done-*")), unfinished / "checkpoint/done-again.npz")
    assert_same(ehdg.solve(stream, out=unfinished, resume=True), ehdg.solve(stream, history=True))


@pytest.mark.parametrize(
    ("flags", "mark", "words"),
    [
        ([], None, "--resume"),
        (["--resume", "--steps", 13], None, "different problem"),
        (["--resume", "--overwrite"], None, "exclude"),
        (["--resume"], "{", "damaged"),
        (["--resume"], '{"format": 99}', "Upgrade"),
    ],
)
def test_a_checkpoint_is_refused_and_left_alone(cli, stream, unfinished, flags, mark, words):
    if mark:
        (unfinished / "checkpoint/problem.json").write_text(mark)
    before, done = contents(unfinished), cli("run", stream, "--out", unfinished, *flags)
    assert done.status == 2
    assert words in done.err
    assert contents(unfinished) == before


def test_a_result_is_replaced_only_when_asked(cli, stream, tmp_path):
    folder = tmp_path / "out"
    assert cli("run", stream, "--out", folder, "--steps", 2).status == 0
    own = {folder / "notes.txt": b"mine", folder / ".download.partial": b"mine too"}
    for path, content in (own | {folder / "fields_0007.vtu": b"of the earlier result"}).items():
        path.write_bytes(content)
    shutil.rmtree(folder / "checkpoint")
    before = contents(folder)
    for flags in ([], ["--resume"]):
        done = cli("run", stream, "--out", folder, *flags)
        assert (done.status, contents(folder)) == (2, before)
        assert "--overwrite" in done.err
    assert cli("run", stream, "--out", folder, "--overwrite", "--degree", 99).status == 2
    assert contents(folder) == before

    assert cli("run", stream, "--out", folder, "--overwrite", "--steps", 3).status == 0
    assert json.loads((folder / "result.json").read_bytes())["settings"]["steps"] == 3
    assert own.items() <= contents(folder).items()
    assert not (folder / "fields_0007.vtu").exists()


def test_overwriting_forgets_the_checkpoints(stream, unfinished, assert_same):
    other = ehdg.load(stream, end=2)
    ehdg.solve(other, out=unfinished, overwrite=True)
    assert len(list(unfinished.glob("checkpoint/*"))) == 3
    assert_same(ehdg.solve(other, out=unfinished, resume=True), ehdg.solve(other, history=True))


def test_bad_options(cli, stream, tmp_path, monkeypatch):
    assert "needs --out" in cli("run", stream, "--resume").err
    assert "not a folder" in cli("run", stream, "--out", stream).err
    assert "cannot write" in cli("run", stream, "--out", stream / "below").err
    for seconds in ("soon", "-1", "nan"):
        monkeypatch.setenv("EHDG_CHECKPOINT_SECONDS", seconds)
        assert "EHDG_CHECKPOINT_SECONDS" in cli("run", stream, "--out", tmp_path / "out").err
    assert not (tmp_path / "out").exists()
