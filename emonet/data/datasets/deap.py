"""DEAP's preprocessed files, in their Python or MATLAB form."""

import re
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from pathlib import Path

import numpy as np

from emonet.data.datasets.biosemi import EEG_CHANNELS
from emonet.data.datasets.deap_ratings import RATINGS, SubjectRows, find_ratings, read_ratings
from emonet.data.datasets.download import as_text, by_number, find, report_missing, require, single
from emonet.data.formats.matlab import MatFile
from emonet.data.formats.memory import recent
from emonet.data.formats.pickles import read_pickle
from emonet.data.paths import existing
from emonet.data.recording import Recording, array_reader, file_identity
from emonet.data.trial import Baseline, Dataset, Trial
from emonet.errors import InputError
from emonet.notes import note

FILE = re.compile(r"s\d\d\.(dat|mat)")
SUBJECTS = range(1, 33)
_KINDS = {"hEOG": "eog", "vEOG": "eog", "zEMG": "emg", "tEMG": "emg"}
_KINDS |= dict.fromkeys(("GSR", "Resp", "Plet", "Temp"), "misc")
_CHANNELS = (*EEG_CHANNELS, *_KINDS)
_SFREQ = 128.0
_BASELINE = 3.0  # seconds at the start of each trial, although the documentation calls them removed
_SHAPE = (40, 40, 8064)  # videos, channels, samples


def read_deap(path: str | Path) -> Dataset:
    """Read ``s01.dat`` or ``s01.mat`` and so on. Both forms hold the same numbers.

    The files are sorted by video. ``participant_ratings.csv``, if it is there, gives the order of presentation.

    Examples:
        >>> from emonet.data import read_deap
        >>> trials = read_deap("DEAP").trials
        >>> list(trials[0].columns)
        ['valence', 'arousal', 'dominance', 'liking']
        >>> trials[0].baseline.duration
        3.0
    """
    root = existing(path)
    files = by_number(require(root, FILE, "s01.dat or s01.mat"), lambda file: int(file.stem[1:]))
    report_missing("DEAP", "subject(s)", SUBJECTS, files)
    sheet = _read_sheet(root)
    trials: list[Trial] = []
    for subject, forms in files.items():
        in_first_form = [file for file in forms if file.suffix == forms[0].suffix]
        trials += _trials(single(in_first_form), str(subject), sheet.get(subject, {}))
    return Dataset("DEAP", trials, chronological=False)


def holds_deap(root: Path) -> bool:
    """Recognise the preprocessed files by the first of them."""
    files = find(root, FILE)
    return bool(files) and is_deap(files[0])


def is_deap(path: Path) -> bool:
    """Tell a file of DEAP from a lab's own s01.mat, which lacks the variables ``data`` and ``labels``."""
    return path.suffix == ".dat" or {"data", "labels"} <= set(MatFile(path).numeric)


def _read_sheet(root: Path) -> Mapping[int, SubjectRows]:
    """Give no rows if the sheet is absent or damaged: the signals come with their own ratings."""
    sheet = find_ratings(root)
    if sheet is None:
        return {}
    try:
        return read_ratings(sheet)
    except InputError as error:
        note(f"The order in which DEAP's videos were shown is unknown. {error}")
        return {}


def _open(path: Path) -> tuple[tuple[int, ...], np.ndarray, Callable[[], np.ndarray]]:
    """Give the shape of the signals, the ratings (trials, 4), and a function that loads the signals."""
    if path.suffix == ".mat":
        file = MatFile(path)
        _check_shapes(path, file.shapes.get("data"), file.shapes.get("labels"))
        return file.shapes["data"], file.array("labels"), partial(file.array, "data")
    arrays = read_pickle(path, skim=True)
    shapes = {key: arrays[key].shape for key in ("data", "labels") if key in arrays}
    _check_shapes(path, shapes.get("data"), shapes.get("labels"))
    return arrays["data"].shape, arrays["labels"].values(), lambda: read_pickle(path)["data"].values()


def _check_shapes(path: Path, data: tuple[int, ...] | None, labels: tuple[int, ...] | None) -> None:
    description = f"{path} has data of shape {data} and labels of shape {labels}"
    if data is None or not _could_be_signals(data) or labels != (data[0], len(RATINGS)):
        raise InputError(f"{description}; DEAP has {_SHAPE} and (40, 4). Check that it is the right file.")
    if data != _SHAPE:
        note(f"{description}, not {_SHAPE}. Its trials are taken to be the first videos, each after 3 s of rest.")


def _could_be_signals(shape: tuple[int, ...]) -> bool:
    """Allow fewer videos and another length than DEAP's, as in an excerpt."""
    if len(shape) != len(_SHAPE):
        return False
    n_videos, n_channels, n_times = shape
    return 0 < n_videos <= _SHAPE[0] and n_channels == _SHAPE[1] and n_times > _BASELINE * _SFREQ


def _trials(path: Path, subject: str, rows: SubjectRows) -> Iterator[Trial]:
    shape, ratings, load = _open(path)
    identity = file_identity(path)

    def signal(index: int) -> np.ndarray:
        return recent(load)[index]

    positions = {int(row["experiment_id"]): position for position, row in rows.items()}
    for index, scores in enumerate(ratings):
        video = index + 1
        read = array_reader(partial(signal, index))
        recording = Recording(
            f"{path.name}:{video}", _SFREQ, _CHANNELS, shape[2], read, _KINDS, identity=f"{identity} {video}"
        )
        yield Trial(
            recording,
            id=f"{subject}-{video}",
            origin=f"{path}, video {video}",
            onset=_BASELINE,
            duration=recording.duration - _BASELINE,
            subject=subject,
            session="1",
            stimulus=str(video),
            columns=dict(zip(RATINGS, map(as_text, scores), strict=True)),
            baseline=Baseline(recording, 0.0, _BASELINE),
            position=positions.get(video),
        )
