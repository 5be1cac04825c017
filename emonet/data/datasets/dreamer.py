"""DREAMER: one MATLAB struct that holds every subject."""

import re
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from emonet.data.datasets.download import report_missing, require, single
from emonet.data.formats.matlab import MatFile
from emonet.data.formats.memory import recent
from emonet.data.paths import existing
from emonet.data.recording import Recording, array_reader, file_identity
from emonet.data.trial import Baseline, Dataset, Trial
from emonet.errors import InputError, check_number

FILE = re.compile(r"DREAMER\.mat", re.IGNORECASE)
_RATINGS = {"valence": "ScoreValence", "arousal": "ScoreArousal", "dominance": "ScoreDominance"}


def read_dreamer(path: str | Path, last: float | None = 60.0) -> Dataset:
    """Read DREAMER's EEG. A trial's baseline is the neutral clip before it.

    A MATLAB struct has no index, so the whole file is decoded even to list its trials.

    Args:
        path: ``DREAMER.mat``, or a folder that holds it.
        last: The seconds at the end of each clip that make a trial, or None for whole clips.

    Examples:
        >>> from emonet.data import read_dreamer
        >>> trials = read_dreamer("DREAMER.mat", last=60).trials
        >>> list(trials[0].columns)
        ['valence', 'arousal', 'dominance']
        >>> len(trials[0].recording.channels)
        14
    """
    root = existing(path)
    if last is not None:
        check_number("data.last", last)
    file = MatFile(root if root.is_file() else single(require(root, FILE, "DREAMER.mat")))
    try:
        trials = _trials(file, last)
    except InputError:
        raise
    except (IndexError, KeyError, TypeError, ValueError) as error:
        raise InputError(
            f"{file.path} does not have DREAMER's layout ({type(error).__name__}: {error}). Download it again."
        ) from error
    report_missing("DREAMER", "subject(s)", range(1, 24), (trial.subject for trial in trials))
    return Dataset("DREAMER", trials, chronological=False)


def _load(file: MatFile) -> dict[str, Any]:
    """Decode the struct, and drop its ECG."""
    content = file.value("DREAMER")
    people = []
    for stored in _cell(content["Data"]):
        signals = {part: _cell(stored["EEG"][part]) for part in ("baseline", "stimuli")}
        ratings = {name: np.atleast_1d(stored[field]).astype(float) for name, field in _RATINGS.items()}
        people.append(signals | ratings)
    channels = tuple(str(name) for name in content["EEG_Electrodes"])
    return {"people": people, "channels": channels, "sfreq": float(content["EEG_SamplingRate"])}


def _cell(value: Any) -> list[Any]:
    """Give a cell's entries. MATLAB readers give a cell of one entry as that entry."""
    return [value] if isinstance(value, Mapping) or getattr(value, "ndim", 0) == 2 else list(value)


def _trials(file: MatFile, last: float | None) -> list[Trial]:
    load = partial(_load, file)
    identity = file_identity(file.path)
    content = recent(load)
    sfreq = content["sfreq"]
    channels = content["channels"]

    def signal(person: int, part: str, clip: int) -> np.ndarray:
        return recent(load)["people"][person][part][clip].T

    def recording(person: int, part: str, clip: int) -> Recording:
        shape = signal(person, part, clip).shape
        name = f"{file.path.name}:{person + 1}/{part}/{clip + 1}"
        if len(shape) != 2 or shape[0] != len(channels):
            raise ValueError(f"{name} has the shape {shape[::-1]}, not (samples, {len(channels)})")
        read = array_reader(partial(signal, person, part, clip))
        return Recording(name, sfreq, channels, shape[1], read, identity=f"{identity} {name}")

    trials = []
    for person, stored in enumerate(content["people"]):
        for clip in range(len(stored["stimuli"])):
            film = recording(person, "stimuli", clip)
            rest = recording(person, "baseline", clip)
            duration = min(last or film.duration, film.duration)
            trials.append(
                Trial(
                    film,
                    id=f"{person + 1}-{clip + 1}",
                    origin=f"{file.path}, subject {person + 1}, clip {clip + 1}",
                    onset=film.duration - duration,
                    duration=duration,
                    subject=str(person + 1),
                    session="1",
                    stimulus=str(clip + 1),
                    columns={key: f"{stored[key][clip]:g}" for key in _RATINGS},
                    baseline=Baseline(rest, 0.0, rest.duration),
                )
            )
    return trials
