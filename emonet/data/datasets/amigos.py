"""AMIGOS's preprocessed files: one for each subject, with a cell for each video."""

import re
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

from emonet.data.datasets.download import as_text, by_number, report_missing, require, single
from emonet.data.formats.matlab import MatFile
from emonet.data.formats.memory import recent
from emonet.data.paths import existing
from emonet.data.recording import Recording, array_reader, file_identity
from emonet.data.trial import Baseline, Dataset, Trial
from emonet.errors import InputError, check_choice, listing
from emonet.notes import note

FILE = re.compile(r"Data_Preprocessed_P\d\d\.mat", re.IGNORECASE)
_EEG = ("AF3", "F7", "F3", "FC5", "T7", "P7", "O1", "O2", "P8", "T8", "FC6", "F4", "F8", "AF4")
_KINDS = {"ECG_right": "ecg", "ECG_left": "ecg", "GSR": "misc"}
_CHANNELS = (*_EEG, *_KINDS)
_SFREQ = 128.0
_BASELINE = 5.0  # seconds at the start of each trial
_VIDEOS = {"all": range(1, 21), "short": range(1, 17), "long": range(17, 21)}
# Subjects give arousal first, and the annotators valence first.
_RATINGS = ("arousal", "valence", "dominance", "liking", "familiarity")
_FLAGS = ("neutral", "disgust", "happiness", "surprise", "anger", "fear", "sadness")
_EXTERNAL = ("external_valence", "external_arousal")
# The variables of a file.
_SIGNALS = "joined_data"
_SELF_ASSESSMENT = "labels_selfassessment"
_ANNOTATION = "labels_ext_annotation"
_VIDEO_IDS = "VideoIDs"
_USUALLY_EXCLUDED = ("9", "12", "21", "22", "23", "24", "33")


def read_amigos(path: str | Path, videos: str = "all") -> Dataset:
    """Read AMIGOS's preprocessed files. Trials that are empty or hold NaN are left out.

    A MATLAB cell has no index, so each file is decoded in turn even to list its trials.

    Args:
        path: The unpacked download, or one file of it.
        videos: "short", "long" or "all".

    Examples:
        >>> from emonet.data import read_amigos
        >>> trials = read_amigos("AMIGOS", videos="short").trials
        >>> len({trial.stimulus for trial in trials})
        16
    """
    check_choice("data.videos", videos, _VIDEOS)
    root = existing(path)
    files = by_number(require(root, FILE, "Data_Preprocessed_P01.mat"), lambda file: int(file.stem[-2:]))
    report_missing("AMIGOS", "subject(s)", range(1, 41), files)
    trials: list[Trial] = []
    for subject, copies in files.items():
        trials += _trials(MatFile(single(copies)), str(subject), _VIDEOS[videos])
    if not trials:
        raise InputError(f"{root} has no trial with a whole EEG for data.videos={videos}. Add other subjects' files.")
    present = {trial.subject for trial in trials}
    doubted = [subject for subject in _USUALLY_EXCLUDED if subject in present]
    if doubted:
        note(
            f"Studies of AMIGOS usually exclude subject(s) {listing(doubted)} for invalid data. Their trials without "
            "NaN are kept; data.subjects can leave them out."
        )
    return Dataset("AMIGOS", trials, chronological=False)


def _cells(file: MatFile, name: str) -> list[np.ndarray]:
    """Give a variable's entry for each video. One that is missing has size zero."""
    shape = file.shapes.get(name)
    if shape is None or name in file.numeric or shape != file.shapes[_SIGNALS] or not 1 < max(shape) <= 20:
        variables = listing(f"{key} {value}" for key, value in file.shapes.items())
        raise InputError(
            f"{file.path} holds {variables}, but in AMIGOS {name} is a cell of 20, like {_SIGNALS}. Download it again."
        )
    return [np.asarray([] if cell is None else cell) for cell in file.value(name)]


def _as_rows(cell: np.ndarray, width: int, what: str, origin: str) -> np.ndarray:
    """Give a cell as rows of ``width`` numbers."""
    if cell.size and (cell.dtype.kind not in "fiu" or cell.ndim not in (1, 2) or cell.shape[-1] != width):
        raise InputError(f"{origin}: {what} has the shape {cell.shape}, not (rows, {width}). Download it again.")
    return cell.reshape(-1, width)


def _columns(self_assessment: np.ndarray, annotation: np.ndarray, origin: str) -> dict[str, str]:
    """Give a trial's ratings as text. It can lack either kind of rating and still have its signal."""
    names = (*_RATINGS, *_FLAGS)
    self_assessment = _as_rows(self_assessment, len(names), _SELF_ASSESSMENT, origin)
    annotation = _as_rows(annotation, 1 + len(_EXTERNAL), _ANNOTATION, origin)
    columns = dict.fromkeys((*names, *_EXTERNAL), "")
    if self_assessment.any():  # the scales start at 1, so a row of zeros was never filled in
        columns |= zip(names, map(as_text, self_assessment[0]), strict=True)
    if annotation.size:
        means = annotation[:, 1:].mean(axis=0)  # the first column numbers the segments
        columns |= zip(_EXTERNAL, map(as_text, means), strict=True)
    return columns


def _video_name(cell: np.ndarray) -> str:
    """Give a video's identifier, which is stored as text or as a number."""
    return "".join(part if isinstance(part, str) else as_text(part) for part in cell.ravel().tolist())


def _trials(file: MatFile, subject: str, wanted: range) -> Iterator[Trial]:
    load = partial(_cells, file, _SIGNALS)
    identity = file_identity(file.path)

    def signal(number: int) -> np.ndarray:
        return recent(load)[number - 1].T

    present = []
    with_nan = []
    variables = [_cells(file, name) for name in (_SIGNALS, _SELF_ASSESSMENT, _ANNOTATION, _VIDEO_IDS)]
    for number, (samples, self_assessment, annotation, video) in enumerate(zip(*variables, strict=True), 1):
        if number not in wanted:
            continue
        origin = f"{file.path}, trial {number}"
        if len(_as_rows(samples, len(_CHANNELS), _SIGNALS, origin)) <= _BASELINE * _SFREQ:
            continue
        present.append(number)
        if not np.isfinite(samples[:, : len(_EEG)]).all():
            with_nan.append(number)
            continue
        name = f"{file.path.name}:{number}"
        read = array_reader(partial(signal, number))
        recording = Recording(name, _SFREQ, _CHANNELS, len(samples), read, _KINDS, identity=f"{identity} {number}")
        yield Trial(
            recording,
            id=f"{subject}-{number}",
            origin=origin,
            onset=_BASELINE,
            duration=recording.duration - _BASELINE,
            subject=subject,
            session="1",
            stimulus=_video_name(video),
            columns=_columns(self_assessment, annotation, origin),
            baseline=Baseline(recording, 0.0, _BASELINE),
        )
    report_missing(file.path, "the signal of trial(s)", wanted, present)
    if with_nan:
        note(f"{file.path}: left out trial(s) {listing(with_nan, 20)}, whose EEG holds NaN.")
