"""FACED: a pickled array of clips for each subject, and their ratings in a folder apart."""

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path

import numpy as np

from emonet.data.datasets.download import as_text, find, folder_of, preferring, report_missing, require, single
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
_SIGNAL_FOLDER, _REMARKS = "Processed_data", "After_remarks.mat"
_FEATURES = ("de", "psd")
# The order that the release's pipeline gives both cohorts. The first was recorded in another.
_ORDER = "Fp1 Fp2 Fz F3 F4 F7 F8 FC1 FC2 FC5 FC6 Cz C3 C4 T7 T8 CP1 CP2 CP5 CP6 Pz P3 P4 P7 P8 PO3 PO4 Oz O1 O2 A2 A1"
_CHANNELS = tuple(_ORDER.split())
_SCORES, _N_SCORES = {"valence": 9, "arousal": 8}, 12
_SFREQ = 250.0
_EDGES = ((1, 4), (4, 8), (8, 14), (14, 30), (30, 47))

_Ratings = Mapping[int, Mapping[str, str]]  # by clip, in the order of presentation


def read_faced(path: str | Path, features: str | None = None) -> Dataset:
    """Read FACED's processed signals, or the ``features`` "de" or "psd" that it supplies."""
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
    kinds: dict[str | None, list[Path]] = defaultdict(list)
    for file in require(root, _FILE, "Processed_data/sub000.pkl"):
        kinds[_features_in(file)].append(file)
    if features is None and None not in kinds:
        features = next(name for name in _FEATURES if name in kinds)
        note(f"{root} holds no signals, so its features {features} are used.")
    if features not in kinds:
        raise InputError(
            f"{root} has no file such as EEG_Features/{str(features).upper()}/sub000.pkl. "
            "Check data.path and data.features."
        )
    files, chosen = defaultdict(list), preferring(_SIGNAL_FOLDER, kinds[features])
    for file in chosen:
        files[int(file.name[3:6])].append(file)
    report_missing("FACED", "subject(s)", SUBJECTS, files)
    remarks = _find_remarks(root, chosen[0])
    if unrated := [subject for subject in sorted(files) if subject not in remarks]:
        note(
            f"Subject(s) {listing(unrated)} of FACED have no valence or arousal, and no order of presentation, "
            f"for want of a file such as Data/sub{unrated[0]:03d}/{_REMARKS}."
        )
    trials: list[Trial] = []
    for subject, copies in sorted(files.items()):
        ratings = _read_ratings(single(remarks[subject])) if subject in remarks else {}
        trials += _trials(single(copies), subject, features, ratings)
    return Dataset(
        "FACED", trials, advice=f"Ratings are read from Data/sub000/{_REMARKS} and so on.", chronological=False
    )


def holds_faced(root: Path) -> bool:
    """A lab's own sub001.pkl has another shape. Go by the folder if it is unreadable, so that the reader says why."""
    files = preferring(_SIGNAL_FOLDER, find(root, _FILE))
    if not files:
        return False
    with suppress(InputError):
        return read_pickled_array(files[0], skim=True).shape[:2] == (len(CLIPS), len(_CHANNELS))
    return folder_of(files[0]) in (_SIGNAL_FOLDER, "DE", "PSD")


def _features_in(path: Path) -> str | None:
    """Only its folder tells DE from PSD."""
    folder = folder_of(path).lower()
    return folder if folder in _FEATURES else None


def _find_remarks(root: Path, sample: Path) -> dict[int, list[Path]]:
    """Look under ``root``, or else in the folder Data beside the one that holds the arrays."""
    above = sample.absolute().parents[1 : 3 if _features_in(sample) else 2]
    places = (place for place in (root, *(folder / "Data" for folder in above)) if place.is_dir())
    remarks = defaultdict(list)
    for file in next(filter(None, (find(place, re.compile(re.escape(_REMARKS))) for place in places)), []):
        if match := re.fullmatch(r"sub(\d{3})", file.parent.name):
            remarks[int(match[1])].append(file)
    return remarks


def _read_ratings(path: Path) -> _Ratings:
    """Rows are in the order of presentation, unlike the signals, so each goes by its ``vid``."""
    file = MatFile(path)
    rows = file.value("After_remark") if "After_remark" in file.shapes else {}
    try:
        if not isinstance(rows, Mapping):  # a cell of structs
            rows = {key: [row[key] for row in rows] for key in ("vid", "score")}
        clips = np.asarray(rows["vid"], float).ravel().tolist()
        blank = np.full(_N_SCORES, np.nan)
        scores = [np.asarray(row, float).reshape(_N_SCORES) if np.size(row) else blank for row in rows["score"]]
        if len(scores) != len(clips) or sorted(clips) != sorted(set(clips) & set(CLIPS)):
            raise ValueError("a clip is unknown, or rated twice")
    except (IndexError, KeyError, TypeError, ValueError) as error:
        raise InputError(
            f"{path} must hold the struct After_remark, with one row for each vid from 1 to 28 and a score of 12 "
            "numbers in each. Download it again, or move it away to go without this subject's ratings."
        ) from error
    report_missing(path, "clip(s)", CLIPS, map(int, clips))
    pairs = zip(clips, scores, strict=True)
    return {int(clip): {name: as_text(row[index]) for name, index in _SCORES.items()} for clip, row in pairs}


def _check_shape(path: Path, shape: tuple[int, ...], features: str | None) -> None:
    each = (TRIAL_SECONDS, len(BANDS)) if features else (round(TRIAL_SECONDS * _SFREQ),)
    usual = (len(CLIPS), len(_CHANNELS), *each)
    found = f"{path} has the shape {shape}, but FACED's {features or 'signal'} has {usual}"
    if len(shape) != len(usual) or shape[:2] + shape[3:] != usual[:2] + usual[3:] or not shape[2]:
        raise InputError(f"{found}. Check the file. Features are known by their folder, DE or PSD.")
    if shape != usual:
        note(f"{found}. It is taken to be {'in windows of 1 s' if features else 'at 250 Hz'} all the same.")


def _trials(path: Path, subject: int, features: str | None, ratings: _Ratings) -> Iterator[Trial]:
    shape, identity = read_pickled_array(path, skim=True).shape, file_identity(path)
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
            supplied, read = None, array_reader(partial(values, clip))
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
