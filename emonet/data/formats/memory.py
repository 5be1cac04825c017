"""How much of a file may be in memory, and for how long."""

import re
from collections.abc import Callable
from functools import lru_cache
from pathlib import Path
from typing import Any, TypeVar

from emonet.errors import InputError

T = TypeVar("T")

# Bytes. docs/formats.md states them.
LARGEST_TABLE = 50 * 10**6
LARGEST_TEXT = 10**9
LARGEST_ARRAY = 4 * 10**9

_POINTER = re.compile(rb"version https://git-lfs|[./]*(git/)?annex/objects/")


def check_size(name: object, size: int, limit: int) -> None:
    """Refuse a file or variable of more than ``limit`` bytes."""
    if size > limit:
        raise InputError(
            f"{name} takes {size / 1e6:,.0f} MB, over the limit of {limit / 1e6:,.0f} MB for its kind of file. "
            "Split it. Signals can also be saved as EDF, FIF or NPY, which have no limit."
        )


def is_placeholder(path: Path) -> bool:
    """Tell what git-annex or Git LFS leaves in place of a file that has not been fetched."""
    if not path.is_file():
        return path.is_symlink() and not path.exists()
    return path.stat().st_size < 1024 and _POINTER.match(path.read_bytes()) is not None


def check_file(path: Path, limit: int | None = None) -> None:
    """Require a file that exists, is not empty, and has at most ``limit`` bytes."""
    if is_placeholder(path):
        raise InputError(
            f"{path} is not downloaded: it is a link or pointer. Fetch it with datalad get or git lfs pull."
        )
    if not path.is_file():
        raise InputError(f"{path}: no such file. Check the path.")
    size = path.stat().st_size
    if not size:
        raise InputError(f"{path} is empty. Copy or download it again.")
    if limit is not None:
        check_size(path, size, limit)


def recent(load: Callable[[], T]) -> T:
    """Give ``load()``. The results of the last two functions are cached: enough for a trial and its baseline."""
    return _recent(load)


@lru_cache(maxsize=2)
def _recent(load: Callable[[], Any]) -> Any:
    return load()
