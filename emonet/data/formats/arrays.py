"""Signals that are bare arrays, continuous or in epochs."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from emonet.data.channels.roles import NOT_VOLTAGES, kinds_of, role_of
from emonet.data.formats.epochs import end_to_end, epoch_reader
from emonet.data.formats.hints import Hints, make_hints, unstated
from emonet.data.formats.memory import LARGEST_TABLE, recent
from emonet.data.formats.sheets import as_text
from emonet.data.formats.text import clean, read_text
from emonet.data.recording import MICROVOLTS_PER, Event, Recording, array_reader, file_identity, runs
from emonet.errors import InputError
from emonet.notes import note

Columns = Mapping[str, Sequence[str]]

# The axes of epochs and of times, by the axis of channels: as in MNE, in EEGLAB and in Keras.
_AXES = {1: (0, 2), 0: (2, 1), 2: (0, 1)}


def from_array(
    signal: np.ndarray, sfreq: float | None, channels: Sequence[str] | None, unit: str | None, name: str
) -> Recording:
    """Wrap an array as a recording.

    Args:
        signal: Real numbers, shape (channels, times).
        sfreq: The sampling rate in Hz.
        channels: A name for each row of ``signal``.
        unit: "V", "mV", "uV" or "nV".
        name: What messages call the array.

    Returns:
        A recording that reads from ``signal`` in µV. The array is not copied.
    """
    if sfreq is None or channels is None or unit is None:
        raise InputError(f"{name} does not say its rate, channels or unit. Pass sfreq, ch_names and unit.")
    hints = make_hints(sfreq, unit, channels)
    if signal.ndim != 2 or len(signal) != len(channels):
        raise InputError(
            f"{name} has the shape {signal.shape}, but ch_names has {len(channels)} names. "
            f"Pass an array of shape ({len(channels)}, times)."
        )
    _check_real(name, signal)
    recording, scales = _empty_recording(name, name, hints)
    return replace(recording, n_times=signal.shape[1], read=array_reader(lambda: signal, scales))


def read_npy(path: Path, name: str, hints: Hints) -> Recording:
    """Open an NPY file as a memory map. Epochs take their labels from a file beside it, if there is one."""
    signal = _map(path)
    _check_real(path, signal)
    columns = {}
    labels_path = label_file(path) if signal.ndim == 3 else None
    if labels_path:
        note(f"{name}: its labels are taken from {labels_path.name}.")
        columns = _read_labels(labels_path, signal.shape)
    recording = from_stored(path, name, lambda: _map(path), signal.shape, hints, columns)
    return replace(recording, identity=f"{file_identity(path)} {hints} {len(recording.annotations)}")


def label_file(path: Path) -> Path | None:
    """Find the labels beside an NPY file: s01_labels.txt for s01.npy, or y.npy for X.npy."""
    base = re.sub(r"(^|[_-])(x|data|eeg)$", "", path.stem, flags=re.IGNORECASE)
    for word in ("labels", "label", "y", "Y"):
        stem = f"{base}_{word}" if base else word
        for suffix in (".npy", ".txt", ".csv"):
            candidate = path.with_name(stem + suffix)
            if candidate.is_file():
                return candidate
    return None


def label_columns(values: np.ndarray, name: str) -> dict[str, list[str]]:
    """Convert an array of labels to columns of text.

    A vector becomes the column ``name``, and so do the class indices of a one-hot matrix. Any other numeric matrix
    becomes the columns ``name_1``, ``name_2`` and so on. Other arrays give no column.
    """
    values = np.atleast_1d(values.squeeze())
    if values.ndim == 2 and values.dtype.kind in "fiub":
        if values.shape[0] < values.shape[1]:
            values = values.T
        is_one_hot = np.isin(values, (0, 1)).all() and (values.sum(axis=1) == 1).all()
        if not is_one_hot:
            return {f"{name}_{index}": list(map(as_text, column)) for index, column in enumerate(values.T, 1)}
        values = values.argmax(axis=1)
    if values.ndim != 1:
        return {}
    return {name: list(map(as_text, values))}


def from_stored(
    path: Path, name: str, load: Callable[[], np.ndarray], shape: tuple[int, ...], hints: Hints, columns: Columns
) -> Recording:
    """Wrap a stored array, continuous or epoched, whose axes are in any order.

    The number of channel names identifies the channel axis, and the number of labels the epoch axis.

    Args:
        path: The file, for messages.
        name: The recording's name.
        load: Gives the array. It is called only when samples are read.
        shape: The array's shape, with one to three axes.
        hints: The sampling rate, unit and channel names.
        columns: Columns of text. Those with a cell for each epoch, or for each sample, label the signal.
    """
    full_shape = (1, *shape) if len(shape) == 1 else shape
    if len(full_shape) not in (2, 3) or 0 in full_shape:
        raise InputError(f"{path} has the shape {shape}. Save channels and samples, or epochs of them, in each file.")
    recording, scales = _empty_recording(f"{path}, of shape {shape},", name, hints)
    channel_axis = _channel_axis(path, shape, full_shape, len(scales))
    labels = columns.get("label", ())

    def array() -> np.ndarray:
        return recent(load).reshape(full_shape)

    if len(full_shape) == 2:
        n_times = full_shape[1 - channel_axis]
        read = array_reader(lambda: np.moveaxis(array(), channel_axis, 0), scales)
        events = _label_events(labels, recording.sfreq) if len(labels) == n_times else ()
        return replace(recording, n_times=n_times, read=read, annotations=events)

    epoch_axis, time_axis = _epoch_and_time_axes(path, shape, channel_axis, len(labels), recording.sfreq)
    n_epochs = shape[epoch_axis]
    n_times = shape[time_axis]
    if not labels:
        labels_home = f"{path.stem}_labels.txt" if path.suffix == ".npy" else "y"
        note(
            f"{name} is read as {n_epochs} epochs of {n_times} samples, with no labels. Give them in a trial "
            f"table with the column epoch, or in {labels_home}."
        )

    def epoch(index: int) -> np.ndarray:
        return array().transpose(epoch_axis, channel_axis, time_axis)[index]

    per_epoch = {key: cells for key, cells in columns.items() if len(cells) == n_epochs}
    rows = [{key: cells[index] for key, cells in per_epoch.items()} for index in range(n_epochs)]
    return end_to_end(replace(recording, read=epoch_reader(epoch, n_times, scales)), n_times, rows)


def _channel_axis(path: Path, shape: tuple[int, ...], full_shape: tuple[int, ...], n_channels: int) -> int:
    """Find the axis of length ``n_channels``. If epochs have several, MNE's order decides."""
    axes = [axis for axis, length in enumerate(full_shape) if length == n_channels]
    if len(axes) == 1:
        return axes[0]
    if len(full_shape) == 3 and 1 in axes:
        return 1
    raise InputError(
        f"{path} has the shape {shape}, and channels has {n_channels} names. "
        "Exactly one axis must have a name for each of its entries."
    )


def _epoch_and_time_axes(
    path: Path, shape: tuple[int, ...], channel_axis: int, n_labels: int, sfreq: float
) -> tuple[int, int]:
    """Give the usual order of the two axes, unless the labels or the lengths show that they are swapped."""
    epoch_axis, time_axis = _AXES[channel_axis]
    if n_labels:
        if n_labels not in (shape[epoch_axis], shape[time_axis]):
            raise InputError(f"{path} has the shape {shape}, but {n_labels} labels. Give one for each epoch.")
        swapped = n_labels != shape[epoch_axis]
    else:
        # Epochs of under half a second, with fewer samples than there are epochs, are implausible.
        swapped = shape[time_axis] < min(shape[epoch_axis], sfreq / 2)
    if swapped:
        return time_axis, epoch_axis
    return epoch_axis, time_axis


def _map(path: Path) -> np.ndarray:
    try:
        return np.lib.format.open_memmap(path, mode="r")
    except (ValueError, OverflowError) as error:
        raise InputError(
            f"{path} cannot be read as an NPY array: {error}. "
            "Check that it is whole, and that numpy.save wrote it from an array of numbers."
        ) from error


def _read_labels(path: Path, shape: tuple[int, ...]) -> dict[str, list[str]]:
    if path.suffix == ".npy":
        return label_columns(np.array(_map(path)), "label")
    lines = [clean(line).strip('"') for line in read_text(path, LARGEST_TABLE).strip().split("\n")]
    if any(re.search(r"[,;\t]", line) for line in lines):
        raise InputError(f"{path} has several columns. Give one label a line, or write a trial table.")
    has_header = len(lines) - 1 in shape and len(lines) not in shape and lines[0] not in lines[1:]
    if has_header:
        lines = lines[1:]
    return {"label": [_without_exponent(line) for line in lines]}


def _without_exponent(label: str) -> str:
    """Shorten a number as numpy.savetxt writes it: 1.000000000000000000e+00 becomes 1."""
    if re.fullmatch(r"-?\d\.\d+e[+-]\d+", label):
        return as_text(float(label))
    return label


def _label_events(labels: Sequence[str], sfreq: float) -> tuple[Event, ...]:
    """Give an event for each run of samples with one label, unless the label is empty."""
    spans = zip(*runs(np.array(labels)), strict=True)
    return tuple(Event(start / sfreq, length / sfreq, labels[start]) for start, length in spans if labels[start])


def _empty_recording(source: str, name: str, hints: Hints) -> tuple[Recording, np.ndarray]:
    """Give a recording with no samples yet, and each channel's factor to µV."""
    if hints.sfreq is None or hints.unit is None or hints.channels is None:
        raise unstated(source, sfreq=hints.sfreq, unit=hints.unit, channels=hints.channels)
    factor = MICROVOLTS_PER[hints.unit]
    scales = np.array([1.0 if role_of(channel) in NOT_VOLTAGES else factor for channel in hints.channels])
    empty = array_reader(lambda: np.zeros((len(scales), 0)))
    return Recording(name, hints.sfreq, hints.channels, 0, empty, kinds_of(hints.channels)), scales


def _check_real(source: object, signal: np.ndarray) -> None:
    if signal.dtype.kind not in "fiu":
        raise InputError(f"{source} holds values of type {signal.dtype}. A signal is made of real numbers.")
