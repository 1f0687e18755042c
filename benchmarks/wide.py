"""What the choice of matrices is worth on wide ensembles, and what `--out` and random fields cost.

    python benchmarks/wide.py [NAME ...]

Each figure is the ratio of the wall times of two whole processes, each the better of two runs.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
from harness import PROBLEMS, best_run

FRAME = """mesh = {{ box = {box}, cells = {cells} }}
boundary = {{ xmin.value = 1, xmax.value = 0, default.flux = 0 }}
sampling.count = {count}
time = {{ {time} }}
"""
STEPS, STEADY = "end = 0.2, steps = 100", "steady = true"
FIELD = 'equation.diffusion = "exp(g)"\nfields.g = {{ covariance = "exponential", length = 0.2, std = {} }}'
ZONES = """equation.diffusion = "where(x < 0.5, where(y < 0.5, a, b), where(y < 0.5, c, d))"
members = { a.lognormal = [0, 1], b.lognormal = [0, 1], c.lognormal = [0, 1], d.lognormal = [0, 1] }"""
WINDS = """equation = { diffusion = 0.05, velocity = ["3*cos(a)", "3*sin(a)"], source = 1 }
members.a.uniform = [0, 6.283]"""
ROTATED = """equation.diffusion = [["1 + 9*cos(a)^2", "9*cos(a)*sin(a)"], ["9*cos(a)*sin(a)", "1 + 9*sin(a)^2"]]
members.a.uniform = [0, 3.14]"""
PULSING = 'equation = { diffusion = "k", source = "100*sin(300*t)" }\nmembers.k.uniform = [0.8, 1.2]'
SCALAR = 'equation = { diffusion = "k", source = 1 }\nmembers.k.loguniform = [0.1, 10]'
ENSEMBLES = {  # the data, the dimension, the cells along an axis, the members and the time
    "zones": (ZONES, 2, 32, 256, STEPS),
    "zones, steady": (ZONES, 2, 64, 1024, STEADY),
    "winds": (WINDS, 2, 32, 256, STEPS),
    "rotated": (ROTATED, 2, 32, 256, STEPS),
    "rotated, steady": (ROTATED, 2, 48, 512, STEADY),
    "pulsing": (PULSING, 2, 48, 128, STEPS),
    "decades": (SCALAR, 2, 32, 512, STEPS),
    "decades, steady 3D": (SCALAR, 3, 10, 128, STEADY),
    "field 0.01": (FIELD.format(0.1), 2, 48, 128, STEPS),
    "field 0.01, steady": (FIELD.format(0.1), 2, 64, 512, STEADY),
    "field 1": (FIELD.format(1), 2, 48, 128, STEPS),
    "10,000 fields": (FIELD.format(1), 2, 24, 10_000, STEADY),
}


def compare(name: str, folder: Path) -> None:
    """Print `auto` and `converged` over `separate`."""
    data, dim, cells, count, time = ENSEMBLES[name]
    path = folder / "wide.toml"
    path.write_text(FRAME.format(box=[[0, 1]] * dim, cells=cells, count=count, time=time) + data)
    separate = best_run(path, "--coupling", "separate").seconds
    costs = [best_run(path, "--coupling", coupling) for coupling in ("auto", "converged")]
    ratios = "".join(f"{cost.seconds / separate:11.2f}{len(set(cost.record['group'])):10}" for cost in costs)
    print(f"{name:20}{separate:12.1f}{ratios}", flush=True)


def drawing(folder: Path) -> None:
    """A random field over the same field from a file, at degree 0, where the solve is quickest."""
    import ehdg_codegen as ehdg
    from ehdg_codegen.api.problem import definition_of

    frame = FRAME.format(box=[[0, 1]] * 2, cells=64, count=4096, time=STEADY) + "method.degree = 0\n"
    (folder / "drawn.toml").write_text(frame + FIELD.format(1))
    (field,) = definition_of(ehdg.load(folder / "drawn.toml")).fields.values()
    np.save(folder / "g.npy", field.rows(np.arange(4096)))
    read = frame.replace("sampling.count = 4096\n", "") + 'equation.diffusion = "exp(g)"\nfields.g.file = "g.npy"'
    (folder / "read.toml").write_text(read)
    drawn, read_back = (best_run(folder / f"{name}.toml").seconds for name in ("drawn", "read"))
    print(f"fields that are drawn over fields that are read: {drawn / read_back:.2f}")


def writing(folder: Path) -> None:
    """plume2d with 256 members from the ranges of its 64."""
    header, *rows = (PROBLEMS / "plume_members.csv").read_text().splitlines()
    members = np.loadtxt(rows, delimiter=",")
    more = np.random.default_rng(0).uniform(members.min(axis=0), members.max(axis=0), (256, members.shape[1]))
    np.savetxt(folder / "plume_members.csv", more, delimiter=",", header=header, comments="")
    (folder / "plume.toml").write_text((PROBLEMS / "plume2d.toml").read_text())
    bare, out = (best_run(folder / "plume.toml", *flags) for flags in ([], ["--out", folder / "out", "--overwrite"]))
    print(f"--out over a bare run: {out.seconds / bare.seconds:.2f}")


if __name__ == "__main__":
    others = {"drawing": drawing, "writing": writing}
    print(f"{'':20}{'separate, s':>12}{'auto':>11}{'matrices':>10}{'converged':>11}{'matrices':>10}")
    with tempfile.TemporaryDirectory() as scratch:
        for chosen in sys.argv[1:] or [*ENSEMBLES, *others]:
            others[chosen](Path(scratch)) if chosen in others else compare(chosen, Path(scratch))
