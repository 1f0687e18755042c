"""The cost and the error of each coupling.

    python benchmarks/couplings.py [PROBLEM ...]

The cost is the wall time of a whole `ehdg run`, over that of `lagged`. The error is the largest relative distance of a
member's `l2_norm` from that of its separate solve.
"""

import subprocess
import sys
from pathlib import Path

import numpy as np
from harness import EHDG, FOLDER, PROBLEMS, best_run

HARD = [FOLDER.parent / "tests" / "acceptance" / "problems" / f"{name}.toml" for name in ("fan", "spread", "decades")]


def compare(problem: Path) -> None:
    """Print a row for each coupling."""
    is_stable = not subprocess.run([*EHDG, "run", problem, "--coupling", "lagged"], capture_output=True).returncode
    couplings = ["lagged"] * is_stable + ["auto", "converged", "separate"]
    costs = {c: best_run(problem, "--coupling", c, repeats=1 if c == "separate" else 2) for c in couplings}
    alone = np.array(costs["separate"].record["outputs"]["l2_norm"])
    if not is_stable:
        print(f"{problem.stem:10}{'lagged':11}blows up")
    for coupling, cost in costs.items():
        record = cost.record
        error = np.abs(record["outputs"]["l2_norm"] / alone - 1).max()
        ratio = f"{cost.seconds / costs['lagged'].seconds:.2f}" if is_stable else ""
        row = f"{problem.stem:10}{coupling:11}{cost.seconds:8.1f}{ratio:>7}{len(set(record['group'])):8}"
        print(f"{row}{error:10.1e}{max(record['lag_error']):10.1e}", flush=True)


if __name__ == "__main__":
    print(f"{'':21}{'seconds':>8}{'cost':>7}{'groups':>8}{'error':>10}{'estimate':>10}")
    for path in sys.argv[1:] or [PROBLEMS / "plume2d.toml", *HARD]:
        compare(Path(path))
