"""What quantities add to a run, and what a call of a Model costs.

python benchmarks/questions.py
"""

import shutil
import tempfile
import timeit
from pathlib import Path

from harness import PROBLEMS, best_run

QUANTITIES = """
[quantities]
stock = { integral = "u*(x > 0.5)" }
square = { mean = "u^2" }
outlet = { max = "u", boundary = "xmax" }
peak = { of = "well", over_time = "max" }
arrival = { of = "well", reaches = 0.01 }
"""


def quantities(folder: Path) -> None:
    """plume2d, in runs that take turns."""
    shutil.copy(PROBLEMS / "plume_members.csv", folder)
    (folder / "more.toml").write_text((PROBLEMS / "plume2d.toml").read_text() + QUANTITIES)
    paths = PROBLEMS / "plume2d.toml", folder / "more.toml"
    bare, more = map(min, zip(*([best_run(path, repeats=1).seconds for path in paths] for _ in range(3)), strict=True))
    print(f"five quantities over none: {more / bare:.2f}")


def calls() -> None:
    """On a problem so small that a call is nearly all overhead."""
    import ehdg_codegen as ehdg

    for time in ({"steady": True}, {"end": 1, "steps": 50}):
        wall = {"mesh": {"box": [[0, 1]], "cells": 16}, "equation": {"diffusion": "k", "source": 1}, "time": time}
        problem = ehdg.Problem(**wall, boundary={"default": {"value": 0}}, members={"k": [1]})
        model = ehdg.Model(problem)
        call, run = (
            min(timeit.repeat(work, number=20, repeat=5)) / 20
            for work in (lambda: model([1.3]), lambda: ehdg.solve(problem))  # noqa: B023
        )
        print(f"{time}: a call with one row takes {1e3 * call:.1f} ms, which is {call / run:.2f} times a solve")


if __name__ == "__main__":
    calls()
    with tempfile.TemporaryDirectory() as scratch:
        quantities(Path(scratch))
