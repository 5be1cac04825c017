"""Give a job its GPU and its share of the cores."""

import math
import os
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any

from emonet.files import cache_folder
from emonet.training.leases import core_share, lease, limited_threads, visible_gpus


@contextmanager
def job_resources(trainer: Mapping[str, Any], n_jobs: int) -> Iterator[tuple[dict[str, Any], int]]:
    """Yield the trainer's options for one of ``n_jobs`` parallel jobs, and how many jobs share its memory.

    A job that asks for any one GPU gets the least busy. Separate commands see each other's leases too.
    """
    options, sharers = dict(trainer), n_jobs
    with ExitStack() as stack:
        if n_jobs > 1:
            stack.enter_context(limited_threads(core_share(n_jobs)))
        if options.get("accelerator") != "cpu" and options.get("devices") == 1 and (gpus := visible_gpus()):
            options["devices"] = [stack.enter_context(lease(gpus, cache_folder() / "leases"))]
            sharers = math.ceil(n_jobs / len(gpus))
        yield options, sharers


def parallel_jobs(launcher: Mapping[str, Any]) -> int:
    """Count the jobs that Hydra's launcher runs at once on this machine."""
    n_jobs = launcher.get("n_jobs") or 1
    return n_jobs if n_jobs > 0 else max(1, (os.cpu_count() or 1) + 1 + n_jobs)  # as joblib reads negative counts
