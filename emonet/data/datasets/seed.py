"""SEED and SEED-IV: a MATLAB file for each session, with a variable for each trial."""

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from emonet.data.channels.montage import CAP_CHANNELS
from emonet.data.datasets.download import report_missing, require, single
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
    """Read SEED's signals, or the ``features`` that it supplies, such as "de_LDS"."""
    root = existing(path)
    files, features = _open(root, _SEED, features)
    by_subject = defaultdict(list)
    for file in files:
        by_subject[_subject(file)].append(file)
    labels = _seed_labels(files[0].path.with_name("label.mat"))
    trials: list[Trial] = []
    for subject, own in by_subject.items():
        names = sorted({file.path.name for file in own})
        if len(names) != len(_SESSIONS):
            note(
                f"SEED has {len(names)} files of subject {subject}, not 3. Sessions are numbered by date among "
                "them, so the numbers may differ from the published ones."
            )
        for file in own:
            single(other.path for other in own if other.path.name == file.path.name)
            session = str(names.index(file.path.name) + 1)
            trials += _trials(file, _SEED, features, session, labels, stimuli="")
    if all(subject.isdigit() for subject in by_subject):  # the first release used the subjects' names
        report_missing("SEED", "subject(s)", range(1, 16), by_subject)
    return Dataset("SEED", trials)


def read_seed_iv(path: str | Path, features: str | None = None) -> Dataset:
    """Read SEED-IV's signals, or the ``features`` that it supplies, such as "de_LDS"."""
    root = existing(path)
    files, features = _open(root, _SEED_IV, features)
    places = defaultdict(list)
    for file in files:
        session = file.path.absolute().parent.name
        if session not in _SESSIONS:
            raise InputError(
                f"{file.path} is not in a folder named 1, 2 or 3. SEED-IV's labels depend on the session, which "
                "only the folder tells. Keep the layout of the download."
            )
        places[_subject(file), session].append(file)
    trials: list[Trial] = []
    for subject, session in sorted(places, key=lambda place: (natural(place[0]), place[1])):
        single(file.path for file in places[subject, session])
        labels = [_SEED_IV_CLASSES[int(code)] for code in _SEED_IV_LABELS[session]]
        # Unlike SEED, it shows other films in each session.
        trials += _trials(places[subject, session][0], _SEED_IV, features, session, labels, f"{session}-")
    for subject in dict.fromkeys(subject for subject, _ in places):
        present = [session for other, session in places if other == subject]
        report_missing("SEED-IV", f"subject {subject}'s session(s)", _SESSIONS, present)
    report_missing("SEED-IV", "subject(s)", range(1, 16), (subject for subject, _ in places))
    return Dataset("SEED-IV", trials)


def release_of(path: Path) -> str | None:
    """Give "seed" or "seed_iv", by the number of trials in a file or else by its folder. None is neither."""
    last = max(_numbered(MatFile(path), f"{_SIGNAL}|de_LDS"), default=None)
    if last is None:
        return None
    in_session = path.absolute().parent.name in _SESSIONS
    return "seed_iv" if last > _SEED.n_trials or (last < _SEED.n_trials and in_session) else "seed"


def _open(root: Path, release: _Release, features: str | None) -> tuple[list[MatFile], str | None]:
    """Open the files that hold ``features``, or signals. Folders have had several names, so look inside."""
    if features is not None:
        choices = [f"{kind}_{smoothing}" for kind in release.features for smoothing in ("LDS", "movingAve")]
        check_choice("data.features", features, choices)
    folders = defaultdict(list)
    for path in sorted(require(root, FILE, "1_20131027.mat"), key=lambda path: natural(path.name)):
        folders[path.parent].append(path)
    samples = {folder: MatFile(paths[0]) for folder, paths in folders.items()}
    if features is None and not any(_numbered(file, _SIGNAL) for file in samples.values()):
        features = "de_LDS"
        if any(_numbered(file, features) for file in samples.values()):
            note(f"{root} holds no signals, so its features de_LDS are used. data.features chooses others.")
    chosen = [folder for folder, file in samples.items() if _numbered(file, features or _SIGNAL)]
    if not chosen:
        first = next(iter(samples.values()))
        raise InputError(
            f"{root} has no file with {release.name}'s {features}: {first.path.name} holds "
            f"{listing(first.shapes, 4)}. Check data.path and data.features."
        )
    return [MatFile(path) for folder in chosen for path in folders[folder]], features


def _subject(file: MatFile) -> str:
    return file.path.name.partition("_")[0]


def _numbered(file: MatFile, prefix: str) -> dict[int, str]:
    """Map each trial's number to its variable. Neither their stored order nor their order as text can be trusted."""
    matches = (re.fullmatch(rf"(?:{prefix})(\d+)", name) for name in file.numeric)
    return dict(sorted((int(match[1]), match[0]) for match in matches if match))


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
    file: MatFile, release: _Release, features: str | None, session: str, labels: Sequence[str], stimuli: str
) -> Iterator[Trial]:
    variables = _numbered(file, features or _SIGNAL)
    if not variables or not set(variables) <= set(range(1, release.n_trials + 1)):
        raise InputError(
            f"{file.path} holds {listing(variables.values() or file.shapes, 30)}, but a file of {release.name} has "
            f"trials 1 to {release.n_trials}. Check the file, and whether data should be seed or seed_iv."
        )
    report_missing(file.path, "trial(s)", range(1, release.n_trials + 1), variables)
    for number, variable in variables.items():
        if features is None:
            recording, supplied = _signal(file, variable), None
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
            stimulus=f"{stimuli}{number}",
            columns={"label": labels[number - 1], "split": "train" if number <= release.n_train else "test"},
            supplied=supplied,
            position=(int(session) - 1) * release.n_trials + number,
        )


def _signal(file: MatFile, variable: str) -> Recording:
    shape, name = file.shapes[variable], f"{file.path.parent.name}/{file.path.name}:{variable}"
    if len(shape) != 2 or shape[0] != len(CAP_CHANNELS):
        raise InputError(f"{file.path}: {variable} has the shape {shape}, not (62, samples). Download it again.")
    read = array_reader(partial(recent, partial(file.array, variable)))
    return Recording(name, _SFREQ, CAP_CHANNELS, shape[1], read, identity=f"{file_identity(file.path)} {variable}")


def _features(file: MatFile, variable: str, release: _Release, features: str) -> tuple[Recording, Supplied]:
    kind, shape = features.partition("_")[0], file.shapes[variable]
    if len(shape) != 3 or (shape[0], shape[2]) != (_ROWS[kind], len(BANDS)):
        raise InputError(
            f"{file.path}: {variable} has the shape {shape}, not ({_ROWS[kind]}, windows, 5). Download it again."
        )

    def read() -> np.ndarray:
        return file.array(variable).transpose(1, 0, 2)

    # The order of the electrode pairs is not published, so their rows are only numbered.
    paired = shape[0] != len(CAP_CHANNELS)
    rows = tuple(f"{kind}{row + 1}" for row in range(shape[0])) if paired else CAP_CHANNELS
    kinds: Mapping[str, str] = dict.fromkeys(rows, "feature") if paired else {}
    stated = re.search(r"_(\d+)s$", file.path.absolute().parent.name)  # ExtractedFeatures_4s
    supplied = in_five_bands(features, release.edges, float(stated[1]) if stated else release.window, read)
    return without_signal(file.path, variable, supplied, shape[1], rows, _SFREQ, kinds), supplied
