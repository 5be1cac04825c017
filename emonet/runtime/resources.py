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
    options, sharers = dict(trainer), n_jobs
    with ExitStack() as stack:
        # Alone, a job only comes down to its limit, and leaves a number that the user has set.
        if n_jobs > 1 or (core_share(1) < torch.get_num_threads() and "OMP_NUM_THREADS" not in os.environ):
            stack.callback(torch.set_num_threads, torch.get_num_threads())
            torch.set_num_threads(core_share(n_jobs))
            stack.enter_context(threadpool_limits(core_share(n_jobs), "blas"))
        wanted, gpus = options.get("devices"), [] if options.get("accelerator") == "cpu" else visible_gpus()
        if isinstance(wanted, int) and 0 < wanted <= len(gpus):
            free, options["devices"] = list(gpus), []
            for _ in range(wanted):
                taken = free.pop(stack.enter_context(lease(free, cache_folder() / "leases")))
                options["devices"].append(gpus.index(taken))
            sharers = math.ceil(n_jobs * wanted / len(gpus))
        yield options, sharers


def visible_gpus() -> list[str]:
    """Name each GPU that torch sees, by its place in the machine, without starting CUDA on it."""
    count = torch.cuda.device_count() if torch.cuda.is_available() else 0
    names = os.environ.get("CUDA_VISIBLE_DEVICES")
    return [name.strip() for name in names.split(",")][:count] if names else [str(index) for index in range(count)]
