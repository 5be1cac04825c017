"""SEED and SEED-IV: a MATLAB file for each session, with a variable for each trial."""

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from emonet.data.channels.montage import CAP_CHANNELS
from emonet.data.datasets.download import folder_of, report_missing, require, single
from emonet.data.datasets.shipped import BANDS, in_five_bands, without_signal
from emonet.data.formats.matlab import MatFile
from emonet.data.formats.memory import recent
from emonet.data.paths import existing, natural
from emonet.data.recording import Recording, array_reader, file_identity
from emonet.data.trial import Dataset, Supplied, Trial
from emonet.errors import InputError, check_choice, listing
from emonet.notes import note

FILE = re.compile(r"(?P<subject>[^_]+)_(?P<date>\d{8})\.mat")
_SESSIONS = ("1", "2", "3")
_SIGNAL = r"\w*_eeg"
_SFREQ = 200.0
_ROWS = {"de": 62, "psd": 62, "dasm": 27, "rasm": 27, "asm": 54, "dcau": 23}


@dataclass(frozen=True)
class _Release:
    """What sets SEED and SEED-IV apart. ``window`` and ``edges``, in Hz, are those of the stored features."""

    name: str
    n_trials: int
    n_train: int  # the usual split trains on this many trials, and tests on the rest
    features: Sequence[str]
    window: float  # seconds
    edges: Sequence[tuple[float, float]]


_SEED = _Release("SEED", 15, 9, list(_ROWS), 1.0, [(1, 3), (4, 7), (8, 13), (14, 30), (31, 50)])
_SEED_CLASSES = {-1: "negative", 0: "neutral", 1: "positive"}
_SEED_LABELS = (1, 0, -1, -1, 0, 1, -1, 0, 1, 1, 0, -1, 0, 1, -1)

_SEED_IV = _Release("SEED-IV", 24, 16, ["de", "psd"], 4.0, [(1, 4), (4, 8), (8, 14), (14, 31), (31, 50)])
_SEED_IV_CLASSES = ("neutral", "sad", "fear", "happy")
_SEED_IV_LABELS = {
    "1": "123020010121112322330303",
    "2": "213002023323201121030131",
    "3": "122133311210233023002010",
}


def read_seed(path: str | Path, features: str | None = None) -> Dataset:
    """Read SEED: negative, neutral and positive films, 15 in each of a subject's three sessions.

    Args:
        path: The unpacked download, or a part of it.
        features: The supplied features to read in place of the signals, such as "de_LDS".

    Examples:
        >>> from emonet.data import read_seed
        >>> trials = read_seed("SEED", features="de_LDS").trials
        >>> sorted({trial.columns["label"] for trial in trials})
        ['negative', 'neutral', 'positive']
        >>> list(trials[0].supplied.bands)
        ['delta', 'theta', 'alpha', 'beta', 'gamma']
    """
    root = existing(path)
    files, features = _open(root, _SEED, features)
    by_subject = defaultdict(list)
    for file in files:
        by_subject[_subject(file)].append(file)
    labels = _seed_labels(files[0].path.with_name("label.mat"))
    trials: list[Trial] = []
    for subject, sessions in by_subject.items():
        names = sorted({file.path.name for file in sessions})
        if len(names) != len(_SESSIONS):
            note(
                f"SEED has {len(names)} files of subject {subject}, not 3. Sessions are numbered by date among "
                "them, so the numbers may differ from the published ones."
            )
        for file in sessions:
            single(other.path for other in sessions if other.path.name == file.path.name)  # refuses a second copy
            session = str(names.index(file.path.name) + 1)
            trials += _trials(file, _SEED, features, session, labels, stimulus_prefix="")
    if all(subject.isdigit() for subject in by_subject):  # the first release used the subjects' names
        report_missing("SEED", "subject(s)", range(1, 16), by_subject)
    return Dataset("SEED", trials)


def read_seed_iv(path: str | Path, features: str | None = None) -> Dataset:
    """Read SEED-IV: neutral, sad, fearful and happy films, 24 in each of a subject's three sessions.

    Args:
        path: The unpacked download, or a part of it.
        features: The supplied features to read in place of the signals, such as "de_LDS".

    Examples:
        >>> from emonet.data import read_seed_iv
        >>> trials = read_seed_iv("SEED_IV").trials
        >>> sorted({trial.columns["label"] for trial in trials})
        ['fear', 'happy', 'neutral', 'sad']
    """
    root = existing(path)
    files, features = _open(root, _SEED_IV, features)
    by_subject: dict[str, dict[str, list[MatFile]]] = defaultdict(lambda: defaultdict(list))
    for file in files:
        session = folder_of(file.path)
        if session not in _SESSIONS:
            raise InputError(
                f"{file.path} is not in a folder named 1, 2 or 3. SEED-IV's labels depend on the session, which "
                "only the folder tells. Keep the layout of the download."
            )
        by_subject[_subject(file)][session].append(file)
    trials: list[Trial] = []
    for subject in sorted(by_subject, key=natural):
        for session, copies in sorted(by_subject[subject].items()):
            single(file.path for file in copies)  # refuses a second copy
            labels = [_SEED_IV_CLASSES[int(code)] for code in _SEED_IV_LABELS[session]]
            # Unlike SEED, it shows other films in each session.
            trials += _trials(copies[0], _SEED_IV, features, session, labels, stimulus_prefix=f"{session}-")
    for subject, sessions in by_subject.items():
        report_missing("SEED-IV", f"subject {subject}'s session(s)", _SESSIONS, sessions)
    report_missing("SEED-IV", "subject(s)", range(1, 16), by_subject)
    return Dataset("SEED-IV", trials)


def release_of(path: Path) -> str | None:
    """Give "seed" or "seed_iv", by the number of trials in a file or else by its folder. None is neither."""
    last = max(_trial_variables(MatFile(path), f"{_SIGNAL}|de_LDS"), default=None)
    if last is None:
        return None
    if last > _SEED.n_trials:
        return "seed_iv"
    if last < _SEED.n_trials and folder_of(path) in _SESSIONS:  # an incomplete file
        return "seed_iv"
    return "seed"


def _open(root: Path, release: _Release, features: str | None) -> tuple[list[MatFile], str | None]:
    """Open the files that hold ``features``, or signals. Folders have had several names, so look inside."""
    if features is not None:
        choices = [f"{kind}_{smoothing}" for kind in release.features for smoothing in ("LDS", "movingAve")]
        check_choice("data.features", features, choices)
    folders = defaultdict(list)
    for path in sorted(require(root, FILE, "1_20131027.mat"), key=lambda path: natural(path.name)):
        folders[path.parent].append(path)
    first_files = {folder: MatFile(paths[0]) for folder, paths in folders.items()}
    if features is None and not any(_trial_variables(file, _SIGNAL) for file in first_files.values()):
        features = "de_LDS"
        if any(_trial_variables(file, features) for file in first_files.values()):
            note(f"{root} holds no signals, so its features de_LDS are used. data.features chooses others.")
    chosen = [folder for folder, file in first_files.items() if _trial_variables(file, features or _SIGNAL)]
    if not chosen:
        first = next(iter(first_files.values()))
        raise InputError(
            f"{root} has no file with {release.name}'s {features}: {first.path.name} holds "
            f"{listing(first.shapes, 4)}. Check data.path and data.features."
        )
    return [MatFile(path) for folder in chosen for path in folders[folder]], features


def _subject(file: MatFile) -> str:
    return file.path.name.partition("_")[0]


def _trial_variables(file: MatFile, prefix: str) -> dict[int, str]:
    """Map each trial's number to its variable. Neither their stored order nor their order as text can be trusted."""
    variables = []
    for name in file.numeric:
        if match := re.fullmatch(rf"(?:{prefix})(\d+)", name):
            variables.append((int(match[1]), name))
    return dict(sorted(variables))


def _seed_labels(path: Path) -> list[str]:
    if not path.is_file():
        note(f"{path} is missing, so SEED's published labels are used.")
        return [_SEED_CLASSES[code] for code in _SEED_LABELS]
    file = MatFile(path)
    codes = file.array("label").ravel().tolist() if "label" in file.numeric else []
    if len(codes) != _SEED.n_trials or not set(codes) <= set(_SEED_CLASSES):
        raise InputError(f"{path} must hold 'label': 15 values of -1, 0 or 1. Download it again.")
    return [_SEED_CLASSES[code] for code in codes]


def _trials(
    file: MatFile, release: _Release, features: str | None, session: str, labels: Sequence[str], stimulus_prefix: str
) -> Iterator[Trial]:
    variables = _trial_variables(file, features or _SIGNAL)
    if not variables or not set(variables) <= set(range(1, release.n_trials + 1)):
        raise InputError(
            f"{file.path} holds {listing(variables.values() or file.shapes, 30)}, but a file of {release.name} has "
            f"trials 1 to {release.n_trials}. Check the file, and whether data should be seed or seed_iv."
        )
    report_missing(file.path, "trial(s)", range(1, release.n_trials + 1), variables)
    for number, variable in variables.items():
        if features is None:
            recording = _signal(file, variable)
            supplied = None
        else:
            recording, supplied = _features(file, variable, release, features)
        yield Trial(
            recording,
            id=f"{_subject(file)}-{session}-{number}",
            origin=f"{file.path}, {variable}",
            onset=0.0,
            duration=recording.duration,
            subject=_subject(file),
            session=session,
            stimulus=f"{stimulus_prefix}{number}",
            columns={"label": labels[number - 1], "split": "train" if number <= release.n_train else "test"},
            supplied=supplied,
            position=(int(session) - 1) * release.n_trials + number,
        )


def _signal(file: MatFile, variable: str) -> Recording:
    shape = file.shapes[variable]
    name = f"{file.path.parent.name}/{file.path.name}:{variable}"
    if len(shape) != 2 or shape[0] != len(CAP_CHANNELS):
        raise InputError(f"{file.path}: {variable} has the shape {shape}, not (62, samples). Download it again.")
    read = array_reader(partial(recent, partial(file.array, variable)))
    return Recording(name, _SFREQ, CAP_CHANNELS, shape[1], read, identity=f"{file_identity(file.path)} {variable}")


def _features(file: MatFile, variable: str, release: _Release, features: str) -> tuple[Recording, Supplied]:
    kind = features.partition("_")[0]  # de, of de_LDS
    shape = file.shapes[variable]
    if len(shape) != 3 or (shape[0], shape[2]) != (_ROWS[kind], len(BANDS)):
        raise InputError(
            f"{file.path}: {variable} has the shape {shape}, not ({_ROWS[kind]}, windows, 5). Download it again."
        )

    def read() -> np.ndarray:
        return file.array(variable).transpose(1, 0, 2)

    rows = CAP_CHANNELS
    kinds: Mapping[str, str] = {}
    if shape[0] != len(CAP_CHANNELS):
        # The order of the electrode pairs is not published, so their rows are only numbered.
        rows = tuple(f"{kind}{row + 1}" for row in range(shape[0]))
        kinds = dict.fromkeys(rows, "feature")
    stated_length = re.search(r"_(\d+)s$", folder_of(file.path))  # as in ExtractedFeatures_4s
    length = float(stated_length[1]) if stated_length else release.window
    supplied = in_five_bands(features, release.edges, length, read)
    return without_signal(file.path, variable, supplied, shape[1], rows, _SFREQ, kinds), supplied
