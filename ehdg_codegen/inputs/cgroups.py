"""The limits of Linux's control groups, as Slurm and Docker set them. Every group above a process binds it too."""

import math
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path

_OWN, _ROOT = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


@cache
def memory_limit_of_groups() -> float:
    """Bytes."""
    limits = (
        _numbers(folder / name) for folder in _folders("memory") for name in ("memory.max", "memory.limit_in_bytes")
    )
    return min((found[0] for found in limits if found), default=math.inf)


@cache
def cpu_limit() -> float:
    """In cores."""
    pairs = (
        _numbers(folder / "cpu.max") or _numbers(folder / "cpu.cfs_quota_us") + _numbers(folder / "cpu.cfs_period_us")
        for folder in _folders("cpu")
    )
    return min((pair[0] / pair[1] for pair in pairs if len(pair) == 2 and min(pair) > 0), default=math.inf)


def _folders(controller: str) -> Iterator[Path]:
    yield from (_ROOT, _ROOT / controller)
    with suppress(OSError, ValueError):
        for line in _OWN.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                group = Path(path.lstrip("/"))
                yield from (_ROOT / (controllers and controller) / each for each in (group, *group.parents))


def _numbers(path: Path) -> list[int]:
    try:
        return [int(word) for word in path.read_text().split()]
    except (OSError, ValueError):  # "max" is no limit
        return []
