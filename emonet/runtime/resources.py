"""Give a job its GPU and its share of the cores."""

import math
import os
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import torch
from threadpoolctl import threadpool_limits

from emonet.files import cache_folder
from emonet.notes import note
from emonet.runtime.determinism import determinism
from emonet.runtime.leases import core_share, lease


@contextmanager
def job_resources(trainer: Mapping[str, Any], n_jobs: int) -> Iterator[tuple[dict[str, Any], int]]:
    """Yield the trainer's options for one of ``n_jobs`` parallel jobs, and how many jobs share its memory.

    A job that asks for a number of GPUs gets the least busy. Separate commands see each other's leases too.
    """
    options = dict(trainer)
    n_sharing = n_jobs
    with ExitStack() as stack:
        stack.enter_context(determinism(bool(options.get("deterministic"))))
        # Alone, a job only comes down to its limit, and leaves a number that the user has set.
        over_limit = core_share(1) < torch.get_num_threads() and "OMP_NUM_THREADS" not in os.environ
        if n_jobs > 1 or over_limit:
            stack.enter_context(_limited_threads(core_share(n_jobs)))
        n_wanted = options.get("devices")
        gpus = [] if options.get("accelerator") == "cpu" else visible_gpus()
        if isinstance(n_wanted, int) and 0 < n_wanted <= len(gpus):
            options["devices"] = stack.enter_context(_leased_gpus(gpus, n_wanted))
            n_sharing = math.ceil(n_jobs * n_wanted / len(gpus))
        yield options, n_sharing


@contextmanager
def _limited_threads(n_threads: int) -> Iterator[None]:
    before = torch.get_num_threads()
    torch.set_num_threads(n_threads)
    try:
        with threadpool_limits(n_threads, "blas"):
            yield
    finally:
        torch.set_num_threads(before)


@contextmanager
def _leased_gpus(gpus: list[str], count: int) -> Iterator[list[int]]:
    """Lease the ``count`` least busy of ``gpus``, and yield their indices."""
    for find_folder in (_usual_lease_folder, _temporary_lease_folder):
        with ExitStack() as leases:
            try:
                indices = _take_leases(gpus, count, find_folder(), leases)
            except OSError:
                continue
            yield indices
            return
    if count < len(gpus):
        note("No folder can be written to, so this job cannot tell which GPUs others use. Set EMONET_CACHE=FOLDER.")
    yield list(range(count))


def _take_leases(gpus: list[str], count: int, folder: Path, leases: ExitStack) -> list[int]:
    candidates = list(gpus)
    indices = []
    for _ in range(count):
        least_busy = leases.enter_context(lease(candidates, folder))
        indices.append(gpus.index(candidates.pop(least_busy)))
    return indices


def _usual_lease_folder() -> Path:
    return cache_folder() / "leases"


def _temporary_lease_folder() -> Path:
    """Give a folder that this user's jobs share where the home folder is read-only, as in many containers."""
    temporary = Path(tempfile.gettempdir())
    if not hasattr(os, "getuid"):  # on Windows, each user has a temporary folder
        return temporary / "emonet-leases"
    folder = temporary / f"emonet-leases-{os.getuid()}"
    folder.mkdir(mode=0o700, exist_ok=True)
    if folder.lstat().st_uid != os.getuid():
        raise PermissionError(f"{folder} belongs to another user.")
    return folder


def visible_gpus() -> list[str]:
    """Name each GPU that torch sees, by its place in the machine, without starting CUDA on it."""
    count = torch.cuda.device_count() if torch.cuda.is_available() else 0
    names = os.environ.get("CUDA_VISIBLE_DEVICES")
    if names:
        return [name.strip() for name in names.split(",")][:count]
    return [str(index) for index in range(count)]
