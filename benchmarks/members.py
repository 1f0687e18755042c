"""Ten times the members takes at most ten times the time and 1.25 times the peak memory.

    python benchmarks/members.py [--members 1000] [--cells 24] [--steps 100] [--threads N]

Runs the bundled problem `plume` with `--out`, each size in a process of its own, and prints the two ratios. The exit
status is 1 if either is above its limit.
"""

import argparse
import json
import os
import re
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

EHDG = [sys.executable, "-m", "ehdg_codegen"]
MOST_TIME, MOST_MEMORY = 10, 1.25


@dataclass(frozen=True)
class Cost:
    """Of one whole command."""

    seconds: float
    solving: float  # the seconds of the time steps alone
    megabytes: float  # the peak of the resident memory


def measure(members: int, flags: list[str]) -> Cost:
    """Run `plume` with this many members, and write its results."""
    text = subprocess.run([*EHDG, "example", "plume"], check=True, capture_output=True, text=True).stdout
    with tempfile.TemporaryDirectory() as scratch:
        problem, out = Path(scratch, "plume.toml"), Path(scratch, "results")
        problem.write_text(re.sub(r"(?m)^count = \d+", f"count = {members}", text))
        start = time.perf_counter()
        process = subprocess.Popen([*EHDG, "run", problem, "--out", out, *flags], stdout=subprocess.DEVNULL)
        _, status, usage = os.wait4(process.pid, 0)
        seconds, process.returncode = time.perf_counter() - start, os.waitstatus_to_exitcode(status)
        if process.returncode:
            sys.exit(f"the run of {members} members failed")
        record = json.loads((out / "result.json").read_bytes())
    assert len(record["group"]) == members
    return Cost(seconds, record["seconds"]["solve"], usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10))


def main() -> int:
    """Print the costs and their ratios."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--members", type=int, default=1000, help="of the smaller run")
    parser.add_argument("--cells", type=int, default=24, help="along each axis")
    parser.add_argument("--steps", type=int, default=100)
    parser.add_argument("--threads", type=int)
    options = parser.parse_args()
    flags = [f"--{name}={value}" for name, value in vars(options).items() if name != "members" and value]

    measure(8, flags)  # so that neither run compiles
    print(f"plume, {2 * options.cells**2:,} triangles, {options.steps} steps, with --out\n")
    print(f"{'members':>8}{'seconds':>10}{'solving':>10}{'peak MiB':>10}")
    costs = []
    for members in (options.members, 10 * options.members):
        costs.append(cost := measure(members, flags))
        print(f"{members:8,}{cost.seconds:10.1f}{cost.solving:10.1f}{cost.megabytes:10.0f}", flush=True)
    few, many = costs
    slower, larger = many.seconds / few.seconds, many.megabytes / few.megabytes
    print(f"{'ratio':>8}{slower:10.2f}{many.solving / few.solving:10.2f}{larger:10.2f}")
    print(f"{'limit':>8}{MOST_TIME:10.2f}{'':10}{MOST_MEMORY:10.2f}")
    return int(slower > MOST_TIME or larger > MOST_MEMORY)


if __name__ == "__main__":
    sys.exit(main())
