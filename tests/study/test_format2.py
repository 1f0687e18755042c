"""A checkpoint and a result of format 2, which every later version must open."""

import json
import shutil
from pathlib import Path

import ehdg_codegen as ehdg

FIXTURES = Path(__file__).parents[1] / "fixtures" / "format2"
RECORD = json.loads((FIXTURES / "result.json").read_bytes())


def test_the_checkpoint_resumes_at_its_step(tmp_path, no_pictures, steps_taken, assert_same):
    shutil.copytree(FIXTURES / "checkpoint", tmp_path / "checkpoint")
    result = ehdg.solve(FIXTURES / "problem.toml", out=tmp_path, resume=True, threads=1)
    assert steps_taken[0] == (2, 6)
    assert_same(result, RECORD, 1e-9)


def test_a_new_run_has_this_format_and_all_of_its_keys():
    record = ehdg.solve(FIXTURES / "problem.toml", history=True).as_dict()
    assert record["format"] == RECORD["format"] == 2
    assert RECORD.keys() <= record.keys() and RECORD["settings"].keys() <= record["settings"].keys()
