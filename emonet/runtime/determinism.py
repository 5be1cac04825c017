"""What ``trainer.deterministic`` needs before a job's first product on a GPU, and after its last."""

import os
from collections.abc import Iterator
from contextlib import contextmanager

import torch

from emonet.notes import note

_WORKSPACE = "CUBLAS_WORKSPACE_CONFIG"
_FIXED_SIZE = ":4096:8"  # as Lightning sets it


@contextmanager
def determinism(is_wanted: bool) -> Iterator[None]:
    """Fix the size of cuBLAS's workspace if that ``is_wanted``, and put torch's switches back afterwards.

    Lightning's Trainer sets those switches for good, so the next job of a sweep or a notebook would inherit them.
    """
    if is_wanted:
        _fix_workspace()
    was_enabled = torch.are_deterministic_algorithms_enabled()
    only_warned = torch.is_deterministic_algorithms_warn_only_enabled()
    benchmarked = torch.backends.cudnn.benchmark
    try:
        yield
    finally:
        if is_wanted:
            torch.use_deterministic_algorithms(was_enabled, warn_only=only_warned)
            torch.backends.cudnn.benchmark = benchmarked


def _fix_workspace() -> None:
    """Before 2.10, torch needs this variable, and reads it only once: at the process's first product on a GPU."""
    if _WORKSPACE in os.environ:
        return
    os.environ[_WORKSPACE] = _FIXED_SIZE
    if torch.cuda.is_initialized() and torch.__version__ < "2.10":
        note(
            f"This process has used the GPU already, which can be too late for trainer.deterministic in torch "
            f"{torch.__version__}. Set {_WORKSPACE}={_FIXED_SIZE} before Python starts."
        )
