"""SEED-V: a Neuroscan recording for each session, or a file of features for each subject."""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

import mne
import numpy as np

from emonet.data.channels.montage import CAP_CHANNELS, standard_name
from emonet.data.datasets.download import by_number, find, folder_of, preferring, report_missing, require, single
from emonet.data.datasets.shipped import BANDS, in_five_bands, without_signal
from emonet.data.formats.memory import check_file, recent
from emonet.data.formats.mne_io import from_file, reading
from emonet.data.formats.pickles import read_npz_pickle
from emonet.data.paths import existing
from emonet.data.recording import Recording
from emonet.data.trial import Dataset, Supplied, Trial
from emonet.errors import InputError, check_choice, listing
from emonet.notes import note

_SIGNALS = re.compile(r"\d+_[123]_\d{8}(_repaired)?\.cnt")
_FEATURES = re.compile(r"\d+_123\.npz")
_FEATURE_FOLDER = "EEG_DE_features"  # the features of eye movements have the same file names
_SESSIONS = (1, 2, 3)
_N_TRIALS = 15  # in a session
_N_TRAIN = 10  # the usual split trains on this many, and tests on the rest
_CLASSES = ("disgust", "fear", "sad", "neutral", "happy")
_LABELS = {1: "413204132041320", 2: "213044032134120", 3: "213044032134120"}
# Seconds from the start of the file, the same for every subject.
_STARTS = {
    1: (30, 132, 287, 555, 773, 982, 1271, 1628, 1730, 2025, 2227, 2435, 2667, 2932, 3204),
    2: (30, 299, 548, 646, 836, 1000, 1091, 1392, 1657, 1809, 1966, 2186, 2333, 2490, 2741),
    3: (30, 353, 478, 674, 825, 908, 1200, 1346, 1451, 1711, 2055, 2307, 2457, 2726, 2888),
}
_ENDS = {
    1: (102, 228, 524, 742, 920, 1240, 1568, 1697, 1994, 2166, 2401, 2607, 2901, 3172, 3359),
    2: (267, 488, 614, 773, 967, 1059, 1331, 1622, 1777, 1908, 2153, 2302, 2428, 2709, 2817),
    3: (321, 418, 643, 764, 877, 1147, 1284, 1418, 1679, 1996, 2275, 2425, 2664, 2857, 3066),
}
_SFREQ = 1000.0
_WINDOW = 4.0  # seconds, of the stored features
_EDGES = ((1, 4), (4, 8), (8, 14), (14, 31), (31, 50))  # SEED-IV's; the files state none


def read_seed_v(path: str | Path, features: str | None = None) -> Dataset:
    """Read SEED-V: films of five emotions, 15 in each of a subject's three sessions.

    Args:
        path: The unpacked download, or a part of it.
        features: "de" reads the supplied differential entropy in place of the signals.

    Examples:
        >>> from emonet.data import read_seed_v
        >>> trials = read_seed_v("SEED-V", features="de").trials
        >>> sorted({trial.columns["label"] for trial in trials})
        ['disgust', 'fear', 'happy', 'neutral', 'sad']
    """
    root = existing(path)
    if features is not None:
        check_choice("data.features", features, ["de"])
    elif not find(root, _SIGNALS) and find(root, _FEATURES):
        note(f"{root} holds no signals, so its features de are used.")
        features = "de"
    paths = require(root, _FEATURES, "1_123.npz") if features else require(root, _SIGNALS, "1_1_20180804.cnt")
    files = by_number(preferring(_FEATURE_FOLDER, paths), lambda file: int(file.name.partition("_")[0]))
    trials: list[Trial] = []
    for subject, subject_files in files.items():
        if features:
            trials += _from_features(single(subject_files), subject)
        else:
            trials += _from_signals(subject_files, subject)
    report_missing("SEED-V", "subject(s)", range(1, 17), files)
    return Dataset("SEED-V", trials)


def holds_seed_v(root: Path) -> bool:
    """Recognise the download. A lab may name its recordings in the same way, and must not get SEED-V's labels."""
    if any("_2018" in file.name or folder_of(file) == "EEG_raw" for file in find(root, _SIGNALS)):
        return True
    feature_files = find(root, _FEATURES)
    return bool(feature_files) and _has_labels(feature_files[0])


def _has_labels(path: Path) -> bool:
    with suppress(InputError):
        return bool(read_npz_pickle(path, "label"))
    return folder_of(path) == _FEATURE_FOLDER  # so that the reader can say what is wrong with it


def _trial(
    recording: Recording,
    path: Path,
    *,
    subject: int,
    session: int,
    number: int,
    label: str,
    onset: float,
    end: float,
    supplied: Supplied | None = None,
) -> Trial:
    return Trial(
        recording,
        id=f"{subject}-{session}-{number}",
        origin=f"{path}, session {session}, trial {number}",
        onset=float(onset),
        duration=float(end - onset),
        subject=str(subject),
        session=str(session),
        stimulus=f"{session}-{number}",  # sessions 2 and 3 share their labels, but not their films
        columns={"label": label, "split": "train" if number <= _N_TRAIN else "test"},
        supplied=supplied,
        position=(session - 1) * _N_TRIALS + number,
    )


def _from_signals(files: Sequence[Path], subject: int) -> Iterator[Trial]:
    # The dates are not always in the order of the sessions' numbers.
    sessions = by_number(files, lambda file: int(file.name.split("_")[1]))
    report_missing("SEED-V", f"subject {subject}'s session(s)", _SESSIONS, sessions)
    for session, copies in sessions.items():
        path, recording = _open_best_copy(copies)
        ends = [end for end in _ENDS[session] if end <= recording.duration]
        if not ends:
            raise InputError(
                f"{path} lasts {recording.duration:g} s, but this session of SEED-V lasts {_ENDS[session][-1]} s. "
                "Check that it is the right file."
            )
        if len(ends) < _N_TRIALS:
            note(f"{path} ends at {recording.duration:g} s, so trials after number {len(ends)} are left out.")
        for index, end in enumerate(ends):
            label = _CLASSES[int(_LABELS[session][index])]
            onset = _STARTS[session][index]
            yield _trial(
                recording, path, subject=subject, session=session, number=index + 1, label=label, onset=onset, end=end
            )


def _open_best_copy(copies: Sequence[Path]) -> tuple[Path, Recording]:
    """One session ships twice. Its repaired copy is reported to lack FC4, so the original comes first."""
    repaired = [path for path in copies if path.stem.endswith("_repaired")]
    originals = [path for path in copies if path not in repaired]
    path = single(originals or repaired)
    if not (originals and repaired):
        return path, _open(path)
    try:
        recording = _open(path)
    except InputError as error:
        note(f"{repaired[0]} is read in place of its original: {error}")
        return single(repaired), _open(repaired[0])
    note(f"{path} is read, not {repaired[0].name}. To use that copy, move the original out of the folder.")
    return path, recording


def _open(path: Path) -> Recording:
    check_file(path)
    read = partial(mne.io.read_raw_cnt, path, verbose="error")
    with reading(str(path), "It is probably truncated. Download it again."):
        try:
            raw = read()
        except RuntimeError:  # one header miscounts its samples, which hides that they have 32 bits
            raw = read(data_format="int32", recompute_n_samples=True)
    if not {standard_name(name) for name in raw.ch_names} & set(CAP_CHANNELS):
        raise InputError(f"{path} has the channels {listing(raw.ch_names)}, not SEED-V's. Check the file.")
    # A header holds places in a flat display, not on the head.
    return replace(from_file(raw, path, path.name), positions={})


def _from_features(path: Path, subject: int) -> Iterator[Trial]:
    load = partial(read_npz_pickle, path, "data")
    shapes = {key: array.shape for key, array in load().items()}
    labels = read_npz_pickle(path, "label")
    keys = range(len(_SESSIONS) * _N_TRIALS)
    if not shapes or set(shapes) != set(labels) or not set(shapes) <= set(keys):
        raise InputError(f"{path} must hold 'data' and 'label' for the trials 0 to 44. Download it again.")
    report_missing(path, "trial(s)", (key + 1 for key in keys), (key + 1 for key in shapes))

    def read(key: int) -> np.ndarray:
        return recent(load)[key].values().reshape(-1, len(CAP_CHANNELS), len(BANDS))

    for key, shape in sorted(shapes.items()):
        session = key // _N_TRIALS + 1
        number = key % _N_TRIALS + 1
        codes = np.unique(labels[key].values()).tolist()
        has_one_label = len(codes) == 1 and codes[0] in range(len(_CLASSES))
        if shape[1:] != (len(CAP_CHANNELS) * len(BANDS),) or not has_one_label:
            raise InputError(
                f"{path}: session {session}, trial {number} has the shape {shape} and the label(s) {listing(codes)}, "
                "not (windows, 310) and one label from 0 to 4. Download it again."
            )
        supplied = in_five_bands("de", _EDGES, _WINDOW, partial(read, key))
        recording = without_signal(path, f"{session}-{number}", supplied, shape[0], CAP_CHANNELS, _SFREQ)
        yield _trial(
            recording,
            path,
            subject=subject,
            session=session,
            number=number,
            label=_CLASSES[int(codes[0])],
            onset=0,
            end=recording.duration,
            supplied=supplied,
        )
