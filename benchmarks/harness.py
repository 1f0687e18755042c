"""What the benchmarks share: the problems, and the cost of a whole process."""

import json
import os
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

FOLDER = Path(__file__).parent
PROBLEMS = FOLDER / "problems"
EHDG = [sys.executable, "-m", "ehdg_codegen"]


@dataclass(frozen=True)
class Cost:
    """Of one process."""

    seconds: float
    megabytes: float  # the peak of the resident memory
    printed: str

    @property
    def record(self) -> dict:
        return json.loads(self.printed)


def measure(*command: object, **variables: str) -> Cost:
    """Run a command with more environment variables, and stop if it fails."""
    environment = {name: value for name, value in os.environ.items() if not name.startswith("OPENBLAS_")} | variables
    with tempfile.TemporaryFile("w+") as out:
        start = time.perf_counter()
        process = subprocess.Popen(list(map(str, command)), stdout=out, env=environment)
        _, status, usage = os.wait4(process.pid, 0)
        seconds, process.returncode = time.perf_counter() - start, os.waitstatus_to_exitcode(status)
        if process.returncode:
            sys.exit(f"failed: {' '.join(map(str, command))}")
        out.seek(0)
        return Cost(seconds, usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6, out.read())


def best_run(*arguments: object, repeats: int = 2, **variables: str) -> Cost:
    """The fastest of some runs of `ehdg run`. Only the first can have to compile."""
    costs = [measure(*EHDG, "run", *arguments, "--json", **variables) for _ in range(repeats)]
    return min(costs, key=lambda cost: cost.seconds)


def unstructured_plume(folder: Path) -> Path:
    """plume2d.toml on a Delaunay mesh with as many triangles as its box, numbered at random."""
    import meshio
    import numpy as np
    from scipy.spatial import Delaunay
    from scipy.stats import qmc

    count, random = 128, np.random.default_rng(0)
    along, level = np.arange(count) / count, np.zeros(count)
    rim = np.hstack([[along, level], [level + 1, along], [1 - along, level + 1], [level, 1 - along]]).T
    inside = (0.5 + (count - 1) * qmc.Halton(2, seed=0).random((count - 1) ** 2)) / count
    points = random.permutation(np.vstack([rim, inside]))
    cells = random.permutation(Delaunay(points).simplices)
    assert len(cells) == 2 * count**2
    meshio.write_points_cells(folder / "square.vtu", np.pad(points, ((0, 0), (0, 1))), [("triangle", cells)])
    text = (PROBLEMS / "plume2d.toml").read_text().replace("box = [[0, 1], [0, 1]]\ncells = 128", 'file = "square.vtu"')
    table = json.dumps(str(PROBLEMS.resolve() / "plume_members.csv"))
    (folder / "unstructured.toml").write_text(text.replace('"plume_members.csv"', table))
    return folder / "unstructured.toml"
