"""Keep glibc from handing memory back to the system between one piece of work and the next."""

import ctypes
import os
import sys

# The options of mallopt, by their numbers in malloc.h.
_TRIM_THRESHOLD = -1
_MMAP_THRESHOLD = -3

_KEPT_WHEN_FREE = 128 << 20  # bytes
_LARGEST_FROM_THE_HEAP = 32 << 20  # bytes; glibc allows no more


def reuse_freed_memory() -> None:
    """Let the arrays of one trial or piece take the memory of the last, unless the user has tuned the allocator.

    By default glibc returns arrays of a few megabytes to the system, and each page of the next one costs a fault.
    This changes the whole process, so only the command line calls it.
    """
    is_tuned = any(name.startswith("MALLOC_") or name == "GLIBC_TUNABLES" for name in os.environ)
    if sys.platform != "linux" or is_tuned:
        return
    libc = ctypes.CDLL(None)
    if hasattr(libc, "mallopt"):
        libc.mallopt(_MMAP_THRESHOLD, _LARGEST_FROM_THE_HEAP)
        libc.mallopt(_TRIM_THRESHOLD, _KEPT_WHEN_FREE)
