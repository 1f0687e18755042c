"""Error against time on 4,096 plumes, for `ehdg run` and for the script of peer/rival.py.

    python benchmarks/accuracy.py [CHART]        needs: pip install ngsolve

The times are taken as in peer/rival.py. The rival's line joins the best of its settings, found by trying them all.
"""

import contextlib
import os
import sys
import tempfile
import time
from pathlib import Path

from harness import FOLDER, best_run

ACCURACIES = 3e-2, 1e-2, 3e-3, 1e-3, 3e-4
MESHES = (2, 8), (2, 12), (2, 16), (3, 6), (3, 8), (3, 12), (3, 16), (4, 6), (4, 8), (4, 10), (4, 12)
STEPS = 15, 25, 40, 70, 100, 170


def measure() -> dict[str, list[tuple[float, float]]]:
    """The seconds and the error of each run."""
    users = dict(os.environ)
    sys.path.insert(0, str(FOLDER.resolve() / "peer"))
    import rival
    from rival import np

    members, truth, _, _, read = rival.plume(0, "")

    def error(values: object) -> float:
        return float((np.abs(np.asarray(values)[: len(truth)] - truth).max(axis=0) / np.abs(truth).max(axis=0)).max())

    tried = []
    for solve in (rival.plume_elements(*mesh, steps) for mesh in MESHES for steps in STEPS):
        start = time.perf_counter()
        values = list(map(solve, members[: len(truth)]))
        each = (time.perf_counter() - start) / len(truth)
        tried.append((each * len(members) / len(os.sched_getaffinity(0)), error(values)))
    best = [run for run in sorted(tried) if not any(other[0] < run[0] and other[1] <= run[1] for other in tried)]
    os.environ.clear()  # the rival keeps its libraries to one thread
    os.environ.update(users)
    ours = [best_run("study.toml", "--accuracy", accuracy) for accuracy in ACCURACIES]
    return {"ehdg, choosing included": [(run.seconds, error(read(run.record))) for run in ours], "the script": best}


def draw(lines: dict[str, list[tuple[float, float]]], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure((6, 3.8), layout="constrained")
    axes = figure.subplots()
    for name, runs in lines.items():
        axes.loglog(*zip(*runs, strict=True), "o-", label=name)
    axes.set(xlabel="seconds for 4,096 plumes on two cores", ylabel="worst error at the probes, over their size")
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False)
    figure.savefig(path, dpi=120)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        found = measure()
    for who, pairs in found.items():
        print(who, *(f"\n{seconds:8.1f} s {error:10.1e}" for seconds, error in pairs))
    if sys.argv[1:]:
        draw(found, Path(sys.argv[1]))
