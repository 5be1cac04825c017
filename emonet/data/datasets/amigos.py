"""AMIGOS's preprocessed files: one for each subject, with a cell for each video."""

import re
from collections import defaultdict
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

from emonet.data.datasets.download import as_text, report_missing, require, single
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
_SIGNALS, _OWN, _ANNOTATED, _IDS = "joined_data", "labels_selfassessment", "labels_ext_annotation", "VideoIDs"
_DOUBTED = ("9", "12", "21", "22", "23", "24", "33")


def read_amigos(path: str | Path, videos: str = "all") -> Dataset:
    """Read the trials of the "short" ``videos``, the "long" ones or "all", but for those that are empty or hold NaN.

    A cell has no index, so each file is decoded in turn even to list its trials.
    """
    check_choice("data.videos", videos, _VIDEOS)
    root, files = existing(path), defaultdict(list)
    for file in require(root, FILE, "Data_Preprocessed_P01.mat"):
        files[int(file.stem[-2:])].append(file)
    report_missing("AMIGOS", "subject(s)", range(1, 41), files)
    trials: list[Trial] = []
    for subject, copies in sorted(files.items()):
        trials += _trials(MatFile(single(copies)), str(subject), _VIDEOS[videos])
    if not trials:
        raise InputError(f"{root} has no trial with a whole EEG for data.videos={videos}. Add other subjects' files.")
    if doubted := [subject for subject in _DOUBTED if any(trial.subject == subject for trial in trials)]:
        note(
            f"Studies of AMIGOS usually exclude subject(s) {listing(doubted)} for invalid data. Their trials without "
            "NaN are kept; data.subjects can leave them out."
        )
    return Dataset("AMIGOS", trials, chronological=False)


def _cells(file: MatFile, name: str) -> list[np.ndarray]:
    """Give a variable's entry for each video. One that is missing has size zero."""
    shape = file.shapes.get(name)
    if shape is None or name in file.numeric or shape != file.shapes[_SIGNALS] or not 1 < max(shape) <= 20:
        found = listing(f"{key} {value}" for key, value in file.shapes.items())
        raise InputError(
            f"{file.path} holds {found}, but in AMIGOS {name} is a cell of 20, like {_SIGNALS}. Download it again."
        )
    return [np.asarray([] if cell is None else cell) for cell in file.value(name)]


def _check(cell: np.ndarray, width: int, what: str, origin: str) -> np.ndarray:
    """Give a cell as rows of ``width`` numbers."""
    if cell.size and (cell.dtype.kind not in "fiu" or cell.ndim not in (1, 2) or cell.shape[-1] != width):
        raise InputError(f"{origin}: {what} has the shape {cell.shape}, not (rows, {width}). Download it again.")
    return cell.reshape(-1, width)


def _columns(own: np.ndarray, annotated: np.ndarray, origin: str) -> dict[str, str]:
    """A trial can lack either kind of rating and still have its signal."""
    names = (*_RATINGS, *_FLAGS)
    own, annotated = _check(own, len(names), _OWN, origin), _check(annotated, 1 + len(_EXTERNAL), _ANNOTATED, origin)
    columns = dict.fromkeys((*names, *_EXTERNAL), "")
    if own.any():  # the scales start at 1, so a row of zeros was never filled in
        columns |= zip(names, map(as_text, own[0]), strict=True)
    if annotated.size:
        columns |= zip(_EXTERNAL, map(as_text, annotated[:, 1:].mean(axis=0)), strict=True)
    return columns


def _trials(file: MatFile, subject: str, wanted: range) -> Iterator[Trial]:
    load, identity = partial(_cells, file, _SIGNALS), file_identity(file.path)

    def signal(number: int) -> np.ndarray:
        return recent(load)[number - 1].T

    present, broken = [], []
    entries = zip(load(), *(_cells(file, name) for name in (_OWN, _ANNOTATED, _IDS)), strict=True)
    for number, (samples, own, annotated, video) in enumerate(entries, 1):
        origin = f"{file.path}, trial {number}"
        if number not in wanted or len(_check(samples, len(_CHANNELS), _SIGNALS, origin)) <= _BASELINE * _SFREQ:
            continue
        present.append(number)
        if not np.isfinite(samples[:, : len(_EEG)]).all():
            broken.append(number)
            continue
        name, read = f"{file.path.name}:{number}", array_reader(partial(signal, number))
        recording = Recording(name, _SFREQ, _CHANNELS, len(samples), read, _KINDS, identity=f"{identity} {number}")
        yield Trial(
            recording,
            id=f"{subject}-{number}",
            origin=origin,
            onset=_BASELINE,
            duration=recording.duration - _BASELINE,
            subject=subject,
            session="1",
            stimulus="".join(each if isinstance(each, str) else as_text(each) for each in video.ravel().tolist()),
            columns=_columns(own, annotated, origin),
            baseline=Baseline(recording, 0.0, _BASELINE),
        )
    report_missing(file.path, "the signal of trial(s)", wanted, present)
    if broken:
        note(f"{file.path}: left out trial(s) {listing(broken, 20)}, whose EEG holds NaN.")
