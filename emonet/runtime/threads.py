"""Spread work that torch would not, such as a Numba kernel's or LAPACK's, over the CPU's cores."""

import ctypes
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any

import torch

_PIECES = 4  # of work, for each thread


def in_threads(work: Callable[..., None], count: int, *arguments: Any) -> None:
    """Share ``range(count)`` among calls ``work(start, stop, *arguments)``, on as many threads as torch has.

    Each thread takes the next piece when it is free, so that none waits long for one whose core is busy.
    """
    n_threads = max(1, min(torch.get_num_threads(), count))
    n_pieces = min(count, _PIECES * n_threads) if n_threads > 1 else 1
    pieces = iter(range(n_pieces))  # shared by the threads

    def take_pieces() -> None:
        for piece in pieces:
            start = count * piece // n_pieces
            stop = count * (piece + 1) // n_pieces
            work(start, stop, *arguments)

    futures = [_pool(os.getpid()).submit(take_pieces) for _ in range(1, n_threads)]
    take_pieces()
    for future in futures:
        if not future.cancel():  # a thread that has not started has nothing left to do
            future.result()


def lapack_map(function: Callable[[Any], Any], parts: Sequence[Any]) -> list[Any]:
    """Apply a LAPACK routine to batches of matrices on the CPU, with a core for each batch.

    torch takes one matrix at a time and lets all cores share it. For small ones that is slower than one core.
    """
    set_mkl_threads = _mkl_limit()
    if not set_mkl_threads:
        return [function(part) for part in parts]
    results: list[Any] = [None] * len(parts)

    def work(start: int, stop: int) -> None:
        torch.get_num_threads()  # torch sets a new thread up at its first call, which would undo the limit
        before = set_mkl_threads(1)
        try:
            results[start:stop] = [function(part) for part in parts[start:stop]]
        finally:
            set_mkl_threads(before)

    in_threads(work, len(parts))
    return results


@cache
def _mkl_limit() -> Any:
    """Return MKL's function that limits the calling thread, or ``None``. threadpoolctl misses a linked-in MKL."""
    try:
        return ctypes.CDLL(torch._C.__file__).MKL_Set_Num_Threads_Local
    except (AttributeError, OSError):
        return None


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """Return a pool for each process id, since a forked process has none of its parent's threads."""
    return ThreadPoolExecutor()
