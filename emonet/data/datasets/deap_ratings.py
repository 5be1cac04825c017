"""DEAP's ``participant_ratings.csv``: which video each participant saw when, and how they rated it."""

import re
from collections import defaultdict
from collections.abc import Mapping
from pathlib import Path

from emonet.data.datasets.download import find
from emonet.data.formats.sheets import read_sheet
from emonet.errors import InputError

SHEET = "participant_ratings.csv"
RATINGS = ("valence", "arousal", "dominance", "liking")
_KEYS = ("participant_id", "trial", "experiment_id")

SubjectRows = Mapping[int, Mapping[str, str]]  # by the trial's position in the session, from 1


def find_ratings(root: Path) -> Path | None:
    """Look for the sheet under ``root``, then beside it, where the download has its folder metadata_csv."""
    candidates = find(root, re.compile(SHEET))
    folder = root.absolute() if root.is_dir() else root.absolute().parent
    for place in (folder, folder.parent):
        candidates += [place / SHEET, place / "metadata_csv" / SHEET]
    return next((file for file in candidates if file.is_file()), None)


def read_ratings(path: Path) -> Mapping[int, SubjectRows]:
    """Give the rows of each participant. A row's ``experiment_id`` is the number of its video."""
    sheet = read_sheet(path, (*_KEYS, *RATINGS))
    if sheet.faults:
        number, fault = next(iter(sheet.faults.items()))
        raise InputError(f"{path}, row {number}: {fault}")
    participants: dict[int, dict[int, Mapping[str, str]]] = defaultdict(dict)
    for number, row in sheet.rows.items():
        is_numbered = all(row[key].isdecimal() for key in _KEYS)
        if not is_numbered or int(row["trial"]) in participants[int(row["participant_id"])]:
            raise InputError(
                f"{path}, row {number}: Participant_id, Trial and Experiment_id must be whole numbers, with one row "
                "for each trial. Download the file again."
            )
        participants[int(row["participant_id"])][int(row["trial"])] = row
    return dict(participants)
