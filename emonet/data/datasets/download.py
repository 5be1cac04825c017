"""Find the files of a download, and say what it lacks."""

import math
import re
from collections.abc import Iterable
from pathlib import Path

from emonet.data.paths import files_under
from emonet.errors import InputError, listing
from emonet.notes import note

_DEPTH = 4  # as in download/SEED_IV/eeg_raw_data/1/1_20160518.mat


def find(root: Path, pattern: re.Pattern[str]) -> list[Path]:
    """Give the files at or under ``root`` whose names match."""
    return [file for file in files_under(root, _DEPTH) if pattern.fullmatch(file.name)]


def require(root: Path, pattern: re.Pattern[str], example: str) -> list[Path]:
    if files := find(root, pattern):
        return files
    raise InputError(f"{root} has no file such as {example}. Point data.path at the unpacked download.")


def folder_of(file: Path) -> str:
    return file.absolute().parent.name


def preferring(folder: str, files: list[Path]) -> list[Path]:
    """Keep to the files in a ``folder`` of that name, if any are: a download can hold others that are named alike."""
    return [file for file in files if folder_of(file) == folder] or files


def single(files: Iterable[Path]) -> Path:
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
    found = set(map(str, present))
    if missing := [item for item in expected if str(item) not in found]:
        note(f"{source} is incomplete: it lacks {what} {listing(missing, 40)}.")
