"""Share a machine's GPUs and cores among the jobs that run on it."""

import hashlib
import itertools
import os
import socket
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from filelock import FileLock, Timeout

from emonet.runtime.cgroups import core_quota


@contextmanager
def lease(devices: Sequence[str], folder: Path) -> Iterator[int]:
    """Reserve a slot on the least busy of ``devices``, and yield that device's index.

    Slot 0 is tried on every device, then slot 1, and so on. Slots are file locks in ``folder``, which the system
    frees if their holder dies.
    """
    folder.mkdir(parents=True, exist_ok=True)
    for slot in itertools.count():
        for index, name in enumerate(devices):
            key = hashlib.sha256(f"{socket.gethostname()} {name}".encode()).hexdigest()[:16]
            lock = FileLock(folder / f"{key}-{slot}.lock")
            try:
                lock.acquire(blocking=False)
            except Timeout:
                continue
            try:
                yield index
            finally:
                lock.release()
            return


def core_share(n_jobs: int) -> int:
    """Give the threads for one of ``n_jobs`` equal jobs, within the limits of a cluster's job or a container."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    limits = [cores, core_quota()]
    granted = os.environ.get("SLURM_CPUS_PER_TASK", "")  # not every cluster enforces it
    if granted.isdecimal():
        limits.append(int(granted))
    return max(1, int(min(limits)) // n_jobs)
