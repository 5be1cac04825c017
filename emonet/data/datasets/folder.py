"""Plain recordings whose annotations, marker channel or epochs give the trials."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from emonet.data.datasets.folder_names import Place, infer_places, stem_of
from emonet.data.epoched import epoch_trials
from emonet.data.events import ADVICE, choose_events, spare_trials, trials_from_events
from emonet.data.formats.arrays import label_file
from emonet.data.formats.hints import make_hints
from emonet.data.formats.memory import is_placeholder
from emonet.data.formats.opening import ARRAYS, SIGNALS, TEXT, open_recording
from emonet.data.formats.sidecars import Sidecars
from emonet.data.naming import asked_for
from emonet.data.paths import existing, files_under
from emonet.data.recording import Recording
from emonet.data.table import is_table
from emonet.data.trial import Dataset, Trial
from emonet.errors import InputError, check_number, listing
from emonet.notes import note

_DEPTH = 4


def read_recordings(
    path: str | Path,
    duration: float | None = None,
    marker: str | None = None,
    sfreq: float | None = None,
    unit: str | None = None,
    channels: Sequence[Any] | None = None,
    variable: str | None = None,
    bits: int | None = None,
) -> Dataset:
    """Read a recording, or a folder of them, with a trial for each event or epoch.

    Args:
        path: A file, or a folder laid out as subject/session/run to any of these depths.
        duration: The seconds that a trial lasts. By default, as long as its event.
        marker: The source of events: a channel, an XDF stream, or "annotations".
        sfreq: The rate in Hz, for files that do not state it.
        unit: "V", "mV", "uV" or "nV", for files that do not state it.
        channels: The names of the channels, for files that do not state them.
        variable: The array of a MATLAB or NPZ file, or the stream of an XDF file.
        bits: 16 or 32, for Neuroscan CNT files.

    Examples:
        A simulated recording with two annotations:

        >>> import mne
        >>> import numpy as np
        >>> from emonet.data import read_recordings
        >>> signal = np.random.default_rng(0).normal(0, 20e-6, (2, 2000))
        >>> raw = mne.io.RawArray(signal, mne.create_info(["F3", "F4"], 200, "eeg"), verbose=False)
        >>> raw = raw.set_annotations(mne.Annotations([0, 5], 4, ["calm", "tense"]))
        >>> files = raw.save("ann_raw.fif", verbose=False)
        >>> [(trial.onset, trial.columns["label"]) for trial in read_recordings("ann_raw.fif").trials]
        [(0.0, 'calm'), (5.0, 'tense')]
    """
    root = existing(path)
    hints = make_hints(sfreq, unit, channels, bits)
    if duration is not None:
        check_number("data.duration", duration)
    files = [root] if root.is_file() else recordings_in(root)
    if not files:
        raise InputError(f"{root} holds no recording. Their names end in {listing(SIGNALS, 20)}.")
    names = [Path(file.name) if file == root else file.relative_to(root) for file in files]
    places = infer_places(root, names)
    wanted = asked_for([place.subject for place in places])
    trials: list[Trial] = []
    spare: list[Trial] = []
    missing = {}
    named_after_file = set()
    sidecars = Sidecars()
    for file, name, place in zip(files, names, places, strict=True):
        if place.subject not in wanted:
            continue
        if file != root and is_placeholder(file):
            missing[place.subject] = name.as_posix()
            continue
        recording = open_recording(file, name.as_posix(), hints, variable, sidecars)
        file_trials, file_spare = _trials(recording, place, duration, marker)
        trials += file_trials
        spare += file_spare
        if len(name.parts) == 1 and file_trials[0].subject == stem_of(name):
            named_after_file.add(place)
    if len(named_after_file) > 1:
        note(
            f"Each file in {root} counts as a subject of its own. If a person has several, scores across subjects "
            "are inflated: give each person a subfolder, or write a trial table."
        )
    advice = f"{ADVICE} If there are none, write a trial table."
    return Dataset(str(root), trials, advice=advice, spare=spare, missing=missing)


def _trials(
    recording: Recording, place: Place, duration: float | None, marker: str | None
) -> tuple[list[Trial], list[Trial]]:
    """Give a recording's trials, and its trials for ``Dataset.spare``."""
    columns = {"run": place.run} if place.run else {}
    if recording.epoched:
        if duration is not None or marker is not None:
            note("Each epoch is a trial as it is, so data.duration and data.marker are not used for them.")
        return epoch_trials(recording, defaults={"subject": place.subject, "session": place.session, **columns}), []
    events, unused = choose_events(recording, None if marker is None else str(marker))
    trials = trials_from_events(recording, events, duration, place.subject, place.session, columns)
    spare = spare_trials(recording, events, unused, duration, place.subject, place.session, columns)
    return trials, spare


def holds_recordings(root: Path) -> bool:
    """Say whether any file at or under ``root`` has the extension of a recording."""
    return any(file.name.lower().endswith(SIGNALS) for file in files_under(root, _DEPTH))


def recordings_in(root: Path) -> list[Path]:
    """Give the recordings in a folder, and note the files that are passed over although they could be read."""
    files = [file for file in files_under(root, _DEPTH) if file.name.lower().endswith(SIGNALS)]
    label_files = {label_file(file) for file in files if file.suffix == ".npy"}
    files = [file for file in files if file not in label_files]
    # Beside files in a format made for signals, text files and arrays are notes and results.
    recordings = [file for file in files if file.suffix.lower() not in (*TEXT, *ARRAYS)]
    if not recordings:
        recordings = [file for file in files if file.stem.lower() not in ("readme", "license") and not is_table(file)]
    passed_over = sorted(file.name for file in set(files) - set(recordings))
    if recordings and passed_over:
        note(f"{root}: not read as recordings: {listing(passed_over, 5)}.")
    return recordings
