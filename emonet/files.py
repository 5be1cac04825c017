"""Writing files so that a crash leaves none half done and users' text stays text."""

import errno
import hashlib
import io
import os
import re
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO
from urllib.parse import quote

import platformdirs

if TYPE_CHECKING:
    import pandas as pd

FAILURE = "failed.txt"  # in the folder of a sweep's job that failed
OVERRIDES = ".hydra/overrides.yaml"  # in the folder of a sweep's job: what was typed for it

_FORMULA = re.compile(r"(?![+-]?\d+(\.\d+)?$)[=+\-@\t\r]")  # how a formula starts, unless it is a signed number
_LONGEST_NAME = 100


class _WatchedFile(io.FileIO):
    """Remembers why a write failed. torch.save, for one, hides the cause behind an error of its own."""

    failure: OSError | None = None

    def write(self, data: Any) -> int:
        try:
            return super().write(data)
        except OSError as error:
            self.failure = error
            raise

    def fileno(self) -> int:
        raise io.UnsupportedOperation  # or NumPy would write past this class


@contextmanager
def atomic(path: Path) -> Iterator[BinaryIO]:
    """Open a file for writing that takes the place of ``path`` only once it is whole.

    A write that fails raises ``OSError`` with ``path`` and the cause, whatever the writer makes of it.
    """
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name[:100]}.{uuid.uuid4().hex[:8]}.partial")
    raw = None
    try:
        raw = _WatchedFile(str(partial), "w")
        with io.BufferedWriter(raw) as file:
            yield file
            file.flush()
            os.fsync(io.FileIO.fileno(raw))
        partial.replace(path)
    except Exception as error:
        cause = error
        if raw is not None and raw.failure is not None:
            cause = raw.failure
        if not isinstance(cause, OSError) or cause.filename not in (None, str(partial)):
            raise
        raise OSError(cause.errno or errno.EIO, cause.strerror or str(cause), str(path)) from error
    finally:
        with suppress(OSError):
            partial.unlink()


def cache_folder() -> Path:
    """Give the folder for caches: ``EMONET_CACHE``, or else the user's cache folder on this platform."""
    return Path(os.environ.get("EMONET_CACHE") or platformdirs.user_cache_dir("emonet")).expanduser()


def write_text(path: Path, text: str) -> None:
    """Write a file in UTF-8, atomically."""
    with atomic(path) as file:
        file.write(text.encode())


def to_csv(table: "pd.DataFrame", *, header: bool = True) -> str:
    """Format a table, with an apostrophe before any text that a spreadsheet would run as a formula."""
    guarded = table.copy()
    for column in table.select_dtypes(exclude="number"):
        guarded[column] = table[column].map(lambda text: f"'{text}" if _FORMULA.match(str(text)) else text)
    return guarded.to_csv(index=False, header=header, float_format="%.10g", lineterminator="\n")


def file_name(text: str) -> str:
    """Escape text for use in a file's name. Different texts give different names."""
    name = quote(text, safe="")
    if len(name) > _LONGEST_NAME:
        name = f"{name[:_LONGEST_NAME]}-{hashlib.sha256(text.encode()).hexdigest()[:12]}"
    return name
