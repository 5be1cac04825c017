"""The limits that SLURM or a container puts on this process. psutil and torch see the whole machine."""

import math
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

_MEMBERSHIP = Path("/proc/self/cgroup")
_MOUNT = Path("/sys/fs/cgroup")
# The file of the limit, the file of the use, and the prefix of the statistics that include child groups.
_MEMORY_FILES = (
    ("memory.max", "memory.current", ""),  # cgroups version 2
    ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),  # version 1
)
# The files that hold the quota and its period, in versions 2 and 1.
_CPU_FILES = (("cpu.max",), ("cpu.cfs_quota_us", "cpu.cfs_period_us"))


def memory_left() -> float:
    """Return the bytes that may still be taken, or infinity. Cached files count as free, as they make way."""
    left = math.inf
    for group in _groups("memory"):
        for limit_file, usage_file, prefix in _MEMORY_FILES:
            with suppress(OSError, ValueError):  # the other version's files, or a limit of "max"
                limit = int((group / limit_file).read_text())
                usage = int((group / usage_file).read_text())
                free = limit - usage + _cached_bytes(group, prefix)
                left = min(left, max(free, 1))
    return left


def _cached_bytes(group: Path, prefix: str) -> int:
    lines = (group / "memory.stat").read_text().splitlines()
    statistics = dict(line.split() for line in lines)
    return int(statistics.get(f"{prefix}active_file", 0)) + int(statistics.get(f"{prefix}inactive_file", 0))


def core_quota() -> float:
    """Return how many cores' worth of time may be used, or infinity."""
    cores = math.inf
    for group in _groups("cpu"):
        for names in _CPU_FILES:
            with suppress(OSError, ValueError):  # the other version's files, or a quota of "max"
                text = " ".join((group / name).read_text() for name in names)
                quota, period = map(int, text.split())
                if quota > 0:  # version 1 writes -1 for no limit
                    cores = min(cores, quota / period)
    return cores


def _groups(controller: str) -> Iterator[Path]:
    """Give this process's group and all above it: SLURM limits the job, and runs it some levels further down."""
    try:
        lines = _MEMBERSHIP.read_text().splitlines()
    except OSError:  # not Linux
        return
    for line in lines:
        _, controllers, path = line.split(":", 2)
        if not controllers or controller in controllers.split(","):  # version 2 names none
            group = Path(path.lstrip("/"))
            for level in (group, *group.parents):
                yield _MOUNT / controllers / level
