"""DEAP's original recordings, cut at their status codes and matched to the ratings."""

import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

from emonet.data.datasets.biosemi import read_biosemi, status_changes
from emonet.data.datasets.deap import SUBJECTS
from emonet.data.datasets.deap_ratings import RATINGS, SHEET, SubjectRows, find_ratings, read_ratings
from emonet.data.datasets.download import report_missing, require, single
from emonet.data.formats.edf import EdfLayout
from emonet.data.paths import existing
from emonet.data.trial import Baseline, Dataset, Trial
from emonet.errors import InputError

FILE = re.compile(r"s\d\d\.bdf")
_PAIRS = {"hEOG": ("EXG1", "EXG2"), "vEOG": ("EXG3", "EXG4"), "zEMG": ("EXG5", "EXG6"), "tEMG": ("EXG7", "EXG8")}
_FIXATION, _VIDEO, _AFTER = 3, 4, 5  # status codes
_FIXATION_SECONDS, _VIDEO_SECONDS = 5.0, 60.0


def read_deap_bdf(path: str | Path) -> Dataset:
    """Read ``s01.bdf`` and so on, with ``participant_ratings.csv``. ``zEMG`` is the zygomaticus major."""
    root = existing(path)
    files = defaultdict(list)
    for file in require(root, FILE, "s01.bdf"):
        files[int(file.stem[1:])].append(file)
    sheet = find_ratings(root)
    if sheet is None:
        raise InputError(
            f"{root} has no {SHEET}, which says what was shown and how it was rated. "
            "Unpack DEAP's metadata_csv beside data_original."
        )
    ratings = read_ratings(sheet)
    report_missing("DEAP", "subject(s)", SUBJECTS, files)
    return Dataset(
        "DEAP",
        [
            trial
            for key in sorted(files)
            for trial in _trials(single(files[key]), str(key), ratings.get(key, {}), sheet)
        ],
    )


def _trials(path: Path, subject: str, ratings: SubjectRows, sheet: Path) -> Iterator[Trial]:
    layout = EdfLayout(path)
    recording = read_biosemi(layout, path.name, _PAIRS)
    times, codes = status_changes(layout)
    # Only the videos can be counted: practice runs add other codes, and the sheet's Start_time drifts.
    onsets = times[codes == _VIDEO].tolist()
    if not onsets or sorted(ratings) != list(range(1, len(onsets) + 1)):
        raise InputError(
            f"{path} marks {len(onsets)} videos, but {sheet} rates {len(ratings)} trials of participant {subject}, "
            "so they cannot be matched. Download both again, or move the recording out of the folder."
        )
    for place, onset in enumerate(onsets, 1):
        row = ratings[place]
        end = min([onset + _VIDEO_SECONDS, recording.duration, *times[(codes == _AFTER) & (times > onset)][:1]])
        rest = max([onset - _FIXATION_SECONDS, 0.0, *times[(codes == _FIXATION) & (times < onset)][-1:]])
        yield Trial(
            recording,
            id=f"{subject}-{row['experiment_id']}",
            origin=f"{path}, trial {place}",
            onset=onset,
            duration=float(end - onset),
            subject=subject,
            session="1",
            stimulus=row["experiment_id"],
            columns={key: row.get(key, "").replace(",", ".") for key in (*RATINGS, "familiarity")},
            baseline=Baseline(recording, float(rest), float(onset - rest)),
        )
