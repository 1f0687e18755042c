"""Cells and time against error, with local refinement and on uniform meshes: a well, a corner and a puff in 3D.

    python benchmarks/refinement.py [PROBLEM ...] [--seed N]

Times are those of the whole process, with the kernels compiled. An adaptive run includes its search and its budget. A
uniform run is one solve with the same degree and steps, whose error only this script knows.
"""

import argparse
import json
import tempfile
from pathlib import Path

import numpy as np
from harness import Cost, best_run


def well(random: np.random.Generator) -> tuple[str, str, np.ndarray]:
    """Return a problem with a probe 10 m from a well in 64 members, its output, and Green's function there."""
    transmissivity, at = 10 ** random.uniform(1.5, 2.7, 64), random.uniform(350, 650, 2).round()
    probe, n = at + np.array([6, 8]), np.pi / 1000 * np.arange(1, 3000)
    across = np.exp(-8 * n) * np.expm1(-2 * n * at[1]) * np.expm1(-2 * n * (1000 - probe[1])) / -np.expm1(-2000 * n)
    right = 0.1 * np.sum(np.sin(n * at[0]) * np.sin(n * probe[0]) * across / n) / transmissivity
    text = f"""
        mesh = {{ box = [[0, 1000], [0, 1000]], cells = 8 }}
        equation.diffusion = "T"
        members.T = {transmissivity.tolist()}
        boundary.default.value = 0
        point_sources.well = {{ at = {at.tolist()}, rate = 100 }}
        probes.p = {probe.tolist()}
        time.steady = true"""
    return text, "outputs/p", right


def corner(random: np.random.Generator) -> tuple[str, str, np.ndarray]:
    """Return a problem with four materials that meet in a point, its output, and the value by Keller's duality."""
    contrast = random.uniform(8, 12)
    text = f"""
        mesh = {{ box = [[0, 1], [0, 1]], cells = 4 }}
        equation.diffusion = 1
        region.good = {{ where = "(x - 0.5)*(y - 0.5) > 0", diffusion = {contrast} }}
        boundary = {{ xmin.value = 1, xmax.value = 0, default.flux = 0 }}
        time.steady = true"""
    return text, "flows/xmax", np.sqrt([contrast])


def puff(random: np.random.Generator) -> tuple[str, str, np.ndarray]:
    """Return a problem with a small cloud that drifts and spreads in a cube, its output, and the Gaussian's value."""
    diffusion = random.uniform(5e-4, 1e-3, 8)
    text = f"""
        mesh = {{ box = [[0, 1], [0, 1], [0, 1]], cells = 4 }}
        equation.diffusion = "k"
        equation.velocity = [0.1, 0, 0]
        equation.initial = "exp(-((x - 0.4)^2 + (y - 0.45)^2 + (z - 0.55)^2)/0.005)"
        members.k = {diffusion.tolist()}
        boundary.default.value = 0
        probes.p = [0.52, 0.45, 0.55]
        time.end = 1"""
    spread = 0.005 + 4 * diffusion
    return text, "outputs/p", (0.005 / spread) ** 1.5 * np.exp(-(0.02**2) / spread)


# The accuracies to ask for, and the cells along each axis of the uniform meshes.
PROBLEMS = {
    "well": (well, (1e-2, 1e-3, 1e-4), (32, 64, 128)),
    "corner": (corner, (1e-2, 1e-3, 1e-4), (16, 64, 256)),
    "puff": (puff, (3e-2,), (8,)),
}


def compare(name: str, seed: int, path: Path) -> None:
    """Print a row for each adaptive and each uniform run of a problem."""
    make, accuracies, sizes = PROBLEMS[name]
    text, place, right = make(np.random.default_rng(seed))

    def show(how: str, cost: Cost) -> dict:
        record, (kind, output) = cost.record, place.split("/")
        error, settings = np.abs(record[kind][output] - right).max() / right.max(), record["settings"]
        mesh = f"{settings['cells']:9,} cells of degree {settings['degree']}"
        print(f"{name:7}{how:15}{mesh}{error:10.1e}{cost.seconds:7.1f} s{cost.megabytes:7.0f} MB", flush=True)
        return record.get("chosen", {})

    path.write_text(text)
    chosen = [show(f"accuracy {each:g}", best_run(path, "--accuracy", each)) for each in accuracies][-1]
    kept = (
        f"\n{table}.{key} = {json.dumps(value)}" for table in ("time", "method") for key, value in chosen[table].items()
    )
    path.write_text(text.rpartition("\n")[0] + "".join(kept))
    for cells in sizes:
        show("uniform", best_run(path, "--cells", cells, repeats=1 + (cells == sizes[0])))


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("problems", nargs="*", default=list(PROBLEMS))
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        for problem in options.problems:
            compare(problem, options.seed, Path(scratch, "problem.toml"))
