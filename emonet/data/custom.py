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
    """Make trials of an ``mne.Epochs`` or a list of them, or of a trial table. A ``Dataset`` passes through.

    ``name`` stands for the source in messages. ``sfreq`` (Hz), ``unit`` and ``channels`` are for those files of a
    table that do not say. Its relative paths start at the working directory.
    """
    hints = make_hints(sfreq, unit, channels)
    if isinstance(source, pd.DataFrame):
        return _from_frame(source, name, hints)
    parts = list(source) if isinstance(source, list | tuple) else [source]
    if not isinstance(source, Dataset) and not (parts and all(isinstance(part, mne.BaseEpochs) for part in parts)):
        inside = f" of {listing(sorted({type(x).__name__ for x in parts})) or 'nothing'}"
        raise InputError(
            f"{name} gives {type(source).__name__}{inside if isinstance(source, list | tuple) else ''}. It must give "
            "an mne.Epochs with metadata, a list of them, or a trial table as a pandas DataFrame."
        )
    if hints != Hints():
        raise InputError(f"sfreq, unit and channels are for files that do not say. Leave them out: {name} says.")
    if isinstance(source, Dataset):
        return source
    names = [name] if len(parts) == 1 else [f"{name}[{index}]" for index in range(len(parts))]
    found = [_from_epochs(part, own) for part, own in zip(parts, names, strict=True)]
    _report_shared_trials(name, found)
    trials = [trial for own in found for trial in own]
    return Dataset(name, [replace(trial, id=str(number)) for number, trial in enumerate(trials, 1)])


def _from_frame(frame: pd.DataFrame, name: str, hints: Hints) -> Dataset:
    sheet = frame_sheet(frame, name)
    if sheet.rows and (missing := [column for column in REQUIRED if column not in sheet.rows[0]]):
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
    if empty := [index for index, row in enumerate(rows) if not row["subject"]]:
        raise InputError(f"The metadata of {name} has no subject in row(s) {listing(empty)}. Fill it in.")
    content = hashlib.sha256(repr((recording.sfreq, signals.shape, [c["unit"] for c in epochs.info["chs"]])).encode())
    for signal in signals:
        content.update(np.ascontiguousarray(signal).data)
    return epoch_trials(replace(recording, identity=content.hexdigest(), cut_at=tuple(source_onsets(epochs))))


def _report_shared_trials(name: str, found: Sequence[Sequence[Trial]]) -> None:
    keys = ({tuple(t.fields.get(key) for key in TRIAL_KEYS) for t in own if t.columns.get("trial")} for own in found)
    if shared := [key for key, count in Counter(key for own in keys for key in own).items() if count > 1]:
        note(
            f"{name}: {len(shared)} value(s) under trial come in several Epochs of one subject and session, and count "
            "as different trials. If they are the same, join those Epochs, or a split can separate their parts. "
            "If not, add a column run."
        )
