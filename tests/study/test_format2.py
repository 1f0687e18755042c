"""A checkpoint of format 2, which every later version must open."""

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
