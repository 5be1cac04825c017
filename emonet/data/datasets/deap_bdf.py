"""DEAP's original recordings, cut at their status codes and matched to the ratings."""

import re
from collections.abc import Iterator
from pathlib import Path

from emonet.data.datasets.biosemi import read_biosemi, status_changes
from emonet.data.datasets.deap import SUBJECTS
from emonet.data.datasets.deap_ratings import RATINGS, SHEET, SubjectRows, find_ratings, read_ratings
from emonet.data.datasets.download import by_number, find, folder_of, report_missing, require, single
from emonet.data.formats.edf import EdfLayout
from emonet.data.paths import existing
from emonet.data.trial import Baseline, Dataset, Trial
from emonet.errors import InputError

FILE = re.compile(r"s\d\d\.bdf")
_PAIRS = {"hEOG": ("EXG1", "EXG2"), "vEOG": ("EXG3", "EXG4"), "zEMG": ("EXG5", "EXG6"), "tEMG": ("EXG7", "EXG8")}
# Status codes, and the longest that their screens last.
_FIXATION = 3
_VIDEO = 4
_VIDEO_END = 5
_FIXATION_SECONDS = 5.0
_VIDEO_SECONDS = 60.0


def read_deap_bdf(path: str | Path) -> Dataset:
    """Read ``s01.bdf`` and so on, with ``participant_ratings.csv``. ``zEMG`` is the zygomaticus major.

    Examples:
        >>> from emonet.data import read_deap_bdf
        >>> trials = read_deap_bdf("DEAP/data_original").trials
        >>> list(trials[0].columns)
        ['valence', 'arousal', 'dominance', 'liking', 'familiarity']
        >>> trials[0].baseline.duration
        5.0
    """
    root = existing(path)
    files = by_number(require(root, FILE, "s01.bdf"), lambda file: int(file.stem[1:]))
    sheet = find_ratings(root)
    if sheet is None:
        raise InputError(
            f"{root} has no {SHEET}, which says what was shown and how it was rated. "
            "Unpack DEAP's metadata_csv beside data_original."
        )
    ratings = read_ratings(sheet)
    report_missing("DEAP", "subject(s)", SUBJECTS, files)
    trials: list[Trial] = []
    for subject, copies in files.items():
        trials += _trials(single(copies), str(subject), ratings.get(subject, {}), sheet)
    return Dataset("DEAP", trials)


def holds_deap_bdf(root: Path) -> bool:
    """Recognise the original recordings. A lab's own s01.bdf has neither DEAP's folder nor its sheet of ratings."""
    files = find(root, FILE)
    if not files:
        return False
    return folder_of(files[0]) == "data_original" or find_ratings(root) is not None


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
    for position, onset in enumerate(onsets, 1):
        row = ratings[position]
        later_ends = times[(codes == _VIDEO_END) & (times > onset)]
        end = min([onset + _VIDEO_SECONDS, recording.duration, *later_ends])
        earlier_fixations = times[(codes == _FIXATION) & (times < onset)]
        fixation = max([onset - _FIXATION_SECONDS, 0.0, *earlier_fixations])
        yield Trial(
            recording,
            id=f"{subject}-{row['experiment_id']}",
            origin=f"{path}, trial {position}",
            onset=onset,
            duration=float(end - onset),
            subject=subject,
            session="1",
            stimulus=row["experiment_id"],
            columns={key: row.get(key, "").replace(",", ".") for key in (*RATINGS, "familiarity")},
            baseline=Baseline(recording, float(fixation), float(onset - fixation)),
        )
