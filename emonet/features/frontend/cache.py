"""Features on disk, computed once however many jobs want them, and memory-mapped."""

import hashlib
import json
import zlib
from collections.abc import Callable
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from emonet.features.frontend.rows import DiskRows, Rows, RowWriter, Store, gathered
from emonet.files import atomic, write_text
from emonet.notes import note

Compute = Callable[[Store], Any]  # hands over features piece by piece, and returns JSON data

_MOST_BYTES = 20 << 30


def cached(folder: Path | None, key: object, compute: Compute) -> tuple[Rows, Any]:
    """Give all the pieces that ``compute`` hands over, joined on the first axis, and what it returns.

    ``repr(key)`` must hold everything that decides them, apart from emonet's own code.
    """
    if folder is not None:
        entry = folder / hashlib.sha256(f"{key!r} {_code_version()}".encode()).hexdigest()[:32]
        try:
            folder.mkdir(parents=True, exist_ok=True)
            with FileLock(entry.with_suffix(".lock")):
                return _read(entry) or _write(entry, compute)
        except OSError as error:
            note(f"The feature cache in {folder} cannot be used ({error.strerror}). Set cache=FOLDER.")
    return gathered(compute)


@cache
def _code_version() -> str:
    package = Path(__file__).resolve().parents[2]
    code = b"".join(
        path.read_bytes() for part in ("data", "features") for path in sorted(package.glob(f"{part}/**/*.py"))
    )
    return f"{zlib.crc32(code)} {version('mne')}"


def _read(entry: Path) -> tuple[Rows, Any] | None:
    try:
        text, _, checksum = entry.with_suffix(".json").read_text(encoding="utf-8").rpartition("\n")
        if _checksum(entry, text) != int(checksum):
            return None
        index = json.loads(text)
        entry.with_suffix(".bin").touch()  # marks it as recently used
        return DiskRows(entry.with_suffix(".bin"), index["shape"]).opened(), index["facts"]
    except (OSError, ValueError, KeyError, TypeError):
        return None


def _checksum(entry: Path, text: str) -> int:
    total = zlib.crc32(text.encode())
    with entry.with_suffix(".bin").open("rb") as file:
        while block := file.read(1 << 22):
            total = zlib.crc32(block, total)
    return total


def _write(entry: Path, compute: Compute) -> tuple[Rows, Any]:
    for abandoned in entry.parent.glob(f".{entry.name}.*.partial"):
        abandoned.unlink()
    with atomic(entry.with_suffix(".bin")) as file:
        facts = compute(writer := RowWriter(file))
    text = json.dumps({"shape": writer.shape, "facts": facts})
    write_text(entry.with_suffix(".json"), f"{text}\n{_checksum(entry, text)}")
    x = DiskRows(entry.with_suffix(".bin"), writer.shape).opened()
    _prune(entry)
    return x, facts


def _prune(newest: Path) -> None:
    """Remove the entries that were used longest ago, once the cache outgrows its limit."""
    total = 0
    try:
        for path in sorted(newest.parent.glob("?" * 32 + ".bin"), key=lambda path: -path.stat().st_mtime):
            total += path.stat().st_size
            if total > _MOST_BYTES and path.stem != newest.name:
                with FileLock(path.with_suffix(".lock"), blocking=False):
                    path.with_suffix(".json").unlink(missing_ok=True)
                    path.unlink()
    except (OSError, Timeout):
        return  # another job is at work here; the next entry will prune
