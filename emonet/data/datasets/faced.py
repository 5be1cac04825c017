"""FACED: a pickled array of clips for each subject, and their ratings in a folder apart."""

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path

import numpy as np

from emonet.data.datasets.download import (
    as_text,
    by_number,
    find,
    folder_of,
    preferring,
    report_missing,
    require,
    single,
)
from emonet.data.datasets.faced_bids import holds_faced_bids, read_faced_bids
from emonet.data.datasets.faced_design import CLASSES, CLIPS, SUBJECTS, TRIAL_SECONDS
from emonet.data.datasets.shipped import BANDS, in_five_bands, without_signal
from emonet.data.formats.matlab import MatFile
from emonet.data.formats.memory import recent
from emonet.data.formats.pickles import read_pickled_array
from emonet.data.paths import existing
from emonet.data.recording import Recording, array_reader, file_identity
from emonet.data.trial import Dataset, Trial
from emonet.errors import InputError, check_choice, listing
from emonet.notes import note

_FILE = re.compile(r"sub\d{3}(\.pkl){1,2}")
_SIGNAL_FOLDER = "Processed_data"
_REMARKS = "After_remarks.mat"
_FEATURES = ("de", "psd")
# The order that the release's pipeline gives both cohorts. The first was recorded in another.
_ORDER = "Fp1 Fp2 Fz F3 F4 F7 F8 FC1 FC2 FC5 FC6 Cz C3 C4 T7 T8 CP1 CP2 CP5 CP6 Pz P3 P4 P7 P8 PO3 PO4 Oz O1 O2 A2 A1"
_CHANNELS = tuple(_ORDER.split())
_N_SCORES = 12  # that a subject gave each clip
_SCORES = {"valence": 9, "arousal": 8}  # their indices
_SFREQ = 250.0
_EDGES = ((1, 4), (4, 8), (8, 14), (14, 30), (30, 47))

_Ratings = Mapping[int, Mapping[str, str]]  # by clip, in the order of presentation


def read_faced(path: str | Path, features: str | None = None) -> Dataset:
    """Read FACED (Chen et al. 2023): the last 30 s of each of 28 clips, with its emotion and the subject's ratings.

    Args:
        path: The original release, a part of it, or its BIDS copy.
        features: "de" or "psd" reads the features that the release supplies, in place of its signals.

    Examples:
        >>> from emonet.data import read_faced
        >>> trials = read_faced("FACED", features="de").trials
        >>> len({trial.stimulus for trial in trials})
        28
        >>> trials[0].supplied.read().shape  # seconds, channels, bands
        (30, 32, 5)
    """
    root = existing(path)
    if features is not None:
        check_choice("data.features", features, _FEATURES)
    if holds_faced_bids(root):
        if features is None:
            return read_faced_bids(root)
        if not find(root, _FILE):
            raise InputError(
                f"{root} is FACED's BIDS copy, which has signals and no stored features. Leave out data.features and "
                "features=stored, or point data.path at the original release's EEG_Features."
            )
    return _read_release(root, features)


def _read_release(root: Path, features: str | None) -> Dataset:
    arrays, features = _choose_arrays(root, features)
    files = by_number(arrays, lambda file: int(file.name[3:6]))
    report_missing("FACED", "subject(s)", SUBJECTS, files)
    remarks = _find_remarks(root, arrays[0])
    unrated = [subject for subject in files if subject not in remarks]
    if unrated:
        note(
            f"Subject(s) {listing(unrated)} of FACED have no valence or arousal, and no order of presentation, "
            f"for want of a file such as Data/sub{unrated[0]:03d}/{_REMARKS}."
        )
    trials: list[Trial] = []
    for subject, copies in files.items():
        ratings = _read_ratings(single(remarks[subject])) if subject in remarks else {}
        trials += _trials(single(copies), subject, features, ratings)
    advice = f"Ratings are read from Data/sub000/{_REMARKS} and so on."
    return Dataset("FACED", trials, advice=advice, chronological=False)


def _choose_arrays(root: Path, features: str | None) -> tuple[list[Path], str | None]:
    """Give the files to read, and the features in them. Signals, which are None, give way to features if absent."""
    by_content: dict[str | None, list[Path]] = defaultdict(list)
    for file in require(root, _FILE, "Processed_data/sub000.pkl"):
        by_content[_features_in(file)].append(file)
    if features is None and None not in by_content:
        features = "de" if "de" in by_content else "psd"
        note(f"{root} holds no signals, so its features {features} are used.")
    if features not in by_content:
        raise InputError(
            f"{root} has no file such as EEG_Features/{str(features).upper()}/sub000.pkl. "
            "Check data.path and data.features."
        )
    return preferring(_SIGNAL_FOLDER, by_content[features]), features


def holds_faced(root: Path) -> bool:
    """Recognise the original release by the shape of its arrays, which a lab's own sub001.pkl does not have."""
    files = preferring(_SIGNAL_FOLDER, find(root, _FILE))
    if not files:
        return False
    with suppress(InputError):
        return read_pickled_array(files[0], skim=True).shape[:2] == (len(CLIPS), len(_CHANNELS))
    # The file is damaged. Go by its folder, so that the reader can say what is wrong.
    return folder_of(files[0]) in (_SIGNAL_FOLDER, "DE", "PSD")


def _features_in(path: Path) -> str | None:
    """Give "de" or "psd", which only a file's folder tells, or None for signals."""
    folder = folder_of(path).lower()
    return folder if folder in _FEATURES else None


def _find_remarks(root: Path, array: Path) -> dict[int, list[Path]]:
    """Find each subject's ratings under ``root``, or else in a folder Data beside or above the ``array``'s folder."""
    levels = 2 if _features_in(array) else 1  # EEG_Features/DE, or Processed_data
    nearby = [folder / "Data" for folder in array.absolute().parents[1 : 1 + levels]]
    files: list[Path] = []
    for folder in (root, *nearby):
        if folder.is_dir():
            files = find(folder, re.compile(re.escape(_REMARKS)))
        if files:
            break
    in_subject_folders = [file for file in files if re.fullmatch(r"sub\d{3}", file.parent.name)]
    return by_number(in_subject_folders, lambda file: int(file.parent.name[3:]))


def _read_ratings(path: Path) -> _Ratings:
    """Give the ratings by clip. Rows are in the order of presentation, and ``vid`` is the number of the clip."""
    file = MatFile(path)
    rows = file.value("After_remark") if "After_remark" in file.shapes else {}
    try:
        if not isinstance(rows, Mapping):  # a cell of structs
            rows = {key: [row[key] for row in rows] for key in ("vid", "score")}
        clips = np.asarray(rows["vid"], float).ravel().tolist()
        blank = np.full(_N_SCORES, np.nan)
        scores = [np.asarray(row, float).reshape(_N_SCORES) if np.size(row) else blank for row in rows["score"]]
        if len(scores) != len(clips) or len(set(clips)) != len(clips) or not set(clips) <= set(CLIPS):
            raise ValueError("a clip is unknown, or rated twice")
    except (IndexError, KeyError, TypeError, ValueError) as error:
        raise InputError(
            f"{path} must hold the struct After_remark, with one row for each vid from 1 to 28 and a score of 12 "
            "numbers in each. Download it again, or move it away to go without this subject's ratings."
        ) from error
    report_missing(path, "clip(s)", CLIPS, map(int, clips))
    ratings = {}
    for clip, row in zip(clips, scores, strict=True):
        ratings[int(clip)] = {name: as_text(row[index]) for name, index in _SCORES.items()}
    return ratings


def _check_shape(path: Path, shape: tuple[int, ...], features: str | None) -> None:
    """Refuse an array that is not (clips, channels, samples) or (clips, channels, windows, bands), of any length."""
    per_channel = (TRIAL_SECONDS, len(BANDS)) if features else (round(TRIAL_SECONDS * _SFREQ),)
    usual = (len(CLIPS), len(_CHANNELS), *per_channel)
    description = f"{path} has the shape {shape}, but FACED's {features or 'signal'} has {usual}"
    agrees_but_for_time = len(shape) == len(usual) and shape[:2] == usual[:2] and shape[3:] == usual[3:]
    if not agrees_but_for_time or shape[2] == 0:
        raise InputError(f"{description}. Check the file. Features are known by their folder, DE or PSD.")
    if shape != usual:
        assumption = "in windows of 1 s" if features else "at 250 Hz"
        note(f"{description}. It is taken to be {assumption} all the same.")


def _trials(path: Path, subject: int, features: str | None, ratings: _Ratings) -> Iterator[Trial]:
    shape = read_pickled_array(path, skim=True).shape
    identity = file_identity(path)
    _check_shape(path, shape, features)

    def load() -> np.ndarray:
        return read_pickled_array(path).values()

    def values(clip: int) -> np.ndarray:
        stored = recent(load)[clip - 1]
        return stored.transpose(1, 0, 2) if features else stored

    positions = {clip: position for position, clip in enumerate(ratings, 1)}
    for clip, classes in CLASSES.items():
        if features:
            supplied = in_five_bands(features, _EDGES, 1.0, partial(values, clip))
            recording = without_signal(path, str(clip), supplied, shape[2], _CHANNELS, _SFREQ)
        else:
            supplied = None
            read = array_reader(partial(values, clip))
            name = f"{path.name}:{clip}"
            recording = Recording(name, _SFREQ, _CHANNELS, shape[2], read, identity=f"{identity} {clip}")
        yield Trial(
            recording,
            id=f"{subject}-{clip}",
            origin=f"{path}, clip {clip}",
            onset=0.0,
            duration=recording.duration,
            subject=str(subject),
            session="1",
            stimulus=str(clip),
            columns={**classes, **ratings.get(clip, dict.fromkeys(_SCORES, ""))},
            supplied=supplied,
            position=positions.get(clip),
        )
