"""Spread work that torch would not, such as a Numba kernel's or LAPACK's, over the CPU's cores."""

import ctypes
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any

import torch
from torch import Tensor

_PIECES = 4  # of work, for each thread


def in_threads(work: Callable[..., None], count: int, *arguments: Any) -> None:
    """Share ``range(count)`` among calls ``work(start, stop, *arguments)``, on as many threads as torch has.

    Each thread takes the next piece when it is free, so that none waits long for one whose core is busy.
    """
    threads = max(1, min(torch.get_num_threads(), count))
    n = min(count, _PIECES * threads) if threads > 1 else 1
    pieces = iter(range(n))

    def take() -> None:
        for piece in pieces:
            work(count * piece // n, count * (piece + 1) // n, *arguments)

    others = [_pool(os.getpid()).submit(take) for _ in range(1, threads)]
    take()
    for other in others:
        if not other.cancel():
            other.result()


def lapack_map(function: Callable[[Tensor], Any], parts: Sequence[Tensor]) -> list[Any]:
    """Apply a LAPACK routine to batches of matrices on the CPU, with a core for each batch.

    torch takes one matrix at a time and lets all cores share it. For small ones that is slower than one core.
    """
    if not (limit := _mkl_limit()):
        return [function(part) for part in parts]
    found: list[Any] = [None] * len(parts)

    def work(start: int, stop: int) -> None:
        torch.get_num_threads()  # torch sets a new thread up at its first call, which would undo the limit
        before = limit(1)
        try:
            found[start:stop] = map(function, parts[start:stop])
        finally:
            limit(before)

    in_threads(work, len(parts))
    return found


@cache
def _mkl_limit() -> Any:
    """Give MKL's switch for the calling thread, if torch has it. threadpoolctl misses a linked-in MKL."""
    try:
        return ctypes.CDLL(torch._C.__file__).MKL_Set_Num_Threads_Local
    except (AttributeError, OSError):
        return None


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """A forked process has none of its parent's threads, so each gets its own."""
    return ThreadPoolExecutor()
