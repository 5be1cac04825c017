"""Find the files of a download, and say what it lacks."""

import math
import re
from collections import defaultdict
from collections.abc import Callable, Iterable
from pathlib import Path

from emonet.data.paths import files_under
from emonet.errors import InputError, listing
from emonet.notes import note

_DEPTH = 4  # as in download/SEED_IV/eeg_raw_data/1/1_20160518.mat


def find(root: Path, pattern: re.Pattern[str]) -> list[Path]:
    """Give the files at or under ``root`` whose names match."""
    return [file for file in files_under(root, _DEPTH) if pattern.fullmatch(file.name)]


def require(root: Path, pattern: re.Pattern[str], example: str) -> list[Path]:
    """As ``find``, but raise an error that shows an ``example`` of a name if there is no such file."""
    files = find(root, pattern)
    if not files:
        raise InputError(f"{root} has no file such as {example}. Point data.path at the unpacked download.")
    return files


def by_number(files: Iterable[Path], number_of: Callable[[Path], int]) -> dict[int, list[Path]]:
    """Group files by the number of their subject or session, in ascending order."""
    groups = defaultdict(list)
    for file in files:
        groups[number_of(file)].append(file)
    return dict(sorted(groups.items()))


def folder_of(file: Path) -> str:
    """Give the name of the folder that holds a file."""
    return file.absolute().parent.name


def preferring(folder: str, files: list[Path]) -> list[Path]:
    """Give the files in a ``folder`` of that name, or all if none is: a download can reuse names in other folders."""
    preferred = [file for file in files if folder_of(file) == folder]
    return preferred or files


def single(files: Iterable[Path]) -> Path:
    """Give the only file, and refuse a download that holds one part twice."""
    first, *others = files
    if others:
        raise InputError(
            f"{first} and {others[0]} are the same part of the data set. Point data.path at the folder of one."
        )
    return first


def as_text(rating: float) -> str:
    """Write a rating as a trial's column, in which NaN is a missing value."""
    return "" if math.isnan(rating) else f"{rating:g}"


def report_missing(source: object, what: str, expected: Iterable[object], present: Iterable[object]) -> None:
    """Note which of the ``expected`` subjects, trials or the like a ``source`` lacks. They are compared as text."""
    names = {str(item) for item in present}
    missing = [item for item in expected if str(item) not in names]
    if missing:
        note(f"{source} is incomplete: it lacks {what} {listing(missing, 40)}.")
