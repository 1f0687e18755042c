"""Large meshes in 3D: the steady flow through log-normal fields of variance 1, and a plume, by the default settings.

    python benchmarks/large.py [PART ...]

The parts are `first`, `flat`, `hard`, `volumes`, `growth` and `plume`. The last two take minutes, and up to 14 GB.
"""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from harness import FOLDER, best_run, measure

FIRST_RELEASE, GRID, MEMBERS = "aa5836f", 20, 16
FRAME = """mesh = {{ box = [[0, 1], [0, 1], [0, {height}]], cells = {cells} }}
boundary = {{ xmin.value = 1, xmax.value = 0, default.flux = 0 }}
time.steady = true
"""
DRAWN = """fields.g = {{ covariance = "exponential", length = [0.2, 0.2, "0.2*{height}"], std = {std} }}
sampling.count = {count}
equation = {{ {equation} }}
"""
AQUIFER = 'diffusion = "exp(g)"'
HARD = {  # the equation, the height of the block and the deviation of g
    "variance 1": (AQUIFER, 1, 1),
    "variance 4": (AQUIFER, 1, 2),
    "variance 4, cells 100 times as wide as high": (AQUIFER, 0.01, 2),
    "layers with jumps of 10⁶": ('diffusion = "exp(g)*where(mod(z, 0.5) < 0.25, 1, 1e-6)"', 1, 1),
    "the same, across the flow": ('diffusion = "exp(g)*where(mod(x, 0.5) < 0.25, 1, 1e-6)"', 1, 1),
    "a winding flow, Péclet number 10⁴": (
        'diffusion = "1e-4*exp(g)", velocity = ["1 + cos(pi*y)*sin(2*pi*x)/2", "-sin(pi*y)*cos(2*pi*x)", 0]',
        1,
        1,
    ),
    "a closed eddy, Péclet number 10⁴": (
        'diffusion = "1e-4*exp(g)", velocity = ["sin(pi*x)*cos(pi*y)", "-cos(pi*x)*sin(pi*y)", 0]',
        1,
        1,
    ),
    "a vertical κ of 10⁻³ in a cube": ('diffusion = [["exp(g)", 0, 0], [0, "exp(g)", 0], [0, 0, "1e-3*exp(g)"]]', 1, 1),
}
PLUME = """mesh = { box = [[0, 400], [0, 400], [0, 20]], cells = 56 }
fields.g = { covariance = "exponential", length = [80, 80, 4] }
sampling.count = 4
darcy = { conductivity = "10*exp(g)", boundary = { xmin.value = 4, xmax.value = 0, default.flux = 0 } }
equation = { velocity = "darcy", capacity = 0.25, diffusion = 1e-4, dispersivity = [10, 1] }
region.tank = { where = "abs(x - 60) < 15 and abs(y - 200) < 15 and z > 15", source = 1 }
boundary = { xmin.value = 0, default.flux = 0 }
time = { end = 300, steps = 10, scheme = "bdf2" }
probes.well = [150, 200, 15]
"""


def drawn(folder: Path, cells: int, count: int, equation: str = AQUIFER, height: float = 1, std: float = 1) -> Path:
    text = (FRAME + DRAWN).format(cells=cells, count=count, equation=equation, height=height, std=std)
    (folder / "drawn.toml").write_text(text)
    return folder / "drawn.toml"


def grids() -> np.ndarray:
    """log κ on GRID³ blocks for each member, with an exponential covariance, by circulant embedding."""
    along = np.minimum(np.arange(4 * GRID), np.arange(4 * GRID, 0, -1)) / GRID
    distance = np.sqrt(sum(axis**2 for axis in np.ix_(along, along, along)))
    root = np.sqrt(np.maximum(np.fft.rfftn(np.exp(-distance / 0.2)).real, 0))
    noises = np.random.default_rng(0).standard_normal((MEMBERS, *distance.shape))
    return np.array([np.fft.irfftn(root * np.fft.rfftn(noise))[:GRID, :GRID, :GRID] for noise in noises])


def given(folder: Path, fields: np.ndarray, height: float = 1) -> Path:
    """The fields as an array by cell, which the first release reads too."""
    import ehdg_codegen as ehdg

    path = folder / "given.toml"
    path.write_text(text := FRAME.format(height=height, cells=GRID) + "equation.diffusion = 1\n")
    mesh = ehdg.load(path)
    i, j, k = (mesh.points[mesh.cells].mean(axis=1) / [1, 1, height] * GRID).astype(int).T
    np.save(folder / "g.npy", fields[:, i, j, k])
    path.write_text(text.replace("diffusion = 1", 'diffusion = "exp(g)"\nfields.g.file = "g.npy"'))
    return path


def first(folder: Path) -> None:
    archive = subprocess.run(["git", "archive", FIRST_RELEASE], cwd=FOLDER.parent, check=True, capture_output=True)
    subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
    old, problem = [sys.executable, "-P", "-m", "ehdg_codegen", "run"], given(folder, grids())
    measure(*old, tiny(folder), PYTHONPATH=str(folder))
    then, now = measure(*old, problem, "--json", PYTHONPATH=str(folder)), best_run(problem)
    assert "iterations" not in then.record, "the first release was not the one that ran"
    print(f"{FIRST_RELEASE} over today: {then.seconds:.1f} s / {now.seconds:.1f} s = {then.seconds / now.seconds:.1f}")


def tiny(folder: Path) -> Path:
    """To have the kernels compiled before a run is timed."""
    (folder / "small.toml").write_text(FRAME.format(height=1, cells=2) + "equation.diffusion = 1")
    return folder / "small.toml"


def flat(folder: Path) -> None:
    thin, cube = (best_run(given(folder, grids(), height)).seconds for height in (0.02, 1))
    print(f"flattened 50 times over the cube: {thin:.1f} s / {cube:.1f} s = {thin / cube:.2f}")


def hard(folder: Path) -> None:
    """The mean count of iterations on three meshes."""
    for name, case in HARD.items():
        runs = (best_run(drawn(folder, cells, 2, *case), "--solver", "iterative", repeats=1) for cells in (8, 16, 32))
        print(f"{name:46}", *(f"{np.mean(run.record['iterations']):5.0f}" for run in runs), flush=True)


def growth(folder: Path) -> None:
    small, large = (best_run(drawn(folder, cells, 4)) for cells in (26, 56))
    print(f"56³ over 26³: {large.seconds:.1f} s / {small.seconds:.1f} s = {large.seconds / small.seconds:.1f}")
    written = best_run(drawn(folder, 56, 4), "--out", folder / "out", "--overwrite", repeats=1)
    print(f"56³: {large.megabytes / 1e3:.1f} GB; with --out {written.seconds:.1f} s, {written.megabytes / 1e3:.1f} GB")


def plume(folder: Path) -> None:
    (folder / "plume.toml").write_text(PLUME)
    cost = best_run(folder / "plume.toml", repeats=1)
    iterations = np.mean(cost.record["iterations"])
    print(f"the plume on 56³: {cost.seconds:.0f} s, {cost.megabytes / 1e3:.1f} GB, {iterations:.0f} iterations a step")


def finite_volumes(grid: np.ndarray, split: int) -> float:
    """The outflow by two-point fluxes and conjugate gradients with PyAMG, each block cut `split` times each way."""
    import pyamg
    from scipy import sparse

    n, k = GRID * split, np.exp(np.kron(grid, np.ones([split] * 3))).ravel()
    index = np.arange(n**3, dtype=np.intc).reshape(n, n, n)
    a, b = (np.concatenate([np.delete(index, end, axis).ravel() for axis in range(3)]) for end in (0, -1))
    link, inlet, outlet = 2 / (1 / k[a] + 1 / k[b]), *(2 * k * np.isin(index.ravel(), index[end]) for end in (0, -1))
    links = sparse.csr_array((np.r_[link, link], (np.r_[a, b], np.r_[b, a])))
    matrix = sparse.csr_array(sparse.diags_array(links.sum(axis=1) + inlet + outlet) - links)
    head = pyamg.ruge_stuben_solver(matrix).solve(inlet, tol=1e-4, accel="cg")
    return (inlet.sum() - 2 * inlet @ head + head @ (matrix @ head)) / n  # the energy, whose error is of second order


def volumes(folder: Path) -> None:
    """The rival's time is that of one thread over two cores. The reference is our solve at degree 3."""
    fields = grids()
    right = np.array(best_run(given(folder, fields[:4]), "--degree", 3, repeats=1).record["flows"]["xmax"])
    for degree in (0, 1, 2):
        cost = best_run(given(folder, fields), "--degree", degree)
        error = np.abs(cost.record["flows"]["xmax"][:4] / right - 1).max()
        print(f"ours at degree {degree}: error {error:.2%}, {cost.seconds:.1f} s", flush=True)
    for split in (1, 2, 3, 4, 6):
        start = time.process_time()
        error = np.abs([finite_volumes(grid, split) for grid in fields[:4]] / right - 1).max()
        seconds = (time.process_time() - start) * MEMBERS / 4 / 2
        print(f"finite volumes on {GRID * split}³: error {error:.2%}, {seconds:.1f} s", flush=True)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (first, flat, hard, volumes, growth, plume)}
    for chosen in sys.argv[1:] or parts:
        with tempfile.TemporaryDirectory() as scratch:
            parts[chosen](Path(scratch))
