"""The memory and CPU limits of Linux's control groups, as Slurm and Docker set them.

A process is bound by its own group and by every group above it.
"""

import math
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path

_OWN_GROUPS, _ROOT = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


@cache
def memory_limit_of_groups() -> float:
    """Return the tightest memory limit of this process's control groups in bytes, or infinity."""
    limits = (
        _numbers_in_file(folder / name)
        for folder in _group_folders("memory")
        for name in ("memory.max", "memory.limit_in_bytes")
    )
    return min((found[0] for found in limits if found), default=math.inf)


@cache
def cpu_limit() -> float:
    """Return the tightest CPU quota of this process's control groups in cores, or infinity."""
    pairs = (
        _numbers_in_file(folder / "cpu.max")
        or _numbers_in_file(folder / "cpu.cfs_quota_us") + _numbers_in_file(folder / "cpu.cfs_period_us")
        for folder in _group_folders("cpu")
    )
    return min((pair[0] / pair[1] for pair in pairs if len(pair) == 2 and min(pair) > 0), default=math.inf)


def _group_folders(controller: str) -> Iterator[Path]:
    """Yield the folders in which a controller may keep the limits of this process's group and of those above it."""
    yield from (_ROOT, _ROOT / controller)
    with suppress(OSError, ValueError):
        for line in _OWN_GROUPS.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                group = Path(path.lstrip("/"))
                yield from (_ROOT / (controllers and controller) / each for each in (group, *group.parents))


def _numbers_in_file(path: Path) -> list[int]:
    """Return the whole numbers in a control group's file, or an empty list if it is missing or sets no limit."""
    try:
        return [int(word) for word in path.read_text().split()]
    except (OSError, ValueError):  # "max" is no limit
        return []
