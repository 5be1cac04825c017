"""What a user's own function gives: MNE Epochs with metadata, or a trial table as a DataFrame."""

import hashlib
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import mne
import numpy as np
import pandas as pd

from emonet.data.epoched import TRIAL_KEYS, epoch_trials
from emonet.data.formats.epochs import from_epochs, loaded, source_onsets
from emonet.data.formats.hints import Hints, make_hints
from emonet.data.formats.sheets import frame_sheet
from emonet.data.table import REQUIRED, from_sheet
from emonet.data.trial import Dataset, Trial
from emonet.errors import InputError, listing
from emonet.notes import note

_COLUMNS = (
    "Give it a DataFrame with a row for each epoch. The column subject is needed. label, session, stimulus, trial "
    "and ratings such as valence are optional."
)


def as_dataset(
    source: Any,
    name: str,
    *,
    sfreq: float | None = None,
    unit: str | None = None,
    channels: Sequence[Any] | None = None,
) -> Dataset:
    """Make a data set of what a user's function returns.

    Args:
        source: An ``mne.Epochs`` with metadata, a list of them, or a trial table as a DataFrame, whose relative paths
            start at the working directory. A ``Dataset`` passes through.
        name: What messages call the source.
        sfreq: The sampling rate in Hz, for those files of a table that do not state it.
        unit: Their unit, likewise.
        channels: Their channels' names, likewise.

    Returns:
        The trials. Epochs that are parts of one trial are joined.
    """
    hints = make_hints(sfreq, unit, channels)
    if isinstance(source, pd.DataFrame):
        return _from_frame(source, name, hints)
    parts = list(source) if isinstance(source, list | tuple) else [source]
    are_epochs = len(parts) > 0 and all(isinstance(part, mne.BaseEpochs) for part in parts)
    if not are_epochs and not isinstance(source, Dataset):
        raise InputError(
            f"{name} gives {_describe_type(source)}. It must give "
            "an mne.Epochs with metadata, a list of them, or a trial table as a pandas DataFrame."
        )
    if hints != Hints():
        raise InputError(f"sfreq, unit and channels are for files that do not say. Leave them out: {name} says.")
    if isinstance(source, Dataset):
        return source
    names = [name] if len(parts) == 1 else [f"{name}[{index}]" for index in range(len(parts))]
    trials_by_part = [_from_epochs(part, part_name) for part, part_name in zip(parts, names, strict=True)]
    _report_shared_trials(name, trials_by_part)
    trials = [trial for part_trials in trials_by_part for trial in part_trials]
    return Dataset(name, [replace(trial, id=str(number)) for number, trial in enumerate(trials, 1)])


def _describe_type(source: Any) -> str:
    """Give a phrase such as "dict" or "list of int, str"."""
    if not isinstance(source, list | tuple):
        return type(source).__name__
    item_types = sorted({type(item).__name__ for item in source})
    return f"{type(source).__name__} of {listing(item_types) or 'nothing'}"


def _from_frame(frame: pd.DataFrame, name: str, hints: Hints) -> Dataset:
    sheet = frame_sheet(frame, name)
    missing = [column for column in REQUIRED if column not in sheet.rows[0]] if sheet.rows else []
    if missing:
        raise InputError(
            f"{name} has no column {listing(missing)}; it has: {listing(frame.columns) or 'none'}. "
            f"A trial table needs {listing(REQUIRED)}."
        )
    return from_sheet(sheet, name, Path(), hints)


def _from_epochs(epochs: mne.BaseEpochs, name: str) -> list[Trial]:
    if epochs.metadata is None:
        raise InputError(f"The Epochs of {name} have no metadata. {_COLUMNS}")
    epochs, signals = loaded(epochs, name)
    recording = from_epochs(epochs, name, signals.__getitem__)
    rows = [event.columns for event in recording.annotations]
    if "subject" not in rows[0]:
        raise InputError(
            f"The metadata of {name} has no column subject; it has: {listing(epochs.metadata.columns)}. {_COLUMNS}"
        )
    empty = [index for index, row in enumerate(rows) if not row["subject"]]
    if empty:
        raise InputError(f"The metadata of {name} has no subject in row(s) {listing(empty)}. Fill it in.")
    identity = _content_hash(epochs, signals)
    return epoch_trials(replace(recording, identity=identity, cut_at=tuple(source_onsets(epochs))))


def _content_hash(epochs: mne.BaseEpochs, signals: np.ndarray) -> str:
    """Identify epochs, which have no file, by their rate, units and samples."""
    units = [channel["unit"] for channel in epochs.info["chs"]]
    digest = hashlib.sha256(repr((float(epochs.info["sfreq"]), signals.shape, units)).encode())
    for signal in signals:
        digest.update(np.ascontiguousarray(signal).data)
    return digest.hexdigest()


def _report_shared_trials(name: str, trials_by_part: Sequence[Sequence[Trial]]) -> None:
    """Warn if one trial's number occurs in several Epochs objects."""
    n_parts: Counter[tuple[str | None, ...]] = Counter()
    for trials in trials_by_part:
        numbered = [trial for trial in trials if trial.columns.get("trial")]
        n_parts.update({tuple(trial.fields.get(key) for key in TRIAL_KEYS) for trial in numbered})
    shared = [key for key, count in n_parts.items() if count > 1]
    if shared:
        note(
            f"{name}: {len(shared)} value(s) under trial come in several Epochs of one subject and session, and count "
            "as different trials. If they are the same, join those Epochs, or a split can separate their parts. "
            "If not, add a column run."
        )
