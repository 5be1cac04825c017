"""Writing files so that a crash leaves none half done and users' text stays text."""

import hashlib
import os
import re
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, BinaryIO
from urllib.parse import quote

import platformdirs

if TYPE_CHECKING:
    import pandas as pd

FAILURE = "failed.txt"  # in the folder of a sweep's job that failed

_FORMULA = re.compile(r"(?![+-]?\d+(\.\d+)?$)[=+\-@\t\r]")
_LONGEST_NAME = 100


@contextmanager
def atomic(path: Path) -> Iterator[BinaryIO]:
    """Open a file for writing that takes the place of ``path`` only once it is whole."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name[:100]}.{uuid.uuid4().hex[:8]}.partial")
    try:
        with partial.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def cache_folder() -> Path:
    return Path(os.environ.get("EMONET_CACHE") or platformdirs.user_cache_dir("emonet")).expanduser()


def write_text(path: Path, text: str) -> None:
    with atomic(path) as file:
        file.write(text.encode())


def to_csv(table: "pd.DataFrame") -> str:
    """Format a table, with an apostrophe before any text that a spreadsheet would run as a formula."""
    guarded = table.copy()
    for column in table.select_dtypes(exclude="number"):
        guarded[column] = table[column].map(lambda text: f"'{text}" if _FORMULA.match(str(text)) else text)
    return guarded.to_csv(index=False, float_format="%.10g", lineterminator="\n")


def file_name(text: str) -> str:
    """Escape text for use in a file's name. Different texts give different names."""
    name = quote(text, safe="")
    if len(name) > _LONGEST_NAME:
        name = f"{name[:_LONGEST_NAME]}-{hashlib.sha256(text.encode()).hexdigest()[:12]}"
    return name
