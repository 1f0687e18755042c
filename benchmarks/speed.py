"""Our speed beside NGSolve's, by stage, and each hot kernel beside this machine's peaks.

    python benchmarks/speed.py [NAME ...] [--rounds N] [--chart FILE]        needs: pip install ngsolve

The ratio is the `seconds` of peer/race.py over the wall time of a whole `ehdg run`, with cached kernels.
"""

import argparse
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

from harness import FOLDER, PROBLEMS, Cost, best_run, measure, unstructured_plume
from roofline import print_kernels

PLUME = PROBLEMS / "plume2d.toml"
CASES = {  # a problem, its settings and the ratio to reach
    "plume2d": (PLUME, {}, 12),
    "unstructured": (PLUME, {}, 12),
    "degree3": (PLUME, {"degree": 3, "cells": 64}, 12),
    "plume3d": (PROBLEMS / "plume3d.toml", {}, 10),
    "field2d": (PROBLEMS / "field2d.toml", {}, 6),
    "tide2d": (PROBLEMS / "tide2d.toml", {}, 20),
    "example3": (FOLDER.parent / "ehdg_codegen" / "examples" / "example3.toml", {}, 3),
}
STAGES = ("start", "read", "kernels", "groups", "solve")


class Race(NamedTuple):
    """The peer and then ours, in the same minute."""

    peer_seconds: float
    ours: Cost

    @property
    def ratio(self) -> float:
        return self.peer_seconds / self.ours.seconds


def race(name: str) -> Race:
    """The peer reads only boxes, so it keeps the box of the unstructured case."""
    problem, settings, _ = CASES[name]
    flags = [f"--{key}={value}" for key, value in settings.items()]
    peer = measure(sys.executable, FOLDER / "peer" / "race.py", problem, *flags).record["seconds"]
    with tempfile.TemporaryDirectory() as scratch:
        return Race(peer, best_run(unstructured_plume(Path(scratch)) if name == "unstructured" else problem, *flags))


def report(name: str, rounds: int) -> float:
    """Print the race of median ratio with the range of all, and return that ratio."""
    races = sorted((race(name) for _ in range(rounds)), key=lambda result: result.ratio)
    median = races[(rounds - 1) // 2]
    ours, span = median.ours, f"{races[0].ratio:.1f}-{races[-1].ratio:.1f}"
    seconds = ours.record["seconds"]
    seconds["start"] = ours.seconds - seconds["total"]
    row = f"{name:13}{median.peer_seconds:8.1f}{ours.seconds:8.2f}{median.ratio:7.1f}{span:>11}{CASES[name][2]:7}"
    print(f"{row}{ours.megabytes:8.0f}" + "".join(f"{seconds[stage]:9.2f}" for stage in STAGES), flush=True)
    return median.ratio


def draw(ratios: dict[str, float], path: str) -> None:
    """Bars of the ratios, with a mark at each target."""
    from matplotlib.figure import Figure

    figure = Figure((6.4, 3), layout="constrained")
    axes = figure.subplots()
    axes.barh(list(ratios), list(ratios.values()), 0.6, color="#9ecae1")
    for row, (name, ratio) in enumerate(ratios.items()):
        axes.text(max(ratio, CASES[name][2]), row, f"  {ratio:.1f}", va="center")
    axes.plot([CASES[name][2] for name in ratios], list(ratios), "k|", markersize=14, label="target")
    axes.set(xlabel="NGSolve's time over ours", xlim=(0, 1.1 * max(ratios.values())))
    axes.invert_yaxis()
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False, loc="lower right")
    figure.savefig(path, dpi=120)


def main() -> None:
    """Print both tables."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"of {', '.join(CASES)}; by default all")
    parser.add_argument("--rounds", type=int, default=1, metavar="N", help="race N times, and report the median")
    parser.add_argument("--chart", metavar="FILE", help="draw the ratios there")
    options = parser.parse_args()
    names = options.names or list(CASES)
    if not set(names) <= set(CASES):
        parser.error(f"choose from {', '.join(CASES)}")
    if options.rounds < 1:
        parser.error("--rounds must be at least 1")
    heading = f"{'':13}{'peer, s':>8}{'ours, s':>8}{'ratio':>7}{'range':>11}{'target':>7}{'MB':>8}"
    print(heading + "".join(f"{stage:>9}" for stage in STAGES))
    ratios = {name: report(name, options.rounds) for name in names}
    if options.chart:
        draw(ratios, options.chart)
    print_kernels({name: CASES[name][:2] for name in names if name != "unstructured"})


if __name__ == "__main__":
    main()
