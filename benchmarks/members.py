"""Ten times the members takes at most ten times the time and 1.25 times the peak memory.

    python benchmarks/members.py [--members 1000] [--cells 16] [--steps 200] [--threads N]

Runs the bundled problem `plume` with `--out`, each size in a process of its own, and prints the two ratios. The exit
status is 1 if either is above its limit.
"""

import argparse
import re
import sys
import tempfile
from pathlib import Path

from harness import EHDG, Cost, best_run, measure

MOST_TIME, MOST_MEMORY = 10, 1.25


def run_plume(members: int, flags: list[str]) -> Cost:
    """Run `plume` with this many members, and write its results."""
    text = re.sub(r"(?m)^accuracy = .*", "", measure(*EHDG, "example", "plume").printed)  # both take the same settings
    with tempfile.TemporaryDirectory() as scratch:
        problem = Path(scratch, "plume.toml")
        problem.write_text(re.sub(r"(?m)^count = \d+", f"count = {members}", text))
        cost = best_run(problem, "--out", Path(scratch, "results"), *flags, repeats=1)
    assert len(cost.record["group"]) == members
    return cost


def main() -> int:
    """Print the costs and their ratios."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--members", type=int, default=1000, help="of the smaller run")
    parser.add_argument("--cells", type=int, default=16, help="along each axis")
    parser.add_argument("--steps", type=int, default=200)
    parser.add_argument("--threads", type=int)
    options = parser.parse_args()
    flags = [f"--{name}={value}" for name, value in vars(options).items() if name != "members" and value]

    run_plume(8, flags)  # so that neither run compiles
    print(f"plume, {2 * options.cells**2:,} triangles, {options.steps} steps, with --out\n")
    print(f"{'members':>8}{'seconds':>10}{'peak MB':>10}")
    costs = []
    for members in (options.members, 10 * options.members):
        costs.append(cost := run_plume(members, flags))
        print(f"{members:8,}{cost.seconds:10.1f}{cost.megabytes:10.0f}", flush=True)
    few, many = costs
    slower, larger = many.seconds / few.seconds, many.megabytes / few.megabytes
    print(f"{'ratio':>8}{slower:10.2f}{larger:10.2f}")
    print(f"{'limit':>8}{MOST_TIME:10.2f}{MOST_MEMORY:10.2f}")
    return int(slower > MOST_TIME or larger > MOST_MEMORY)


if __name__ == "__main__":
    sys.exit(main())
