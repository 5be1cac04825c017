"""Features on disk, computed once however many jobs want them, and memory-mapped.

An entry is ``KEY.json`` with the shapes, the facts and a checksum, and one file ``KEY.N.bin`` for each array.
A job holds a lock on a file ``KEY.ID.reader`` for as long as it has such an array, so that no other removes it.
"""

import hashlib
import json
import uuid
import weakref
import zlib
from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

from filelock import BaseFileLock, FileLock, Timeout

from emonet.features.frontend.rows import DiskRows, Rows, RowWriter
from emonet.files import atomic, write_text
from emonet.notes import note

Compute = Callable[[Sequence[RowWriter]], Any]  # fills each writer piece by piece, and returns JSON data

_MOST_BYTES = 20 << 30
_KEY_LENGTH = 32


def cached(folder: Path | None, key: object, compute: Compute, n_arrays: int = 1) -> tuple[list[Rows], Any]:
    """Give the arrays that ``compute`` writes, and what it returns.

    ``repr(key)`` must hold everything that decides them, apart from emonet's own code.
    """
    if folder is not None:
        entry = folder / hashlib.sha256(f"{key!r} {_code_version()}".encode()).hexdigest()[:_KEY_LENGTH]
        paths = [entry.with_suffix(f".{index}.bin") for index in range(n_arrays)]
        try:
            folder.mkdir(parents=True, exist_ok=True)
            with FileLock(entry.with_suffix(".lock")):
                arrays, facts = _read(entry, paths) or _write(entry, paths, compute)
                for array in arrays:
                    _mark_in_use(entry, array)
                return arrays, facts
        except OSError as error:
            note(f"The feature cache in {folder} cannot be used ({error.strerror}). Set cache=FOLDER.")
    writers = [RowWriter() for _ in range(n_arrays)]
    facts = compute(writers)
    return [writer.rows() for writer in writers], facts


@cache
def _code_version() -> str:
    package = Path(__file__).resolve().parents[2]
    checksum = 0
    for part in ("data", "features"):
        for path in sorted(package.glob(f"{part}/**/*.py")):
            checksum = zlib.crc32(path.read_bytes(), checksum)
    return f"{checksum} {version('mne')}"


def _read(entry: Path, paths: Sequence[Path]) -> tuple[list[Rows], Any] | None:
    """Open an entry, unless it is absent or damaged."""
    try:
        text, _, checksum = entry.with_suffix(".json").read_text(encoding="utf-8").rpartition("\n")
        if _checksum(text, paths) != int(checksum):
            return None
        index = json.loads(text)
        for path in paths:
            path.touch()  # marks it as recently used
        return _opened(paths, index["shapes"]), index["facts"]
    except (OSError, ValueError, KeyError, TypeError):
        return None


def _write(entry: Path, paths: Sequence[Path], compute: Compute) -> tuple[list[Rows], Any]:
    for abandoned in entry.parent.glob(f".{entry.name}.*.partial"):
        abandoned.unlink()
    with ExitStack() as files:
        writers = [RowWriter(files.enter_context(atomic(path))) for path in paths]
        facts = compute(writers)
    shapes = [writer.shape for writer in writers]
    text = json.dumps({"shapes": shapes, "facts": facts})
    write_text(entry.with_suffix(".json"), f"{text}\n{_checksum(text, paths)}")
    arrays = _opened(paths, shapes)
    _prune(entry)
    return arrays, facts


def _opened(paths: Sequence[Path], shapes: Sequence[Sequence[int]]) -> list[Rows]:
    return [DiskRows(path, shape).opened() for path, shape in zip(paths, shapes, strict=True)]


def _checksum(text: str, paths: Sequence[Path]) -> int:
    total = zlib.crc32(text.encode())
    for path in paths:
        with path.open("rb") as file:
            while block := file.read(1 << 22):
                total = zlib.crc32(block, total)
    return total


def _mark_in_use(entry: Path, array: Rows) -> None:
    """Hold a lock of this reader's own until ``array`` is dropped. The system frees it if the job dies."""
    lock = FileLock(entry.with_suffix(f".{uuid.uuid4().hex}.reader"), thread_local=False)
    lock.acquire()
    weakref.finalize(array, _unmark, lock)


def _unmark(lock: BaseFileLock) -> None:
    with suppress(OSError):
        lock.release()
        Path(lock.lock_file).unlink()


def _prune(newest: Path) -> None:
    """Remove the entries that were used longest ago, once the cache outgrows its limit. Those in use stay."""
    folder = newest.parent
    sizes: dict[str, int] = defaultdict(int)  # by key, from the last used to the first
    try:
        for path in sorted(folder.glob("?" * _KEY_LENGTH + "*.bin"), key=lambda path: -path.stat().st_mtime):
            sizes[path.name[:_KEY_LENGTH]] += path.stat().st_size
    except OSError:
        return  # another job is pruning
    total = 0
    for key, size in sizes.items():
        total += size
        if total > _MOST_BYTES and key != newest.name:
            with suppress(OSError, Timeout):
                _remove(folder / key)


def _remove(entry: Path) -> None:
    """Delete an entry. Raise ``Timeout`` if a job is writing, opening or using it."""
    with FileLock(entry.with_suffix(".lock"), blocking=False):
        for marker in entry.parent.glob(f"{entry.name}.*.reader"):
            lock = FileLock(marker)
            lock.acquire(blocking=False)  # only a reader that was killed leaves it free
            _unmark(lock)
        entry.with_suffix(".json").unlink(missing_ok=True)
        for path in entry.parent.glob(f"{entry.name}.*.bin"):
            path.unlink()
