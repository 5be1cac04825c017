"""Give a job its GPU and its share of the cores."""

import math
import os
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from threadpoolctl import threadpool_limits

from emonet.files import cache_folder
from emonet.training.leases import core_share, lease


@contextmanager
def job_resources(trainer: Mapping[str, Any], n_jobs: int) -> Iterator[tuple[dict[str, Any], int]]:
    """Yield the trainer's options for one of ``n_jobs`` parallel jobs, and how many jobs share its memory.

    A job that asks for any one GPU gets the least busy. Separate commands see each other's leases too.
    """
    options, sharers = dict(trainer), n_jobs
    with ExitStack() as stack:
        if n_jobs > 1:
            stack.callback(torch.set_num_threads, torch.get_num_threads())
            torch.set_num_threads(core_share(n_jobs))
            stack.enter_context(threadpool_limits(core_share(n_jobs), "blas"))
        if options.get("accelerator") != "cpu" and options.get("devices") == 1 and (gpus := visible_gpus()):
            options["devices"] = [stack.enter_context(lease(gpus, cache_folder() / "leases"))]
            sharers = math.ceil(n_jobs / len(gpus))
        yield options, sharers


def visible_gpus() -> list[str]:
    """Name each GPU that torch sees, by its place in the machine, without starting CUDA on it."""
    count = torch.cuda.device_count() if torch.cuda.is_available() else 0
    names = os.environ.get("CUDA_VISIBLE_DEVICES")
    return [name.strip() for name in names.split(",")][:count] if names else [str(index) for index in range(count)]


def parallel_jobs(launcher: Mapping[str, Any]) -> int:
    """Count the jobs that Hydra's launcher runs at once on this machine."""
    n_jobs = launcher.get("n_jobs") or 1
    return n_jobs if n_jobs > 0 else max(1, (os.cpu_count() or 1) + 1 + n_jobs)  # as joblib reads negative counts
