"""Epochs, laid end to end as one recording with a join between each two."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import mne
import numpy as np

from emonet.data.formats.mne_io import describe, reading
from emonet.data.formats.sheets import frame_sheet
from emonet.data.recording import Event, Read, Recording
from emonet.errors import InputError

Row = Mapping[str, str]


def epoch_reader(epoch: Callable[[int], np.ndarray], length: int, scales: np.ndarray) -> Read:
    """Make ``Recording.read`` from a function that gives an epoch (channels, length), and each channel's factor."""

    def read(picks: Sequence[int], start: int, stop: int) -> np.ndarray:
        rows = list(picks)
        parts = [np.zeros((len(rows), 0))]
        for index in range(start // length, math.ceil(stop / length)):
            offset = index * length
            parts.append(epoch(index)[rows, max(start - offset, 0) : stop - offset])
        return np.concatenate(parts, axis=1) * scales[rows, None]

    return read


def end_to_end(recording: Recording, length: int, rows: Sequence[Row]) -> Recording:
    """Declare a recording to be epochs of ``length`` samples: one annotation for each row, and joins between them."""
    seconds = length / recording.sfreq
    return replace(
        recording,
        n_times=length * len(rows),
        annotations=tuple(Event(i * seconds, seconds, row.get("label", ""), row) for i, row in enumerate(rows)),
        joins=tuple(range(length, length * len(rows), length)),
        gaps=(math.inf,) * (len(rows) - 1),
        epoched=True,
    )


def from_epochs(epochs: mne.BaseEpochs, name: str, epoch: Callable[[int], np.ndarray]) -> Recording:
    """Wrap Epochs whose bad epochs are dropped. ``epoch`` gives one, shape (channels, times), in MNE's units."""
    if not len(epochs.events):
        raise InputError(f"{name} is empty. Check its events and its rejection settings.")
    recording, scales = describe(epochs.info, name)
    recording = replace(recording, read=epoch_reader(epoch, len(epochs.times), scales))
    return end_to_end(recording, len(epochs.times), _rows(epochs, name))


def loaded(epochs: mne.BaseEpochs, name: str) -> tuple[mne.BaseEpochs, np.ndarray]:
    """Give the epochs that pass their rejection settings, and their samples. The caller's object stays as it is."""
    with reading(name, "Check its events and its rejection settings.", ignore=["empty", "All epochs were dropped"]):
        if not epochs.preload:
            epochs = epochs.copy().load_data()
        return epochs, epochs.get_data(copy=False, verbose="error")


def source_onsets(epochs: mne.BaseEpochs) -> np.ndarray:
    """Give the second at which each epoch starts in the recording that it was cut from."""
    # Events count samples at the rate of that recording, whatever was done to the epochs since.
    return epochs.events[:, 0] / getattr(epochs, "_raw_sfreq", epochs.info["sfreq"]) + epochs.tmin


def _rows(epochs: mne.BaseEpochs, name: str) -> list[Row]:
    """Give each epoch's metadata. Its event's name is the label, unless the metadata has one."""
    names = {code: text for text, code in epochs.event_id.items()}
    metadata = {}
    if epochs.metadata is not None:
        metadata = frame_sheet(epochs.metadata, f"The metadata of {name}").rows
    rows: list[Row] = []
    for index, code in enumerate(epochs.events[:, 2]):
        label = str(names.get(code, code))
        rows.append({"label": label, **metadata.get(index, {})})
    return rows
