"""The manual's examples run, and its links lead somewhere.

A page's blocks run in order, in a folder that holds docs/examples. `python` blocks share their names, and `sh` blocks
are commands. A block that opens with "# NAME.toml" or "# NAME.csv" is saved. Any other `toml` block replaces tables of
a small problem, which is then solved. `bash` blocks install things, start jobs or take minutes, and are not run.
"""

import contextlib
import re
import shlex
import shutil
import subprocess
import tomllib
from pathlib import Path

import numpy as np
import pytest

import ehdg_codegen as ehdg

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
BLOCK = re.compile(r"(?ms)^```(\w*)\n(.*?)^```$")
SMALL_PROBLEM = {
    "mesh": {"box": [[0, 2], [0, 1]], "cells": [16, 8]},
    "equation": {"diffusion": "kappa"},
    "boundary": {"default": {"value": 0}},
    "members": {"kappa": [0.1, 0.12]},
    "time": {"end": 1, "steps": 4},
}

each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)


def run_line(line, cli):
    command, _, target = line.partition(" > ")
    program, *arguments = shlex.split(command, comments=True)
    if program != "ehdg":
        subprocess.run([program, *arguments], check=True)
        return
    done = cli(*arguments)
    assert (done.status, done.err) == (0, ""), line
    if target:
        Path(target).write_text(done.out, "utf-8")


@each_page
@pytest.mark.filterwarnings("error::ehdg_codegen.EhdgWarning")
def test_examples_run(page, tmp_path, cli):
    shutil.copytree(ROOT / "docs" / "examples", tmp_path, dirs_exist_ok=True)
    names = {}
    with contextlib.chdir(tmp_path):
        for language, text in BLOCK.findall(page.read_text("utf-8")):
            assert language in ("python", "sh", "toml", "bash", "text")
            if language == "python":
                exec(compile(text, page.name, "exec"), names)
            elif language == "sh":
                for line in text.splitlines():
                    run_line(line, cli)
            elif named := re.match(r"# (\w+\.(toml|csv))\n", text):
                Path(named[1]).write_text(text, "utf-8")
            elif language == "toml":
                ehdg.solve(ehdg.Problem(**SMALL_PROBLEM | tomllib.loads(text)))


def test_the_readme_example_is_right_to_within_what_it_prints(tmp_path, capsys):
    names = {}
    with contextlib.chdir(tmp_path):
        exec(dict(BLOCK.findall(PAGES[0].read_text("utf-8")))["python"], names)
    mean, error = map(float, re.search(r"([\d.]+) ± ([\d.e-]+) from the solver", capsys.readouterr().out).groups())
    finer = {"method": {"degree": 4, "coupling": "separate"}, "time": {"end": 2, "steps": 32, "scheme": "sdirk4"}}
    right = ehdg.solve(names["problem"].replace(**finer, refine=1)).outputs["well"]
    assert abs(mean - right.mean()) <= error
    assert np.abs(names["result"].outputs["well"] - right).max() <= error <= 1e-3 * right.max()


def anchors(page):
    headings = re.findall(r"(?m)^#+ (.*)", BLOCK.sub("", page.read_text("utf-8")))
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@each_page
def test_links_lead_somewhere(page):
    for link in re.findall(r"\]\((?!https:)(.*?)\)", BLOCK.sub("", page.read_text("utf-8"))):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        assert target.exists(), link
        assert not anchor or anchor in anchors(target), link


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text("utf-8")
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in readme] == []
