"""How the cost changes with threads, cells, compilers and caches, as ratios in one run.

    python benchmarks/scaling.py [PART ...]

The part `million` needs 7 GB, and runs only when it is named.
"""

import argparse
import shutil
import sys
import tempfile
from pathlib import Path

from harness import EHDG, PROBLEMS, best_run, measure, unstructured_plume

PLUME = PROBLEMS / "plume2d.toml"
DECAY = """
mesh = {{ box = [[0, 1], [0, 1]], cells = 48 }}
equation = {{ diffusion = "k", initial = "{start}*x*y" }}
boundary.default.value = 0
members.k = [1, 1.01, 1.02, 1.03, 1.04, 1.05, 1.06, 1.07]
time = {{ end = 2, steps = 1000 }}
method.coupling = "lagged"
"""


def show(what: str, first: float, second: float, goal: str) -> None:
    """Two times and their ratio."""
    print(f"{what:58}{first:8.3g} s /{second:8.3g} s ={first / second:6.2f}   {goal}", flush=True)


def threads() -> None:
    for problem, goal in ((PLUME, 1.7), ("example3", 1.4)):
        one, two = (best_run(problem, "--threads", count).seconds for count in (1, 2))
        show(f"{Path(problem).stem}: one thread over two", one, two, f"at least {goal}")


def seconds_per_step(*arguments: object) -> float:
    """From two runs that differ only in their steps."""
    few, many = (best_run(*arguments, "--steps", steps).record["seconds"]["solve"] for steps in (200, 400))
    return (many - few) / 200


def cells() -> None:
    large, small = (seconds_per_step(PLUME, "--coupling", "lagged", "--cells", count) for count in (202, 64))
    show("a step on 81,608 triangles over one on 8,192", large, small, "at most 14")
    with tempfile.TemporaryDirectory() as scratch:
        unstructured = best_run(unstructured_plume(Path(scratch))).seconds
    show("plume2d: an unstructured mesh over the box", unstructured, best_run(PLUME).seconds, "at most 1.5")


def start() -> None:
    for dim, goal in ((2, 5), (3, 30)):
        with tempfile.TemporaryDirectory() as cache:
            cost = measure(*EHDG, "codegen", "--degree", 3, "--dim", dim, "--out", f"{cache}/c", EHDG_CACHE_DIR=cache)
        print(f"{f'codegen at degree 3 in {dim}D, from a cold cache':58}{cost.seconds:8.3g} s{'':22}at most {goal} s")
    imports = min(measure(sys.executable, "-c", "import sympy, scipy.sparse.linalg").seconds for _ in range(5))
    tiny = best_run("example1", "--cells", 2, "--steps", 2, repeats=5).seconds
    show("a tiny run over importing SymPy and SciPy", tiny, imports, "at most 1.5")


def decay() -> None:
    seconds: dict[str, list[float]] = {"1e-300": [], "2": []}
    with tempfile.TemporaryDirectory() as scratch:
        for first_value in list(seconds) * 5:  # in turns, since runs this short feel every change in the machine's load
            Path(scratch, "decay.toml").write_text(DECAY.format(start=first_value))
            seconds[first_value].append(best_run(Path(scratch, "decay.toml"), repeats=1).record["seconds"]["solve"])
    show("a decay through subnormal numbers over a plain one", *map(min, seconds.values()), "near 1")


def builds() -> None:
    usual = best_run(PLUME).seconds
    for variables in [{"EHDG_LANES": "2"}, *[{"CC": "clang"}] * bool(shutil.which("clang"))]:
        show(f"plume2d with {variables} over the default", best_run(PLUME, **variables).seconds, usual, "")


def million() -> None:
    cost = best_run(PLUME, "--cells", 708, "--steps", 10, "--coupling", "lagged", repeats=1)
    size = f"{cost.record['settings']['cells']:,} cells, 64 members, 10 steps"
    print(f"{f'plume2d on {size}':58}{cost.seconds:8.0f} s, {cost.megabytes / 1e3:.1f} GB")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (threads, cells, start, decay, builds, million)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"of {', '.join(parts)}")
    names = parser.parse_args().parts or list(parts)[:-1]
    if not set(names) <= set(parts):
        parser.error(f"choose from {', '.join(parts)}")
    for name in names:
        parts[name]()
