"""Give a job its GPU and its share of the cores."""

import math
import os
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from threadpoolctl import threadpool_limits

from emonet.files import cache_folder
from emonet.runtime.leases import core_share, lease


@contextmanager
def job_resources(trainer: Mapping[str, Any], n_jobs: int) -> Iterator[tuple[dict[str, Any], int]]:
    """Yield the trainer's options for one of ``n_jobs`` parallel jobs, and how many jobs share its memory.

    A job that asks for a number of GPUs gets the least busy. Separate commands see each other's leases too.
    """
    options = dict(trainer)
    n_sharing = n_jobs
    with ExitStack() as stack:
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
    candidates = list(gpus)
    indices = []
    with ExitStack() as leases:
        for _ in range(count):
            least_busy = leases.enter_context(lease(candidates, cache_folder() / "leases"))
            indices.append(gpus.index(candidates.pop(least_busy)))
        yield indices


def visible_gpus() -> list[str]:
    """Name each GPU that torch sees, by its place in the machine, without starting CUDA on it."""
    count = torch.cuda.device_count() if torch.cuda.is_available() else 0
    names = os.environ.get("CUDA_VISIBLE_DEVICES")
    if names:
        return [name.strip() for name in names.split(",")][:count]
    return [str(index) for index in range(count)]
